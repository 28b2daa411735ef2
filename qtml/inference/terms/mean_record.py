"""A smooth signal that all shots share: `mean.k.c` is the size of shape k in channel c."""

import numpy as np

from qtml.inference.terms.base import Array, Context, OnTheMean, Term, indices_of, number
from qtml.inference.thresholds import THRESHOLDS


def mean_numbers(shapes: int, channels: int) -> list[str]:
    return [number("mean", k + 1, c) for k in range(shapes) for c in range(channels)]


class MeanRecord(OnTheMean):
    keys = ("mean",)

    def candidates(self, context: Context) -> list[Term]:
        most = min(context.hypothesis.apparatus.bins // 2, THRESHOLDS.most_mean_shapes)
        levels = self.nested_levels(context, context.hypothesis.calibration.channels, 12, most)
        return [Term("mean record", levels, "the mean record changes with time, alike in all shots")]

    def shape(self, name: str, bins: int) -> Array:
        """A cosine in √t, which is finest at the start, where a cavity rings up. It ends at zero."""
        k = indices_of(name)[0]
        return np.cos(k * np.pi * np.sqrt((np.arange(bins) + 0.5) / bins)) - (-1) ** k
