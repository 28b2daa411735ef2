"""The two DataModules."""

import hashlib
import json
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from qtml.datamodules.base import EXPERIMENTAL_SPLIT, ShotsDataModule, whole_number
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
from qtml.shots.blocks import with_blocks
from qtml.shots.file import read_shots, write_shots
from qtml.shots.guards import disk_room
from qtml.shots.shots import Shots
from qtml.simulation.protocol import Protocol
from qtml.simulation.simulator import Simulation

log = logging.getLogger(__name__)

SIMULATED_SPLIT = (2 / 3, 1 / 6, 1 / 6)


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
        shots: int | float = 200_000,
        protocol: Protocol | None = None,
        defects: Defects | None = None,
        detector: Detector | None = None,
        step: float = 0.001,
        split: tuple[float, float, float] = SIMULATED_SPLIT,
        train_shots: int | float | None = None,
        batch_size: int = 1024,
        seed: int = 0,
        cache_dir: str | None = None,
    ) -> None:
        flawed = defects and defects != Defects()
        super().__init__(detector or (Detector() if flawed else None), split, train_shots, batch_size, seed)
        shots = whole_number("shots", shots)
        self.device = device or paper_device()
        self.simulation = Simulation(self.device, shots, protocol or Protocol(), defects, seed, step)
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
                    chunks = self.simulation.chunks(room=disk_room(self.path))
                    log.info("Simulating %s shots into %s", f"{self.simulation.shots:,}", self.path)
                    write_shots(self.path, counted(chunks, self.simulation.shots, "Simulating"), overwrite=True)
        except OSError as error:
            raise QtmlError(f"Cannot write in {self.path.parent}: {error.strerror}. Set --data.cache_dir.") from error

    def load_shots(self) -> Shots:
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
        blocks: Take this many equal blocks, in the order of acquisition, as the shots' conditions 1, 2, ….
    """

    def __init__(
        self,
        path: str | list[str] | None = None,
        mapping: ShotMapping | None = None,
        detector: Detector | None = None,
        split: tuple[float, float, float] = EXPERIMENTAL_SPLIT,
        train_shots: int | float | None = None,
        batch_size: int = 1024,
        seed: int = 0,
        blocks: int | None = None,
    ) -> None:
        super().__init__(detector, split, train_shots, batch_size, seed)
        if path is None:
            raise QtmlError("No shots were given. Name their file with --data.path FILE.")
        self.source: Any = path
        self.mapping = mapping
        self.blocks = None if blocks is None else whole_number("blocks", blocks)

    def source_files(self) -> list[Path]:
        paths = [self.source] if isinstance(self.source, str) else self.source
        return [file for path in paths for file in files_of(Path(path).expanduser())]

    def load_shots(self) -> Shots:
        shots = load_shots(self.source, self.mapping)
        return shots if self.blocks is None else with_blocks(shots, self.blocks)
