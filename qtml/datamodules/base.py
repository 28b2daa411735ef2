"""`ShotsDataModule`: the base of all DataModules."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.physics.model import DeviceModel
from qtml.recipe import Rebuildable
from qtml.shots.batch import PASS_BINS, STATE_BINS, Batch, IndexBatches, batch_shots
from qtml.shots.pieces import in_pieces
from qtml.shots.screening import screened
from qtml.shots.shots import Shots

EXPERIMENTAL_SPLIT = (0.75, 0.2, 0.05)
STEP_BINS = 100_000  # In a batch of pieces of long records. A thousand pieces would be the whole data set.


def whole_number(name: str, value: int | float) -> int:
    """A count, which may be written as 1e5."""
    if not float(value).is_integer():
        raise QtmlError(f"`{name}` is {value}. Give a whole number.")
    return int(value)


def mark_of(shots: Shots) -> list[Any]:
    """What tells one set of training shots from another, at little cost."""
    return [len(shots), shots.spread(256).fingerprint()]


class Slices:
    """This rank's batches, sliced whole from the arrays.

    It is not a DataLoader, whose sampler Lightning would replace by one that pads, and so counts some shots twice.
    """

    def __init__(self, shots: Shots, indices: IndexBatches, reshuffle: bool = False) -> None:
        self.shots, self.indices = shots, indices
        if reshuffle:
            self.sampler = indices  # Lightning tells it the epoch.

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Batch]:
        for index in self.indices:
            yield Batch.of(self.shots, index)


def _batch_at(shots: Shots, index: list[int]) -> Batch:
    return Batch.of(shots, np.array(index))


class ShotsDataModule(Rebuildable, LightningDataModule):
    """Splits shots at random, but seeded, and serves them in batches. A subclass defines `load_shots`.

    Args:
        detector: What is known of the detection chain. Whatever is left out is learned.
        split: Shares of the training, validation and test sets.
        train_shots: Use at most this many of the training shots.
        batch_size: Shots in a step of Adam, over all ranks together.
        seed: Of the split and the order of batches.

    Attributes:
        all: The shots, from `setup` on. `train`, `val` and `test` are their three parts. Those of a
            few long records are pieces of them, for a learner that takes pieces.
    """

    device: DeviceModel | None = None  # The truth, if it is known.
    _sound: tuple[Shots, Shots] | None = None  # All the shots, and those that the screening has kept.

    def __init__(
        self,
        detector: Detector | None = None,
        split: tuple[float, float, float] = EXPERIMENTAL_SPLIT,
        train_shots: int | float | None = None,
        batch_size: int = 1024,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if len(split) != 3 or min(split) < 0 or split[0] == 0 or abs(sum(split) - 1) > 0.005:
            raise QtmlError(f"`split` is {list(split)}. Give training, validation and test shares that add up to 1.")
        if batch_size < 1 or seed < 0 or (train_shots is not None and train_shots < 1):
            raise QtmlError("`batch_size` and `train_shots` must be above zero, and `seed` must not be negative.")
        self.detector = detector  # From `setup` on it is None if, and only if, the records are increments already.
        self.split, self.batch_size, self.seed = split, batch_size, seed
        self.train_shots = None if train_shots is None else whole_number("train_shots", train_shots)

    def load_shots(self) -> Shots:
        """All the shots, as `qtml.load_shots` or `qtml.simulate` gives them. Each rank calls it once."""
        raise QtmlError(
            f"{type(self).__name__} does not define `load_shots`. Define it, or choose qtml.SimulatedDataModule or "
            "qtml.ExperimentalDataModule as `data`."
        )

    def source_files(self) -> list[Path]:
        """The files that the shots come from, which no command may overwrite."""
        return []

    def setup(self, stage: str | None = None) -> None:
        self.setup_for(self.trainer and self.trainer.lightning_module, stage)

    def setup_for(self, learner: Any, stage: str | None) -> None:
        """`setup`, for a learner that need not be in a Trainer yet, or for none."""
        if not hasattr(self, "all"):
            self._load()
        if not hasattr(self, "train") or learner:
            self._split(getattr(learner, "takes_pieces", False), getattr(learner, "takes_gaps", False))
        if stage == "fit" and (len(self.train) < 8 or (self.split[1] and not len(self.val))):
            if learner and not getattr(learner, "takes_pieces", False) and in_pieces(self.all) is not self.all:
                raise QtmlError(
                    f"{type(learner).__name__} takes many prepared shots, and not {len(self.all)} long record(s). "
                    "Use PINN or SDELearner, which cut them into pieces."
                )
            raise QtmlError(f"{len(self.all)} shots are too few to train and validate on. Give more.")
        # Callbacks that copy or freeze layers are set up before the learner is, so its layers are made here.
        if self.trainer and hasattr(self.trainer.lightning_module, "build_for"):
            self.trainer.lightning_module.build_for(self.all.dt, self.all.channels)  # type: ignore[operator]

    def _load(self) -> None:
        shots = self.load_shots()
        if not isinstance(shots, Shots):
            raise QtmlError(
                f"{type(self).__name__}.load_shots returned a {type(shots).__name__}. Pass it to `qtml.load_shots`."
            )
        increments = shots.calibrated and self.detector in (None, Detector())
        self.detector = None if increments else self.detector or Detector()
        self.all = self._with_gaps = shots if shots.calibrated == increments else replace(shots, calibrated=False)

    def _split(self, cut: bool, keeps_gaps: bool) -> None:
        if self._with_gaps.has_gaps and keeps_gaps != self.all.has_gaps:
            self.all, self._parts = self._with_gaps if keeps_gaps else self._with_gaps.without_gaps(), -1
        if self._sound is None or self._sound[0] is not self.all:
            self._sound = self.all, screened(self.all)
        shots = in_pieces(self._sound[1]) if cut else self._sound[1]
        if getattr(self, "_parts", None) == len(shots):
            return
        self._parts, order = len(shots), np.random.default_rng(self.seed).permutation(len(shots))
        edges = np.rint(np.cumsum(self.split)[:2] / sum(self.split) * len(order)).astype(int)
        train, val, test = np.split(order, edges)
        self.train, self.val, self.test = (shots[np.sort(i)] for i in (train[: self.train_shots], val, test))

    def _indices(self, shots: Shots, size: int | None = None) -> IndexBatches:
        ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return IndexBatches(shots, size, self.seed, *ranks)

    def train_dataloader(self) -> Iterable[Any]:
        learner = self.trainer and self.trainer.lightning_module
        if own := getattr(learner, "training_loader", lambda: None)():
            return own
        overfitting = getattr(self.trainer, "overfit_batches", 0)
        size = min(self.batch_size, batch_shots(self.train, STEP_BINS // 2)) if self.train.overlap else self.batch_size
        indices = self._indices(self.train, size)
        return Slices(replace(self.train, truth=None), indices, reshuffle=not overfitting)

    def val_dataloader(self) -> Slices:
        return Slices(self.val, self._indices(self.val))

    def test_dataloader(self) -> Slices:
        return Slices(self.test, self._indices(self.test))

    def predict_dataloader(self) -> DataLoader[Any]:
        """All the shots in their order. It is a plain DataLoader, so that prediction writers get the indices."""
        places: Any = range(len(self.all))
        on_cpu = not self.trainer or self.trainer.strategy.root_device.type == "cpu"
        size = batch_shots(self.all, STATE_BINS if on_cpu else PASS_BINS)
        return DataLoader(places, batch_size=size, collate_fn=partial(_batch_at, self.all))
