"""What differs between the conditions of a sweep: condition k adds `differs.k.NAME` to the parameter NAME."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qtml.inference.terms.base import Array, BetweenConditions, Context, Limits, OnTheMean, Term, number
from qtml.inference.terms.kicks import Turn
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.models.swept import SweptModel

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


def difference(condition: int, name: str) -> str:
    return number("differs", condition, name)


class ByCondition(BetweenConditions):
    """The offset always differs, and so is no candidate."""

    keys = ("differs",)

    def candidates(self, context: Context) -> list[Term]:
        hypothesis, plan, apparatus = context.hypothesis, context.plan, context.hypothesis.apparatus
        if not isinstance(hypothesis.model, SweptModel):
            return []
        others, in_use = range(1, len(hypothesis.model.conditions)), self.names_in(hypothesis)
        groups = {
            what: [name for name in hypothesis.calibration.values() if name.split(".")[1] == what and plan.learns(what)]
            for what in ("gain", "angle")
        }
        for what, kind in (("mean record", OnTheMean), ("turn", Turn)):
            differing = [other for _, other in map(self.target, in_use) if apparatus.acts(other, kind)]
            groups[what] = list(dict.fromkeys([*differing, *apparatus.names(kind)]))
        return [
            Term(
                f"{what} by condition",
                [[difference(k, name) for name in names for k in others]],
                f"the {what} differs between the conditions",
            )
            for what, names in groups.items()
            if 0 < len(names) * len(others) <= THRESHOLDS.most_differences
        ]

    def target(self, name: str) -> tuple[int, str]:
        _, _, condition, other = name.split(".", 3)
        return int(condition), other

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return -math.inf, math.inf, float(hypothesis.limits([self.target(name)[1]])[2, 0])

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"{len(names)} numbers"
