"""The recursions of a hidden Markov chain, for records that lie end to end between the rows `edges`.

A bin's weight W[i, j] is the chance to go from level i to level j within it, times the density of its sample if so.
"""

from typing import Any

import numpy as np

from qtml.kernels.runtime import kernel

LEAST_LOG = -60.0  # Against a bin's likeliest pair of levels. No weight is zero, so no record is impossible.


@kernel
def weigh(features: Any, natural: Any, transitions: Any, floor: Any, edges: Any, group: Any) -> tuple[Any, Any]:
    """The weights, (bins, from, to), and the log of the factor that each bin's were divided by.

    The log of a density is natural[group, from, to] · features[bin, to or 0]. A sample whose best is below its group's
    `floor` is wild: its features are set to zero, as those of a bin that was not observed are.
    """
    levels, each = natural.shape[1], int(features.shape[1] > 1)
    weights, scales = np.empty((len(features), levels, levels), np.float32), np.zeros(len(features))
    logs = np.empty((levels, levels))
    for shot in range(len(group)):
        g = group[shot]
        for t in range(edges[shot], edges[shot + 1]):
            best = -np.inf
            for i in range(levels):
                for j in range(levels):
                    total = 0.0
                    for f in range(features.shape[2]):
                        total += natural[g, i, j, f] * features[t, j * each, f]
                    logs[i, j], best = total, max(best, total)
            if best < floor[g] and features[t, 0, 0]:
                features[t], logs[:], best = 0.0, floor[g], floor[g]
            scales[t] = best
            for i in range(levels):
                for j in range(levels):
                    weights[t, i, j] = transitions[g, i, j] * np.exp(np.float32(max(logs[i, j] - best, LEAST_LOG)))
    return weights, scales


@kernel
def forward(weights: Any, edges: Any, initial: Any) -> tuple[Any, Any]:
    """Each level's probability after each bin given the bins so far, (bins, levels), and each bin's likelihood."""
    levels = weights.shape[1]
    filtered, chances, before = np.empty((len(weights), levels)), np.empty(len(weights)), np.empty(levels)
    for shot in range(len(initial)):
        before[:] = initial[shot]
        for t in range(edges[shot], edges[shot + 1]):
            norm = 0.0
            for j in range(levels):
                total = 0.0
                for i in range(levels):
                    total += before[i] * weights[t, i, j]
                filtered[t, j] = total
                norm += total
            chances[t] = norm
            for j in range(levels):
                filtered[t, j] = before[j] = filtered[t, j] / norm
    return filtered, chances


@kernel
def backward(
    weights: Any, filtered: Any, chances: Any, edges: Any, initial: Any, bins: Any, sign: float, pairs: Any
) -> None:
    """Add to `pairs` the probability of each bin's (from, to), given a record's first `bins` bins, times `sign`."""
    levels = weights.shape[1]
    later, earlier = np.empty(levels), np.empty(levels)
    for shot in range(len(initial)):
        later[:] = 1.0
        for t in range(edges[shot] + bins[shot] - 1, edges[shot] - 1, -1):
            inverse = 1 / chances[t]
            for i in range(levels):
                before, total = filtered[t - 1, i] if t > edges[shot] else initial[shot, i], 0.0
                for j in range(levels):
                    term = weights[t, i, j] * later[j] * inverse
                    pairs[t, i, j] += sign * before * term
                    total += term
                earlier[i] = total
            for i in range(levels):
                later[i] = earlier[i]


@kernel
def add_up(pairs: Any, features: Any, edges: Any) -> tuple[Any, Any]:
    """For each record, the sums over its bins of `pairs`, and of `pairs` times the features."""
    levels, each = pairs.shape[1], int(features.shape[1] > 1)
    counts = np.zeros((len(edges) - 1, levels, levels))
    sums = np.zeros((len(edges) - 1, levels, levels, features.shape[2]))
    for shot in range(len(counts)):
        for t in range(edges[shot], edges[shot + 1]):
            for i in range(levels):
                for j in range(levels):
                    weight = pairs[t, i, j]
                    if abs(weight) > 1e-12:
                        counts[shot, i, j] += weight
                        for f in range(features.shape[2]):
                            sums[shot, i, j, f] += weight * features[t, j * each, f]
    return counts, sums


@kernel
def draw_path(pairs: Any, edges: Any, uniform: Any) -> tuple[Any, Any]:
    """A path from the posterior: the level before each bin, and that after it."""
    levels = pairs.shape[1]
    before, after = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    for shot in range(len(edges) - 1):
        first, stop = 0, levels * levels
        for t in range(edges[shot], edges[shot + 1]):
            left = 0.0
            for k in range(first, stop):
                left += pairs[t, k // levels, k % levels] * uniform[t]
            k = first
            while k < stop - 1 and left > pairs[t, k // levels, k % levels]:
                left -= pairs[t, k // levels, k % levels]
                k += 1
            before[t], after[t] = k // levels, k % levels
            first, stop = after[t] * levels, (after[t] + 1) * levels
    return before, after


@kernel
def likeliest_path(weights: Any, edges: Any, initial: Any) -> tuple[Any, Any]:
    """Viterbi's: the level before each bin, and that after it."""
    levels = weights.shape[1]
    before, after = np.empty(len(weights), np.int8), np.empty(len(weights), np.int8)
    came_from, best, following = np.zeros((len(weights), levels), np.int8), np.empty(levels), np.empty(levels)
    for shot in range(len(initial)):
        best[:] = initial[shot]
        for t in range(edges[shot], edges[shot + 1]):
            norm = 0.0
            for j in range(levels):
                following[j] = 0.0
                for i in range(levels):
                    if best[i] * weights[t, i, j] > following[j]:
                        following[j], came_from[t, j] = best[i] * weights[t, i, j], i
                norm += following[j]
            for j in range(levels):
                best[j] = following[j] / norm
        level = best.argmax()
        for t in range(edges[shot + 1] - 1, edges[shot] - 1, -1):
            after[t], level = level, came_from[t, level]
            before[t] = level
    return before, after


@kernel
def running_means(values: Any, observed: Any, edges: Any, spans: Any) -> Any:
    """Before each bin, the means of its record's values so far that fade over `spans` bins, (bins, spans, channels)."""
    means, keep = np.empty((len(values), len(spans), values.shape[1]), np.float32), 1 - 1 / spans
    for shot in range(len(edges) - 1):
        sums, counts = np.zeros((len(spans), values.shape[1])), np.zeros(len(spans))
        for t in range(edges[shot], edges[shot + 1]):
            for k in range(len(spans)):
                for c in range(values.shape[1]):
                    means[t, k, c] = sums[k, c] / (counts[k] + 1)
                    if observed[t]:
                        sums[k, c] = keep[k] * sums[k, c] + values[t, c]
                if observed[t]:
                    counts[k] = keep[k] * counts[k] + 1
    return means
