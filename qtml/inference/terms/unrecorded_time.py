"""Evolution before the first sample (`lead`) and after the last (`tail`), in µs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qtml.inference.terms.base import Array, Context, InTheMatrices, Limits, Term, number

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis

LEAD, TAIL = number("lead"), number("tail")


class UnrecordedTime(InTheMatrices):
    """With the record's delay these are three times, of which the data fix two. See `Hypothesis.timing`."""

    keys = ("lead", "tail")
    follows_trigger = True

    def candidates(self, context: Context) -> list[Term]:
        gaps = [TAIL] if context.plan.fits_delay(context.hypothesis) else [TAIL, LEAD]
        return [Term("unrecorded time", [gaps], "evolution before the first sample or after the last")]

    def spare_names(self, context: Context) -> list[str]:
        return [LEAD]  # It takes the place of a delay that is dropped.

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return 0, 2 / hypothesis.rate, 0.25 / hypothesis.rate

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"{hypothesis.timing.lead:.3f} µs before the record, {hypothesis.timing.tail:.3f} µs after it"
