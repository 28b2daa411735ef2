"""A guess at one more level: two clusters in the means of a record over windows."""

import numpy as np
from numpy.typing import NDArray

from qtml.inference.levels.baseline import Baseline, Rows
from qtml.inference.levels.chain import Chain
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.traces import Traces
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS

LEAST_WINDOWS = 10
FAR = 7.5  # Median deviations: 5 σ.


def split_level(posterior: Posterior, baseline: Baseline, widen: int = 1) -> Rows:
    """Each bin's level, if the level whose means over windows scatter most is really two.

    Args:
        widen: A factor on the windows, for a signal that is weak and slow.
    """
    chain, traces = posterior.chain, posterior.traces
    level = posterior.likeliest[1].astype(np.int64)
    x = traces.corrected(baseline) - traces.each_bin(_centres(chain, traces, baseline)[traces.group])
    # Just after a gap a filter scores no bin, so their levels are only guesses.
    inside = [np.flatnonzero((level == k) & posterior.scored) for k in range(chain.size)]
    found = [_halves(_in_own_noise(x[bins], traces.history[bins] > 0), widen) for bins in inside]
    k = int(np.argmax([excess for excess, _ in found]))
    level[inside[k][found[k][1]]] = chain.size
    return level


def _in_own_noise(x: Array, follows: NDArray[np.bool_]) -> Array:
    """In units of the white noise, which is taken from the steps to those samples that follow another."""
    steps = np.diff(x, axis=0)[follows[1:]]
    noise = steps.T @ steps / (2 * len(steps) + 1) + 1e-9 * np.eye(x.shape[1])
    return np.dot(x, np.linalg.inv(np.linalg.cholesky(noise)).T)


def _centres(chain: Chain, traces: Traces, baseline: Baseline) -> Array:
    """Each condition's offset. Before there are levels it is the middle of its range, whatever their populations."""
    if chain.size > 1 or len(chain.offsets) == 1 or not chain.density.is_continuous:
        return chain.offsets
    centres, x = np.zeros_like(chain.offsets), traces.corrected(baseline)
    for group, bins in traces.spans:
        if len(own := x[bins][traces.observed[bins]]):
            centres[group] = np.quantile(own, [0.002, 0.998], axis=0).mean(0)
    return centres


def _halves(x: Array, widen: int) -> tuple[float, NDArray[np.intp]]:
    """How significantly the means of x vary more than its unit noise, and the bins of their rarer cluster."""
    if len(x) < 2 * LEAST_WINDOWS:
        return 0.0, np.zeros(0, np.intp)
    x, widest = x - x.mean(0), len(x) // LEAST_WINDOWS
    excess, width = -np.inf, 1
    for tried in (2**n for n in range(widest.bit_length())):  # The shortest that shows them, or else the clearest.
        ratio = tried * float(_window_means(x, tried).var())
        excess, width = max((excess, width), ((ratio - 1) / tried**0.5, tried))
        if ratio > THRESHOLDS.split_variance:
            width = tried
            break
    width = min(width * widen, widest)
    means = _window_means(x, width)
    return excess * len(x) ** 0.5, np.flatnonzero(np.repeat(means > _cut(means, 1 / width), width))


def _window_means(x: Array, width: int) -> Array:
    """Along the direction in which they vary most, with their longer tail upward."""
    means = x[: len(x) // width * width].reshape(-1, width, x.shape[1]).mean(1)
    along = means @ np.linalg.eigh(means.T @ means)[1][:, -1]
    return along if (along * along) @ along > 0 else -along


def _cut(means: Array, noise_variance: float) -> float:
    """Between two clusters, by k-means."""
    far = means[means > FAR * np.median(np.abs(means - np.median(means)))]
    if 0 < len(far) < len(means) / 20 and far @ far > (means @ means - len(means) * noise_variance) / 3:
        return max(far.mean() / 2, 0.8 * far.min())  # A rare level, which would be lost among the halves of the noise.
    cut = np.quantile(means, 0.998) / 2
    for _ in range(5):
        if means.min() <= cut < means.max():
            cut = (means[means > cut].mean() + means[means <= cut].mean()) / 2
    return float(cut)
