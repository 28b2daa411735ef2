"""`Ensemble`: the one or more hypotheses that an SDELearner fits. A subclass says how they are moved."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.scores import Tally
from qtml.learners.base import Learner
from qtml.learners.interface import data_of
from qtml.learners.ranks import summed
from qtml.shots.batch import Batch, batches
from qtml.shots.shots import Shots


class Ensemble(ABC):
    """The members of a fit, and which of them is its result.

    Attributes:
        free: The names of the numbers that the fit moves.
        losses: Each member's loss for a validation shot, when the last choice was made.
        begins_at_optimum: Whether the start has already been fitted to all the training shots.
        tally: Of the training shots at the optimum, if the last pass has made one.
    """

    by_gradients: ClassVar[bool]  # Whether Lightning takes the steps, from a loss for each batch.
    extends: ClassVar[Literal["apparatus", "everything"]]  # Which terms `extend` may add before its steps.

    def __init__(self, learner: Learner, size: int, objective: Target) -> None:
        self.learner, self.size, self.objective = learner, size, objective
        self.begin([], [])

    @property
    def learns_detector(self) -> bool:
        """Whether the calibration goes on being fitted with the device."""
        return False

    def begin(self, members: list[Hypothesis], free: list[str]) -> None:
        """Forget any earlier fit, and start from these."""
        self.members, self.free = members, free
        self.chosen, self.losses = 0, [math.nan] * self.size
        self.begins_at_optimum = False
        self.tally: Tally | None = None
        self._likelihoods: dict[tuple[int, bool], tuple[Any, Likelihood]] = {}

    def hypothesis(self, member: int) -> Hypothesis:
        """A member as it is now."""
        return self.members[member]

    def hypothesis_for(self, shots: Shots, member: int) -> Hypothesis:
        """The same for shots that need not be those of the fit."""
        return self.hypothesis(member).for_shots(shots)

    def likelihood(self, shots: Shots, member: int, with_scores: bool = False) -> Likelihood:
        """It is kept while the parameters stay the same."""
        hypothesis, slot = self.hypothesis_for(shots, member), (member, with_scores)
        key = (hypothesis.state(), shots.dt, id(shots.waveforms))
        if slot not in self._likelihoods or self._likelihoods[slot][0] != key:
            self._likelihoods[slot] = key, Likelihood(hypothesis, self.free if with_scores else ())
        return self._likelihoods[slot][1]

    def choose(self) -> None:
        """Choose the member with the best objective on the validation set, or on the training set if there is none."""
        data, trainer = data_of(self.learner), self.learner.trainer
        shots = data.val if len(data.val) else data.train
        totals = summed(trainer, -self.log_likelihoods(shots[trainer.global_rank :: trainer.world_size]))
        self.chosen, self.losses = int(totals.argmin()), (totals / len(shots)).tolist()

    def log_likelihoods(self, shots: Shots) -> Tensor:
        """Each member's objective, summed over the shots."""
        totals = torch.zeros(self.size, dtype=torch.float64, device="cpu")
        for batch in batches(shots, self.learner.device):
            for i in range(self.size):
                found = self.likelihood(shots, i).evaluate(batch)
                if self.objective != "outcome":
                    totals[i] += found.record.sum()
                if self.objective != "record":
                    totals[i] += found.probability.log().sum()
        return totals

    def state(self) -> dict[str, Any]:
        """As JSON values."""
        members = [self.hypothesis(i).state() | {"order": m.least_order} for i, m in enumerate(self.members)]
        return {"members": members, "free": self.free, "chosen": self.chosen, "member_scores": self.losses}

    def load_state(self, state: dict[str, Any], blank: Hypothesis) -> None:
        self.begin([replace(blank.with_state(m), least_order=m["order"]) for m in state["members"]], state["free"])
        self.chosen, self.losses = state["chosen"], state["member_scores"]

    @property
    def converged(self) -> bool:
        """Whether training has nothing left to do."""
        return False

    @abstractmethod
    def configure_optimizers(self) -> Any:
        """What Lightning's hook of this name returns."""

    @abstractmethod
    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        """What Lightning's hook of this name returns."""

    def log_step(self) -> None:  # noqa: B027
        """Tell the loggers which step the values that are being logged belong to, if Lightning cannot know."""
