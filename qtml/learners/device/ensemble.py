"""`Ensemble`: the one or more hypotheses that an SDELearner fits. A subclass says how they are moved."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

from torch import Tensor

from qtml.inference.assessment.assessment import assess
from qtml.inference.device_fit import DeviceFit, Ending
from qtml.inference.findings import Findings
from qtml.inference.fit.fisher_scoring import Climb
from qtml.inference.journal import Journal
from qtml.inference.levels.chain import Chain
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.jumps_fit import JumpsFit
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import Pass, run_steps
from qtml.inference.plan import Plan
from qtml.learners.base import Learner
from qtml.physics.model import DeviceModel
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)


class Task(NamedTuple):
    """What is to be fitted.

    Attributes:
        blank: The hypothesis before any fit, into which a saved state is read.
        from_given_values: As in `Ending`.
        is_urgent: Whether `prepare` must end with a calibrated start, and may leave none of it to the steps.
        seeks_levels: Whether the records may be fitted as a hidden Markov chain.
    """

    model: DeviceModel
    shots: Shots
    plan: Plan
    blank: Hypothesis
    from_given_values: bool
    is_urgent: bool
    seeks_levels: bool = False

    def fit(self, ending: Ending, *saved: Any) -> DeviceFit:
        ending = replace(ending, from_given_values=self.from_given_values)
        kind = JumpsFit if self.seeks_levels else DeviceFit
        return kind(self.model, self.shots, self.plan, self.blank.known, ending, *saved)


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
        return [
            ChainHypothesis.of(Chain.from_state(member["chain"]), blank)
            if "chain" in member
            else replace(blank.with_state(member), least_order=member["order"])
            for member in state["members"]
        ]

    def load_state(self, state: dict[str, Any], blank: Hypothesis) -> None:
        self.begin(self.members_of(state, blank), state["free"])
        self.chosen, self.losses = state["chosen"], state["member_scores"]

    @abstractmethod
    def prepare(self, task: Task) -> None:
        """What must be done before the first step. Rank 0 calls it."""

    @abstractmethod
    def findings(self, task: Task, hypothesis: Hypothesis) -> Findings:
        """The errors and checks of the result. Rank 0 calls it."""

    @abstractmethod
    def configure_optimizers(self) -> Any:
        """What Lightning's hook of this name returns."""

    @abstractmethod
    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        """What Lightning's hook of this name returns."""

    def assessed(self, task: Task, hypothesis: Hypothesis, holds_detector: bool | None = None) -> Findings:
        """The same as `findings`, from passes that this rank takes alone."""
        log.info("Estimating the errors and checking the fit")
        if isinstance(hypothesis, ChainHypothesis):
            fit = task.fit(Ending(most_passes=0), Journal(), [Climb(hypothesis, self.free)]).run()
            assert fit.findings is not None
            return fit.findings
        return run_steps(assess(hypothesis, task.shots, task.plan, holds_detector), self.learner.device)

    # The learner passes on its hooks and members of these names. Here they do nothing.

    def on_fit_start(self, task: Task) -> None: ...

    def on_validation_epoch_start(self) -> None: ...

    def on_validation_epoch_end(self) -> None: ...

    def on_train_epoch_end(self) -> None: ...

    def on_train_end(self) -> None: ...

    def teardown(self) -> None: ...

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None: ...

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None: ...

    def training_loader(self) -> Iterable[Any] | None: ...

    def next_pass(self) -> Pass | None: ...

    def describe_step(self) -> str | None: ...

    def why_stopped(self) -> str | None: ...
