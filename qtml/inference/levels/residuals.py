"""What a path from the posterior leaves of the records, and how much of that their own past foretells."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qtml.inference.levels.posterior import Posterior
from qtml.inference.terms.base import Array
from qtml.kernels.markov import running_means

SPANS = np.array([1.0, 1.5, 3, 8, 24, 72, 216, 650, 2000, 6000])  # In bins. Their means stand in for any spectrum.
BLOCK = 4096


def quiet_bins(posterior: Posterior) -> NDArray[np.bool_]:
    """Those that count, and in which the drawn path makes no jump."""
    before, after = posterior.drawn
    return posterior.counted & (before == after)


def standardized(posterior: Posterior) -> Array:
    """The residuals in units of their level's noise, (bins, width), with zeros outside the quiet bins."""
    level, traces = posterior.drawn[1], posterior.traces
    unmix = np.linalg.inv(np.linalg.cholesky(posterior.chain.covariances))[traces.each_bin(traces.group), level]
    return np.einsum("tcd,td->tc", unmix, posterior.y - posterior.expected(level)) * quiet_bins(posterior)[:, None]


def brief_stays(posterior: Posterior) -> tuple[int, float, int]:
    """How many stays of the drawn path last a single bin, how many should, and how many jumps it has."""
    (before, after), traces = posterior.drawn, posterior.traces
    has_jumped = np.roll(before != after, 1) & (traces.time > 0)
    group, level = traces.each_bin(traces.group)[has_jumped], before[has_jumped]
    expected = float((1 - posterior.chain.transitions[group, level, level]).sum())
    return int((level != after[has_jumped]).sum()), expected, len(level)


def _least_squares(past: NDArray[np.float32], target: Array, weights: Array) -> Array:
    """The best forecast of the target. Its sums are taken in float64, over blocks that fit the processor's cache."""
    count, roots = past.shape[1], np.sqrt(weights)[:, None]
    blocks = (slice(first, first + BLOCK) for first in range(0, len(past), BLOCK))
    rows = (np.concatenate([past[block], target[block]], 1) * roots[block] for block in blocks)
    gram, cross = np.split(np.sum([each.T @ each for each in rows], 0)[:count], [count], 1)
    ridge = (1e-9 * gram.trace() + 1e-30) * np.eye(count)
    return (past @ np.linalg.solve(gram + ridge, cross).astype(np.float32)).astype(float)


def gain_of_colour(posterior: Posterior, keeps_drift: bool = False) -> float:
    """The log-likelihood that the chain gains, at the least, if noise of any spectrum takes the place of its drift.

    Levels can mimic slow noise, and gain much by it. So they are judged with this gain added, which charges for a drift
    as well. With one level it is exact, and with more it is a variational bound.
    """
    chain, traces, level, quiet = posterior.chain, posterior.traces, posterior.drawn[1], quiet_bins(posterior)
    bare = chain if keeps_drift else replace(chain, baseline=chain.baseline.without_drift)
    x, y, expected = traces.corrected(bare.baseline), bare.whitened(traces), posterior.expected(level)
    left, noise = y - expected, x - (chain.signals + chain.offsets[:, None])[traces.each_bin(traces.group), level]
    columns = [running_means(noise, traces.observed, traces.edges, SPANS).reshape(len(y), -1)]
    columns += [np.roll(noise, lag, axis=0) for lag in range(2, len(chain.lags) + 1)]
    if len(traces.shots) > 1:  # The records may drift together.
        columns.append(running_means(noise, traces.observed, traces.edges[[0, -1]], SPANS[4::2]).reshape(len(y), -1))
    past = np.concatenate(columns, 1, dtype=np.float32)
    variances = np.trace(chain.covariances.mean(0), axis1=1, axis2=2)
    foretold = expected + _least_squares(past, left, quiet / (variances + variances.mean() / 10)[level])
    if not chain.density.is_continuous:  # A linear forecast can leave the range of a mean.
        low, high = chain.density.limits
        foretold = foretold.clip(np.minimum(expected, 0.1 * y[quiet].mean(0)) + low, np.maximum(expected, 0.98 * high))
    gain = -past.shape[1] * chain.width / 2  # What so many coefficients gain by chance.
    for k in range(chain.size):
        if len(bins := np.flatnonzero(quiet & (level == k))) > chain.width:
            gain += chain.density.best_log_density(y[bins], foretold[bins])
            gain -= chain.density.best_log_density(posterior.y[bins], expected[bins])
    if bare.baseline is chain.baseline:
        return max(gain, 0.0)
    return min(gain, gain * posterior.counted.sum() / max(quiet.sum(), 1))  # The bins of jumps lose their drift too.
