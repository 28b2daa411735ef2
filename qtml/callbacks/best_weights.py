"""The callback that gives a learner back the weights with the best validation score."""

import math
from typing import Any

from lightning.pytorch import Callback, Trainer

from qtml.callbacks.early_stopping import validation_score
from qtml.learners.base import Learner
from qtml.learners.held_out import evaluate
from qtml.learners.interface import data_of

TIE = 3.0  # In nats, over all validation shots. Worse weights win by so much less than once in a hundred times.


class BestWeights(Callback):
    """Keeps the best weights in memory, and in each checkpoint, and restores them on rank 0 when the fit ends.

    Attributes:
        best: Their `score`, `epoch` and `step`, the `weights`, and the rest of the `learner`'s state. Empty at first.
    """

    def __init__(self) -> None:
        self.best: dict[str, Any] = {}
        self._scored: dict[str, Any] = {}
        self._scored_step: int | None = None

    def state_dict(self) -> dict[str, Any]:
        return self.best | {"scored_step": self._scored_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = dict(state_dict) if state_dict.get("weights") else {}
        self._scored_step = self.best.pop("scored_step", None)

    def on_validation_batch_start(self, trainer: Trainer, learner: Any, batch: Any, batch_idx: int, *_: Any) -> None:
        """Only now are the weights those that are scored: a callback that averages them swaps them in and out."""
        if batch_idx == 0 and not trainer.sanity_checking:
            self._scored = _snapshot(learner, trainer.current_epoch + 1)

    def on_validation_end(self, trainer: Trainer, learner: Any) -> None:
        if self._scored and (name := validation_score(trainer)):
            score, self._scored_step = float(trainer.callback_metrics[name]), trainer.global_step
            lowest = self.best.get("score", math.inf)
            if score < lowest + _tie(learner):
                self.best = self._scored | {"score": min(score, lowest)}

    def on_fit_end(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero or not self.best:
            return
        learner.to(trainer.strategy.root_device)
        if self._scored_step != trainer.global_step:  # Training ended between two validations.
            last = _snapshot(learner, trainer.current_epoch)
            self.best = min(self.best, last, key=lambda candidate: _loss(learner, candidate))
        _restore(learner, self.best)


def _tie(learner: Learner) -> float:
    """A planned run ends at its optimum. Earlier weights that score only a little better owe that to the noise."""
    return TIE / len(data_of(learner).val) if learner.planned_steps else 0.0


def _snapshot(learner: Learner, epoch: int) -> dict[str, Any]:
    weights = {name: tensor.detach().cpu().clone() for name, tensor in learner.state_dict().items()}
    return {"weights": weights, "learner": learner.fitted_state(), "epoch": epoch, "step": learner.global_step}


def _restore(learner: Learner, snapshot: dict[str, Any]) -> None:
    learner.load_fitted_state(snapshot["learner"])
    learner.load_state_dict(snapshot["weights"])


def _loss(learner: Learner, snapshot: dict[str, Any]) -> float:
    _restore(learner, snapshot)
    held_out, _ = evaluate(learner, data_of(learner).val)
    return float(held_out.surprise().mean() if held_out.outcome.any() else -held_out.record.mean())
