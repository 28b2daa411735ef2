"""The paper's conjecture: does the readout cavity make a network beat the plain qubit model?"""

from typing import Any

from qtml.analysis.comparison import paired
from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.learners.grey_box import GreyBoxLearner
from qtml.paper.bench import NAMES, Bench, predictions, run_predictions
from qtml.physics.model import DeviceModel
from qtml.physics.models.cavity import CavityModel
from qtml.physics.models.rabi import RabiModel
from qtml.runs.plots import BLUE, new_figure
from qtml.simulation.protocol import Protocol


def run(bench: Bench) -> None:
    """All learners take the records as a laboratory's, and calibrate the detector themselves."""
    fock_states = 4 if bench.full else 2
    options = {"protocol": Protocol(max_duration=4.0 if bench.full else 0.8), "step": 0.002, "detector": Detector()}
    device = CavityModel(fock_states=fock_states)
    source = bench.given() or bench.simulated(device, "a qubit with its cavity", 360_000, **options)
    test, plain = source.data.test, RabiModel(free=["spam"] if bench.file else [])
    start = CavityModel(5.0, 0.8, 0.3, -3.8, 8.0, fock_states=fock_states, fixed=() if bench.full else ("chi", "kappa"))
    models: dict[str, DeviceModel] = {"plain qubit model": plain, "cavity model": start}
    fits = {name: bench.fit(model, source, "joint") for name, model in models.items()}
    fits["plain qubit model, outcome only"] = bench.fit(plain, source, "outcome")

    def held_out(name: str) -> Any:
        blank = Hypothesis(models.get(name, plain), Calibration.identity(test.channels), test.dt)
        return predictions(blank.with_state(fits[name]["state"]), test)

    grey = bench.train("grey-box", GreyBoxLearner(plain), source, 4 if bench.full else 1)
    found = {name: held_out(name) for name in fits}
    found |= {"PINN": run_predictions(bench.best_network("pinn", source)), "grey box": run_predictions(grey)}
    order = ["plain qubit model", "plain qubit model, outcome only", "PINN", "grey box", "cavity model"]
    gaps = {name: paired(found[name].surprise(), found["cavity model"].surprise()) for name in order}

    figure, ((panel,),) = new_figure(size=(6.4, 2.6))
    for name, (gap, error) in gaps.items():
        panel.errorbar(1e3 * gap, name, xerr=1e3 * error, fmt="o", color=BLUE)
    panel.axvline(0, color="k", linestyle=":")
    panel.invert_yaxis()
    panel.set_xlabel("test cross entropy, less the cavity model's (10⁻³)")
    bench.draw("cavity", source.label, figure)

    rows = []
    for name in order:
        parameters = [fits[name][key][n] if name in fits else None for n in NAMES for key in ("values", "stderr")]
        against_plain = paired(found[name].surprise(), found["plain qubit model"].surprise())
        order_found = len(fits[name]["state"]["calibration"]["whitening"]) if name in fits else None
        rows.append([name, float(found[name].surprise().mean()), *gaps[name], *against_plain, *parameters, order_found])
    columns = [f"{column}{end}" for column in ("less_cavity", "less_plain", *NAMES) for end in ("", "_stderr")]
    bench.write("cavity", source.label, ["learner", "test_cross_entropy", *columns, "whitening_order"], rows)
    unexplained = [[name, entry["value"], entry["stderr"]] for name, entry in grey.results["scores"].items()]
    bench.write("cavity-unexplained", source.label, ["grey_box_score", "nats_per_shot", "stderr"], unexplained)
