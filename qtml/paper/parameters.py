"""The paper's table and figure 6: the device's parameters by each method, and by the exact filter."""

import math
from typing import Any

from qtml.analysis.binning import fit_by_binning
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.learners.device.distilled import DistilledLearner
from qtml.paper.bench import NAMES, Bench, Source, predictions, score, true_cross_entropy
from qtml.physics.models.rabi import RabiModel, paper_device
from qtml.runs.plots import BLUE, VERMILION, new_figure
from qtml.runs.run import Run

# The paper's units: MHz, MHz and per cent.
UNITS = {"omega_r": ("Ω_R/2π (MHz)", 0.5 / math.pi), "gamma_d": ("Γ_d/2π (MHz)", 0.5 / math.pi), "eta": ("η (%)", 100)}
DISTILLED_SHOTS = 100_000


def _distilled(bench: Bench, source: Source, teacher: Run, free: list[str]) -> dict[str, Any]:
    learner = DistilledLearner(str(teacher.folder), RabiModel(free=free), "milstein")
    results = bench.train("distilled", learner, source, 3 if bench.full else 1, DISTILLED_SHOTS).results
    values = {name: entry["value"] for name, entry in results["parameters"].items()}
    return {"values": values, "stderr": {}, "cross_entropy": results["cross_entropy"]["test"]}


def _binned(source: Source, teacher: Run, fitted: dict[str, Any]) -> dict[str, Any]:
    """Its cross entropy is that of the binned parameters, with the SPAM and the calibration of the fit `fitted`."""
    shots = source.train(DISTILLED_SHOTS)
    found = fit_by_binning(teacher.learner.trajectories(shots), shots.dt)
    values, stderr = ({name: entry[key] for name, entry in found.items()} for key in ("value", "stderr"))
    physical = values | {"gamma_d": max(values["gamma_d"], 0), "eta": min(max(values["eta"], 0), 1)}
    spam = {name: fitted["values"][name] for name in RabiModel.groups["spam"]}
    state = fitted["state"] | {"values": RabiModel().with_values(**physical, **spam).values}
    hypothesis = Hypothesis(RabiModel(), Calibration.identity(shots.channels), shots.dt).with_state(state)
    return {"values": values, "stderr": stderr} | score(predictions(hypothesis, source.data.test))


def _methods(bench: Bench, source: Source, spam: list[str], ours: list[str]) -> dict[str, dict[str, Any]]:
    teacher, exact = bench.best_network("pinn", source), bench.fit(RabiModel(free=ours), source, "joint")
    return {
        "SDE {H, L, η}": bench.fit(RabiModel(free=[*spam, "operators"]), source, "outcome", "milstein"),
        "RNN + SDE {H, L, η}": _distilled(bench, source, teacher, [*spam, "operators"]),
        "RNN + SDE {Ω_R, Γ_d, η}": _distilled(bench, source, teacher, spam),
        "RNN + binning": bench.step(
            "binning", source.label, [teacher.folder.parent.name], lambda: _binned(source, teacher, exact)
        ),
        "exact filter, outcome": bench.fit(RabiModel(free=ours), source, "outcome"),
        "exact filter, joint": exact,
    }


def _tabulate(bench: Bench, name: str, source: Source, spam: list[str], ours: list[str]) -> None:
    """`spam` is freed in every fit, and `ours` in those of the exact filter."""
    methods = _methods(bench, source, spam, ours)
    truth = source.data.test.truth
    figure, (panels,) = new_figure(1, 3, (3.3, 2.8), sharey=True)
    for panel, (key, (label, factor)) in zip(panels, UNITS.items(), strict=True):
        for method, found in methods.items():
            colour, error = VERMILION if "exact" in method else BLUE, found["stderr"].get(key)
            panel.errorbar(factor * found["values"][key], method, xerr=error and factor * error, fmt="o", color=colour)
        if truth and key in truth.parameters:
            panel.axvline(factor * truth.parameters[key], color="k", linestyle=":")
        panel.set_xlabel(label)
        panel.locator_params(axis="x", nbins=4)
    panels[0].invert_yaxis()
    bench.draw(name, source.label + "; the dotted line is the truth" * bool(truth), figure)
    if truth and truth.parameters.keys() >= set(NAMES):
        true = {"values": truth.parameters, "stderr": {}, "cross_entropy": true_cross_entropy(source.data.test)}
        methods = {"true": true} | methods
    rows = [
        [
            method,
            *(x and x * UNITS[k][1] for k in NAMES for x in (f["values"][k], f["stderr"].get(k))),
            f["cross_entropy"],
        ]
        for method, f in methods.items()
    ]
    columns = [f"{column}{end}" for column in ("omega_r_mhz", "gamma_d_mhz", "eta_percent") for end in ("", "_stderr")]
    bench.write(name, source.label, ["method", *columns, "test_cross_entropy"], rows)


def run(bench: Bench) -> None:
    _tabulate(bench, "parameters", bench.simulated(paper_device(), "the paper's device"), [], [])
    _tabulate(bench, "parameters-experiment", bench.experiment(), ["spam"], ["spam", "operators", "relaxation"])
