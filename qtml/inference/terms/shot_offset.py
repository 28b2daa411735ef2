"""Each shot has an offset of its own: `shot_offset.c` is its variance in channel c, against that of a bin's noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qtml.inference.terms.base import Array, AsVariance, Context, Limits, Term, indices_of, number
from qtml.inference.terms.drift import constant_offset

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


class ShotOffset(AsVariance):
    keys = ("shot_offset",)
    of_detector = True

    def candidates(self, context: Context) -> list[Term]:
        names = [number("shot_offset", c) for c in range(context.hypothesis.calibration.channels)]
        return [Term("shot offset", [names], "each shot has an offset of its own")]

    def varied(self, name: str) -> str:
        return constant_offset(indices_of(name)[0])

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return 0, math.inf, 1 / hypothesis.apparatus.bins

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"{', '.join(f'{v**0.5:.2g}' for v in hypothesis.vector(names))} of a bin's noise, r.m.s."
