"""A frequency of the device that differs from shot to shot: `scatter.NAME` is its variance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qtml.inference.terms.base import Array, AsVariance, Context, Limits, Term, number
from qtml.physics.models.swept import SweptModel

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


def scatter_of(parameter: str) -> str:
    return number("scatter", parameter)


class Scatter(AsVariance):
    keys = ("scatter",)

    def candidates(self, context: Context) -> list[Term]:
        hypothesis, model, terms = context.hypothesis, context.hypothesis.model, []
        for name, p in model.parameters.items():
            is_frequency = p.scan == "frequency" and p.low < -abs(p.value) - hypothesis.rate
            is_shared = not isinstance(model, SweptModel) or name in model.model.parameters
            may_scatter = is_frequency and is_shared and (p.free or p.value or name == "detuning")
            if may_scatter or scatter_of(name) in hypothesis.apparatus.numbers:
                terms.append(Term(f"scatter of {name}", [[scatter_of(name)]], f"{name} differs from shot to shot"))
        return terms

    def varied(self, name: str) -> str:
        return name.removeprefix(scatter_of(""))

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return 0, math.inf, hypothesis.rate**2 / 2

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        unit = hypothesis.model.parameters[self.varied(names[0])].unit
        return f"{hypothesis.vector(names)[0] ** 0.5:.2g} {unit} r.m.s."
