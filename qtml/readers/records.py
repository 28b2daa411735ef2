"""From a lab's arrays to ragged records: axis order, channels, padding, skipping and rebinning."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, View
from qtml.readers.axes import ORDER, record_order
from qtml.readers.mapping import ShotMapping, option, split_names
from qtml.readers.sweeps import Sweep
from qtml.readers.trace import as_one_shot, trace_order
from qtml.shots.guards import MAX_BINS, MAX_CHANNELS, MAX_SHOTS
from qtml.shots.shots import Shots, packed_start


class Records:
    """The records of a block, read a few shots at a time as (shots, bins, channels) float32.

    Attributes:
        shape: As stored.
        stored_order: What each axis of `shape` runs over.
        is_trace: Whether it is one record, with no axis of shots.
        views: The arrays, with one axis of shots.
        order: What each axis of `views` runs over.
        fills: The values that the source leaves where nothing was written.
    """

    def __init__(self, block: Block, mapping: ShotMapping) -> None:
        self.views, self.interleaved, self.flip = find_records(block, mapping), mapping.interleaved, block.flip
        first = self.views[0]
        self.name, self.shape = first.name, first.shape
        for view in self.views:
            if view.dimensions != first.dimensions and sorted(view.dimensions) == sorted(first.dimensions):
                raise QtmlError(
                    f"`{self.name}` and `{view.name}` differ in the order of their dimensions. Transpose one."
                )
            if view.shape != self.shape:
                raise QtmlError(f"`{self.name}` has the shape {self.shape} but `{view.name}` has {view.shape}.")
        as_trace = trace_order(first, block, mapping)
        has_quadratures = len(self.views) > 1 or self.interleaved or first.dtype.kind == "c"
        self.stored_order = as_trace or record_order(first, block, mapping, has_quadratures)
        self.is_trace = bool(as_trace)
        self.fills = {fill for view in self.views for fill in getattr(view.base, "fills", ())}
        axes = [axis for axis, role in enumerate(self.stored_order) if role == "shots"]
        names = tuple(first.dimensions[axis] for axis in axes) if first.dimensions else ()
        self.sweep, self.order = Sweep(tuple(self.shape[axis] for axis in axes), names), self.stored_order
        if self.is_trace:
            self.views = [as_one_shot(view) for view in self.views]
            self.sweep, self.order = Sweep((1,), ()), ["shots", *self.stored_order]
        elif len(axes) > 1:
            others = [axis for axis in range(len(self.shape)) if axis not in axes]
            self.views = [self.sweep.flatten(view, [*axes], others) for view in self.views]
            self.order = ["shots", *(self.stored_order[axis] for axis in others)]
        size = dict(zip(self.order, self.views[0].shape, strict=True))
        self.shots, self.bins = size["shots"], size["bins"]
        self._limit(self.shots, MAX_SHOTS, "shots")
        self._limit(self.bins, MAX_BINS * (1 + self.interleaved), "bins a shot")
        self._limit(size.get("channels", 1) * len(self.views), MAX_CHANNELS, "channels")
        if self.interleaved and self.bins % 2:
            raise QtmlError(f"`{self.name}` has an odd number of samples, {self.bins}, so it cannot be `interleaved`.")
        self.bins //= 1 + self.interleaved
        self.channels = self.read(slice(0, 0)).shape[2]
        self._limit(self.channels, MAX_CHANNELS, "channels")
        if not self.channels or (mapping.order is None and 0 < self.bins <= 2 < self.channels):
            raise self.misshapen(f"{self.bins} bins of {self.channels} channels")

    def _limit(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise self.misshapen(f"{count:,} {what}, above the limit of {most:,}")

    def misshapen(self, finding: str) -> QtmlError:
        """The error for a shape that suggests another axis order."""
        return QtmlError(
            f"`{self.name}` has the shape {self.shape}; read as ({', '.join(self.stored_order)}), that is {finding}. "
            f"If its axes lie otherwise, set {option('order')}; several may be shots."
        )

    def read(self, rows: slice) -> NDArray[np.float32]:
        """A copy of these shots, padding included."""
        parts = [self._channels(view, rows) for view in self.views]
        record = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        if self.flip:
            record[..., 0] *= -1
        return record

    def _channels(self, view: View, rows: slice) -> NDArray[np.float32]:
        values = view.read(self.order.index("shots"), rows)
        if values.dtype.kind not in "biufc":
            raise QtmlError(f"`{view.name}` holds {values.dtype}, not numbers. Save it as one padded numeric array.")
        values = values.transpose([self.order.index(role) for role in ORDER if role in self.order])
        is_complex = values.dtype.kind == "c"
        channels = prod(values.shape[2:]) * (1 + is_complex) * (1 + self.interleaved)
        with np.errstate(over="ignore", invalid="ignore"):  # Padding may hold anything.
            values = np.array(values, np.complex64 if is_complex else np.float32, order="C")
        if is_complex:  # NaN, made complex, is NaN + 0i.
            values.imag[np.isnan(values.real) & (values.imag == 0)] = np.nan
        return values.view(np.float32).reshape(len(values), self.bins, channels)


def find_records(block: Block, mapping: ShotMapping) -> list[View]:
    """The array of records, or one for each channel."""
    if mapping.record:
        whole = block.find(mapping.record) if isinstance(mapping.record, str) else None
        return [whole] if whole else [block.require(name, "record") for name in split_names(mapping.record)]
    if record := block.usual("record", ""):
        return [record]
    nested = [name for name in block.arrays if name.lower().endswith("/record")]
    if len(nested) == 1:
        return [block.require(nested[0], "record")]
    if not nested and (in_phase := block.find("I")):
        return [in_phase, *filter(None, [block.find("Q")])]
    raise block.missing("record", "record")


def rebinned(shots: Shots, mapping: ShotMapping) -> tuple[Shots, NDArray[np.bool_]]:
    """The shots after `skip` and `rebin`, and which of them lost last samples although they have a readout.

    Their drives are left to `coarse_drives`.
    """
    if (mapping.skip, mapping.rebin) == (0, 1):
        return shots, np.zeros(len(shots), bool)
    length, remainder = np.divmod(np.maximum(shots.length - mapping.skip, 0), mapping.rebin)
    cut = (remainder > 0) & (shots.axis_index >= 0)
    if cut.any() and mapping.remainder is None:
        first = cut.argmax()
        raise QtmlError(
            f"`rebin` {mapping.rebin} does not divide a shot of {length[first] * mapping.rebin + remainder[first]} "
            f"samples, so its record would end before its readout. Choose a divisor, or set {option('remainder')} to "
            "drop (leaves such shots out) or trim (biases the fit)."
        )
    fine = replace(shots, start=shots.start + mapping.skip, length=length * mapping.rebin).packed_samples()
    samples: Any = fine.reshape(int(length.sum()), mapping.rebin, shots.channels).sum(1, dtype=np.float64)
    dt = float(f"{shots.dt * mapping.rebin:.12g}")
    coarse = replace(shots, samples=samples.astype(np.float32), start=packed_start(length), length=length, dt=dt)
    return replace(coarse, truth=None), cut
