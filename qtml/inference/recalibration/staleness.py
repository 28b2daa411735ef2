"""A fit is stale for some shots if they clearly ask for a change of it that moves their trajectories."""

import logging
from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2

from qtml.errors import QtmlError
from qtml.inference.fit.fisher_scoring import climb, stepped
from qtml.inference.fit.quadratic import bounded_step
from qtml.inference.fit.scores import Scores, log_likelihood, score_pass
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.other_records import REMEDY, warn_if_foreign
from qtml.inference.likelihood.hypothesis import DELAY, Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import Steps, run_steps
from qtml.inference.plan import subset
from qtml.inference.recalibration.detector_only import (
    LEAST_SHOTS,
    as_scored,
    is_fitted,
    mean_sample,
    on_other_shots,
    reoriented,
)
from qtml.inference.terms.apparatus import source_of
from qtml.inference.thresholds import THRESHOLDS
from qtml.inference.trajectories.trajectories import warn_of_units
from qtml.labels import STEADY
from qtml.physics.parts import SPAM
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

FALSE_ALARM = 1e-5  # Of each test.
CLEARLY_LIKELIER = 10.0  # In log-likelihood: what another sign of I or Q must gain.
HARMFUL = 3e-3  # The trajectory error of an IQ plane that is turned by about 0.1 rad.
MOST_BINS, COMPARED_SHOTS, PASSES = 200_000, 200, 4


def warn_if_stale(fitted: Hypothesis | None, shots: Shots) -> None:
    """Say so if the records no longer follow a learner's calibration, or its device."""
    if isinstance(fitted, ChainHypothesis):
        return warn_if_foreign(fitted.chain, shots)
    if fitted is None or shots.calibrated or not is_fitted(fitted):
        warn_of_units(shots, None if fitted is None or shots.calibrated else fitted.calibration)
        return
    if source_of(shots) == fitted.apparatus.source or warn_of_units(shots, fitted.calibration, REMEDY):
        return
    if shots.has_gaps and shots.preparations != (STEADY,):
        shots = shots[shots.unobserved == 0]
    if len(shots) and (complaint := run_steps(_complaint(on_other_shots(fitted, shots), as_scored(shots)))):
        log.warning("%s", complaint)


def _complaint(hypothesis: Hypothesis, shots: Shots) -> Steps[str | None]:
    sample = subset(hypothesis, shots, THRESHOLDS.search_shots)
    sample = sample.spread(max(2 * LEAST_SHOTS, int(MOST_BINS / (sample.length.mean() + 1))))
    if len(sample) < LEAST_SHOTS or not sample.longest:
        return None
    names = _of_detector(hypothesis)
    try:
        scores = yield from score_pass("calibration", hypothesis, names + _of_device(hypothesis), sample, "joint")
    except QtmlError:  # Such as labels that the model lacks. Whoever filters the shots will say so.
        return None
    better = []
    if _is_asked_for(scores, names, beside=[]):
        better.append((yield from climb(hypothesis, names, sample, "joint", PASSES, THRESHOLDS.near))[0])
    for other in _with_other_signs(hypothesis, sample):
        found = yield from log_likelihood("signs", other, sample, "joint")
        better += [other] * (found > scores.of_the_shots.log_likelihood + CLEARLY_LIKELIER)
    if any(_difference(hypothesis, other, sample) > HARMFUL for other in better):
        return (
            "The calibration no longer fits these records: their offset, gain or IQ angle has changed, or the sign of "
            f"Q. So these trajectories cannot be trusted. {REMEDY}"
        )
    return _complaint_of_device(scores, sample)


def _with_other_signs(hypothesis: Hypothesis, sample: Shots) -> Iterator[Hypothesis]:
    """The scores are blind to these. A half turn about the offset swaps two levels, and one about the mean keeps it."""
    offset, mean = hypothesis.calibration.offset, mean_sample(hypothesis, sample)
    for group, width in enumerate(hypothesis.calibration.widths):
        yield from (reoriented(hypothesis, group, np.pi, False, centre) for centre in (offset, mean))
        if width == 2:
            yield from (reoriented(hypothesis, group, angle, True, mean) for angle in (0.0, np.pi))


def _of_detector(hypothesis: Hypothesis) -> list[str]:
    """The calibration, with the first lag of its filter."""
    calibration = hypothesis.calibration
    later = {f"detector.whitening.{i}" for i in range(calibration.channels**2, calibration.whitening.size)}
    return [name for name in calibration.values() if name != DELAY and name not in later]


def _of_device(hypothesis: Hypothesis) -> list[str]:
    model = hypothesis.model
    return [name for name in model.free if name != model.iq_phase and name not in model.groups.get(SPAM, ())]


def check_device(hypothesis: Hypothesis, sample: Shots) -> Steps[str | None]:
    """What is to be said of the device, once the calibration fits."""
    names = _of_detector(hypothesis) + _of_device(hypothesis)
    return _complaint_of_device((yield from score_pass("device", hypothesis, names, sample, "joint")), sample)


def _complaint_of_device(scores: Scores, sample: Shots) -> str | None:
    hypothesis = scores.hypothesis
    names, detector = _of_device(hypothesis), _of_detector(hypothesis)
    if not _is_asked_for(scores, names, beside=detector):
        return None
    if _difference(hypothesis, stepped(scores, hypothesis, detector + names), sample) < HARMFUL:
        return None
    worst = max(names, key=lambda name: _gain(scores, [*detector, name]))
    return (
        f"These shots ask for another {worst} than the fitted one, so their trajectories cannot be trusted. The "
        "device has changed, which no calibration mends. Fit them anew."
    )


def _is_asked_for(scores: Scores, names: list[str], beside: list[str]) -> bool:
    """Rao's score test of these numbers, with some others free."""
    return bool(names) and _gain(scores, beside + names) - _gain(scores, beside) > chi2.isf(FALSE_ALARM, len(names))


def _gain(scores: Scores, names: list[str]) -> float:
    """In χ², of fitting these numbers."""
    if not names:
        return 0.0
    hypothesis = scores.hypothesis
    point, (low, high, size) = hypothesis.vector(names), hypothesis.limits(names)
    _, _, score, information = scores.moved_to(hypothesis, names)
    step = bounded_step(score, information + np.diag(size**-2.0), low - point, high - point)
    return float(step @ (2 * score - information @ step))


def _difference(one: Hypothesis, other: Hypothesis, sample: Shots) -> float:
    """The mean of |r − r′|² between their trajectories."""
    batch = Batch.of(sample.spread(COMPARED_SHOTS))
    difference = Likelihood(one).trajectories(batch) - Likelihood(other).trajectories(batch)
    return float(difference.square().sum(-1)[batch.valid].mean())
