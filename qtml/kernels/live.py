"""The filter of one shot, bin after bin, with a memory between calls: the twin of `physics.sweep.sweep_torch`."""

import math
from typing import Any

import numpy as np

from qtml.kernels.runtime import device_function, kernel
from qtml.physics.expansion import LEAST_EXPONENT, LEAST_VARIANCE
from qtml.physics.filters import GLITCH, GREATEST_WEIGHT, LEAST_WEIGHT


@kernel
def whiten_live(samples: Any, first: int, taps: Any, offset: Any, mean: Any, past: Any) -> Any:
    """u for the bins from `first` on. `past` holds the centred samples before them, and is renewed."""
    (bins, channels), lags = samples.shape, len(past)
    x, u = np.empty((channels, lags + bins), np.float32), np.zeros((channels, bins), np.float32)
    for c in range(channels):
        for t in range(lags):
            x[c, t] = past[t, c]
        for t in range(bins):
            x[c, lags + t] = samples[t, c] - offset[c]
        for t in range(min(bins, len(mean) - first)):
            x[c, lags + t] -= mean[first + t, c]
        for t in range(lags):
            past[t, c] = x[c, bins + t]
    for lag in range(lags + 1):
        for c in range(channels):
            for d in range(channels):
                tap, target, source = taps[lag, c, d], u[c], x[d, lags - lag :]
                for t in range(bins):
                    target[t] += tap * source[t]
    return u


@device_function
def _fill_features(
    variables: Any, first: int, strength: Any, recurrence: Any, pointer: int, nodes: Any, out: Any
) -> None:
    """`Expansion.features` for each bin, (terms, bins)."""
    powers, bins, rising = len(recurrence) + 1, variables.shape[1], min(variables.shape[1], len(strength) - first)
    for t in range(bins):
        out[0, t] = 1.0
    for f in range(1, powers):
        x, lower, lowest = variables[recurrence[f - 1, 0]], out[recurrence[f - 1, 1]], out[recurrence[f - 1, 3]]
        count, target = np.float32(recurrence[f - 1, 2]), out[f]
        for t in range(bins):
            target[t] = x[t] * lower[t] - count * lowest[t]
    for t in range(rising):
        for f in range(1, powers):
            out[f, t] *= strength[first + t] ** recurrence[f - 1, 4]
    for k in range(len(nodes)):
        for t in range(bins):
            a = strength[first + t] if t < rising else np.float32(1)
            variance = max(1 - a * a / 2, LEAST_VARIANCE)
            exponent = -((variables[pointer, t] - a * nodes[k]) ** 2) / (2 * variance)
            bell = math.exp(exponent) / math.sqrt(variance) if exponent > LEAST_EXPONENT else 0.0
            for f in range(powers):
                out[(1 + k) * powers + f, t] = bell * out[f, t]


@device_function
def _apply(matrices: Any, t: int, v: Any, w: Any) -> Any:
    """w = M v, and its squared length."""
    side, size = len(v), np.float32(0)
    for i in range(side):
        total = np.float32(0)
        for j in range(side):
            total += matrices[i * side + j, t] * v[j]
        w[i] = total
        size += total * total
    return size


@kernel
def filter_live(
    variables: Any,
    first: int,
    v: Any,
    entries: Any,
    values: Any,
    recurrence: Any,
    strength: Any,
    nodes: Any,
    sizes: Any,
) -> Any:
    """The state after each bin, (bins, D). `v` is the one before the first, and is left at the last.

    Args:
        variables: Of the expansion, (variables, bins), from the bin `first` on.
        entries: For each of the maps' `values`, its term and its place in the matrix, (values, 2).
        sizes: The channels, the unobserved terms, the pointer, the skipped bins, and the limit of |v|².
    """
    channels, unobserved, pointer, skip, limit = int(sizes[0]), int(sizes[1]), int(sizes[2]), sizes[3], sizes[4]
    bins, side = variables.shape[1], len(v)
    features = np.empty(((len(recurrence) + 1) * (1 + len(nodes)), bins), np.float32)
    _fill_features(variables, first, strength, recurrence, pointer, nodes, features)
    matrices, w = np.zeros((side * side, bins), np.float32), np.empty(side, np.float32)
    for n in range(len(values)):
        value, target, source = values[n], matrices[entries[n, 1]], features[entries[n, 0]]
        for t in range(bins):
            target[t] += value * source[t]
    states = np.empty((bins, side), np.float32)
    for t in range(bins):
        size, noise = _apply(matrices, t, v, w), np.float32(0)
        for c in range(channels):
            noise += variables[c, t] ** 2 if c != pointer else np.float32(0)
        is_good = LEAST_WEIGHT < w[0] < GREATEST_WEIGHT and size < limit * w[0] * w[0]
        if not (is_good and noise <= GLITCH and first + t >= skip):
            for n in range(side * side):
                matrices[n, t] = 0
            for n in range(len(values)):
                if entries[n, 0] < unobserved:
                    matrices[entries[n, 1], t] += values[n] * features[entries[n, 0], t]
            _apply(matrices, t, v, w)
        inverse = np.float32(1) / w[0]
        states[t, 0] = 1.0
        for i in range(1, side):
            states[t, i] = v[i] = w[i] * inverse
    return states


@kernel
def observe_live(states: Any, advance: Any, expectation: Any, radius: float) -> Any:
    """As `inference.states.observables_of`. `advance` may be empty, and `radius` bounds the squared Bloch vector."""
    found, v = np.empty((len(states), len(expectation)), np.float32), np.empty(states.shape[1], np.float32)
    for t in range(len(states)):
        size = np.float32(0)
        for i in range(len(v)):
            total = np.float32(0) if len(advance) else states[t, i]
            for j in range(len(advance)):
                total += advance[i, j] * states[t, j]
            v[i] = total
            size += total * total if i else np.float32(0)
        shrink = np.float32(math.sqrt(radius / size) if size > radius else 1.0)
        for k in range(len(expectation)):
            total = np.float32(0)
            for i in range(1, len(v)):
                total += expectation[k, i] * v[i]
            found[t, k] = expectation[k, 0] + shrink * total
    return found
