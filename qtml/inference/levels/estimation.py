"""Expectation and maximization: a chain from the moments of the bins that were spent in each level.

These steps are sure from afar, and end near the optimum. The last climb goes the rest of the way.
"""

from dataclasses import replace

import numpy as np

from qtml.inference.levels.baseline import BLOCKS, Rows
from qtml.inference.levels.chain import MOST_BLUR, MOST_SMEAR, Chain
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.traces import Traces
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS

FURTHER_LAGS = 2  # That a step tries.
LEAST_VARIANCE = 0.01  # Of all levels' together. A level must not shrink onto a digitiser's rail.


def from_path(chain: Chain, traces: Traces, level: Rows, most_lags: int) -> Chain:
    """The chain of a guess at each bin's level. `chain` has the number of levels, the baseline and the ring-up."""
    size, filled = chain.size, traces.shots.length > 0
    before = np.where(traces.time > 0, np.roll(level, 1), level)
    index = (traces.each_bin(traces.group) * size + before) * size + level
    counts = np.bincount(index, minlength=chain.rates.size).reshape(chain.rates.shape).astype(float) + 0.2
    firsts = np.zeros((len(filled), size))
    firsts[filled] = 0.9 * np.eye(size)[level[traces.edges[:-1][filled]]] + 0.1 / size
    chain = replace(chain, rates=_rates(chain, counts), starts=_starts(chain, traces, firsts))
    stays = np.eye(size)[level] * ((before == level) & traces.observed)[:, None]
    return _with_moments(chain, traces, stays, most_lags)


def improved(posterior: Posterior, most_lags: int) -> Chain:
    """One step."""
    chain, traces = posterior.chain, posterior.traces
    counts, sums = (_by_group(each, traces, chain) for each in posterior.sums)
    chain = replace(chain, rates=_rates(chain, counts), jump=_jump(chain, sums))
    chain = replace(chain, starts=_starts(chain, traces, posterior.firsts))
    return _with_moments(chain, traces, posterior.stays, most_lags)


