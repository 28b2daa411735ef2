"""Samples in one flat list beside their times, as shots: QCoDeS's export, a scope's trace, a long-format table.

A shot ends where `shot` changes, or else where the time starts again or pauses. Shorter gaps become unobserved bins.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD, STEADY
from qtml.readers import grid
from qtml.readers.arrays import Block, Ragged, View, held
from qtml.readers.axes import axis_role, settings_of
from qtml.readers.mapping import ShotMapping, option
from qtml.readers.records import find_records
from qtml.readers.settings import distinct, is_steady
from qtml.readers.timing import as_numbers, is_time, stated_unit
from qtml.readers.trace import is_told_trace, trace_order
from qtml.shots.shots import packed_start

_HEAD = 256  # Samples that show whether an array is a clock.
_FEW_PAUSES = 0.05  # Of all steps. More are the jitter of times that lie on no grid.


def with_time_column(block: Block, mapping: ShotMapping) -> Block:
    """The block with an array of (time, value) or (time, I, Q), lying either way, taken apart."""
    view, *others = find_records(block, mapping)
    if others or len(view.shape) != 2 or min(view.shape) not in (2, 3):
        return block
    is_long = mapping.order is None and max(view.shape) >= LONG_RECORD
    if not (is_long or is_told_trace(mapping)) or any(each.size > 1 for each in settings_of(view, block, mapping)):
        return block
    axis = int(np.argmax(view.shape))
    is_clock = np.array([grid.ticks(column) for column in np.moveaxis(view.read(axis, slice(_HEAD)), axis, 1)])
    if is_clock.sum() != 1:
        return block
    columns, name = np.moveaxis(view.read(), axis, 0), f"{view.name} without its time"
    return replace(
        block,
        arrays=block.arrays | {name: held(columns[:, ~is_clock]), "time": held(columns[:, is_clock.argmax()])},
        implied=block.implied | {"record": [name], "order": "bins, channels"},
        applied=(*block.applied, "record", "order"),
        notes=[*block.notes, f"One column of `{view.name}` rises in even steps, so it is read as the time."],
    )


@dataclass
class _Rows:
    """Which rows of the flat arrays make which shot.

    Attributes:
        order: The rows, shot after shot.
        count: Rows in each shot.
        place: The bin of each row of `order` in its shot.
    """

    order: NDArray[np.intp]
    count: NDArray[np.int64]
    place: NDArray[np.int64]

    def records(self, values: NDArray[Any]) -> Ragged:
        return Ragged(*grid.spread(values[self.order], self.place, self.count))

    def setting(self, block: Block, name: str, size: int) -> Any:
        """An array with one value for each shot, if it has one on all of a shot's rows or on some."""
        view = block.require(name, "record")
        if view.size != size or size not in view.shape:
            return view.base
        flat = view.read().ravel()
        values = flat[self.order]
        labels, which = distinct(values)
        which = np.where(np.array(labels)[which] == "", -1, which)
        chosen = np.maximum.reduceat(which, packed_start(self.count))
        if ((which < 0) | (which == np.repeat(chosen, self.count))).all():
            rows = np.where(which == np.repeat(chosen, self.count), np.arange(len(which)), 0)
            return values[np.maximum.reduceat(rows, packed_start(self.count))]
        if values.dtype.kind not in "iufc":
            raise QtmlError(f"`{name}` changes within a shot. Add an array `shot` that numbers the shots.")
        return self.records(flat)


def as_shots(block: Block, mapping: ShotMapping) -> Block:
    """The block with an axis of shots, if its record is flat and its time or its `shot` divides it or has gaps."""
    views = find_records(block, mapping)
    axis = _flat_axis(views[0], block, mapping)
    if axis is None or any(view.shape != views[0].shape for view in views):
        return block
    size = views[0].shape[axis]
    clock, shot = _clock(block, mapping, views, axis), block.usual("shot", views[0].name)
    shot = shot if shot and shot.shape == (size,) else None
    if not (clock or shot):
        return block
    has_dt = isinstance(mapping.dt, float) or bool(block.find(mapping.dt or "dt") or block.usual("dt", views[0].name))
    gives_dt = clock and (clock.name == _named_dt(block, mapping, views[0]) or (not has_dt and is_time(clock, block)))
    times = as_numbers(clock.read().ravel()) if clock else np.arange(size)
    name = clock.name if clock else ""
    if shot:
        step, rows, pauses = *_by_shot(times, name, shot.read()), 0
    else:
        order = np.flatnonzero(np.isfinite(times))  # A sample with no time is as good as missing.
        step, steps = grid.steps_between(times[order])
        pauses = int((steps == grid.PAUSE).sum())
        if (steps == grid.UNEVEN).any() or pauses > _FEW_PAUSES * len(steps):
            if gives_dt or not has_dt or not step > 0 or (steps == grid.RESTART).any():
                raise grid.uneven(name)
            return replace(block, notes=[*block.notes, f"`{name}` is uneven, but `dt` is given: it is passed over."])
        count = np.diff(np.flatnonzero(steps < 1) + 1, prepend=0, append=len(order))
        rows = _Rows(order, count, grid.places_in_shots(steps, count))
    if shot or len(rows.count) > 1 or not len(rows.order) == rows.place[-1] + 1 == size:
        block = _divided(block, mapping, views, axis, rows, name, pauses)
    if clock and gives_dt and step > 0:
        arrays, units = block.arrays | {"dt": held(step)}, block.units | {"dt": stated_unit(clock, block)}
        block = replace(block, arrays=arrays, units=units, implied=block.implied | {"dt": "dt"})
        block.applied += ("dt",)
    return block


