"""One fit into a run folder: the standing callbacks, around the user's own."""

import copy
import logging
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    BackboneFinetuning,
    BatchSizeFinder,
    LearningRateFinder,
    StochasticWeightAveraging,
)

from qtml.callbacks.best_weights import BestWeights
from qtml.callbacks.charts import Charts
from qtml.callbacks.checkpoints import Checkpoints
from qtml.callbacks.early_stopping import EarlyStopping
from qtml.callbacks.pace import Pace
from qtml.callbacks.results import WriteResults
from qtml.callbacks.resume import SameRun
from qtml.callbacks.run_folder import RunFolder
from qtml.callbacks.training_length import TrainingLength
from qtml.datamodules.base import ShotsDataModule
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.hardware import full_precision
from qtml.progress import heartbeat
from qtml.runs.folder import checkpoint_of, saved_nothing
from qtml.runs.run import Run
from qtml.trainer.config import config_of
from qtml.trainer.options import build_trainer, has_length, lightning_refusals, listed

log = logging.getLogger(__name__)

FINDERS = (LearningRateFinder, BatchSizeFinder)


def train(
    learner: Learner,
    data: ShotsDataModule,
    settings: dict[str, Any],
    stopping: EarlyStopping | None = None,
    config: dict[str, Any] | None = None,
    resume: Path | None = None,
    compiled: Any = None,
) -> Run | None:
    """Fit into a new run folder, or go on from the checkpoint `resume`.

    Args:
        compiled: What `torch.compile` made of the learner.

    Returns:
        The run; but None on ranks other than 0, and for a `fast_dev_run`, which writes nothing.
    """
    config = config or config_of(learner, data, settings, data.seed)
    folder, chosen = RunFolder(config, resume, tensorboard=settings.get("logger") is not False), BestWeights()
    if saved_nothing(resume):
        log.warning("That run was stopped before it had saved anything, so it starts again in its folder.")
        resume = None
    same_run = SameRun(resume, {key: config[key] for key in ("optimizer", "lr_scheduler") if config.get(key)})
    own = listed(settings.get("callbacks"))
    if any(isinstance(callback, BackboneFinetuning) for callback in own) and not _has_backbone(learner, data):
        raise QtmlError(
            f"{type(learner).__name__} has no `backbone`. Freeze its layers in a `BaseFinetuning` of yours."
        )
    if resume and any(isinstance(callback, FINDERS) for callback in own):  # They would start the run anew.
        own = [callback for callback in own if not isinstance(callback, FINDERS)]
        learner.learning_rate = same_run.saved["qtml"].get("learning_rate", learner.learning_rate)
    checkpoints = None if settings.get("enable_checkpointing") is False else Checkpoints(folder, chosen)

    first: list[Callback] = [same_run, folder]
    if learner.planned_steps and not has_length(settings):
        first.append(TrainingLength())
    last: list[Callback] = [Pace(), Charts()]
    # Stochastic weight averaging puts its result in place after the last epoch, which must therefore be reached.
    if learner.keeps_best_weights and not any(isinstance(callback, StochasticWeightAveraging) for callback in own):
        last.append(chosen)
        if not any(str(getattr(c, "monitor", "")).startswith("val/") and hasattr(c, "patience") for c in own):
            last.append(stopping or EarlyStopping())
    last += [WriteResults(folder, chosen, checkpoints), *listed(checkpoints)]
    if settings.get("fast_dev_run"):
        first, last = [], [Pace()]

    loggers = listed(settings.get("logger")) or bool(settings.get("fast_dev_run"))  # RunFolder adds TensorBoard.
    trainer = build_trainer(settings | {"callbacks": own, "logger": loggers}, first, last)
    signs_of_life = heartbeat("Preparing the shots") if trainer.is_global_zero else nullcontext()
    with lightning_refusals(), full_precision(), signs_of_life:
        trainer.fit(learner if compiled is None else compiled, datamodule=data, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero or settings.get("fast_dev_run"):
        return None
    run = Run(folder.path)
    learner.loaded_from = str(checkpoint_of(run)) if checkpoints else None
    if not checkpoints:
        run.learner = copy.deepcopy(learner)
    return run


def _has_backbone(learner: Learner, data: ShotsDataModule) -> bool:
    data.setup()
    learner.build_for(data.all.dt, data.all.channels, data.all.controls)
    return hasattr(learner, "backbone")