def with_baseline(posterior: Posterior, seeks_tone: bool = False, most_knots: int = BLOCKS // 4) -> Chain:
    """The chain with the baseline that its residuals ask for."""
    chain, traces = posterior.chain, posterior.traces
    noise = chain.covariances.mean((0, 1))
    precisions = np.trace(noise) / np.trace(chain.covariances, axis1=-2, axis2=-1)
    weights, residuals = np.zeros(len(posterior.y)), np.zeros_like(posterior.y)
    for group, bins in traces.spans:
        shares = posterior.stays[bins] * precisions[group]
        weights[bins] = shares @ np.ones(chain.size)
        own = np.einsum("tk,tkc->tc", shares, posterior.values[bins]) - shares @ chain.means[group]
        residuals[bins] = own / weights[bins, None].clip(1e-9)
    unmix = np.linalg.inv(np.linalg.cholesky(noise))
    residuals = np.dot(residuals, unmix.T)
    tones = chain.baseline.strongest_tone(traces.rows, residuals * weights[:, None]) if seeks_tone else ()
    baseline = chain.baseline.refitted(
        traces.rows, residuals, weights, lambda frequency: unmix @ chain.response(frequency), tones, most_knots
    )
    return replace(chain, baseline=baseline)


def _by_group(of_shots: Array, traces: Traces, chain: Chain) -> Array:
    return np.tensordot(traces.group == np.arange(len(chain.rates))[:, None], of_shots, 1)


def _rates(chain: Chain, counts: Array) -> Array:
    """The logarithm of the transition matrix, by its series. No rate is zero, whence it could not return."""
    if not {"gamma_up", "gamma_down"} & set(chain.vary):
        counts = np.broadcast_to(counts.sum(0), counts.shape)
    time = counts.sum(-1, keepdims=True) + 1
    change = counts / time - counts.sum(-1, keepdims=True) / time * np.eye(chain.size)
    logarithm = -sum(np.linalg.matrix_power(-change, n) / n for n in range(1, 7))
    return np.clip(logarithm, 0.01 / time, 2) * (1 - np.eye(chain.size)) / chain.dt


def _starts(chain: Chain, traces: Traces, firsts: Array) -> Array:
    labels = traces.shots.preparation
    sums = np.array([firsts[labels == label].sum(0) + 0.01 for label in chain.preparations]).reshape(-1, chain.size)
    return sums / sums.sum(1, keepdims=True)


def _jump(chain: Chain, sums: Array) -> Array:
    """The mean and the excess variance of how far back the samples of jumps lie. Clear jumps count most."""
    apart, width = ~np.eye(chain.size, dtype=bool) & (chain.distances > 1e-6), chain.width
    if not apart.any() or not chain.density.is_continuous:
        return chain.jump
    ends = np.broadcast_to(chain.means[:, None], chain.steps.shape)[apart]
    along = np.linalg.solve(chain.covariances[:, None], chain.steps[..., None])[apart][..., 0]
    squared, sums = (along * chain.steps[apart]).sum(-1), sums[apart]
    along /= squared[:, None]
    count, zero, first = sums[:, 0], (along * ends).sum(-1), (along * sums[:, 1 : 1 + width]).sum(-1)
    second = np.einsum("pi,pij,pj->p", along, sums[:, 1 + width :].reshape(-1, width, width), along)
    weights = 1 / (chain.jump[1] + 1 / squared)
    blur = np.clip(weights @ (first - count * zero) / (weights @ count + 1e-9), *MOST_BLUR)
    excess = second - 2 * first * (zero + blur) + count * ((zero + blur) ** 2 - 1 / squared)
    return np.array([blur, np.clip(weights**2 @ excess / (weights**2 @ count + 1e-9), 0, MOST_SMEAR)])


def with_ring_up(posterior: Posterior) -> Chain:
    """With each level's own mean in the first bins of prepared shots, for as many bins as that is significant."""
    chain, traces = posterior.chain, posterior.traces
    bins, time = int(np.median(traces.shots.length[traces.is_prepared])), traces.time
    stays = posterior.stays * (traces.each_bin(traces.is_prepared) & (time < bins))[:, None]
    left = posterior.y[:, None] - traces.each_bin(chain.means[traces.group])
    counts = np.array([np.bincount(time, each)[:bins] for each in stays.T]).T[..., None]
    weighted = (stays[..., None] * left).reshape(len(left), -1)
    sums = np.array([np.bincount(time, each)[:bins] for each in weighted.T]).T.reshape(bins, *left.shape[1:])

    def against_the_rest(first: int) -> Array:
        return (sums - counts * sums[first:].sum(0) / (counts[first:].sum(0) + 1e-9))[:first] / (counts[:first] + 1)

    means = against_the_rest(longest := 2 * bins // 3)
    gains = counts[:longest, :, 0] * np.einsum("tkc,kcd,tkd->tk", means, np.linalg.inv(chain.covariances[0]), means)
    merits = np.r_[THRESHOLDS.baseline_seen, (gains - 2 * chain.width * (counts[:longest, :, 0] > 1)).sum(1).cumsum()]
    return replace(chain, ring_up=against_the_rest(min(3 * int(merits.argmax()) // 2, longest)))


def _with_moments(chain: Chain, traces: Traces, stays: Array, most_lags: int) -> Chain:
    """The lags, each level's signal and its noise, by least squares over the bins that it stays in."""
    x, width = traces.corrected(chain.baseline), chain.width
    most = min(len(chain.lags) + FURTHER_LAGS, most_lags) if chain.density.is_continuous else 0
    stays = stays * (traces.history >= most)[:, None]
    series = np.zeros((1 + (most + 1) * width, len(x)))  # Its rows are 1, x and the lags of x.
    series[0] = 1
    for lag in range(most + 1):
        series[1 + lag * width : 1 + (lag + 1) * width, lag:] = x[: len(x) - lag].T
    moments = np.zeros((*chain.rates.shape[:2], len(series), len(series)))
    less_ring_up = chain.less_ring_up(x, traces)
    for level in range(chain.size):
        series[1 : 1 + width] = less_ring_up[:, level % less_ring_up.shape[1]].T
        for group, bins in traces.spans:
            moments[group, level] += (series[:, bins] * stays[bins, level]) @ series[:, bins].T
    counts = moments[..., 0, :1] + 1e-9
    centres = moments[..., 0, 1:] / counts
    scatter = moments[..., 1:, 1:] - counts[..., None] * centres[..., None] * centres[..., None, :]

    taps = _best_filter(scatter.sum((0, 1)), counts.sum(), width, len(chain.lags))
    lags = -taps[:, width:].reshape(width, -1, width).swapaxes(0, 1)
    used = taps.shape[1]
    chain, scatter = replace(chain, lags=lags), taps @ scatter[..., :used, :used] @ taps.T
    signals = centres[..., :used] @ taps.T @ np.linalg.inv(chain.response(0).real).T
    pooled = scatter.sum((0, 1)) / counts.sum() + 1e-9 * np.eye(width)
    shared, offsets = _shared(signals, counts, chain)
    if chain.varies_signals:
        signals, offsets = np.where(counts > 1, signals, shared + offsets[:, None]), 0 * offsets
    else:
        signals, scatter, counts = shared, np.broadcast_to(scatter.sum(0), scatter.shape), counts.sum(0)
    covariances = (scatter + 5 * pooled) / (counts[..., None] + 5)
    values, vectors = np.linalg.eigh(covariances)
    values = values.clip(LEAST_VARIANCE * np.linalg.eigvalsh(pooled)[0])
    noise = np.linalg.cholesky((vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2))
    return replace(chain, signals=signals.clip(*chain.density.limits), offsets=offsets, noise=noise)


def _best_filter(scatter: Array, count: float, width: int, present: int) -> Array:
    """(1, −Φ₁, −Φ₂, …) side by side, of the order that gains most for its coefficients."""
    best, least = np.eye(width), np.inf
    for order in range(len(scatter) // width):
        past = slice(width, (order + 1) * width)
        ridge = 1e-9 * count * np.eye(order * width)
        taps = np.c_[np.eye(width), -np.linalg.solve(scatter[past, past] + ridge, scatter[past, :width]).T]
        left = taps @ scatter[: past.stop, : past.stop] @ taps.T + 1e-9 * count * np.eye(width)
        # A step sees only part of a lag's gain, since the path was found without it. One in use is kept more easily.
        cost = THRESHOLDS.chain_lag_penalty * width**2 * (order - min(order, present) / 2)
        if (loss := count * np.linalg.slogdet(left)[1] + cost) < least:
            best, least = taps, loss
    return best


def _shared(signals: Array, counts: Array, chain: Chain) -> tuple[Array, Array]:
    """Each condition's signals as shared ones and an offset. Counts and bits have none."""
    offsets = np.zeros_like(chain.offsets)
    for _ in range(100 if len(offsets) > 1 and chain.density.is_continuous else 0):
        shared = (counts * (signals - offsets[:, None])).sum(0) / counts.sum(0)
        offsets = (counts * (signals - shared)).sum(1) / counts.sum(1)
        offsets -= offsets[0]
    shared = (counts * (signals - offsets[:, None])).sum(0) / counts.sum(0)
    return np.broadcast_to(shared, signals.shape).copy(), offsets
