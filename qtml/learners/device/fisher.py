"""Fisher scoring under a Trainer: the batches add up the shots' scores, and the last of each pass takes one step."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from qtml.inference.fit.fisher_scoring import FisherScoring, advance
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.likelihood.scores import Tallier
from qtml.learners.device.ensemble import Ensemble
from qtml.learners.interface import data_of
from qtml.learners.ranks import summed
from qtml.shots.batch import Batch


class FisherStep(torch.optim.Optimizer):
    """Runs the step that it is given. Through it Lightning counts steps, for `max_steps` and for checkpoints."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class FisherEnsemble(Ensemble):
    """Members that climb by Fisher scoring, in float64, and stop at their optimum."""

    by_gradients = False
    extends = "everything"

    @property
    def learns_detector(self) -> bool:
        return self.objective != "outcome"  # The outcomes alone cannot fix it.

    @property
    def converged(self) -> bool:
        return all(scoring.converged for scoring in self.scorings)

    def begin(self, members: list[Hypothesis], free: list[str]) -> None:
        super().begin(members, free)
        self.scorings = [FisherScoring() for _ in range(self.size)]
        self._loss: float | None = None  # For a training shot, in the last whole pass.
        self._sums: list[Any] = []  # For each member, its packed totals over this pass so far.
        self._tallier: Tallier | None = None  # In their place, in a pass that is expected to be the last.

    def state(self) -> dict[str, Any]:
        return super().state() | {"scoring": [dict(vars(scoring)) for scoring in self.scorings]}

    def load_state(self, state: dict[str, Any], blank: Hypothesis) -> None:
        super().load_state(state, blank)
        self.scorings = [FisherScoring(**scoring) for scoring in state["scoring"]]

    def configure_optimizers(self) -> Any:
        return FisherStep(self.learner.parameters(), {})

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        if batch_idx == 0:
            self._begin_pass()
        if not self._sums:  # Resumed within a pass, whose first batches are lost.
            return
        if self._tallier:
            self._tallier.add(batch)
        else:
            for i in self._climbing():
                self._sums[i] += self.likelihood(batch.shots, i, with_scores=True).packed_totals(batch, self.objective)
        if batch_idx + 1 == self.learner.trainer.num_training_batches:
            optimizer: Any = self.learner.optimizers()
            optimizer.step(closure=self._step)
            self.learner.trainer.should_stop |= self.converged

    def _begin_pass(self) -> None:
        """A large fit's first pass is mostly its last, so it also gathers what the checks need."""
        trainer, shots = self.learner.trainer, data_of(self.learner).train
        self._sums, self._tallier = [0] * self.size, None
        is_near = self.begins_at_optimum and self.scorings[0].best is None
        if is_near and self.size == trainer.world_size == 1 and not self.converged:
            self._tallier = Tallier(self.hypothesis_for(shots, 0), self.free, shots, self.objective)

    def _climbing(self) -> list[int]:
        return [i for i, scoring in enumerate(self.scorings) if not scoring.converged]

    def _step(self) -> None:
        shots, tally = data_of(self.learner).train, self._tallier and self._tallier.tally
        for i in self._climbing():
            totals = tally.totals if tally else Totals.unpack(summed(self.learner.trainer, self._sums[i]))
            if i == self.chosen:
                self._loss = -totals.log_likelihood / totals.shots
            member = replace(self.members[i], waveforms=shots.waveforms)
            self.members[i] = advance(self.scorings[i], member, self.free, totals)
        if tally and self.converged and tally.totals.shots == len(shots):
            self.tally = tally

    def log_step(self) -> None:
        """Lightning would count batches. At the end of a pass, its loss goes along."""
        counts = {"step": float(self.learner.global_step), "epoch": float(self.learner.current_epoch)}
        if self.learner.trainer.training and self._loss is not None:
            counts["train/loss"] = self._loss
        self.learner.log_dict(counts, sync_dist=True)
