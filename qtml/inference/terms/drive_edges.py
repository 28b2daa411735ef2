"""The drive takes time to rise and to fall: `edge` is the time at full amplitude that each edge loses, in µs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from qtml.inference.terms.base import Array, AtTheEnds, Context, Limits, Term, number
from qtml.physics.system import System
from qtml.tables import with_error

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


class DriveEdges(AtTheEnds):
    keys, end = ("edge",), "both"

    def candidates(self, context: Context) -> list[Term]:
        hypothesis = context.hypothesis
        if hypothesis.waveforms is not None or not hypothesis.system().control.any():
            return []
        return [Term("drive edges", [[number("edge")]], "the drive rises and falls within each shot")]

    def generator(self, name: str, hypothesis: Hypothesis, system: System) -> Tensor:
        return -system.control.sum(-3)

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return 0, 1 / hypothesis.rate, 0.05 / hypothesis.rate

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"as if {with_error(hypothesis.vector(names)[0], stderr[0])} µs of drive were lost at each end"
