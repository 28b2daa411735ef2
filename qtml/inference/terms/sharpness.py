"""Of a strong signal's jumps: `sharpness` is 0 if a sample is its bin's mean, and 1 if it is one instant's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qtml.inference.terms.base import Array, Context, InTheMatrices, Limits, Term, number

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis

SHARPNESS = number("sharpness")


class Sharpness(InTheMatrices):
    keys = ("sharpness",)

    def candidates(self, context: Context) -> list[Term]:
        return []  # The start frees it whenever the jumps are resolved.

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return 0, 1, 1.0

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"{hypothesis.vector(names)[0]:.2f}"
