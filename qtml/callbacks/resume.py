"""The callback that holds a resumed run to its checkpoint."""

import logging
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from qtml.datamodules.base import mark_of
from qtml.errors import QtmlError
from qtml.learners.interface import data_of
from qtml.runs.checkpoint import read_checkpoint

log = logging.getLogger(__name__)

INSTEAD = "Resume with its run's config.yaml, or start a new run from its weights with --init_from."


def _agrees(saved: Any, given: Any) -> bool:
    """An argument that is newer than the checkpoint is not compared, be it the learner's or its device model's."""
    if isinstance(saved, dict) and isinstance(given, dict) and saved.keys() == given.keys() == {"class", "arguments"}:
        # `fock_states` had a default of 4, where it now has None.
        arguments = [(n, x) for n, x in saved["arguments"].items() if n != "fock_states" or given["arguments"].get(n)]
        return saved["class"] == given["class"] and all(_agrees(x, given["arguments"].get(n)) for n, x in arguments)
    return bool(saved == given)


class SameRun(Callback):
    """Refuses a checkpoint of another learner, optimizer or training set. The learning rate may change.

    Args:
        optimizers: The config's `optimizer` and `lr_scheduler`, if it has them.
    """

    def __init__(self, resumed: Path | None, optimizers: dict[str, Any]) -> None:
        self.resumed, self.optimizers = resumed, optimizers
        self.saved = read_checkpoint(resumed) if resumed else {}

    def on_save_checkpoint(self, trainer: Trainer, learner: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["qtml_run"] = {"optimizers": self.optimizers, "started_from": learner.loaded_from}

    def setup(self, trainer: Trainer, learner: Any, stage: str) -> None:
        if not self.saved:
            return
        theirs, ours = self.saved["qtml"]["learner"], learner.saved_recipe()
        changed = [name for name, x in theirs["arguments"].items() if not _agrees(x, ours["arguments"].get(name))]
        if theirs["class"] != ours["class"] or set(changed) - {"learning_rate"}:
            which = theirs["class"] if theirs["class"] != ours["class"] else ", ".join(changed)
            raise QtmlError(f"{self.resumed} is of another learner, or other arguments ({which}). {INSTEAD}")
        if "optimizer_states" not in self.saved:
            raise QtmlError(f"{self.resumed} holds only weights. Start a new run from them with --init_from.")
        run = self.saved.get("qtml_run", {})
        if run.get("optimizers", {}) != self.optimizers:
            raise QtmlError(f"{self.resumed} was trained with another --optimizer or --lr_scheduler. {INSTEAD}")
        mark = self.saved["qtml"].get("shots")
        if mark and mark != mark_of(data_of(learner).train):
            raise QtmlError(f"{self.resumed} was trained on other shots. {INSTEAD}")
        learner.loaded_from = run.get("started_from")
        if changed and trainer.is_global_zero:
            log.info("Going on with a learning rate of %g", learner.learning_rate)

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        """Given `max_steps`, Lightning would run the finished epoch again with no batches, and skip one shuffle."""
        loop = trainer.fit_loop
        if loop.restarted_on_epoch_end:
            loop.epoch_progress.increment_completed()
            loop.reset_restart_stage()
            loop.epoch_loop.restarting = False
