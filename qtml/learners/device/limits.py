"""What the limits of a Trainer mean to a fit whose steps are passes."""

import math

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer


class ClimbLimits:
    """`max_epochs` and `max_steps` both count the passes of the last climb, since a fit needs all those before it.

    So while the fit runs, the Trainer itself is given no `max_steps`.
    """

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.max_steps = trainer, trainer.max_steps
        limits = {"max_steps": trainer.max_steps, "max_epochs": trainer.max_epochs}
        passes = {name: math.inf if limit in (None, -1) else limit for name, limit in limits.items()}
        self.name, self.passes = min(passes.items(), key=lambda item: item[1])

    def lift(self) -> None:
        self.trainer.fit_loop.epoch_loop.max_steps = -1

    def restore(self) -> None:
        self.trainer.fit_loop.epoch_loop.max_steps = self.max_steps


def is_out_of_time(trainer: Trainer) -> bool:
    timers = [callback for callback in getattr(trainer, "callbacks", ()) if isinstance(callback, Timer)]
    return any((left := timer.time_remaining()) is not None and left <= 0 for timer in timers)
