"""The errors that an experiment will give, from the Fisher information of simulated shots."""

import math
from typing import Any

from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.fit.model_reduction import for_filtering
from qtml.inference.fit.quadratic import invert
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.likelihood import Likelihood, require_readout
from qtml.inference.plan import Plan
from qtml.inference.starts.start import initial_hypothesis
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import DeviceModel
from qtml.physics.system import Labels
from qtml.shots.batch import batches
from qtml.simulation.protocol import Protocol
from qtml.simulation.simulator import simulate

SAMPLE_BINS = (3_000_000, 300_000)  # For a qubit, and for a larger system.


def expected_errors(
    device: DeviceModel, protocol: Protocol, objective: Target, calibrate: bool
) -> dict[str, float | None]:
    """Each free parameter's standard error × √shots, or None where the protocol cannot determine it.

    Args:
        calibrate: Whether the detector's offset, gain and orientation are learned from the same shots.
    """
    if not device.free:
        raise QtmlError("All of the device's parameters are fixed, so there is nothing to plan for. Free some.")
    bins = SAMPLE_BINS[Labels(device).dimension > 2]
    count = min(max(2 * bins // (sum(protocol.bin_range) + 1), 2000), 100_000)
    shots = simulate(device, count, protocol, step=min(0.002, protocol.dt), trajectories=0)
    require_readout(objective, shots.has_readout)
    hypothesis, plan = initial_hypothesis(device, shots, Plan()), Plan(Detector() if calibrate else None, objective)
    hypothesis = for_filtering(hypothesis)
    own, names = plan.device_names(hypothesis), plan.moved(hypothesis)
    size = hypothesis.limits(names)[2]
    stderr = invert(Likelihood(hypothesis, names).totals(batches(shots), objective).information, size).diagonal() ** 0.5
    return {
        n: float(stderr[i]) * count**0.5 if stderr[i] < 5 * THRESHOLDS.undetermined * size[i] else None
        for i, n in enumerate(own)
    }


def plan_table(
    device: DeviceModel, errors: dict[str, float | None], shots: int, target: float
) -> tuple[list[str], list[list[Any]]]:
    """The error to expect from `shots`, and the shots needed for the relative error `target`."""
    rows = []
    for name, error in errors.items():
        p = device.parameters[name]
        found = ["not determined by this protocol", "", ""]
        if error is not None:
            stderr = error / math.sqrt(shots)
            needed = p.value and float(f"{(error / (target * p.value)) ** 2:.2g}")
            found = [
                f"{stderr:.2g}",
                *((f"{100 * stderr / abs(p.value):.2g}%", f"{needed:,.0f}") if p.value else ("", "")),
            ]
        rows.append([name, f"{p.value:g}", p.unit, *found])
    return [
        "parameter",
        "guess",
        "unit",
        f"error from {shots:,} shots",
        "relative",
        f"shots for {100 * target:g}%",
    ], rows
