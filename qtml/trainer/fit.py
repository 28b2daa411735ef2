"""`qtml.fit`: a fit in one call."""

import os
from typing import Any, cast

from lightning.pytorch import seed_everything

from qtml.datamodules.base import EXPERIMENTAL_SPLIT, ShotsDataModule
from qtml.datamodules.modules import ExperimentalDataModule
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.device.sde import SDELearner
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel
from qtml.runs.folder import resume_point
from qtml.runs.run import Run
from qtml.trainer.config import config_of
from qtml.trainer.train import train


def default_learner(model: DeviceModel | None) -> SDELearner:
    """What fits a bare device model just as it is, or with none the learner of `configs/lab.yaml`."""
    return SDELearner(model) if model else SDELearner(RabiModel(free=["spam"]), extend=True)


def fit(
    shots: Any,
    model: DeviceModel | Learner | None = None,
    *,
    detector: Detector | None = None,
    split: tuple[float, float, float] = EXPERIMENTAL_SPLIT,
    root: str | os.PathLike[str] = "runs",
    seed: int = 0,
    ckpt_path: str | os.PathLike[str] | None = None,
    **trainer: Any,
) -> Run:
    """Fit a device model, or train a learner, as `lightning fit` does.

    Args:
        shots: `Shots`, anything that `load_shots` reads, or a DataModule.
        model: A device model, or a learner; by default that of `configs/lab.yaml`. A network that has been trained
            goes on from its weights, with a calibration of these shots. A device model is always fitted anew.
        detector: What is known of the detection chain. Whatever is left out is learned.
        split: Shares of the training, validation and test sets.
        root: The run folder is made in this one.
        seed: Of the split, the batches and the initial weights.
        ckpt_path: A checkpoint or a run to resume, of the same learner and shots.
        trainer: Arguments of Lightning's Trainer, such as `max_epochs`. A `fast_dev_run` writes and returns nothing.
    """
    if not isinstance(shots, ShotsDataModule):
        data: ShotsDataModule = ExperimentalDataModule(shots, detector=detector, split=split, seed=seed)
    elif detector is None and split == EXPERIMENTAL_SPLIT:
        data = shots
    else:
        raise QtmlError("A DataModule has its own `detector` and `split`. Give them to it, and not to `fit`.")
    given = default_learner(model) if model is None or isinstance(model, DeviceModel) else model
    learner = next(iter(given.children())) if _is_compiled(given) else given
    if not isinstance(learner, Learner):
        raise QtmlError(f"`model` is a {type(model).__name__}. Give an instance of a device model or of a learner.")
    seed_everything(seed, verbose=False)
    if isinstance(learner, SDELearner):
        learner.loaded_from = None  # It finds its own start.
    elif not learner.channels:
        learner.redraw_weights()
    settings = {"default_root_dir": os.fspath(root)} | trainer
    config = config_of(learner, data, settings, seed)
    run = train(learner, data, settings, config=config, resume=resume_point(ckpt_path), compiled=given)
    if run is None and not learner.trainer.is_global_zero:  # Another rank of a distributed script, whose work is done.
        raise SystemExit(0)
    return cast(Run, run)


def _is_compiled(model: Any) -> bool:
    """Whether it is what `torch.compile` wraps around a module."""
    return type(model).__name__ == "OptimizedModule"
