"""A Trainer with qtml's standing callbacks, and the fit in one call."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer, seed_everything

from qtml.callbacks.checkpoints import Checkpoints, SafeCheckpointIO
from qtml.callbacks.coordinator import Coordinator
from qtml.callbacks.results import Results
from qtml.callbacks.run_folder import RunFolder, run_folder
from qtml.datamodules.modules import EXPERIMENTAL_SPLIT, ExperimentalDataModule, ShotsDataModule
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.checkpoint import read_checkpoint
from qtml.learners.sde import SDELearner
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel
from qtml.recipe import describe
from qtml.runs.run import Run

TRAINER_DEFAULTS: dict[str, Any] = {
    "default_root_dir": "runs",
    "accelerator": "cpu",  # Where the fused kernels run. A laptop's GPU would only be slower.
    "devices": 1,
    "max_epochs": 50,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "inference_mode": False,
}

_IRRELEVANT = (
    ".*does not have many workers",
    ".*`LightningModule.configure_optimizers` returned `None`",
    ".*number of training batches .* is smaller than the logging interval",
    ".*LeafSpec.* is deprecated",
    ".*Total length of `.*` across ranks is zero",
    ".*You have overridden `on_after_batch_transfer`",
    ".*It is recommended to use `self.log.*sync_dist",  # With one rank. The scores are reduced already.
    ".*You're resuming from a checkpoint that ended before the epoch ended",
)


def build_trainer(settings: dict[str, Any], callbacks: list[Any]) -> Trainer:
    """A Trainer with the user's `settings`, and `callbacks` beside the user's own."""
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)

    def listed(given: Any) -> list[Any]:
        return [] if given is None or isinstance(given, bool) else given if isinstance(given, list) else [given]

    settings = TRAINER_DEFAULTS | settings
    if str(settings.get("precision") or 32) not in ("32", "32-true"):
        raise QtmlError("qtml trains in float32, and keeps its sums in float64 by itself. Leave `precision` out.")
    if settings.get("enable_progress_bar") is None:
        settings["enable_progress_bar"] = sys.stdout.isatty()
    settings["callbacks"] = [*listed(settings.get("callbacks")), *callbacks]
    settings["plugins"] = [*listed(settings.get("plugins")), SafeCheckpointIO()]
    settings["logger"] = listed(settings.get("logger")) or False
    settings["enable_checkpointing"] = any(isinstance(c, Checkpoints) for c in callbacks)
    settings["use_distributed_sampler"] = False  # Its padding would count some shots twice.
    try:
        return Trainer(**settings)
    except ValueError as error:
        raise QtmlError(f"Check the `trainer` settings. {error}") from error


def train(
    learner: Learner,
    data: ShotsDataModule,
    settings: dict[str, Any],
    checkpoints: Checkpoints | None = None,
    config: str | None = None,
    resume: Path | None = None,
) -> Run | None:
    """Fit into a new run folder, or go on from the checkpoint `resume`. Only rank 0 gets the `Run`."""
    checkpoints = checkpoints or Checkpoints()
    config = config or yaml.safe_dump({"model": describe(learner), "trainer": describe(settings)}, allow_unicode=True)
    if resume is not None:
        saved = read_checkpoint(resume)
        if saved["qtml"]["learner"] != describe(learner):
            raise QtmlError(f"{resume} is of another learner, or other arguments. Resume with its run's config.yaml.")
        if saved.get("finished"):  # Stopped after the last epoch, but before the results were written.
            settings = settings | {"max_epochs": saved["epoch"] + 1, "min_epochs": None}
    folder = RunFolder(config, resume, tensorboard=settings.get("logger") is not False)
    trainer = build_trainer(settings, [folder, Coordinator(), Results(checkpoints), checkpoints])
    trainer.fit(learner, datamodule=data, ckpt_path=resume)
    return Run(run_folder(trainer)) if trainer.is_global_zero else None


def fit(
    shots: Any,
    model: DeviceModel | Learner | None = None,
    *,
    detector: Detector | None = None,
    split: tuple[float, float, float] = EXPERIMENTAL_SPLIT,
    root: str | os.PathLike[str] = "runs",
    seed: int = 0,
    **trainer: Any,
) -> Run:
    """Fit a device model, or train a learner, as `lightning fit` does.

    Args:
        shots: `Shots`, or anything that `load_shots` reads.
        model: A device model, or a learner; by default that of `configs/lab.yaml`.
        detector: What is known of the detection chain. Whatever is left out is learned.
        split: Shares of the training, validation and test sets.
        root: The run folder is made in this one.
        seed: Of the split, the batches and the initial weights.
        trainer: Arguments of Lightning's Trainer, such as `max_epochs`.
    """
    seed_everything(seed, verbose=False)
    learner = model if isinstance(model, Learner) else SDELearner(model or RabiModel(free=["spam"]))
    data = ExperimentalDataModule(shots, detector=detector, split=split, seed=seed)
    run = train(learner, data, {"default_root_dir": os.fspath(root)} | trainer)
    if run is None:  # Another rank of a distributed script, whose work is done.
        raise SystemExit(0)
    return run
