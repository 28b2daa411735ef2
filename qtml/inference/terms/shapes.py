"""The functions from which a mean record, an onset and a drift are built.

Each family is ordered from coarse to fine, so that a fit only has to choose how many to use.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

TONE_SHAPES = 4


def mean_shape(k: int, bins: int) -> Array:
    """A cosine in √t, which is finest at the start, where a cavity rings up. It ends at zero. k counts from 1."""
    return np.cos(k * np.pi * np.sqrt((np.arange(bins) + 0.5) / bins)) - (-1) ** k


def tone_shape(k: int, frequency: float, bins: int) -> Array:
    """Both phases of a tone, in radians a bin, and then both times t, which take up an error of the frequency."""
    time = np.arange(bins)
    wave = np.sin(frequency * time) if k % 2 else np.cos(frequency * time)
    return wave if k < 2 else wave * (time / bins - 0.5)


def onset_end(count: int) -> int:
    """The bin at which the first `count` onset shapes have all ended."""
    return int(2**count)


def onset_shape(k: int, bins: int) -> Array:
    """Triangles with their peaks at the bins 0, 2, 4, 8, 16 and so on. Each reaches to its neighbours' peaks."""
    peaks = [0, *map(onset_end, range(1, k + 2))]
    return np.interp(np.arange(bins), peaks, np.arange(k + 2) == k)


def drift_shapes(ks: list[int], position: Array) -> Array:
    """Cosines over the acquisition, which runs from 0 to 1, (ks, shots). k counts from 1."""
    return np.cos(np.pi * np.outer(ks, position))
