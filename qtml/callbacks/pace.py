"""The callback that reports how fast a run goes."""

import logging
import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qtml.learners.ranks import summed
from qtml.shots.batch import Batch

log = logging.getLogger(__name__)


class Pace(Callback):
    """Logs the throughput of all ranks together, and prints a line for each epoch where there is no progress bar."""

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        self._began, self._shots, self._bins = time.perf_counter(), 0, 0
        self._validated = False

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        self.on_train_epoch_start(trainer, learner)  # A run may resume within an epoch.

    def on_train_batch_start(self, trainer: Trainer, learner: Any, batch: Batch, batch_idx: int) -> None:
        self._shots += len(batch)
        self._bins += int(batch.shots.length.sum())

    def on_validation_end(self, trainer: Trainer, learner: Any) -> None:
        self._validated = True

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        shots, bins = summed(trainer, torch.tensor([self._shots, self._bins], device="cpu")).tolist()
        seconds = time.perf_counter() - self._began
        rates = {"throughput/shots_per_second": shots / seconds, "throughput/bins_per_second": bins / seconds}
        for logger in trainer.loggers:
            logger.log_metrics(rates, trainer.global_step)
        metrics = trainer.progress_bar_metrics  # On every rank, since Lightning may reduce some now.
        if trainer.is_global_zero and not trainer.progress_bar_callback:
            scores = "".join(
                f", {name.replace('/', ' ')} {value:.6g}" for name, value in metrics.items() if self._validated
            )
            log.info("Epoch %d: %s shots in %.1f s%s", trainer.current_epoch + 1, f"{shots:,}", seconds, scores)