def _flat_axis(view: View, block: Block, mapping: ShotMapping) -> int | None:
    """The axis along which the samples lie, if the record has none of shots."""
    if mapping.interleaved or view.size < 2:
        return None
    if roles := trace_order(view, block, mapping):
        return roles.index("bins")
    return view.shape.index(view.size) if mapping.order is None and view.size in view.shape else None


def _named_dt(block: Block, mapping: ShotMapping, record: View) -> str | None:
    if isinstance(mapping.dt, float):
        return None
    view = block.find(mapping.dt) if mapping.dt else block.usual("dt", record.name)
    return view.name if view else None


def _clock(block: Block, mapping: ShotMapping, records: list[View], axis: int) -> View | None:
    """The array of each sample's time, or else of its number."""
    record, size = records[0], records[0].shape[axis]
    folder = record.name.rpartition("/")[0]
    names = [name for name in block.arrays if name.rpartition("/")[0] in (folder, "")]
    names = [name for name in names if axis_role(name.rpartition("/")[2]) == "bins"]
    found = [*map(block.find, names), *(block.coordinates(record.dimensions[axis]) if record.dimensions else ())]
    others = [view for view in found if view and view.name not in {each.name for each in records}]
    clocks = [view for view in others if is_time(view, block)] + [view for view in others if view.name in names]
    named = block.find(mapping.dt) if isinstance(mapping.dt, str) else block.usual("dt", record.name)
    fitting = [view for view in [named, *clocks] if view and view.size == size and size in view.shape]
    for view in fitting:
        head = as_numbers(view.read(view.shape.index(size), slice(_HEAD)).ravel())
        if head.dtype.kind in "iuf" and np.median(np.diff(head[np.isfinite(head)]) > 0):
            return view
    # A time that mostly stands still may be coarse. Beside other columns, it may be the slowest axis of a sweep.
    times = [view for view in fitting if is_time(view, block) and not (named and view.name == named.name)]
    return times[0] if times and _count_columns(block, size) > len(records) + 1 else None


def _count_columns(block: Block, size: int) -> int:
    count = 0
    for name in block.arrays:
        with suppress(QtmlError):  # What cannot be opened is no column.
            count += block.require(name, "record").shape == (size,)
    return count


def _by_shot(times: NDArray[Any], name: str, shot: NDArray[Any]) -> tuple[float, _Rows]:
    """Shots in the order of their first rows."""
    _, first, which = np.unique(distinct(shot)[1], return_index=True, return_inverse=True)
    order = np.lexsort((times, first[which]))
    count = np.bincount(which)[np.argsort(first)]
    step, place = binned_rows(times[order] if name else np.arange(len(order)), count, name, shot[np.sort(first)])
    return step, _Rows(order, count, place)


def binned_rows(
    times: NDArray[Any], count: NDArray[np.int64], name: str, shots: Any
) -> tuple[float, NDArray[np.int64]]:
    """The step, and each row's bin, for `shots` of `count` rows each that lie end to end in the order of time."""
    owner = np.repeat(np.arange(len(count)), count)
    within = owner[1:] == owner[:-1]
    step, steps = grid.steps_between(times, within)
    if (wrong := within & (steps < 1)).any():
        raise grid.uneven(name, f" in shot {shots[owner[wrong.argmax()]]}")
    return step, grid.places_in_shots(steps, count)


def _divided(
    block: Block, mapping: ShotMapping, views: list[View], axis: int, rows: _Rows, clock: str, pauses: int
) -> Block:
    size, record = views[0].shape[axis], views[0].name
    arrays: dict[str, Any] = {name: cache(partial(rows.setting, block, name, size)) for name in block.arrays}
    names = [view.name if view.shape == view.base.shape else f"{view.name} {i}" for i, view in enumerate(views)]
    for name, view in zip(names, views, strict=True):
        arrays[name] = held(ragged := rows.records(np.moveaxis(view.read(), axis, 0).reshape(size, -1)))
    implied: dict[str, Any] = {"record": names, "order": "shots, bins, channels"}
    divided = replace(block, arrays=arrays, dimensions={}, applied=(*block.applied, *implied), notes=[*block.notes])
    has_length = mapping.length is not None or block.usual("length", record)
    if has_length and (pauses or ragged.length.sum() > rows.count.sum()):
        raise QtmlError(f"`{clock}` has gaps, so it is unclear what `length` counts. Leave {option('length')} out.")
    if not has_length and not np.isnan(ragged.samples[ragged.start + ragged.length - 1]).all(1).any():
        arrays["length"] = held(ragged.length)  # Otherwise NaN at the end is padding, as in any array.
    prepared = mapping.preparation is not None or block.usual("preparation", record)
    if pauses and prepared and not (isinstance(mapping.preparation, str) and is_steady(mapping.preparation, mapping)):
        raise QtmlError(
            f"`{clock}` pauses {pauses:,} time(s), so it is unclear whether the qubit was prepared again. If it was, "
            f"add a column or an array `shot` that numbers the records. If not, set {option('preparation', STEADY)}."
        )
    if not prepared and pauses and size >= LONG_RECORD:
        implied["preparation"] = STEADY
        divided.notes.append("There is no `preparation`, so each record starts in the steady state.")
    elif not prepared and len(rows.count) == 1 and is_told_trace(mapping):
        implied["preparation"] = STEADY
    divided.implied = block.implied | implied
    divided.notes.append(f"Read the {size:,} samples of `{record}` as {len(rows.count):,} record(s).")
    return divided
