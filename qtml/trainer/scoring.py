"""`validate`, `test` and `predict` of a trained learner, through a Trainer."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import BatchSizeFinder, Checkpoint, DeviceStatsMonitor

from qtml.callbacks.predictions import WriteTrajectories
from qtml.datamodules.base import ShotsDataModule
from qtml.errors import QtmlError
from qtml.inference.recalibration.staleness import warn_if_stale
from qtml.learners.base import Learner
from qtml.trainer.options import build_trainer, lightning_refusals, listed


def _trainer(settings: dict[str, Any], extra: list[Callback]) -> Trainer:
    """It logs only if it is given a logger, since a finished run is not written to."""
    logger = settings.get("logger") or False
    idle = (Checkpoint, BatchSizeFinder) if logger else (Checkpoint, BatchSizeFinder, DeviceStatsMonitor)
    own = [callback for callback in listed(settings.get("callbacks")) if not isinstance(callback, idle)]
    return build_trainer(settings | {"logger": logger, "callbacks": own, "enable_checkpointing": False}, [], extra)


def score(command: str, learner: Learner, data: ShotsDataModule, settings: dict[str, Any]) -> dict[str, float] | None:
    """The scores of `validate` or `test`, on rank 0."""
    trainer = _trainer(settings, [])
    with lightning_refusals():
        scores = getattr(trainer, command)(learner, datamodule=data, verbose=False)
    warn_if_stale(learner.fitted_hypothesis(), data.all)
    if not scores:
        limit = "limit_val_batches" if command == "validate" else "limit_test_batches"
        raise QtmlError(f"The `split` or `{limit}` leaves no shots to {command} on. Give others with --data.split.")
    return scores[0] if trainer.is_global_zero else None


def predict(learner: Learner, data: ShotsDataModule, settings: dict[str, Any], out: Path, overwrite: bool) -> int:
    """Write the trajectories of all the shots, in their order, from one device. Returns how many."""
    devices, writer = settings.get("devices"), WriteTrajectories(out, overwrite)
    alone = {"devices": devices[:1] if isinstance(devices, list) else 1, "num_nodes": 1, "strategy": "auto"}
    trainer = _trainer(settings | alone, [writer])
    with lightning_refusals():
        trainer.predict(learner, datamodule=data, return_predictions=False)
    warn_if_stale(learner.fitted_hypothesis(), data.all)
    if not writer.shots:
        raise QtmlError("`limit_predict_batches` leaves no shots to predict. Leave it out.")
    return writer.shots
