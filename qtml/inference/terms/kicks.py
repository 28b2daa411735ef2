"""What happens to qubit q at once, before the record or after it: `start_turn.q`, `end_loss.q` and so on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from qtml.inference.terms.base import Array, AtTheEnds, Context, Limits, Term, indices_of, number
from qtml.physics.ends import loss_generator, turn_generator, z_operators
from qtml.physics.system import System
from qtml.tables import with_error

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


class _Kick(AtTheEnds):
    """One term for each qubit."""

    meaning: str

    def candidates(self, context: Context) -> list[Term]:
        qubits = len(z_operators(context.hypothesis.model))
        meaning = f"{self.meaning} before the {'record' if self.end == 'start' else 'readout'}"
        names = [self.keys[0].replace("_", " ") + (f" {q + 1}" if qubits > 1 else "") for q in range(qubits)]
        return [Term(name, [[number(self.keys[0], q)]], meaning) for q, name in enumerate(names)]

    def z(self, name: str, hypothesis: Hypothesis) -> Tensor:
        return z_operators(hypothesis.model)[indices_of(name)[0]]


class Turn(_Kick):
    """About z, in radians."""

    meaning = "a turn about z"

    def generator(self, name: str, hypothesis: Hypothesis, system: System) -> Tensor:
        return turn_generator(hypothesis.labels.space, self.z(name, hypothesis))

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return -math.inf, math.inf, 1.0

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"{with_error(hypothesis.vector(names)[0], stderr[0])} rad"


class Loss(_Kick):
    """λ, where the coherence shrinks by exp(−λ)."""

    meaning = "a loss of coherence"

    def generator(self, name: str, hypothesis: Hypothesis, system: System) -> Tensor:
        return loss_generator(hypothesis.labels.space, self.z(name, hypothesis))

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return 0, 10, 0.5

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        return f"{1 - math.exp(-hypothesis.vector(names)[0]):.1%} of the coherence"


class StartTurn(Turn):
    keys, end = ("start_turn",), "start"


class StartLoss(Loss):
    keys, end = ("start_loss",), "start"


class EndTurn(Turn):
    keys, end = ("end_turn",), "end"


class EndLoss(Loss):
    keys, end = ("end_loss",), "end"
