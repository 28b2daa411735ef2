"""A `known` value that does not hold for these shots: `conflict.NAME` is by how much, in its rate if it is a time.

As a term it competes with the others. Otherwise they would be added until the shots agree with the wrong value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qtml.inference.terms.base import Array, Context, Limits, Term, TermKind, number

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis
    from qtml.inference.likelihood.priors import Known


def conflict_with(known: str) -> str:
    return number("conflict", known)


class Conflict(TermKind):
    """It does not act on the shots, but on the prior: see `Known.pull`."""

    keys = ("conflict",)

    def candidates(self, context: Context) -> list[Term]:
        meaning = "the shots contradict this value, so the fit does not use it"
        return [
            Term(f"conflict with {known.name}", [[conflict_with(known.name)]], meaning, "known")
            for known in context.hypothesis.known
        ]

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        known = self._known(name, hypothesis)
        return -math.inf, math.inf, float(hypothesis.limits(list(known.weights))[2].max()) if known else 1.0

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        known = self._known(names[0], hypothesis)
        assert known is not None
        return f"{abs(hypothesis.vector(names)[0]) / known.stderr:.2g} times the error given"

    def _known(self, name: str, hypothesis: Hypothesis) -> Known | None:
        """One condition of a sweep has none."""
        return next((known for known in hypothesis.known if conflict_with(known.name) == name), None)
