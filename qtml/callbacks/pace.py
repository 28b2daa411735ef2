"""The callback that reports how fast a run goes."""

import logging
import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qtml.learners.ranks import summed
from qtml.progress import working_on
from qtml.shots.batch import Batch

log = logging.getLogger(__name__)


class Pace(Callback):
    """Logs the throughput of all ranks together. Where there is no progress bar, it prints a line for each epoch, and
    for each step that the learner describes.
    """

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        self._began, self._shots, self._bins = time.perf_counter(), 0, 0
        self._validated = False

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        self.on_train_epoch_start(trainer, learner)  # A run may resume within an epoch.

    def on_train_batch_start(self, trainer: Trainer, learner: Any, batch: Batch, batch_idx: int) -> None:
        bar, step = trainer.progress_bar_callback, learner.describe_step()
        if step and trainer.is_global_zero and not bar:
            log.info("%s", step)
        elif step and (shown := getattr(bar, "train_progress_bar", None)) is not None:
            shown.set_description(step)
        if step or bar or not batch_idx:
            working_on(step or f"Epoch {trainer.current_epoch + 1}", is_shown=bool(step or bar))
        self._shots += len(batch)
        self._bins += int(batch.shots.length.sum())

    def on_validation_end(self, trainer: Trainer, learner: Any) -> None:
        self._validated = True

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        counts = torch.tensor([self._shots, self._bins], device="cpu")  # A pass already holds the shots of all ranks.
        shots, bins = (counts if learner.takes_whole_passes else summed(trainer, counts)).tolist()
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
            working_on(f"After epoch {trainer.current_epoch + 1}", is_shown=True)
