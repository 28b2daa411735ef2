"""From a rough guess and raw shots to a hypothesis close enough for Fisher scoring on all the data.

The calibration is fitted together with the device, by the same likelihood. So it is estimated from what the model
leaves unexplained: the qubit's own share of the variance and of the correlations is not taken for noise.
"""

import logging
import math
from dataclasses import replace

import numpy as np
import torch

from qtml.detector.calibration import SETTLING, Calibration
from qtml.detector.known import LARGEST_ORDER, Detector
from qtml.detector.noise import first_calibration
from qtml.errors import QtmlError
from qtml.inference.hypothesis import DELAY, Hypothesis
from qtml.inference.innovations import innovations
from qtml.inference.likelihood import Likelihood, Target
from qtml.inference.scan import Scan
from qtml.inference.scoring import bounded_step, climb
from qtml.inference.uncertainty import invert
from qtml.physics.expansion import LEAST_ORDER
from qtml.physics.model import DeviceModel, tensors_of
from qtml.physics.sweep import Scheme
from qtml.physics.system import detections
from qtml.shots.batch import Batch, batches
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

# Shots for the search among starts, for the handedness, and for the whitening order: on the fused path, and off it.
SEARCH_SHOTS, MIRROR_SHOTS, ORDER_SHOTS = (4000, 1000), (30_000, 3000), (200_000, 6000)
PROBE_NUMBERS = 16  # How many further coefficients of the whitening filter are tried at a time.
PRICE = 3.7  # Of each coefficient, in twice the log-likelihood. White I and Q pay that for a lag in 0.5% of fits.
DELAY_SIGNIFICANCE = 2.0  # In standard errors.
SHOTS_FOR_A_NUMBER = 5  # With fewer, the scatter of the shots' scores says little of the information.
GROSS = 0.1  # An excess of variance that makes a bin unfit for the state.
ROUGH = 0.7  # In standard errors.


