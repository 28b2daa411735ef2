"""Pre-training a network on simulated shots like a laboratory's, before it is fine-tuned on those."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qtml.datamodules.base import ShotsDataModule, whole_number
from qtml.datamodules.modules import SimulatedDataModule
from qtml.errors import QtmlError
from qtml.labels import STEADY
from qtml.learners.base import Learner
from qtml.learners.reference import fit_reference
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel
from qtml.recipe import arguments_of
from qtml.simulation.protocol import Protocol
from qtml.trainer.train import train

log = logging.getLogger(__name__)

SHARED = ("accelerator", "devices", "num_nodes", "enable_progress_bar", "deterministic", "fast_dev_run")
STEPS_IN_A_BIN = 10  # Of the simulation.


@dataclass
class Pretraining:
    """Train first on simulated shots with the data's bin width, durations and channels.

    Args:
        shots: How many to simulate; 0 for no pre-training.
        device: What to simulate. By default a qubit with a detuning, relaxation and SPAM is fitted to the training set.
        max_epochs: Over the simulated shots.
        learning_rate: For them. The learner's own is that of the fine-tuning.
        batch_size: For them.
    """

    shots: int | float = 0
    device: DeviceModel | None = None
    max_epochs: int = 4
    learning_rate: float = 0.006
    batch_size: int = 512

    def __post_init__(self) -> None:
        self.shots = whole_number("pretrain.shots", self.shots)
        if self.shots < 0 or self.max_epochs < 1 or not 0 < self.learning_rate < math.inf:
            raise QtmlError("`pretrain.shots` must not be negative, and its epochs and learning rate be above zero.")


def pretrain(learner: Learner, data: ShotsDataModule, plan: Pretraining, settings: dict[str, Any]) -> None:
    """Give `learner` the weights of a run in the folder `pretraining`, beside the run that is to follow."""
    if learner.given_device_model is not None:
        raise QtmlError(f"Only networks are pre-trained, and {type(learner).__name__} fits a device model itself.")
    data.prepare_data()
    data.setup_for(learner, "fit")
    shots = replace(data.train, truth=None)
    if shots.controls:
        raise QtmlError("Pre-training simulates no sampled drive. Train on your own simulation, and use --init_from.")
    learner.build_for(shots.dt, shots.channels)
    if STEADY in shots.preparations:
        raise QtmlError("Pre-training simulates prepared shots, not a steady start or a long record. Leave it out.")
    learner.require_shots(shots)
    device = plan.device
    if device is None:
        device = fit_reference(RabiModel(free=["detuning", "relaxation", "spam"]), shots, data.detector).model
    log.info("Pre-training on simulated shots of %r", device)
    protocol = Protocol(shots.dt, shots.longest * shots.dt, channels=shots.channels)
    simulated = SimulatedDataModule(
        device,
        plan.shots,
        protocol,
        step=shots.dt / STEPS_IN_A_BIN,
        split=(0.9, 0.05, 0.05),
        batch_size=plan.batch_size,
        seed=data.seed + 1,  # Not that of the data, which may be simulated too.
        cache_dir=arguments_of(data).get("cache_dir"),
    )
    pupil = type(learner)(**arguments_of(learner))
    pupil.learning_rate = plan.learning_rate
    own = {"default_root_dir": str(Path(settings["default_root_dir"]) / "pretraining"), "max_epochs": plan.max_epochs}
    train(pupil, simulated, {name: settings[name] for name in SHARED if name in settings} | own)
    learner.take_weights(pupil)  # Rank 0 has the best, and DDP hands them to the others.
    learner.loaded_from = pupil.loaded_from
