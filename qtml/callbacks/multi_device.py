"""`MultiDevice`: the ranks of a run name their devices, and stop together."""

import logging
import signal
import threading
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qtml.runs.results import Devices

log = logging.getLogger(__name__)

SIGNALS = (signal.SIGINT, signal.SIGTERM)


def devices_of(trainer: Trainer) -> Devices:
    device = trainer.strategy.root_device
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type.upper()
    return Devices(device.type, name, trainer.world_size, trainer.num_nodes)


class MultiDevice(Callback):
    """Says which devices are in use, and stops all ranks at the same batch when any gets SIGTERM or Ctrl-C.

    The exit status is then 143 or 130. With Lightning's own handler one process exits with 0, and several hang.
    """

    def __init__(self) -> None:
        self._signal = 0
        self._handlers: dict[signal.Signals, Any] = {}

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._signal = 0
        if trainer.is_global_zero:
            log.info("Running on %s", devices_of(trainer))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Only now, so as to replace Lightning's handler."""
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in SIGNALS}

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._stop_if_asked(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._stop_if_asked(trainer)
        self._restore_handlers()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._restore_handlers()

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
            noted = torch.tensor(number, device=trainer.strategy.root_device)
            number = int(trainer.strategy.reduce(noted, reduce_op="max"))
        if number:
            if trainer.is_global_zero:
                written = (getattr(callback, "last_model_path", "") for callback in trainer.checkpoint_callbacks)
                last = next(filter(None, written), None)
                advice = f" To go on, add --ckpt_path {last}" if last else ""
                log.warning("Stopped by %s.%s", signal.Signals(number).name, advice)
            raise SystemExit(128 + number)
