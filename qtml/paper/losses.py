"""The paper's figures 2 and 3: what each physics-inspired loss does for a network that sees only 8 µs shots."""

from typing import Any

import numpy as np

from qtml.learners.networks.bbnn import BBNN
from qtml.learners.networks.pinn import PINN
from qtml.paper.bench import Bench, Source
from qtml.physics.models.rabi import paper_device
from qtml.runs.plots import BLUE, GREEN, GREY, ORANGE, SKY, VERMILION, new_figure
from qtml.shots.shots import Shots, ragged_rows
from qtml.simulation.protocol import Protocol

WEIGHTS = ("positivity", "preparation", "prediction")
# The losses and their weights are the paper's. Five runs of its 120 epochs would take hours, so the optimizer is ours.
TRAINING: dict[str, Any] = {
    "optimizer": "soap",
    "initialization": "backaction",
    "learning_rate": 0.006,
    "schedule": "one_cycle",
}
EPOCHS = 6


def _with_truth(source: Source) -> tuple[Shots, Any]:
    """Test shots, longest first, and their true trajectories with NaN past each end, or None."""
    shots = source.data.test
    if shots.truth is None or not (shots.truth.start >= 0).any():
        shots = shots.spread(10_000)
        return shots[np.argsort(-shots.length, kind="stable")], None
    shots = shots[shots.truth.start >= 0].spread(10_000)
    shots = shots[np.argsort(-shots.length, kind="stable")]
    assert shots.truth is not None
    true = np.full((len(shots), shots.longest + 1, 3), np.nan, np.float32)
    true[np.arange(shots.longest + 1) <= shots.length[:, None]] = shots.truth.states[
        ragged_rows(shots.truth.start, shots.length + 1)
    ]
    return shots, true


def cross_entropy_along(learned: Any, true: Any) -> float:
    """The expected cross entropy of a readout on any axis at any time."""
    p, q = (1 + true) / 2, ((1 + learned) / 2).clip(1e-3, 1 - 1e-3)
    return float(-np.nanmean(p * np.log(q) + (1 - p) * np.log(1 - q), dtype=float))


def run(bench: Bench) -> None:
    duration = 8.0 if bench.full else 2.0
    fixed = Protocol(min_duration=duration, max_duration=duration)
    source = bench.given() or bench.simulated(
        paper_device(), f"the paper's device, T = {duration:g} µs", protocol=fixed
    )
    epochs = bench.epochs or (EPOCHS if bench.full else 1)
    learners: dict[str, BBNN] = {"BBNN": BBNN(**TRAINING)}
    for name in WEIGHTS:
        others: dict[str, Any] = {f"{other}_weight": 0.0 for other in WEIGHTS if other != name}
        learners[f"with {name}"] = PINN(**TRAINING, **others)
    learners["PINN"] = PINN(**TRAINING)
    runs = {name: bench.train("losses", learner, source, epochs) for name, learner in learners.items()}
    shots, true = _with_truth(source)
    learned = {name: each.learner.trajectories(shots) for name, each in runs.items()}
    label, time = f"{source.label}, {epochs} epochs", np.arange(shots.longest + 1) * shots.dt

    rows: list[list[Any]] = []
    figure, ((sample, errors, bars),) = new_figure(1, 3, (3.9, 3.0))
    for colour, (name, states) in zip((SKY, ORANGE, GREEN, BLUE, VERMILION), learned.items(), strict=True):
        rows.append([name, runs[name].results["cross_entropy"]["test"], None, None, None])
        if name in ("BBNN", "PINN"):
            sample.plot(time, states[0, :, 2], color=colour, label=name)
        if true is not None:
            squared = np.square(states - true).sum(-1)
            errors.semilogy(time[time <= 2], np.nanmean(squared, 0)[time <= 2], color=colour, label=name)
            rows[-1][2:] = (
                float(np.nanmean(squared)),
                float(np.nanmean(squared[:, time <= 2])),
                cross_entropy_along(states, true),
            )
        bars.plot(rows[-1][4] or rows[-1][1], name, "o", color=colour)
    if true is not None:
        sample.plot(time, true[0, :, 2], "k:", label="true")
        bars.axvline(cross_entropy_along(true, true), color="k", linestyle=":")
        rows.append(["true states", None, 0.0, 0.0, cross_entropy_along(true, true)])
        errors.set_ylim(max(errors.get_ylim()[0], 1e-3), 3)  # The preparation loss makes the error at t = 0 vanish.
        errors.legend(fontsize="x-small", frameon=False)
    sample.set(xlabel="time (µs)", ylabel="⟨z⟩")
    sample.legend(fontsize="x-small", frameon=False)
    errors.set(xlabel="time (µs)", ylabel="trajectory error", visible=true is not None)
    bars.set_xlabel("cross entropy along the trajectories" if true is not None else "test cross entropy")
    bench.draw("losses", label, figure)
    header = ["loss", "test_cross_entropy", "trajectory_error", "error_in_first_2_us", "cross_entropy_along"]
    bench.write("losses", label, header, rows)

    network = runs["PINN"].learner
    assert isinstance(network, PINN)
    predicted, first = network.predicted_signal(shots[:1])[0, :, 0], shots[:1]
    figure, ((whole, zoom),) = new_figure(1, 2, (4.6, 2.8))
    if first.calibrated:
        whole.plot(time[:-1], first.record[0, :, 0], color=SKY, linewidth=0.8, label="record")
    if true is not None and shots.truth is not None:
        rate = (
            shots.truth.parameters.get("eta", np.nan)
            * shots.truth.parameters.get("gamma_d", np.nan)
            * 2
            / shots.channels
        )
        zoom.plot(time[:-1], np.sqrt(rate) * true[0, :-1, 2] * shots.dt, color=BLUE, label="true mean")
    for panel in (whole, zoom):
        panel.plot(time[:-1], predicted, "--", color=VERMILION, label="PINN's prediction")
        panel.axhline(0, color=GREY, linewidth=0.5)
        panel.set(xlabel="time (µs)", ylabel="ΔM of I (√µs)")
        panel.legend(fontsize="x-small", frameon=False)
    bench.draw("losses-signal", label, figure)
