"""`Batch`: some shots as tensors, and how they are sliced from a data set."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Sampler

from qtml.errors import QtmlError
from qtml.physics.sweep import Records, Whitening, whiten
from qtml.shots.shots import Shots, packed_start, ragged_rows

PASS_BINS = 3_000_000  # In one batch of a pass whose order does not matter.
STATE_BINS = 200_000  # The same where every state is kept, so that they stay in the cache.


@dataclass(frozen=True, kw_only=True)
class Batch(Records):
    """Shots as tensors, longest first. A learner reads `record`, `drive`, `valid` and the attributes below.

    Attributes:
        length: Bins in each shot, (shots,).
        preparation: Index into (+z, −z, +x, −x, +y, −y), or into a larger system's own labels, (shots,).
        axis: Index into (x, y, z), or −1 for a shot with no readout, (shots,).
        outcome: +1 or −1, or 0 for a shot with no readout, (shots,).
        dt: Bin width in µs.
    """

    preparation: Tensor
    axis: Tensor
    outcome: Tensor
    dt: float
    shots: Shots = field(repr=False)
    index: NDArray[np.int64] = field(repr=False)  # Each shot's place in the data set that it was sliced from.
    whitening: Whitening | None = None
    remainder: Tensor | None = None  # After rebinning: the samples between each shot's last bin and its readout.

    @classmethod
    def of(cls, shots: Shots, index: NDArray[np.int64] | None = None) -> "Batch":
        """The shots at `index`, or all. The samples are shared, not copied."""
        index = np.arange(len(shots)) if index is None else index
        length = shots.length[index]
        shortfall = length.max(initial=0) - length  # NumPy sorts the narrowest integers several times faster.
        index = index[np.argsort(shortfall.astype(np.min_scalar_type(shortfall.max(initial=0))), kind="stable")]
        part = shots[index]

        def integers(column: NDArray[Any]) -> Tensor:
            return torch.from_numpy(column.astype(np.int64, copy=False))

        return cls(
            samples=_shared(shots.samples),
            start=integers(part.start),
            length=integers(part.length),
            waveforms=None if part.waveforms is None else torch.from_numpy(part.waveforms),
            waveform=None if part.waveform is None else integers(part.waveform),
            preparation=integers(part.preparation_index),
            axis=integers(part.axis_index),
            outcome=integers(part.outcome),
            dt=shots.dt,
            shots=part,
            index=index,
        )

    def _require_every_bin(self) -> None:
        if self.shots.has_gaps:
            raise QtmlError("The shots have missing samples, and here every bin is needed. Pass shots.without_gaps().")

    def padded(self, bins: int) -> tuple[Tensor, Tensor]:
        self._require_every_bin()
        return super().padded(bins)

    @property
    def records(self) -> Records:
        self._require_every_bin()
        return Records(self.samples, self.start, self.length, self.waveforms, self.waveform, self.mixing, self.shift)

    @cached_property
    def record(self) -> Tensor:
        """Calibrated increments ΔM, with zeros past each shot's end, (shots, bins, channels)."""
        x, running = self.padded(self.longest)
        if self.whitening is None:
            return x
        u = whiten(self.centred(x, self.whitening), self.whitening.taps.to(x))
        return u * (running.unsqueeze(-1) * self.dt**0.5)

    @cached_property
    def drive(self) -> Tensor | None:
        """The sampled drive, with zeros past each shot's end, (shots, bins, controls); None if the shots have none."""
        if self.waveforms is None or self.waveform is None:
            return None
        return self.waveforms[self.waveform, : self.longest].where(self.valid[:, 1:, None], 0)

    @cached_property
    def valid(self) -> Tensor:
        """Which states exist, (shots, bins + 1). `valid[:, 1:]` says the same of the bins."""
        return torch.arange(self.longest + 1, device=self.length.device) <= self.length[:, None]

    def select(self, rows: NDArray[np.int64]) -> "Batch":
        """Some of the shots, in their order."""
        index = torch.from_numpy(rows).to(self.length.device)
        columns = {name: getattr(self, name) for name in ("preparation", "axis", "outcome", "remainder")}
        taken = {name: column[index] for name, column in columns.items() if column is not None}
        return replace(self[index], shots=self.shots[rows], index=self.index[rows], **taken)

    def by_length(self) -> Iterator["Batch"]:
        """Runs of its shots with little padding, whose states stay in the cache."""
        first = 0
        while first < len(self):
            size = 16 * max(4, STATE_BINS // 4 // (int(self.length[first]) + 1))  # It fills the kernels' lanes.
            yield self.select(np.arange(first, min(first + size, len(self))))
            first += size

    def true_states(self) -> tuple[Tensor, Tensor] | None:
        """Which shots have a simulated trajectory, and those trajectories end to end, (states, observables)."""
        truth = self.shots.truth
        if truth is None or not (known := truth.start >= 0).any():
            return None
        states = np.take(truth.states, ragged_rows(truth.start[known], self.shots.length[known] + 1), axis=0)
        return torch.from_numpy(known).to(self.length.device), torch.from_numpy(states).to(self.length.device)

    def to(self, device: torch.device | str, **_: Any) -> "Batch":
        """The batch on `device`. Only its own samples are moved."""
        if torch.device(device) == self.length.device:
            return self
        tensors = {f.name: getattr(self, f.name) for f in fields(self) if isinstance(getattr(self, f.name), Tensor)}
        tensors["samples"] = torch.from_numpy(self.shots.packed_samples())
        tensors["start"] = torch.from_numpy(packed_start(self.shots.length))
        return replace(self, **{name: tensor.to(device) for name, tensor in tensors.items()})


def batch_shots(shots: Shots, bins: int) -> int:
    """How many shots make a batch of about so many bins. It fills the kernels' lanes, unless the shots are too long."""
    return max(min(64, 4 * PASS_BINS // (shots.longest + 1)), 2 * bins // (shots.longest + 1), 1)


class IndexBatches(Sampler[NDArray[np.int64]]):
    """The indices of each batch: random ones of `size` shots, or consecutive ones if `size` is None.

    Ranks share every batch, so each shot counts once and all ranks take the same number of steps. A random batch is a
    fair sample of all durations; the kernels save the work on padding because it is sorted by length afterwards.
    """

    def __init__(
        self, shots: Shots, size: int | None = None, seed: int = 0, rank: int = 0, ranks: int = 1, bins: int = PASS_BINS
    ) -> None:
        self.shots, self.shuffle, self.seed, self.epoch = len(shots), bool(size), seed, 0
        self.rank, self.ranks = rank, ranks
        size = size or batch_shots(shots, bins) * ranks
        self.count = max(min(1, len(shots)), min(-(-len(shots) // size), len(shots) // ranks))

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[NDArray[np.int64]]:
        order = np.arange(self.shots)
        if self.shuffle:
            np.random.default_rng([self.seed, self.epoch]).shuffle(order)
        for batch in np.array_split(order, self.count) if self.count else ():
            yield batch[self.rank :: self.ranks]


def batches(shots: Shots, device: torch.device | str = "cpu", bins: int = PASS_BINS) -> Iterator[Batch]:
    """One pass over the shots, in their order. Off the CPU, where large batches pay, `bins` is not heeded."""
    for index in IndexBatches(shots, bins=bins if torch.device(device).type == "cpu" else PASS_BINS):
        yield Batch.of(shots, index).to(device)


def by_length(sample: Iterable[Batch]) -> Iterator[Batch]:
    """The same shots in batches for work on every state."""
    return (part for batch in sample for part in batch.by_length())


def _shared(samples: NDArray[np.float32]) -> Tensor:
    """The samples as a tensor. They may be a read-only map, which torch warns of; nothing writes to them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(samples)
