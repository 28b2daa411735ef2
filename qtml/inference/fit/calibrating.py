"""What is discrete in a calibration: the sign of Q, the bins to skip, and whether there is a delay.

The calibration is fitted together with the device, by the same likelihood. So it is estimated from what the model
leaves unexplained: the qubit's own share of the variance and of the correlations is not taken for noise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from qtml.detector.calibration import SETTLING
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.quadratic import bounded_step, invert
from qtml.inference.likelihood.hypothesis import DELAY, Hypothesis
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.inference.passes import Decision, Pass, Steps, Sums
from qtml.inference.plan import Plan
from qtml.inference.terms.unrecorded_time import TAIL
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.sweep import resized
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

NO_DIFFERENCE = 2e-3  # In a shot's log-likelihood: float32's rounding.


def calibrate(hypothesis: Hypothesis, sample: Shots, plan: Plan) -> Steps[Hypothesis]:
    """Free the delay, and choose the sign of each Q.

    That sign changes no mean. It sets the sense in which Q's noise turns the state, which the likelihood sees.
    """
    if plan.detector is None:
        return hypothesis
    hypothesis = with_free_delay(hypothesis, plan)
    free, is_pair = plan.free(hypothesis), np.equal(hypothesis.calibration.widths, 2)
    hypothesis, best = yield from climb(hypothesis, free, sample, plan.calibrating, 12, THRESHOLDS.rough)
    for pair in np.flatnonzero(is_pair) if plan.learns("mirrored") else ():
        mirrored = hypothesis.calibration.mirrored ^ (np.arange(len(is_pair)) == pair)
        # A signal in both quadratures may have been matched in Q alone, and then it is I that has the wrong sign.
        reflected = hypothesis.with_calibration(mirrored=mirrored)
        half_turn = reflected.calibration.turned(np.pi * (mirrored != hypothesis.calibration.mirrored))
        others = [reflected, replace(reflected, calibration=half_turn)][: 1 + plan.learns("angle")]
        gains, changed = yield from _against(hypothesis, others, sample, plan)
        if not changed[0]:  # No state has any coherence for Q to turn.
            continue
        other, fit = yield from climb(others[int(gains.argmax())], free, sample, plan.calibrating, 6, THRESHOLDS.rough)
        if abs(fit - best) < THRESHOLDS.sign_doubt:
            yield Decision(
                "These shots cannot tell the sign of Q, so the trajectories' turn about z may have the wrong sense. "
                "If you know it, give --data.detector.mirrored.",
                is_warning=True,
            )
        if fit > best + THRESHOLDS.sign_margin:
            hypothesis, best = other, fit
    return hypothesis


def _against(hypothesis: Hypothesis, others: list[Hypothesis], sample: Shots, plan: Plan) -> Steps[Sums]:
    """What each of the others gains in log-likelihood, and in how many shots it makes a difference."""
    likelihoods = [Likelihood(each) for each in (hypothesis, *others)]

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for batch in batches:
            logs = torch.stack([likelihood.scores(batch, plan.calibrating)[:, 1] for likelihood in likelihoods])
            gains = logs[1:] - logs[0]
            yield gains.sum(1), (gains.abs() >= NO_DIFFERENCE).sum(1)

    return (yield Pass("sign of Q", hypothesis, sample, summands, str(others[0].calibration.mirrored)))


def with_free_delay(hypothesis: Hypothesis, plan: Plan) -> Hypothesis:
    """A delay of exactly zero is held, so one that is to be learned is nudged."""
    if not plan.learns("delay") or hypothesis.waveforms is not None:
        return hypothesis
    return hypothesis.with_calibration(delay=hypothesis.calibration.delay + 1e-3 * hypothesis.dt)


def with_first_bins_skipped(hypothesis: Hypothesis, sample: Shots, plan: Plan) -> Steps[Hypothesis]:
    """Skip the bins before the signal arrives, and those that are not yet white."""
    if not plan.learns("skip"):
        return hypothesis
    return hypothesis.with_calibration(skip=max((yield from _warm_up(hypothesis, sample)), hypothesis.arrival))


def _warm_up(hypothesis: Hypothesis, sample: Shots) -> Steps[int]:
    """How many leading bins are not yet white, for want of the samples before the record.

    Those that are only a little off are left to the unscored bins that follow, so that the state still sees them.
    """
    order = hypothesis.calibration.order
    if not order:
        return 0
    likelihood = Likelihood(hypothesis.with_calibration(skip=0))

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for own, batch in likelihood.prepared(batches):
            left, observed, *_ = innovations(own, replace(batch, length=batch.length.clamp(max=order)))
            yield resized((left.square().mean(0) - observed).sum(1), order), resized(observed.sum(1), order)

    squares, counts = yield Pass("first bins", hypothesis, sample, summands)
    noise = np.sqrt(2 * counts / hypothesis.calibration.channels)
    excess = np.abs(squares) > THRESHOLDS.warm_up_significance * noise
    if not excess.any():
        return 0
    gross = np.flatnonzero(excess & (np.abs(squares) > THRESHOLDS.gross_variance * counts))
    return max(int(gross.max(initial=0)) + 1, int(np.flatnonzero(excess).max()) + 1 - SETTLING)


def without_idle_delay(hypothesis: Hypothesis, names: list[str], totals: Totals) -> Hypothesis:
    """Drop a delay that the data do not show. Its error hardly moves a parameter, but shifts every trajectory.

    Args:
        totals: Of the numbers `names`, at about this hypothesis.
    """
    if DELAY not in names or TAIL in hypothesis.apparatus.numbers:
        return hypothesis
    point, (low, high, size), at = hypothesis.vector(names), hypothesis.limits(names), names.index(DELAY)
    step = bounded_step(totals.score, totals.information + np.diag(size**-2.0), low - point, high - point)
    delay, stderr = point[at] + step[at], invert(totals.information, size)[at, at] ** 0.5
    if abs(delay) > THRESHOLDS.delay_significance * stderr or delay > hypothesis.dt:
        return hypothesis
    return hypothesis.with_calibration(delay=np.zeros(1))
