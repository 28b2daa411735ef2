"""From a lab's array of drives to a waveform for each shot: its shape, its padding, skipping and rebinning."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, Ragged, View
from qtml.readers.axes import ORDER, axis_role
from qtml.readers.mapping import PER_SHOT_KEYS, ShotMapping, option
from qtml.readers.records import Records
from qtml.readers.settings import real_numbers
from qtml.readers.time_dependence import FORMS, TimeDependence
from qtml.shots.drive_table import DriveTable, require_table_size
from qtml.shots.guards import MAX_CHANNELS
from qtml.shots.shots import Shots

NO_DRIVE = "none"
_IGNORE = f"If it is not the sampled drive, set {option('drive', NO_DRIVE)}."


def find_drive(block: Block, mapping: ShotMapping, records: Records, dt: float) -> View | None:
    """The array of drives: the plain layout's, a named one, the values themselves or the samples of functions."""
    if functions := TimeDependence.of(mapping.drive):
        require_table_size(len(functions.drives), records.bins, 1)
        return View("drive", functions.sampled(dt, records.bins, mapping.skip), dimensions=ORDER)
    if isinstance(mapping.drive, str):
        return None if is_ignored(mapping) else block.require(mapping.drive, "drive")
    if mapping.drive is not None:
        return View("drive", np.asarray(mapping.drive))
    view = block.usual("drive", records.name)
    for key in ("record", *PER_SHOT_KEYS):
        if view and isinstance(name := getattr(mapping, key), str) and name.casefold() == view.name.casefold():
            raise QtmlError(f"`{view.name}` is named as the `{key}`, but would also be read as the drive. {_IGNORE}")
    return view


def is_ignored(mapping: ShotMapping) -> bool:
    """Whether the mapping says that there is no drive, whatever the arrays are called."""
    return isinstance(mapping.drive, str) and mapping.drive.casefold() == NO_DRIVE


