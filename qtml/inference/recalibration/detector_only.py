"""What both halves share: the numbers that belong to the detector, and changes of its IQ plane as a whole."""

from dataclasses import dataclass, replace

import numpy as np

from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.plan import Plan
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import Array, BetweenConditions, OnTheMean, OverTheAcquisition
from qtml.inference.terms.kinds import kind_of
from qtml.shots.pieces import in_pieces
from qtml.shots.shots import Shots

LEAST_SHOTS = 50  # With fewer, the scatter of the scores says too little.


@dataclass(frozen=True)
class DetectorPlan(Plan):
    """A fit that holds the device, and all that happens to it in the apparatus."""

    def device_names(self, hypothesis: Hypothesis) -> list[str]:
        return []

    def detector_names(self, hypothesis: Hypothesis) -> list[str]:
        return [name for name in super().detector_names(hypothesis) if not kind_of(name) or Apparatus.of_detector(name)]


def is_fitted(hypothesis: Hypothesis) -> bool:
    """A network of the first releases has a model that was never fitted, if it was trained on a simulation."""
    return bool(hypothesis.apparatus.source or hypothesis.calibration.offset.any())


def on_other_shots(fitted: Hypothesis, shots: Shots) -> Hypothesis:
    """Without the drift, which belongs to one acquisition."""
    return fitted.without(fitted.apparatus.names(OverTheAcquisition)).for_shots(shots)


def as_scored(shots: Shots) -> Shots:
    """As a fit takes them: with no gaps, and long records in pieces."""
    return in_pieces(shots.without_gaps())


def moved_to(hypothesis: Hypothesis, calibration: Calibration, centre: Array) -> Hypothesis:
    """With the gain and the orientation of this calibration. What is predicted for the samples turns about `centre`.

    So the offset follows, and so do the terms that are kept in recorded units: the mean record and a sweep's offsets.
    """
    before, numbers = hypothesis.calibration, hypothesis.apparatus.numbers
    change = calibration.response(hypothesis.dt) @ np.linalg.inv(before.response(hypothesis.dt))
    followed: dict[str, float] = {}
    for stem in {name.rpartition(".")[0] for name in numbers if _is_in_recorded_units(name)}:
        names = [f"{stem}.{c}" for c in range(before.channels)]
        followed |= zip(names, (change @ [numbers.get(name, 0.0) for name in names]).tolist(), strict=True)
    calibration = replace(calibration, offset=centre + change @ (before.offset - centre))
    apparatus = hypothesis.apparatus.with_numbers({name: followed[name] for name in numbers if name in followed})
    return replace(hypothesis, calibration=calibration, apparatus=apparatus)


def _is_in_recorded_units(name: str) -> bool:
    if isinstance(kind := kind_of(name), BetweenConditions):
        return _is_in_recorded_units(kind.target(name)[1])
    return isinstance(kind, OnTheMean) or name.startswith("detector.offset.")


def reoriented(hypothesis: Hypothesis, group: int, angle: float, mirror: bool, centre: Array) -> Hypothesis:
    """With one IQ pair turned, and perhaps its Q reversed. A lone channel can only be turned by π."""
    calibration = hypothesis.calibration
    chosen = np.arange(len(calibration.widths)) == group
    calibration = calibration.turned(angle * chosen)
    return moved_to(hypothesis, replace(calibration, mirrored=calibration.mirrored ^ (chosen & mirror)), centre)


def mirrors_of(hypothesis: Hypothesis, group: int) -> tuple[bool, ...]:
    return (False, True)[: hypothesis.calibration.widths[group]]


def mean_sample(hypothesis: Hypothesis, shots: Shots) -> Array:
    """In the filter's bins."""
    return shots.packed_samples().mean(0, dtype=float) * hypothesis.calibration.rebin
