"""The two DataModules."""

import hashlib
import json
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from qtml.detector.defects import Defects
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import paper_device
from qtml.physics.system import build_system
from qtml.progress import counted
from qtml.readers.load import load_shots
from qtml.readers.mapping import ShotMapping
from qtml.readers.sources import files_of
from qtml.shots.batch import Batch, IndexBatches, loader
from qtml.shots.file import read_shots, write_shots
from qtml.shots.shots import Shots
from qtml.simulation.protocol import Protocol
from qtml.simulation.simulator import Simulation

log = logging.getLogger(__name__)

SIMULATED_SPLIT = (2 / 3, 1 / 6, 1 / 6)
EXPERIMENTAL_SPLIT = (0.75, 0.2, 0.05)


class ShotsDataModule(LightningDataModule):
    """Splits shots into training, validation and test sets, at random but seeded, and serves them in batches."""

    detector: Detector | None = None  # None for records that are increments already.
    device: DeviceModel | None = None  # The truth, if it is known.

    def __init__(self, split: tuple[float, float, float], train_shots: int | None, batch_size: int, seed: int) -> None:
        super().__init__()
        if len(split) != 3 or min(split) < 0 or split[0] == 0 or abs(sum(split) - 1) > 0.005:
            raise QtmlError(f"`split` is {list(split)}. Give training, validation and test shares that add up to 1.")
        if batch_size < 1 or seed < 0 or (train_shots is not None and train_shots < 1):
            raise QtmlError("`batch_size` and `train_shots` must be above zero, and `seed` must not be negative.")
        self.split, self.train_shots, self.batch_size, self.seed = split, train_shots, batch_size, seed

    def _load(self) -> Shots:
        raise QtmlError("Choose qtml.SimulatedDataModule or qtml.ExperimentalDataModule as `data`.")

    def _files(self) -> list[Path]:
        """The files that the shots come from, which no command may overwrite."""
        return []

    def setup(self, stage: str | None = None) -> None:
        if hasattr(self, "all"):
            return
        self.all = self._load()
        order = np.random.default_rng(self.seed).permutation(len(self.all))
        edges = np.rint(np.cumsum(self.split)[:2] / sum(self.split) * len(order)).astype(int)
        train, val, test = np.split(order, edges)
        self.train, self.val, self.test = (self.all[np.sort(i)] for i in (train[: self.train_shots], val, test))
        if stage == "fit" and (len(self.train) < 8 or (self.split[1] and not len(self.val))):
            raise QtmlError(f"{len(self.all)} shots are too few to train and validate on. Give more.")

    def _loader(self, shots: Shots, size: int | None = None) -> DataLoader[Batch]:
        ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return loader(shots, IndexBatches(shots, size, self.seed, *ranks))

    def train_dataloader(self) -> DataLoader[Batch]:
        whole_passes = self.trainer and not self.trainer.lightning_module.automatic_optimization
        return self._loader(replace(self.train, truth=None), None if whole_passes else self.batch_size)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.val)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.test)

    def predict_dataloader(self) -> DataLoader[Batch]:
        return loader(self.all, IndexBatches(self.all))


def _cache_folder(given: str | None) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "qtml"
    return Path(given or os.environ.get("QTML_CACHE") or default).expanduser()


class SimulatedDataModule(ShotsDataModule):
    """Simulated shots, cached on disk by their settings.

    Args:
        device: The true device; by default the paper's.
        shots: How many shots, over all three sets.
        protocol: The bin width, durations and settings; by default the paper's.
        defects: Flaws of the detection chain. With any, the fit calibrates the detector as for a laboratory's file.
        detector: What the fit is told of that chain.
        step: The longest integration step, in µs.
        split: Shares of the training, validation and test sets.
        train_shots: Use at most this many of the training shots.
        batch_size: Shots in a step of Adam, over all ranks together.
        seed: Of the shots, the split and the order of batches.
        cache_dir: By default `$QTML_CACHE`, or else `~/.cache/qtml`.
    """

    def __init__(
        self,
        device: DeviceModel | None = None,
        shots: int = 200_000,
        protocol: Protocol | None = None,
        defects: Defects | None = None,
        detector: Detector | None = None,
        step: float = 0.001,
        split: tuple[float, float, float] = SIMULATED_SPLIT,
        train_shots: int | None = None,
        batch_size: int = 1024,
        seed: int = 0,
        cache_dir: str | None = None,
    ) -> None:
        super().__init__(split, train_shots, batch_size, seed)
        self.device = device or paper_device()
        self.simulation = Simulation(self.device, shots, protocol or Protocol(), defects, seed, step)
        self.detector = detector or (Detector() if defects and defects != Defects() else None)
        # The matrices are part of the key, so that editing a model's code does not bring back its old shots.
        system = build_system(self.device, self.simulation.protocol.channels)
        settings = [self.simulation.provenance(), [(field.round(decimals=10) + 0.0).tolist() for field in system]]
        key = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
        self.path = _cache_folder(cache_dir) / f"shots-{key[:20]}.h5"

    def prepare_data(self) -> None:
        if self.path.exists():
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path.with_suffix(".lock")):  # A second run waits, and does not simulate the same again.
                if not self.path.exists():
                    log.info("Simulating %s shots into %s", f"{self.simulation.shots:,}", self.path)
                    chunks = counted(self.simulation.chunks(), self.simulation.shots, "Simulating")
                    write_shots(self.path, chunks, overwrite=True)
        except OSError as error:
            raise QtmlError(f"Cannot write in {self.path.parent}: {error.strerror}. Set --data.cache_dir.") from error

    def _load(self) -> Shots:
        self.prepare_data()
        try:
            shots = read_shots(self.path)
        except QtmlError as error:
            raise QtmlError(f"{error} This is a cached simulation: delete it, and it will be made again.") from error
        return replace(shots, calibrated=self.detector is None)


class ExperimentalDataModule(ShotsDataModule):
    """Shots from a laboratory's files. The detector is calibrated on the training set.

    Args:
        path: A file, a folder or a list of files, in any format that `qtml.load_shots` reads.
        mapping: How to read them, if their layout does not say.
        detector: What is known of the detection chain. Whatever is left out is learned.
        split: Shares of the training, validation and test sets.
        train_shots: Use at most this many of the training shots.
        batch_size: Shots in a step of Adam, over all ranks together.
        seed: Of the split and the order of batches.
    """

    def __init__(
        self,
        path: str | list[str] | None = None,
        mapping: ShotMapping | None = None,
        detector: Detector | None = None,
        split: tuple[float, float, float] = EXPERIMENTAL_SPLIT,
        train_shots: int | None = None,
        batch_size: int = 1024,
        seed: int = 0,
    ) -> None:
        super().__init__(split, train_shots, batch_size, seed)
        if path is None:
            raise QtmlError("No shots were given. Name their file with --data.path FILE.")
        self.source: Any = path
        self.mapping, self.detector = mapping, detector

    def _files(self) -> list[Path]:
        paths = [self.source] if isinstance(self.source, str) else self.source
        return [file for path in paths for file in files_of(Path(path).expanduser())]

    def _load(self) -> Shots:
        shots = load_shots(self.source, self.mapping)
        if shots.calibrated and self.detector in (None, Detector()):
            self.detector = None
            return shots
        self.detector = self.detector or Detector()
        return replace(shots, calibrated=False)