class Drives:
    """The drives of a block. Their axes have the record's names: `shots` for rows, and `channels` for controls."""

    def __init__(self, view: View, block: Block, records: Records, mapping: ShotMapping, indexed: bool) -> None:
        is_sampled = isinstance(mapping.drive, TimeDependence)
        view = view if indexed or is_sampled else records.sweep.drive(view, block, records.bins)
        self.view, self.records, self.mapping, self.indexed = view, records, mapping, indexed
        if indexed and block.layout == "table":
            raise QtmlError("a text table cannot hold a table of drives. Give each shot's amplitude as `drive`.")
        self.order = self._order(block)
        self.rows, self.bins, self.controls = self._sizes(self.order)
        self.table = None
        if indexed or self.rows != records.shots:
            require_table_size(self.rows, self.bins, self.controls)
            self.table = self._read(slice(None))
        if mapping.align == "right" and self.bins > 1 and (self.table is not None or isinstance(view.base, Ragged)):
            raise QtmlError(
                f"with `align` right, it is unclear whether the waveforms in `{view.name}` begin or end with each "
                "shot. Give the drive as one array (shots, bins), padded like the record."
            )

    def _sizes(self, order: tuple[str, ...]) -> list[int]:
        sizes = dict(zip(order, self.view.shape, strict=True))
        return [sizes.get(role, 1) for role in ORDER]

    def _fits(self, order: tuple[str, ...]) -> bool:
        rows, bins, controls = self._sizes(order)
        shared = rows == 1 and bins == self.records.bins
        has_rows = rows > 0 if self.indexed else rows == self.records.shots or shared
        return has_rows and bins in (1, self.records.bins) and 0 < controls <= MAX_CHANNELS

    def _order(self, block: Block) -> tuple[str, ...]:
        """What each axis runs over: as its dimension is named, as in the plain layout, or as in the record."""
        shape, records = self.view.shape, self.records
        plain = ORDER[: len(shape)]
        orders = {plain, tuple(role for role in dict.fromkeys([*records.order, *ORDER]) if role in plain)}
        if named := self._named_order():
            orders = {named}
        elif records.is_trace and shape[:1] == (records.bins,) and not self.indexed:
            orders = {ORDER[1 : 1 + len(shape)]}
        elif block.layout.startswith("MATLAB") and len(shape) == 2 and 1 in shape and not self.indexed:
            orders.add(("bins", "shots"))  # MATLAB has no vectors, only rows and columns.
        elif shape == (records.bins,) == (records.shots,) and block.layout != "table" and not self.indexed:
            orders.add(("bins",))
        fitting = sorted(order for order in orders if 1 <= len(order) == len(shape) and self._fits(order))
        what = f"`{self.view.name}` has the shape {shape}"
        if not fitting:
            raise QtmlError(
                f"{what}, but there are {records.shots:,} shots of {records.bins:,} bins. Give (shots,) amplitudes, "
                f"(shots, bins), (1, bins) for one waveform, or (waveforms, bins) with {option('drive_index')}; a "
                f"third axis may hold up to {MAX_CHANNELS} controls. {_IGNORE}"
            )
        if len({tuple(role for role, size in zip(order, shape, strict=True) if size != 1) for order in fitting}) > 1:
            raise QtmlError(
                f"{what}, so with {records.shots:,} shots of {records.bins:,} bins it is unclear which axis is time. "
                "Give both the record and the drive as (shots, bins, …)."
            )
        return fitting[0]

    def _named_order(self) -> tuple[str, ...] | None:
        known = dict(zip(self.records.views[0].dimensions, self.records.order, strict=False))
        roles = [known.get(name) or axis_role(name) for name in self.view.dimensions]
        spare = [role for role in ("shots", "channels") if role not in roles]
        unnamed = iter(spare if self.indexed or roles.count(None) > 1 else spare[::-1])
        order = tuple(role or next(unnamed, "") for role in roles)
        return order if any(roles) and all(order) and len(set(order)) == len(order) else None

    def _read(self, rows: slice) -> NDArray[np.float32]:
        """These rows, (rows, 1 or bins, controls), padding included."""
        values = self.view.read(self.order.index("shots"), rows) if "shots" in self.order else self.view.read()
        if values.dtype.kind == "c":
            raise QtmlError(
                f"`{self.view.name}` is complex. Give its real and imaginary parts as two controls, (shots, bins, 2), "
                "or the real part alone if the model has one."
            )
        if values.dtype.kind not in "biuf":
            raise QtmlError(f"`{self.view.name}` holds {values.dtype}, not numbers. {FORMS} {_IGNORE}")
        values = values.transpose([self.order.index(role) for role in ORDER if role in self.order])
        count = len(values) if "shots" in self.order else 1
        with np.errstate(over="ignore", invalid="ignore"):  # Padding may hold anything.
            return values.astype(np.float32).reshape(count, self.bins, self.controls)

    def read(
        self, rows: slice, length: NDArray[np.int64], index: NDArray[Any] | None
    ) -> tuple[NDArray[np.float32], NDArray[np.int32], NDArray[np.bool_]]:
        """Waveforms with the bins in use first, each shot's index into them, and which shots use a non-finite value."""
        if self.table is None:
            table, index = self._read(rows), np.arange(len(length))
            if self.mapping.align == "right" and self.bins > 1:
                table = table[index[:, None], (np.arange(self.bins) - length[:, None]) % self.bins]
        else:
            used, index = np.unique(np.zeros_like(length) if index is None else self._index(index), return_inverse=True)
            table = self.table[used]
        table = np.broadcast_to(table, (len(table), self.records.bins, self.controls))
        finite = np.isfinite(table[:, self.mapping.skip :]).all(2)
        sound_bins = self.mapping.skip + np.logical_and.accumulate(finite, axis=1).sum(1)
        return table, index.astype(np.int32), length > sound_bins[index]

    def _index(self, values: NDArray[Any]) -> NDArray[np.int64]:
        index = real_numbers(values, "drive_index")
        wrong = ~((index >= 0) & (index < self.rows) & (index == np.round(index)))
        if wrong.any():
            raise QtmlError(
                f"`drive_index` holds {index[wrong][0]:g}, but it must be a whole number from 0 to {self.rows - 1}, "
                f"a row of `{self.view.name}`. If it counts from 1, subtract 1."
            )
        return index.astype(np.int64)


def coarse_drives(shots: Shots, mapping: ShotMapping) -> Shots:
    """For shots whose records are already skipped and rebinned: the mean drive in each bin, each waveform once."""
    if shots.waveforms is None or shots.waveform is None:
        return shots
    used, index = np.unique(shots.waveform, return_inverse=True)
    fine = shots.waveforms[used, mapping.skip : mapping.skip + shots.longest * mapping.rebin]
    with np.errstate(over="ignore", invalid="ignore"):  # Past its last use, a waveform may hold anything.
        mean = fine.reshape(len(used), shots.longest, mapping.rebin, fine.shape[2]).mean(2, dtype=np.float64)
    table = DriveTable()
    waveform = table.add_used(mean.astype(np.float32), index, shots.length)
    return replace(shots, waveforms=table.waveforms(), waveform=waveform)
