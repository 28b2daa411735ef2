"""The device model and the calibration that go with a network."""

from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.inference.hypothesis import Hypothesis
from qtml.inference.start import find_start, initial_hypothesis, maximize
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel
from qtml.shots.shots import Shots


def blank_reference(model: DeviceModel | None, channels: int, dt: float) -> Hypothesis:
    """The learner's model, or else a qubit with relaxation and SPAM, before any fit."""
    return Hypothesis(model or RabiModel(free=["relaxation", "spam"]), Calibration.identity(channels), dt)


def fit_reference(
    model: DeviceModel | None, shots: Shots, detector: Detector | None, truth_is_known: bool = False
) -> Hypothesis:
    """A learner's own model is fitted in full. Without one, a rough fit gives the calibration and the baseline."""
    if model is not None:
        return maximize(model, shots, detector)
    blank = blank_reference(None, shots.channels, shots.dt)
    if detector is None and truth_is_known:
        return blank
    return find_start(initial_hypothesis(blank.model, shots, detector, "exact"), shots, detector)
