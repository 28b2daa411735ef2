"""The device model and the calibration that go with a network."""

from dataclasses import replace

from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.inference.device_fit import maximize
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.plan import Plan
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel
from qtml.shots.shots import Shots


def blank_reference(model: DeviceModel | None, channels: int, dt: float) -> Hypothesis:
    """The learner's model, or else a qubit with relaxation and SPAM, before any fit."""
    return Hypothesis(model or RabiModel(free=["relaxation", "spam"]), Calibration.identity(channels), dt)


def fit_reference(model: DeviceModel | None, shots: Shots, detector: Detector | None) -> Hypothesis:
    """A learner's own model is fitted in full. Without one, a qubit gives the calibration and the baseline."""
    plan = Plan(detector, extend="nothing" if detector is None else "apparatus", rebin=False)
    if model is not None:
        return maximize(model, shots, plan)
    blank = blank_reference(None, shots.channels, shots.dt)
    if detector is None:
        return maximize(blank.model, shots, plan)
    return maximize(blank.model, shots, replace(plan, extend="everything", all_shots=False, tries_larger_models=False))
