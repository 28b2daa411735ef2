"""The members of an SDELearner as weights, which Adam or any other of torch's optimizers moves."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.inference.device_fit import Ending
from qtml.inference.findings import Findings
from qtml.inference.fit.model_reduction import for_filtering
from qtml.inference.likelihood.differentiable import Differentiable
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.starts.start import random_starts
from qtml.inference.terms.base import AsVariance
from qtml.learners.base import Learner
from qtml.learners.device.ensemble import Ensemble, Task
from qtml.learners.interface import data_of
from qtml.learners.ranks import summed
from qtml.shots.batch import STATE_BINS, Batch, batches
from qtml.shots.shots import Shots


class AdamEnsemble(Ensemble):
    """The free numbers are the rows of the learner's parameter `values`; `members` holds all the rest."""

    by_gradients = True
    extends = "apparatus"  # The model's free parameters are weights, whose number is set.

    def _values(self) -> Tensor:
        return self.learner.get_parameter("values")[:, : len(self.free)]

    def begin(self, members: list[Hypothesis], free: list[str]) -> None:
        super().begin(members, free)
        self._differentiable: Differentiable | None = None
        self._chosen_at: int | None = None  # The step at which the best member was last chosen.
        if members:
            self._values().data.copy_(torch.from_numpy(np.array([m.vector(free) for m in members])).float())

    def prepare(self, task: Task) -> None:
        start = task.fit(Ending(most_passes=0, assesses=False)).run().climbs[0].hypothesis
        start = for_filtering(replace(start, space=None))  # Adam may end far from where a space was chosen.
        own = task.plan.device_names(start)
        self.begin([start] if self.size == 1 else random_starts(start, own, self.size), own)

    def findings(self, task: Task, hypothesis: Hypothesis) -> Findings:
        return self.assessed(task, hypothesis, holds_detector=True)

    def hypothesis(self, member: int) -> Hypothesis:
        low, high, _ = self.members[member].limits(self.free)
        values = self._values()[member].detach().cpu().double().numpy()
        if not np.isfinite(values).all():
            raise QtmlError("The fit diverged: its parameters are not finite. Lower `learning_rate`.")
        return self.members[member].with_vector(self.free, values.clip(low, high))

    def differentiable(self, shots: Shots) -> tuple[Differentiable, Tensor]:
        """The filter for autograd, and the values, put just inside their bounds, where a root has a finite slope."""
        if self._differentiable is None:
            members = [self.hypothesis_for(shots, i) for i in range(self.size)]
            self._differentiable = Differentiable(max(members, key=lambda m: len(m.expansion.powers)), self.free)
            self._bounds = torch.from_numpy(members[0].limits(self.free)[:2]).float().to(self.learner.device)
        (low, high), values = self._bounds, self._values()
        values.data.clamp_(low + 1e-6, high - 1e-6)
        return self._differentiable, values

    def loss(self, batch: Batch) -> Tensor:
        """−log likelihood for each shot, averaged over the members."""
        differentiable, values = self.differentiable(batch.shots)
        return -differentiable.log_likelihood(values, batch, self.objective).mean() / len(batch)

    def on_validation_epoch_start(self) -> None:
        self._choose()

    def on_train_end(self) -> None:
        self._choose()

    def on_train_epoch_end(self) -> None:
        model = self.hypothesis(self.chosen).model
        self.learner.log_dict({f"parameters/{name}": model.values[name] for name in model.free}, sync_dist=True)

    def _choose(self) -> None:
        """Choose the member with the best objective on the validation set, or on the training set if there is none."""
        if self.size == 1 or self._chosen_at == self.learner.global_step:
            return
        data, trainer, self._chosen_at = data_of(self.learner), self.learner.trainer, self.learner.global_step
        shots = data.val if len(data.val) else data.train
        totals = summed(trainer, -self.log_likelihoods(shots[trainer.global_rank :: trainer.world_size]))
        self.chosen, self.losses = int(totals.argmin()), (totals / len(shots)).tolist()

    @torch.no_grad()
    def log_likelihoods(self, shots: Shots) -> Tensor:
        """In a shared pass where that is exact: it lacks the record's constants, and averages over nothing."""
        if self.objective != "outcome" or self.members[0].apparatus.names(AsVariance):
            return self._one_by_one(shots)
        totals = torch.zeros(self.size, dtype=torch.float64, device="cpu")
        for batch in batches(shots, self.learner.device, STATE_BINS):
            differentiable, values = self.differentiable(batch.shots)
            totals += differentiable.log_likelihood(values, batch, "outcome").cpu()
        return totals

    def _one_by_one(self, shots: Shots) -> Tensor:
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

    def configure_optimizers(self) -> Any:
        return Learner.configure_optimizers(self.learner)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        if batch_idx == 0:  # The filter is made anew for each epoch, so that its order suits the values.
            self._differentiable = None
        return Learner.training_step(self.learner, batch, batch_idx)
