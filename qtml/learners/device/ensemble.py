"""`Ensemble`: the one or more hypotheses that an SDELearner fits. A subclass says how they are moved."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Literal

from torch import Tensor

from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.learners.base import Learner
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots


class Ensemble(ABC):
    """The members of a fit, and which of them is its result.

    Attributes:
        free: The names of the numbers that the fit moves.
        losses: Each member's loss for a validation shot, when the last choice was made.
    """

    by_gradients: ClassVar[bool]  # Whether Lightning takes the steps, from a loss for each batch.
    extends: ClassVar[Literal["apparatus", "everything"]]  # Which terms `extend` may add before its steps.

    def __init__(self, learner: Learner, size: int, objective: Target) -> None:
        self.learner, self.size, self.objective = learner, size, objective
        self.begin([], [])

    def begin(self, members: list[Hypothesis], free: list[str]) -> None:
        """Forget any earlier fit, and start from these."""
        self.members, self.free = members, free
        self.chosen, self.losses = 0, [math.nan] * self.size
        self._likelihoods: dict[int, tuple[Any, Likelihood]] = {}

    def hypothesis(self, member: int) -> Hypothesis:
        """A member as it is now."""
        return self.members[member]

    def hypothesis_for(self, shots: Shots, member: int) -> Hypothesis:
        """The same for shots that need not be those of the fit."""
        return self.hypothesis(member).for_shots(shots)

    def likelihood(self, shots: Shots, member: int) -> Likelihood:
        """It is kept while the parameters stay the same."""
        hypothesis = self.hypothesis_for(shots, member)
        key = (hypothesis.state(), shots.dt, id(shots.waveforms))
        if member not in self._likelihoods or self._likelihoods[member][0] != key:
            self._likelihoods[member] = key, Likelihood(hypothesis)
        return self._likelihoods[member][1]

    def state(self) -> dict[str, Any]:
        """As JSON values."""
        members = [self.hypothesis(i).state() | {"order": m.least_order} for i, m in enumerate(self.members)]
        return {"members": members, "free": self.free, "chosen": self.chosen, "member_scores": self.losses}

    @staticmethod
    def members_of(state: dict[str, Any], blank: Hypothesis) -> list[Hypothesis]:
        return [replace(blank.with_state(member), least_order=member["order"]) for member in state["members"]]

    def load_state(self, state: dict[str, Any], blank: Hypothesis) -> None:
        self.begin(self.members_of(state, blank), state["free"])
        self.chosen, self.losses = state["chosen"], state["member_scores"]

    @abstractmethod
    def configure_optimizers(self) -> Any:
        """What Lightning's hook of this name returns."""

    @abstractmethod
    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        """What Lightning's hook of this name returns."""

    def log_step(self) -> None:  # noqa: B027
        """Tell the loggers which step the values that are being logged belong to, if Lightning cannot know."""
