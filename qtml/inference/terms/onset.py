"""The measurement's strength sets in gradually: `onset.k` is the change of its amplitude at the k-th peak."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qtml.inference.terms.base import Array, Context, Limits, OnTheStrength, Term, indices_of, number
from qtml.physics.expansion import MOST_TERMS
from qtml.physics.models.cavity import CavityModel
from qtml.physics.models.swept import plain_model

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis

WEAKEST = 1e-3  # The least amplitude.


class Onset(OnTheStrength):
    keys = ("onset",)

    def candidates(self, context: Context) -> list[Term]:
        hypothesis = context.hypothesis
        # An onset at most doubles the filter's series. A cavity's is its own ring-up.
        fits = context.plan.scheme == "exact" and 2 * len(hypothesis.expansion) <= MOST_TERMS
        if not hypothesis.expansion.onset and (not fits or isinstance(plain_model(hypothesis.model), CavityModel)):
            return []
        levels = [[number("onset", k)] for k in range(12) if 2 ** (k + 1) <= hypothesis.apparatus.bins // 2]
        return [Term("onset", levels, "the measurement's strength sets in gradually", every_level=True)]

    def shape(self, name: str, bins: int) -> Array:
        """Triangles with their peaks at the bins 0, 2, 4, 8, 16 and so on. Each reaches to its neighbours' peaks."""
        (k,) = indices_of(name)
        peaks = [0, *(2**n for n in range(1, k + 2))]
        return np.interp(np.arange(peaks[-1]), peaks, np.arange(k + 2) == k)

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return WEAKEST - 1, 1, 0.5

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        strength = hypothesis.apparatus.only(names).strength(hypothesis.arrival)
        assert strength is not None
        return f"as if {(1 - strength**2).sum() * hypothesis.dt:.2g} µs of measurement were lost"
