"""Characterize a qubit from continuous weak-measurement records."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Every public name is here, and all else is private. They load on first use, since importing Lightning takes seconds.
if TYPE_CHECKING:
    from qtml.analysis.binning import fit_by_binning
    from qtml.analysis.comparison import compare
    from qtml.analysis.reporting import report
    from qtml.callbacks.early_stopping import EarlyStopping
    from qtml.callbacks.multi_device import MultiDevice
    from qtml.datamodules.base import ShotsDataModule
    from qtml.datamodules.modules import ExperimentalDataModule, SimulatedDataModule
    from qtml.detector.defects import Defects
    from qtml.detector.known import Detector
    from qtml.errors import QtmlError
    from qtml.inference.trajectories.trajectories import filter_shots
    from qtml.learners.base import Learner
    from qtml.learners.device.distilled import DistilledLearner
    from qtml.learners.device.sde import SDELearner
    from qtml.learners.grey_box import GreyBoxLearner
    from qtml.learners.loading import load_learner
    from qtml.learners.networks.bbnn import BBNN
    from qtml.learners.networks.export import export
    from qtml.learners.networks.pinn import PINN
    from qtml.learners.networks.recurrent import decoded_gru
    from qtml.physics.model import DeviceModel, Measurement, Operators, Parameter
    from qtml.physics.models.cavity import CavityModel
    from qtml.physics.models.qutrit import QutritModel
    from qtml.physics.models.rabi import RabiModel
    from qtml.physics.models.sums import SumModel
    from qtml.physics.operators import operator
    from qtml.readers.load import load_shots, save_shots
    from qtml.readers.mapping import ShotMapping
    from qtml.runs.run import Run
    from qtml.shots.batch import Batch
    from qtml.shots.shots import Shots
    from qtml.simulation.protocol import Protocol
    from qtml.simulation.simulator import simulate
    from qtml.trainer.fit import fit

_MODULES = {
    "analysis.binning": ["fit_by_binning"],
    "analysis.comparison": ["compare"],
    "analysis.reporting": ["report"],
    "callbacks.early_stopping": ["EarlyStopping"],
    "callbacks.multi_device": ["MultiDevice"],
    "datamodules.base": ["ShotsDataModule"],
    "shots.batch": ["Batch"],
    "detector.defects": ["Defects"],
    "detector.known": ["Detector"],
    "readers.load": ["load_shots", "save_shots"],
    "readers.mapping": ["ShotMapping"],
    "datamodules.modules": ["ExperimentalDataModule", "SimulatedDataModule"],
    "simulation.protocol": ["Protocol"],
    "shots.shots": ["Shots"],
    "simulation.simulator": ["simulate"],
    "errors": ["QtmlError"],
    "inference.trajectories.trajectories": ["filter_shots"],
    "learners.networks.recurrent": ["decoded_gru"],
    "learners.base": ["Learner"],
    "learners.networks.bbnn": ["BBNN"],
    "learners.loading": ["load_learner"],
    "learners.device.distilled": ["DistilledLearner"],
    "learners.networks.export": ["export"],
    "learners.grey_box": ["GreyBoxLearner"],
    "learners.networks.pinn": ["PINN"],
    "learners.device.sde": ["SDELearner"],
    "physics.models.cavity": ["CavityModel"],
    "physics.model": ["DeviceModel", "Measurement", "Operators", "Parameter"],
    "physics.operators": ["operator"],
    "physics.models.qutrit": ["QutritModel"],
    "physics.models.rabi": ["RabiModel"],
    "physics.models.sums": ["SumModel"],
    "runs.run": ["Run"],
    "trainer.fit": ["fit"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qtml' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qtml.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
