"""Records that are photon counts or thresholded bits, and not voltages. Their zeros and their extremes are data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import skew

FEW_COUNTS = 64  # Whole numbers below this are too coarse to be the unsigned codes of a digitiser.
MANY_ZEROS, SOME_ZEROS = 0.1, 0.005
LOPSIDED = 0.4  # The skewness of a count whose mean is 6.


def holds_bits(samples: NDArray[Any]) -> bool:
    """Whether the samples take exactly two values, such as 0 and 1, or ±1. NaN is passed over."""
    values = samples[~np.isnan(samples)]
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    return bool(low < high and ((values == low) | (values == high)).all())


def holds_counts(samples: NDArray[Any]) -> bool:
    """Whether the samples, (shots, bins, channels) or (bins, channels), are whole numbers that reach down to zero.

    They are if all are small, or if zeros are common between other values, where they cannot be padding.
    """
    values = samples[~np.isnan(samples)]
    if not values.size or values.min() < 0 or values.max() == 0 or (values != np.rint(values)).any():
        return False
    if values.max() < FEW_COUNTS:
        return True
    lit = samples > 0
    between = np.logical_or.accumulate(lit, -2) & np.flip(np.logical_or.accumulate(np.flip(lit, -2), -2), -2)
    return bool((samples[between] == 0).mean() > MANY_ZEROS)


def are_sparse_counts(samples: NDArray[Any]) -> bool:
    """Whether they are counts so low that zeros are common, with a tail above. No digitiser's noise is like that."""
    if not holds_counts(samples):
        return False
    values = samples[~np.isnan(samples)].astype(float)
    if holds_bits(values):  # A comparator's bits are about balanced, and do for a weak signal.
        return bool(values.mean() < MANY_ZEROS * 2)
    return bool((values == 0).mean() > SOME_ZEROS and np.ptp(values) > 0 and skew(values) > LOPSIDED)


def is_discrete(samples: NDArray[Any]) -> bool:
    """Whether the samples are bits or counts."""
    return holds_bits(samples) or holds_counts(samples)
