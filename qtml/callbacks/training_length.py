"""The callback that lets the data set the length of a run for which the user has set none."""

import math
from collections.abc import Sized
from typing import Any, cast

from lightning.pytorch import Callback, Trainer

from qtml.learners.interface import data_of

STEPS_PER_ROOT_SHOT = 1.8  # More shots show finer detail, which takes more steps to learn.
VALIDATIONS = 8  # About so many, and fewer than early stopping waits for: a cycle's best weights come at its end.


class TrainingLength(Callback):
    """Takes as many epochs as hold the steps that the shots deserve, and at least the learner's `planned_steps`."""

    def setup(self, trainer: Trainer, learner: Any, stage: str) -> None:
        data = data_of(learner)
        steps = max(learner.planned_steps, STEPS_PER_ROOT_SHOT * math.sqrt(len(data.train)))
        in_an_epoch = math.ceil(len(cast(Sized, data.train_dataloader())) / trainer.accumulate_grad_batches)
        epochs = max(math.ceil(steps / in_an_epoch), trainer.min_epochs or 0)
        if trainer.check_val_every_n_epoch == 1 and trainer.val_check_interval == 1:
            trainer.check_val_every_n_epoch = every = math.ceil(epochs / VALIDATIONS)
            epochs = every * math.ceil(epochs / every)
        trainer.fit_loop.max_epochs = epochs
