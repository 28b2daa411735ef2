"""`Apparatus`: how an experiment departs from the ideal one, whatever its device."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander

from qtml.detector.calibration import Calibration
from qtml.inference.terms.base import (
    Array,
    AsVariance,
    BetweenConditions,
    OnTheMean,
    OnTheStrength,
    OverTheAcquisition,
    TermKind,
    indices_of,
)
from qtml.inference.terms.drift import constant_offset
from qtml.inference.terms.kinds import kind_of
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

HORIZON = 4096  # Bins. After so many, the mean record is taken as constant.

Way = TypeVar("Way", bound=TermKind)


def source_of(shots: Shots) -> str:
    """Tells the data set that these shots were selected from."""
    samples = shots.samples
    return hashlib.sha256(repr(samples.shape).encode() + samples[:: len(samples) // 64 + 1].tobytes()).hexdigest()[:16]


def acting(way: type[Way], names: Iterable[str]) -> dict[str, Way]:
    """Those of the parameters that act in this way, each with its kind."""
    return {name: kind for name in names if isinstance(kind := kind_of(name), way)}


def drift_shapes(ks: list[int], position: Array) -> Array:
    """Cosines over the acquisition, which runs from 0 to 1, (ks, shots)."""
    every: Any = chebvander(np.cos(np.pi * position), max(ks, default=0))  # cos kx = Tₖ(cos x), at far less cost.
    return every.T[ks]


@dataclass(frozen=True)
class Apparatus:
    """The parameters of the terms that are switched on, by name. With none, the experiment is ideal.

    Attributes:
        bins: Those of the longest training shot.
        source: The data set that the drift was learned on. No other is corrected for it.
        rows: The first and the last of its rows that the training shots start at.
    """

    numbers: Mapping[str, float] = field(default_factory=dict)
    bins: int = 100
    source: str = ""
    rows: tuple[int, int] = (0, 1)

    @classmethod
    def ideal(cls, shots: Shots, rebin: int = 1) -> "Apparatus":
        """With no terms, ready to learn them from these shots."""
        rows = int(shots.start.min()), int(shots.start.max()) + 1
        return cls({}, shots.longest // rebin or cls.bins, source_of(shots), rows)

    @staticmethod
    def acts(name: str, *ways: type[TermKind]) -> bool:
        """Whether a parameter acts in one of these ways, or is of one of these kinds."""
        return isinstance(kind_of(name), ways)

    @staticmethod
    def of_detector(name: str) -> bool:
        """Whether a parameter is of a term that arises after the qubit."""
        if isinstance(kind := kind_of(name), BetweenConditions):
            other = kind.target(name)[1]
            return kind_of(other) is None or Apparatus.of_detector(other)
        return kind is not None and kind.of_detector

    def names(self, *ways: type[TermKind]) -> list[str]:
        return [name for name in self.numbers if self.acts(name, *ways)]

    def with_numbers(self, numbers: Mapping[str, float]) -> "Apparatus":
        return replace(self, numbers={**self.numbers, **numbers})

    def without(self, names: Iterable[str]) -> "Apparatus":
        dropped = set(names)
        return replace(self, numbers={name: x for name, x in self.numbers.items() if name not in dropped})

    def only(self, names: Iterable[str]) -> "Apparatus":
        return self.without(self.numbers.keys() - set(names))

    def mean_shapes(self) -> dict[str, Array]:
        """Each shape in use, under the name that its parameters have before the channel."""
        firsts = {name.rpartition(".")[0]: (name, kind) for name, kind in acting(OnTheMean, self.numbers).items()}
        return {shape: kind.shape(name, min(self.bins, HORIZON)) for shape, (name, kind) in firsts.items()}

    def mean_sizes(self, channels: int) -> Array:
        """How much of each of those shapes each channel has, (shapes, channels)."""
        shapes = dict.fromkeys(name.rpartition(".")[0] for name in self.names(OnTheMean))
        sizes = [[self.numbers.get(f"{shape}.{c}", 0.0) for c in range(channels)] for shape in shapes]
        return np.reshape(sizes, (-1, channels))

    def mean(self, channels: int) -> Array | None:
        """The mean record, (bins, channels)."""
        shapes = list(self.mean_shapes().values())
        return np.transpose(shapes) @ self.mean_sizes(channels) if shapes else None

    def strength_shapes(self, first: int = 0) -> Array | None:
        """In the order of `names(OnTheStrength)`, and zero before the bin `first`, (shapes, bins)."""
        shapes = [kind.shape(name, self.bins) for name, kind in acting(OnTheStrength, self.numbers).items()]
        if not shapes:
            return None
        bins = max(map(len, shapes))
        return np.array([np.pad(shape, (0, bins - len(shape))) for shape in shapes]) * (np.arange(bins) >= first)

    def strength(self, first: int = 0) -> Array | None:
        """The measurement's amplitude in the first bins, (bins,). After them it is 1."""
        if (shapes := self.strength_shapes(first)) is None:
            return None
        return 1 + np.array([self.numbers[name] for name in self.names(OnTheStrength)]) @ shapes

    def offset_variances(self, channels: int) -> list[float]:
        """Of each shot's own offset, against that of a bin's noise."""
        variances = {kind.varied(name): self.numbers[name] for name, kind in acting(AsVariance, self.numbers).items()}
        return [variances.get(constant_offset(c), 0.0) for c in range(channels)]

    def position(self, shots: Shots) -> Array | None:
        """Where in the acquisition each shot lies, from 0 to 1; None for shots of another data set."""
        if source_of(shots) != self.source:
            return None
        return ((shots.start - self.rows[0]) / (self.rows[1] - self.rows[0])).clip(0, 1)

    def amounts(self, names: Sequence[str], position: Array, width: int) -> Array:
        """What these parameters of one drift add up to at each position, (shots, width)."""
        sizes = np.zeros((1 + max(indices_of(name)[0] for name in names), width))
        for name in names:
            sizes[tuple(indices_of(name))] = self.numbers[name]
        used = np.flatnonzero(sizes.any(1))
        return drift_shapes(list(used), position).T @ sizes[used]

    def without_drift(self, batch: Batch, calibration: Calibration) -> Batch:
        """The batch with the `mixing` and `shift` that undo the drift."""
        drifts = acting(OverTheAcquisition, (name for name, value in self.numbers.items() if value))
        position = self.position(batch.shots) if drifts else None
        if position is None:
            return batch if batch.mixing is None else replace(batch, mixing=None, shift=None)
        offset = np.zeros((calibration.channels, len(batch)))  # The shots lie last, where NumPy's loops are fast.
        mixing = np.eye(calibration.channels)[..., None] + offset
        for kind in dict.fromkeys(drifts.values()):
            amounts = self.amounts([name for name in drifts if drifts[name] is kind], position, kind.width(calibration))
            offset += kind.shifts(calibration, batch.dt).T @ amounts.T
            if (own := kind.mixing(amounts, calibration)) is not None:
                mixing = np.einsum("ijs,jks->iks", own.transpose(1, 2, 0).copy(), mixing)
        own_mixing, shift = (torch.from_numpy(x).to(batch.samples) for x in (mixing, (mixing * offset).sum(1)))
        return replace(batch, mixing=own_mixing.movedim(-1, 0), shift=shift.T)

    def state(self) -> dict[str, Any]:
        """As JSON values."""
        return {"numbers": dict(self.numbers), "bins": self.bins, "source": self.source, "rows": list(self.rows)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Apparatus":
        first, last = state["rows"]
        return cls(dict(state["numbers"]), int(state["bins"]), str(state["source"]), (first, last))
