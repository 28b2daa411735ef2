"""The paper's figure 9: the error of the fit against the bin width, for Milstein's scheme and the exact filter."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.detector.known import Detector
from qtml.inference.device_fit import maximize
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.plan import Plan
from qtml.paper.bench import NAMES, Bench, predictions, score, standard_errors, true_cross_entropy
from qtml.physics.models.rabi import RabiModel, paper_device
from qtml.physics.sweep import Scheme
from qtml.runs.plots import BLUE, GREY, VERMILION, new_figure
from qtml.shots.joining import concatenate
from qtml.shots.shots import Shots, packed_start
from qtml.simulation.protocol import Protocol
from qtml.simulation.simulator import simulate

FINEST, COARSEST, PAPER_SHOTS = 0.001, 0.2, 112_500
SCHEMES: dict[Scheme, str] = {"milstein": BLUE, "exact": VERMILION}


def _rebinned(shots: Shots, factor: int) -> Shots:
    """The shots whose bins can be added up `factor` at a time."""
    if factor == 1:
        return shots
    shots, parts = shots[shots.length % factor == 0], []
    for chunk in shots.chunks():
        parts.append(np.einsum("bfc->bc", chunk.packed_samples().reshape(-1, factor, shots.channels)))
    length = shots.length // factor
    return replace(
        shots, samples=np.concatenate(parts), start=packed_start(length), length=length, dt=shots.dt * factor
    )


def _in_set(count: int, held_out: bool) -> NDArray[np.bool_]:
    """Every third shot is held out, and the others are for training."""
    return (np.arange(count) % 3 == 2) == held_out


def _given(shots: Shots, factor: int, held_out: bool) -> Shots:
    shots = _rebinned(shots, factor)
    return shots[_in_set(len(shots), held_out)]


def _simulated(count: int, longest: float, factor: int, held_out: bool) -> Shots:
    """Every duration is a whole number of the widest bins, so all bin widths see the very same shots.

    In the finest bins all the paper's shots take 3.6 GB. So they are simulated again for each set and bin width, and
    only that set's samples are kept.
    """
    durations = np.arange(round(longest / COARSEST) + 1) * COARSEST
    each = -(-count // len(durations))
    kept = _in_set(len(durations) * each, held_out).reshape(-1, each)
    length = np.repeat(np.rint(durations / FINEST).astype(np.int64) // factor, kept.sum(1))
    samples, filled, labels = np.empty((length.sum(), 2), np.float32), 0, []
    for i, duration in enumerate(durations):
        shots = simulate(paper_device(), each, Protocol(FINEST, duration, duration), seed=i, trajectories=0)
        part = _rebinned(shots[kept[i]], factor)
        samples[filled : filled + part.length.sum()] = part.packed_samples()
        filled += part.length.sum()
        labels.append(replace(part, samples=samples[:0], start=0 * part.start, length=0 * part.length))
    return replace(concatenate(labels), samples=samples, start=packed_start(length), length=length)


def _fits(train: Shots) -> dict[Scheme, tuple[Hypothesis, dict[str, float]]]:
    """Each scheme's fit, and its standard errors."""
    detector = None if train.calibrated else Detector()
    start = maximize(RabiModel(free=[] if train.truth else ["spam"]), train.spread(5000), Plan(detector)).model
    fits = {scheme: maximize(start, train, Plan(detector, "outcome", scheme, search=False)) for scheme in SCHEMES}
    return {scheme: (fit, standard_errors(fit, train, "outcome", detector)) for scheme, fit in fits.items()}


def _point(load: Callable[..., Shots], factor: int) -> dict[str, Any]:
    fits = _fits(load(factor, held_out=False))
    val, found = load(factor, held_out=True), {}
    for scheme, (fit, stderr) in fits.items():
        found[scheme] = {"values": fit.model.values, "stderr": stderr}
        found[scheme]["fitted"] = score(predictions(fit, val))["cross_entropy"]
        if val.truth and val.truth.parameters.keys() == fit.model.values.keys():
            true = replace(fit, model=fit.model.with_values(**val.truth.parameters))
            found[scheme]["true"] = score(predictions(true, val))["cross_entropy"]
    return {"dt": val.dt, "floor": true_cross_entropy(val), "truth": val.truth and val.truth.parameters} | found


def run(bench: Bench) -> None:
    if source := bench.given():
        factors, label, identity, load = [1, 2, 4, 5], source.label, source.identity, partial(_given, source.data.all)
    else:
        identity = [bench.shots or (PAPER_SHOTS if bench.full else 1500), 8.0 if bench.full else 2.0]
        factors = [1, 4, 10, 20, 40, 100, 200] if bench.full else [1, 40, 200]
        label, load = f"simulated: the paper's device, {identity[0]:,} shots", partial(_simulated, *identity)
    points = [
        bench.step(
            "time-step", f"{factor} of the finest bins in one", [identity, factor], partial(_point, load, factor)
        )
        for factor in factors
    ]
    reference, widths = points[0]["truth"] or points[0]["exact"]["values"], [point["dt"] for point in points]

    figure, (panels,) = new_figure(1, 4, (3.0, 2.9), sharex=True)
    rows = []
    for scheme, colour in SCHEMES.items():
        errors = np.array([[100 * (p[scheme]["values"][n] / reference[n] - 1) for n in NAMES] for p in points])
        stderr = np.array([[100 * p[scheme]["stderr"][n] / reference[n] for n in NAMES] for p in points])
        excess = {
            k: [p[scheme][k] - (p["floor"] or 0) if k in p[scheme] else np.nan for p in points]
            for k in ("fitted", "true")
        }
        for panel, error, bar in zip(panels, errors.T, stderr.T, strict=False):
            panel.errorbar(widths, error, bar, fmt="o-", markersize=3, color=colour, label=scheme)
        for kind, style in (("fitted", "o-"), ("true", "--")):
            panels[3].plot(
                widths, excess[kind], style, markersize=3, color=colour, label=f"{scheme}, {kind} parameters"
            )
        columns = zip(widths, errors.tolist(), stderr.tolist(), *excess.values(), strict=True)
        rows += [[scheme, dt, *error, *bar, fitted, true] for dt, error, bar, fitted, true in columns]
    for panel, name in zip(panels, ("Ω_R", "Γ_d", "η"), strict=False):
        panel.axhline(0, color=GREY, linewidth=0.6)
        panel.set_ylabel(f"error of {name} (%)")
    panels[3].set_ylabel("excess " * bool(points[0]["floor"]) + "cross entropy")
    for panel in panels:
        panel.set(xscale="log", xlabel="bin width Δt (µs)")
    for panel in (panels[1], panels[3]):
        panel.legend(frameon=False, fontsize="x-small", loc="upper left")
    bench.draw("time-step", label, figure)
    header = ["scheme", "dt", *(f"{name}_{what}_percent" for what in ("error", "stderr") for name in NAMES)]
    bench.write("time-step", label, [*header, "excess_cross_entropy_fitted", "excess_cross_entropy_true"], rows)
