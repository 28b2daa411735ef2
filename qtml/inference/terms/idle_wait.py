"""A wait before the readout in which the device only relaxes: `idle`, in µs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from qtml.inference.terms.base import RELAXATION, Array, AtTheEnds, Context, Limits, Term, number
from qtml.physics.system import System
from qtml.tables import with_error

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


class IdleWait(AtTheEnds):
    keys, end = ("idle",), "end"

    def candidates(self, context: Context) -> list[Term]:
        return [Term("idle wait", [[number("idle")]], "relaxation before the readout", needs=RELAXATION)]

    def generator(self, name: str, hypothesis: Hypothesis, system: System) -> Tensor:
        return system.relaxation

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return 0, math.inf, 1 / hypothesis.rate

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"{with_error(hypothesis.vector(names)[0], stderr[0])} µs"
