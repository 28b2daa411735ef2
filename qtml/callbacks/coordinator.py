"""What a run needs to stop cleanly and to show its pace, in one process or in many."""

import logging
import signal
import threading
import time
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qtml.callbacks.run_folder import run_folder
from qtml.runs.folder import LAST
from qtml.shots.batch import Batch

log = logging.getLogger(__name__)

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Coordinator(Callback):
    """Keeps the ranks in step, lets them agree to stop after a signal, and reports their joint throughput.

    The handler only notes the signal, and the ranks compare notes between batches. `last.ckpt` is always that of a
    whole epoch, so a run that resumes from it ends exactly where an unbroken one does.
    """

    def __init__(self) -> None:
        self._signal = 0
        self._handlers: dict[signal.Signals, Any] = {}

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        """Only now, so as to replace Lightning's handler, with which SIGTERM exits 0 or hangs."""
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in SIGNALS}

    def _note(self, number: int, _: FrameType | None) -> None:
        if self._signal == number == signal.SIGINT:  # A second Ctrl-C does not wait.
            raise SystemExit(128 + number)
        self._signal = number

    def _restore_handlers(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _stop_if_asked(self, trainer: Trainer) -> None:
        number = self._signal
        if trainer.world_size > 1:
            number = int(
                trainer.strategy.reduce(torch.tensor(number, device=trainer.strategy.root_device), reduce_op="max")
            )
        if number:
            if trainer.is_global_zero:
                last = run_folder(trainer) / LAST
                log.warning("Stopped by %s. To go on, add --ckpt_path %s", signal.Signals(number).name, last)
            raise SystemExit(128 + number)

    def on_train_epoch_start(self, trainer: Trainer, learner: Any) -> None:
        self._began, self._work = time.perf_counter(), torch.zeros(2, dtype=torch.long, device="cpu")

    def on_train_batch_start(self, trainer: Trainer, learner: Any, batch: Batch, batch_idx: int) -> None:
        self._stop_if_asked(trainer)
        self._work += torch.tensor([len(batch), int(batch.shots.length.sum())], device="cpu")

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        work = trainer.strategy.reduce(self._work.to(trainer.strategy.root_device), reduce_op="sum")
        (shots, bins), seconds = work.tolist(), time.perf_counter() - self._began
        learner._log_scalars(
            {"throughput/shots_per_second": shots / seconds, "throughput/bins_per_second": bins / seconds}
        )
        if trainer.is_global_zero and not trainer.progress_bar_callback:
            scores = "".join(f", val {name} {x:.6g}" for name, x in learner._latest_scores.get("val", {}).items())
            log.info("Epoch %d: %s shots in %.1f s%s", trainer.current_epoch + 1, f"{shots:,}", seconds, scores)

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        self._stop_if_asked(trainer)
        self._restore_handlers()

    def on_exception(self, trainer: Trainer, learner: Any, exception: BaseException) -> None:
        self._restore_handlers()
