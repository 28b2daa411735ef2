"""Checkpoints that are always whole, and early stopping that survives a restart."""

import io
import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import CheckpointIO

from qtml.atomic import atomic_path
from qtml.callbacks.run_folder import run_folder
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.checkpoint import read_checkpoint
from qtml.learners.ranks import on_first_rank
from qtml.runs.folder import BEST, LAST


class SafeCheckpointIO(CheckpointIO):
    """Writes beside the target and renames; reads only tensors and plain values, from local files."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()  # Torch's own writer hides the cause when the disk is full.
        torch.save(checkpoint, buffer)
        with atomic_path(path) as staged:
            staged.write_bytes(buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Checkpoints(Checkpoint):
    """Stops when the validation cross entropy no longer improves, and keeps `last.ckpt` and `best.ckpt`.

    Fisher scoring ignores the patience: it stops at its optimum, and that is its result.

    Args:
        patience: How many validations may pass with no better score.
    """

    def __init__(self, patience: int = 10) -> None:
        if patience < 1:
            raise QtmlError(f"`patience` is {patience}. Give at least 1.")
        self.patience = patience
        self._state: dict[str, Any] = {"score": math.inf, "waited": 0, "weights": None, "learner": None, "data": None}

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict

    def on_fit_start(self, trainer: Trainer, learner: Any) -> None:
        train = learner._datamodule.train
        data = [len(train), train.spread(256).fingerprint()]
        if self._state["data"] not in (None, data):
            raise QtmlError("The checkpoint was trained on other shots. Resume with its own config, or start anew.")
        self._state["data"] = data

    def on_save_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["finished"] = self.finished(learner)

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.current_epoch:
            self._save(trainer, LAST)

    def finished(self, learner: Learner) -> bool:
        return learner._finished or self._state["waited"] >= self.patience

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        scores = learner._latest_scores.pop("val", {})
        score = scores.get("cross_entropy", scores.get("record_loss"))
        if learner._keeps_best and score is not None:
            self._state["waited"] += 1
            if score < self._state["score"]:
                weights = {name: tensor.detach().cpu().clone() for name, tensor in learner.state_dict().items()}
                self._state |= {"score": score, "waited": 0, "weights": weights, "learner": learner._saved_state()}
                self._save(trainer, BEST)
        self._save(trainer, LAST)
        trainer.should_stop |= self.finished(learner)

    def keep_result(self, trainer: Trainer, learner: Learner) -> None:
        """Give the learner its best weights, and save them."""
        if self._state["weights"] is not None:
            learner._restore(self._state["learner"])
            learner.load_state_dict(self._state["weights"])
        SafeCheckpointIO().save_checkpoint(_contents(trainer), run_folder(trainer) / BEST)

    def _save(self, trainer: Trainer, name: str) -> None:
        contents = _contents(trainer)
        on_first_rank(trainer, lambda: SafeCheckpointIO().save_checkpoint(contents, run_folder(trainer) / name))


def _contents(trainer: Trainer) -> dict[str, Any]:
    """`Trainer.save_checkpoint` would leave the other ranks at its barrier when the write fails."""
    return trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
