"""Sums of innovations times features of the past, for `inference/likelihood/features.py`, which names them."""

import math
from typing import Any

import numpy as np

from qtml.kernels.functions import exp
from qtml.kernels.runtime import device_function, kernel
from qtml.kernels.simd import LANES, Vec, any_lane, load, select, splat, store

LEAST_EXPONENT = -30.0
FLUSH = 1e-15  # Adding and subtracting this turns a fading number to 0 before it becomes subnormal, and slow.


@device_function
def _put(features: Any, at: int, factor: Vec, values: Any) -> int:
    for i in range(len(values)):
        store(features, at + i, factor * load(values, i))
    return at + len(values)


@device_function
def _fading(bins: Vec, short: float) -> Vec:
    exponent = bins * math.log(short)
    return select(bins < 0, 0.0, select(exponent > LEAST_EXPONENT, exp(exponent), 0.0))


@device_function
def _kick(memory: Any, first: int, factor: Vec, state: Any) -> None:
    for row in range(2):
        for i in range(len(state)):
            store(memory[row], first + i, load(memory[row], first + i) + factor * load(state, i))


@device_function
def _fade(memory: Any, long: float, cosine: float, sine: float) -> None:
    for i in range(memory.shape[1]):
        real, imaginary = load(memory[1], i), load(memory[2], i)
        store(memory[0], i, (long * load(memory[0], i) + FLUSH) - FLUSH)
        store(memory[1], i, (cosine * real - sine * imaginary + FLUSH) - FLUSH)
        store(memory[2], i, (sine * real + cosine * imaginary + FLUSH) - FLUSH)


@kernel
def feature_sums(residuals: Any, states: Any, length: Any, keep: Any, longest: float, sums: Any) -> None:
    """Fill `sums`, (channels + 1, features, shots). Its last row gets the features at the end of each shot.

    The shots fill whole blocks of LANES.

    Args:
        residuals: (channels, bins, shots).
        states: 1 and the observables, (size, bins + 1, shots).
        length: As floats, (shots,).
        keep: The factors by which a bin changes a short memory, a long one, and one that rings: its cosine and sine.
    """
    (channels, bins, shots), size, count = residuals.shape, len(states), sums.shape[1]
    blocks, (short, long, cosine, sine) = shots // LANES, keep
    features, state = np.empty((count, LANES), np.float32), np.empty((size, LANES), np.float32)
    for block in range(blocks):
        # What has kicked the state: first the preparation, then each channel's innovations times the state.
        memory = np.zeros((3, (1 + channels) * size, LANES), np.float32)
        total, recent = np.zeros((channels, LANES), np.float32), np.zeros((channels, LANES), np.float32)
        own = np.zeros((channels + 1, count, LANES), np.float32)
        for t in range(int(length[block * LANES : (block + 1) * LANES].max()) + 1):
            left = load(length, block) - t
            for i in range(size):
                store(state, i, load(states[i], t * blocks + block))
            if t == 0:
                _kick(memory, 0, splat(1.0), state)
            at, time = 0, splat(t / longest)
            for factor in (splat(1.0), time, time * time, _fading(splat(t), short), _fading(left, short)):
                at = _put(features, at, factor, state)
            for row in range(3):
                at = _put(features, at, splat(1.0), memory[row])
            for c in range(channels):
                at = _put(features, at, load(total, c), state) + 2
                store(features, at - 2, load(total, c) * load(total, c))
                store(features, at - 1, load(recent, c))
            for i in range(count if any_lane((left >= 0) & (left < 1)) else 0):
                store(own[channels], i, select(left >= 0, load(features, i), load(own[channels], i)))
            _fade(memory, long, cosine, sine)
            for c in range(channels if t < bins else 0):
                residual = load(residuals[c], t * blocks + block)
                for i in range(count):
                    store(own[c], i, load(own[c], i) + residual * load(features, i))
                _kick(memory, (1 + c) * size, residual, state)
                store(total, c, load(total, c) + residual)
                store(recent, c, short * load(recent, c) + residual)
        for i in range((channels + 1) * count):
            store(sums, i * blocks + block, load(own, i))