def initial_hypothesis(model: DeviceModel, shots: Shots, detector: Detector | None, scheme: Scheme) -> Hypothesis:
    """The model as given, with a calibration from the records' moments."""
    widths = set(detections(model.operators(tensors_of(model)), shots.channels))
    if detector is None:
        return Hypothesis(
            model,
            Calibration.identity(shots.channels, shots.channels // 2 * (widths == {2})),
            shots.dt,
            scheme,
            shots.waveforms,
        )
    if len(widths) > 1:
        raise QtmlError("A mix of homodyne and heterodyne channels cannot be calibrated. Give them as increments.")
    calibration = first_calibration(shots, detector, shots.channels // 2 if widths == {2} else 0)
    return Hypothesis(model, calibration, shots.dt, scheme, shots.waveforms)


def device_names(model: DeviceModel, detector: Detector | None) -> list[str]:
    """The model's parameters that a fit learns."""
    return [name for name in model.free if not (name == model.iq_phase and detector and detector.learns("angle"))]


def detector_names(hypothesis: Hypothesis, detector: Detector | None) -> list[str]:
    """The calibration's numbers that a fit learns."""
    names = [] if detector is None else hypothesis.calibration.learned(detector)
    return [name for name in names if name != DELAY or hypothesis.calibration.delay.any()]


def subset(hypothesis: Hypothesis, shots: Shots, sizes: tuple[int, int]) -> list[Batch]:
    """A fair sample of the shots, of a size that suits the cost of filtering them."""
    size = sizes[hypothesis.labels.dimension > 2]
    return list(batches(shots.spread(max(200, min(size, int(size * 600 / (shots.length.mean() + 1)))))))


def find_start(hypothesis: Hypothesis, shots: Shots, detector: Detector | None, search: bool = True) -> Hypothesis:
    """Search among starts for the device, if asked to, and settle all that is discrete in the calibration."""
    scheme, device = hypothesis.scheme, device_names(hypothesis.model, detector)
    hypothesis = replace(hypothesis, scheme="exact")
    if search or detector is not None:
        starts = Scan(hypothesis, shots, detector).candidates(device if search else [])
        starts = [_with_delay_skipped(start, detector) for start in starts]
        names = device + [name for name in detector_names(hypothesis, detector) if name != DELAY]
        sample = subset(hypothesis, shots, SEARCH_SHOTS)
        fits = [climb(start, names, sample, "joint", passes=20, tolerance=ROUGH) for start in starts]
        # Some data cannot tell a frequency's sign. A later start must win clearly.
        hypothesis = max((fit - 3 * (rank > 0), -rank, found) for rank, (found, fit) in enumerate(fits))[2]
    if detector is not None:
        if detector.delay is None and shots.waveforms is None:  # A delay of exactly zero is not learned.
            hypothesis = _with_calibration(hypothesis, delay=hypothesis.calibration.delay + 1e-3 * shots.dt)
        hypothesis = _choose_handedness(hypothesis, subset(hypothesis, shots, MIRROR_SHOTS), detector)
        sample = subset(hypothesis, shots, ORDER_SHOTS)
        hypothesis = _choose_whitening(hypothesis, sample, detector)
        if DELAY in detector_names(hypothesis, detector) and sum(map(len, sample)) == len(shots):
            hypothesis = _without_idle_delay(hypothesis, sample, detector)
    return replace(hypothesis, scheme=scheme, least_order=LEAST_ORDER)


def random_starts(hypothesis: Hypothesis, free: list[str], count: int) -> list[Hypothesis]:
    """Starts within a factor of 5 of the given values, or near 0 for those given as 0. Torch's seed decides them."""
    point, (low, high, size) = hypothesis.vector(free), hypothesis.limits(free)
    draws = 2 * torch.rand(count, len(free), dtype=torch.float64, device="cpu").numpy() - 1
    starts = np.where(point != 0, point * 5**draws, 0.1 * size * draws)
    starts = np.where(starts < low, (point + low) / 2 + 0.1 * size * np.abs(draws), starts)
    starts = np.where(starts > high, point + np.minimum(high - point, size) * np.abs(draws), starts)
    return [hypothesis.with_vector(free, start) for start in starts.clip(low, high)]


def _free(hypothesis: Hypothesis, detector: Detector) -> list[str]:
    return device_names(hypothesis.model, detector) + detector_names(hypothesis, detector)


def _with_calibration(hypothesis: Hypothesis, **changes: object) -> Hypothesis:
    return replace(hypothesis, calibration=replace(hypothesis.calibration, **changes))  # type: ignore[arg-type]


def _delay_bins(hypothesis: Hypothesis) -> int:
    """The bins that were mostly recorded before the signal arrived."""
    return max(0, math.ceil(hypothesis.calibration.delay[0] / hypothesis.dt - 0.5))


def _with_delay_skipped(hypothesis: Hypothesis, detector: Detector | None) -> Hypothesis:
    if detector is None or detector.skip is not None:
        return hypothesis
    return _with_calibration(hypothesis, skip=max(hypothesis.calibration.skip, _delay_bins(hypothesis)))


def _choose_handedness(hypothesis: Hypothesis, sample: list[Batch], detector: Detector) -> Hypothesis:
    """Q's sign changes no mean. It sets the sense in which Q's noise turns the state, which the likelihood sees."""
    free = _free(hypothesis, detector)
    hypothesis, best = climb(hypothesis, free, sample, "joint", passes=12, tolerance=ROUGH)
    for pair in range(len(hypothesis.calibration.angle) if detector.mirrored is None else 0):
        mirrored = hypothesis.calibration.mirrored ^ (np.arange(len(hypothesis.calibration.angle)) == pair)
        other, fit = climb(_with_calibration(hypothesis, mirrored=mirrored), free, sample, "joint", 6, ROUGH)
        if abs(fit - best) < 3:
            log.warning(
                "These shots cannot tell the sign of Q, so the trajectories' turn about z may have the wrong sense. "
                "If you know it, give --data.detector.mirrored."
            )
        if fit > best + 0.5:
            hypothesis, best = other, fit
    return hypothesis


def _choose_whitening(hypothesis: Hypothesis, sample: list[Batch], detector: Detector) -> Hypothesis:
    """Settle the filter's order and the bins to skip, refitting until neither changes."""
    seen = set()
    while (key := (hypothesis.calibration.order, hypothesis.calibration.skip)) not in seen:
        seen.add(key)
        if detector.whitening is None:
            order = _best_order(hypothesis, sample, detector)
            hypothesis = replace(hypothesis, calibration=hypothesis.calibration.with_order(order))
        if detector.skip is None:
            hypothesis = _with_calibration(hypothesis, skip=max(_warm_up(hypothesis, sample), _delay_bins(hypothesis)))
        if len(seen) == 1 or key != (hypothesis.calibration.order, hypothesis.calibration.skip):
            hypothesis, _ = climb(hypothesis, _free(hypothesis, detector), sample, "joint", passes=10, tolerance=3.0)
    return hypothesis


def _without_idle_delay(hypothesis: Hypothesis, sample: list[Batch], detector: Detector) -> Hypothesis:
    """Drop a delay that the data do not show. Its error hardly moves a parameter, but shifts every trajectory."""
    names = _free(hypothesis, detector)
    totals, (low, high, size) = Likelihood(hypothesis, names).totals(sample, "joint"), hypothesis.limits(names)
    point, at = hypothesis.vector(names), names.index(DELAY)
    delay = (
        point[at] + bounded_step(totals.score, totals.information + np.diag(size**-2.0), low - point, high - point)[at]
    )
    if abs(delay) > DELAY_SIGNIFICANCE * invert(totals.information, size)[at, at] ** 0.5 or delay > hypothesis.dt:
        return hypothesis
    return _with_calibration(hypothesis, delay=np.zeros(1))


def _best_order(hypothesis: Hypothesis, sample: list[Batch], detector: Detector) -> int:
    """The order with the best penalized likelihood, in the quadratic approximation about a somewhat longer filter.

    A lag left out biases the device, and a needless one costs little, so a filter that is needed gets one more.
    """
    size = hypothesis.calibration.channels**2
    most = min(LARGEST_ORDER, max(b.longest for b in sample) // 2, sum(map(len, sample)) // (SHOTS_FOR_A_NUMBER * size))
    longest = min(hypothesis.calibration.order + max(PROBE_NUMBERS // size, 1), most)
    probe = replace(hypothesis, calibration=hypothesis.calibration.with_order(longest))
    names = _free(probe, detector)  # The filter's coefficients come last, lag by lag.
    totals, units = Likelihood(probe, names).totals(sample, "joint"), probe.limits(names)[2]
    curvature = totals.information * np.outer(units, units) + np.eye(len(names))
    covariance = np.linalg.inv(curvature)
    optimum = probe.vector(names) / units + covariance @ (totals.score * units)
    costs = []
    for order in range(longest + 1):
        cut = slice(len(names) - (longest - order) * size, None)
        wald = optimum[cut] @ np.linalg.solve(covariance[cut, cut], optimum[cut])
        costs.append(wald + order * size * PRICE)
    order = int(np.argmin(costs))
    return min(order + 1, longest) if order else 0


def _warm_up(hypothesis: Hypothesis, sample: list[Batch]) -> int:
    """How many leading bins to skip. They are not yet white, for want of the samples before the record.

    Those that are only a little off are left to the unscored bins that follow, so that the state still sees them.
    """
    order = hypothesis.calibration.order
    if not order:
        return 0
    likelihood = Likelihood(_with_calibration(hypothesis, skip=0))
    squares, counts = torch.zeros(order, dtype=torch.float64), torch.zeros(order, dtype=torch.float64)
    for batch in sample:
        found, observed = innovations(likelihood, replace(batch, length=batch.length.clamp(max=order)))
        squares[: found.shape[1]] += (found.square().mean(-1) - observed.float()).sum(0)
        counts[: found.shape[1]] += observed.sum(0)
    excess = squares.abs() > 3.5 * (2 * counts / hypothesis.calibration.channels).sqrt()
    if not excess.any():
        return 0
    gross = (excess & (squares.abs() > GROSS * counts)).nonzero()
    return max(int(gross.max()) + 1 if len(gross) else 1, int(excess.nonzero().max()) + 1 - SETTLING)


def maximize(
    model: DeviceModel,
    shots: Shots,
    detector: Detector | None = None,
    target: Target = "joint",
    scheme: Scheme = "exact",
    search: bool = True,
) -> Hypothesis:
    """The whole fit by Fisher scoring, as SDELearner does it, but with no Trainer and no files."""
    start = find_start(initial_hypothesis(model, shots, detector, scheme), shots, detector, search)
    free = device_names(model, detector) + (detector_names(start, detector) if target != "outcome" else [])
    return climb(start, free, list(batches(shots)), target)[0]
