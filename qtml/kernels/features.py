"""Sums of innovations times features of the past, for `inference/likelihood/features.py`, which names them."""

from typing import Any

import numpy as np

from qtml.kernels.runtime import device_function, kernel


@device_function
def _put(features: Any, at: int, factor: float, values: Any) -> int:
    for i in range(len(values)):
        features[at + i] = factor * values[i]
    return at + len(values)


@kernel
def feature_sums(residuals: Any, states: Any, length: Any, keep: Any, longest: float, sums: Any) -> None:
    """Fill `sums`, (shots, more rows than channels, features). Its last row gets the features at the end of each shot.

    Args:
        residuals: (shots, bins, channels).
        states: 1 and the observables, (shots, bins + 1, size).
        keep: The factors by which a bin changes a short memory, a long one, and one that rings: its cosine and sine.
    """
    channels, size = residuals.shape[2], states.shape[2]
    short, long, cosine, sine = keep
    features, fading = np.empty(sums.shape[2], np.float32), short ** np.arange(states.shape[1])
    for shot in range(len(length)):
        # What has kicked the state: first the preparation, then each channel's innovations times the state.
        memory = np.zeros((3, (1 + channels) * size), np.float32)
        memory[0, :size] = memory[1, :size] = states[shot, 0]
        total, recent = np.zeros(channels, np.float32), np.zeros(channels, np.float32)
        for t in range(length[shot] + 1):
            state, at = states[shot, t], 0
            for factor in (1.0, t / longest, (t / longest) ** 2, 1.0 * fading[t], 1.0 * fading[length[shot] - t]):
                at = _put(features, at, factor, state)
            for row in range(3):
                at = _put(features, at, 1.0, memory[row])
            for c in range(channels):
                at = _put(features, at, total[c], state)
                features[at], features[at + 1] = total[c] ** 2, recent[c]
                at += 2
            if t == length[shot]:
                break
            for i in range(memory.shape[1]):
                memory[0, i] *= long
                real, imaginary = memory[1, i], memory[2, i]
                memory[1, i], memory[2, i] = cosine * real - sine * imaginary, sine * real + cosine * imaginary
            for c in range(channels):
                residual = residuals[shot, t, c]
                for i in range(len(features)):
                    sums[shot, c, i] += residual * features[i]
                for i in range(size):
                    memory[0, (1 + c) * size + i] += residual * state[i]
                    memory[1, (1 + c) * size + i] += residual * state[i]
                total[c] += residual
                recent[c] = short * recent[c] + residual
        for i in range(len(features)):
            sums[shot, -1, i] = features[i]
