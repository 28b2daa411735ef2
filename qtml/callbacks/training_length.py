"""The callback that lets the data set the length of a run for which the user has set none."""

import math
from typing import Any

from lightning.pytorch import Callback, Trainer

from qtml.learners.interface import data_of

LEAST_EPOCHS = 2
VALIDATIONS = 8  # About so many, and fewer than early stopping waits for: a cycle's best weights come at its end.


class TrainingLength(Callback):
    """Takes as many epochs as hold the learner's `planned_steps`."""

    def setup(self, trainer: Trainer, learner: Any, stage: str) -> None:
        steps = math.ceil(len(data_of(learner).train_dataloader()) / trainer.accumulate_grad_batches)
        epochs = max(math.ceil(learner.planned_steps / steps), LEAST_EPOCHS, trainer.min_epochs or 0)
        if trainer.check_val_every_n_epoch == 1 and trainer.val_check_interval == 1:
            trainer.check_val_every_n_epoch = every = math.ceil(epochs / VALIDATIONS)
            epochs = every * math.ceil(epochs / every)
        trainer.fit_loop.max_epochs = epochs
