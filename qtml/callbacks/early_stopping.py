"""`EarlyStopping`, on the validation cross entropy."""

from typing import Any

import torch
from lightning.pytorch import Trainer, callbacks
from lightning.pytorch.utilities import rank_zero_info

from qtml.errors import QtmlError

SCORES = {"val/cross_entropy": "cross entropy", "val/record_loss": "loss of the record"}


def validation_score(trainer: Trainer) -> str | None:
    """The metric that weights are judged by: the cross entropy, or with no readout the record's likelihood."""
    return next((name for name in SCORES if name in trainer.callback_metrics), None)


class EarlyStopping(callbacks.EarlyStopping):
    """Stops when the validation cross entropy no longer improves, and says so. Every validation counts.

    With no readout it watches the record's likelihood. It leaves Fisher scoring alone, which stops at its optimum.

    Args:
        patience: How many validations may pass with no better score.
        min_delta: By how much a score must be better, in nats.
    """

    def __init__(self, patience: int = 10, min_delta: float = 0.0) -> None:
        if patience < 1:
            raise QtmlError(f"`patience` is {patience}. Give at least 1.")
        if not min_delta >= 0:
            raise QtmlError(f"`min_delta` is {min_delta}. Give 0 or more.")
        super().__init__("val/cross_entropy", min_delta, patience, check_on_train_epoch_end=False)

    @property
    def state_key(self) -> str:
        return "qtml.EarlyStopping"

    def state_dict(self) -> dict[str, Any]:
        return {"best_score": float(self.best_score), "wait_count": self.wait_count, "monitor": self.monitor}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The patience is not restored, so a run can go on with more."""
        self.best_score = torch.tensor(state_dict["best_score"], dtype=torch.float64)
        self.wait_count, self.monitor = state_dict["wait_count"], state_dict.get("monitor", self.monitor)

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit" and not trainer.global_step:  # One object may serve several fits.
            self.load_state_dict({"best_score": torch.inf, "wait_count": 0})
            self.stopping_reason_message = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.wait_count >= self.patience:  # Resumed from its very end.
            trainer.should_stop = True
            self._explain()

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if getattr(pl_module, "keeps_best_weights", True) and (name := validation_score(trainer)):
            self.monitor = name
            self.best_score = self.best_score.to(trainer.callback_metrics[name].dtype)
            super().on_validation_end(trainer, pl_module)
            if self.wait_count >= self.patience:
                self._explain()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.wait_count >= self.patience:
            rank_zero_info(f"Stopped early: {self.stopping_reason_message}.")

    def _explain(self) -> None:
        self.stopping_reason_message = (
            f"the validation {SCORES[self.monitor]} did not improve on {float(self.best_score):.5f} "
            f"in {self.wait_count} validation{'s' * (self.wait_count > 1)}"
        )
