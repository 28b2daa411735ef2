"""What is discrete in a calibration: the sign of Q, the bins to skip, and whether there is a delay.

The calibration is fitted together with the device, by the same likelihood. So it is estimated from what the model
leaves unexplained: the qubit's own share of the variance and of the correlations is not taken for noise.
"""

import logging
from dataclasses import replace

import numpy as np
import torch

from qtml.detector.calibration import SETTLING
from qtml.inference.assessment.uncertainty import invert
from qtml.inference.fit.fisher_scoring import bounded_step, climb
from qtml.inference.likelihood.hypothesis import DELAY, Hypothesis
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.inference.plan import ROUGH, Plan
from qtml.shots.batch import Batch

log = logging.getLogger(__name__)

DELAY_SIGNIFICANCE = 2.0  # In standard errors.
NO_DIFFERENCE = 2e-3  # In a shot's log-likelihood.
GROSS = 0.1  # An excess of variance that makes a bin unfit for the state.


def calibrate(hypothesis: Hypothesis, sample: list[Batch], plan: Plan) -> Hypothesis:
    """Free the delay, and choose the sign of each Q.

    That sign changes no mean. It sets the sense in which Q's noise turns the state, which the likelihood sees.
    """
    if plan.detector is None:
        return hypothesis
    hypothesis = with_free_delay(hypothesis, plan)
    free, is_pair = plan.free(hypothesis), np.equal(hypothesis.calibration.widths, 2)
    hypothesis, best = climb(hypothesis, free, sample, plan.calibrating, passes=12, tolerance=ROUGH)
    for pair in np.flatnonzero(is_pair) if plan.learns("mirrored") else ():
        mirrored = hypothesis.calibration.mirrored ^ (np.arange(len(is_pair)) == pair)
        # A signal in both quadratures may have been matched in Q alone, and then it is I that has the wrong sign.
        reflected = hypothesis.with_calibration(mirrored=mirrored)
        half_turn = reflected.calibration.turned(np.pi * (mirrored != hypothesis.calibration.mirrored))
        others = [reflected, replace(reflected, calibration=half_turn)][: 1 + plan.learns("angle")]
        own, *logs = (Likelihood(each).scores(sample[0], plan.calibrating)[:, 1] for each in (hypothesis, *others))
        if (logs[0] - own).abs().max() < NO_DIFFERENCE:  # No state has any coherence for Q to turn.
            continue
        other, fit = climb(others[int(torch.stack(logs).sum(1).argmax())], free, sample, plan.calibrating, 6, ROUGH)
        if abs(fit - best) < 3:
            log.warning(
                "These shots cannot tell the sign of Q, so the trajectories' turn about z may have the wrong sense. "
                "If you know it, give --data.detector.mirrored."
            )
        if fit > best + 0.5:
            hypothesis, best = other, fit
    return hypothesis


def with_free_delay(hypothesis: Hypothesis, plan: Plan) -> Hypothesis:
    """A delay of exactly zero is held, so one that is to be learned is nudged."""
    if not plan.learns("delay") or hypothesis.waveforms is not None:
        return hypothesis
    return hypothesis.with_calibration(delay=hypothesis.calibration.delay + 1e-3 * hypothesis.dt)


def with_first_bins_skipped(hypothesis: Hypothesis, sample: list[Batch], plan: Plan) -> Hypothesis:
    """Skip the bins before the signal arrives, and those that are not yet white."""
    if not plan.learns("skip"):
        return hypothesis
    return hypothesis.with_calibration(skip=max(_warm_up(hypothesis, sample), hypothesis.arrival))


def _warm_up(hypothesis: Hypothesis, sample: list[Batch]) -> int:
    """How many leading bins are not yet white, for want of the samples before the record.

    Those that are only a little off are left to the unscored bins that follow, so that the state still sees them.
    """
    order, rebin = hypothesis.calibration.order, hypothesis.calibration.rebin
    if not order:
        return 0
    likelihood = Likelihood(hypothesis.with_calibration(skip=0))
    squares, counts = torch.zeros(order, dtype=torch.float64), torch.zeros(order, dtype=torch.float64)
    for batch in sample:
        left, observed = innovations(likelihood, replace(batch, length=batch.length.clamp(max=order * rebin)))
        squares[: left.shape[1]] += (left.square().mean(-1) - observed.float()).sum(0)
        counts[: left.shape[1]] += observed.sum(0)
    excess = squares.abs() > 3.5 * (2 * counts / hypothesis.calibration.channels).sqrt()
    if not excess.any():
        return 0
    gross = (excess & (squares.abs() > GROSS * counts)).nonzero()
    return max(int(gross.max()) + 1 if len(gross) else 1, int(excess.nonzero().max()) + 1 - SETTLING)


def without_idle_delay(hypothesis: Hypothesis, names: list[str], totals: Totals) -> Hypothesis:
    """Drop a delay that the data do not show. Its error hardly moves a parameter, but shifts every trajectory.

    Args:
        totals: Of the numbers `names`, at about this hypothesis.
    """
    if DELAY not in names or hypothesis.apparatus.names("tail"):
        return hypothesis
    point, (low, high, size), at = hypothesis.vector(names), hypothesis.limits(names), names.index(DELAY)
    step = bounded_step(totals.score, totals.information + np.diag(size**-2.0), low - point, high - point)
    delay, stderr = point[at] + step[at], invert(totals.information, size)[at, at] ** 0.5
    if abs(delay) > DELAY_SIGNIFICANCE * stderr or delay > hypothesis.dt:
        return hypothesis
    return hypothesis.with_calibration(delay=np.zeros(1))
