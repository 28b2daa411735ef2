"""Times, in µs: the bin width, time axes and durations."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, View
from qtml.readers.mapping import ShotMapping, option

_UNITS = {
    8.64e10: ("days",),
    3.6e9: ("hours",),
    6e7: ("minutes",),
    1e6: ("s", "sec", "second", "seconds"),
    1e3: ("ms", "millisecond", "milliseconds"),
    1.0: ("us", "μs", "usec", "microsecond", "microseconds"),
    1e-3: ("ns", "nsec", "nanosecond", "nanoseconds"),
    1e-6: ("ps", "picosecond", "picoseconds"),
}
# Bin widths that are taken for µs without being told so, and those believed when the source states its unit.
_UNSTATED = (1e-4, 1.0)
_STATED = (1e-6, 1e4)


def microseconds(unit: str) -> float | None:
    """How many µs a unit of time is, or None if it is not one."""
    return next((factor for factor, names in _UNITS.items() if unit.strip().casefold() in names), None)


def stated_unit(view: View, block: Block) -> str:
    """An array's unit: that of its type, of its attributes, or at the end of its name, as in `time_ns`."""
    if view.size and view.box(dict.fromkeys(range(len(view.shape)), slice(0, 1))).dtype.kind in "mM":
        return "ns"
    suffix = re.search(r"(?<!\bn)_([mnuµ]?s)$", view.name)  # But `n_s` is a count.
    return block.units.get(view.name, "").partition(" since ")[0] or (suffix[1] if suffix else "")


def as_numbers(times: NDArray[Any]) -> NDArray[Any]:
    """NumPy's dates and spans of time as ns, the dates counted from the first. Anything else as it is."""
    if times.dtype.kind == "M":
        times = times - times.ravel()[:1]
    return times / np.timedelta64(1, "ns") if times.dtype.kind == "m" else times


def coordinate_step(view: View, block: Block) -> tuple[float, float | None]:
    """The spacing of an even axis, and how many µs its unit is, if that is one of time."""
    return even_step(as_numbers(view.read().ravel()), view.name), microseconds(stated_unit(view, block))


def bin_width(block: Block, mapping: ShotMapping, record: View, time_axis: int) -> tuple[float, float]:
    """The bin width in µs, and how many µs the source's unit of time is."""
    if isinstance(mapping.dt, float):
        value, stated = mapping.dt, ""
    else:
        view = block.require(mapping.dt, "dt") if mapping.dt else block.usual("dt", record.name)
        if view is not None:
            value = _width(view, record.shape[time_axis] // (1 + mapping.interleaved))
        elif record.dimensions and (view := _time_coordinate(block, record.dimensions[time_axis])):
            value = coordinate_step(view, block)[0]
        else:
            raise block.missing("dt", "dt")
        stated = stated_unit(view, block)
    if not 0 < value < np.inf:
        raise QtmlError(f"`dt` is {value:g}, but a bin width must be positive. Correct it, or set {option('dt')}.")
    unit = mapping.time_unit or stated
    factor = microseconds(unit or "us")
    if factor is None:
        raise QtmlError(f"`dt` is in `{unit}`, which is not a known unit of time. Set {option('time_unit')}.")
    low, high = _STATED if unit else _UNSTATED
    if mapping.time_unit is None and not low <= value * factor < high:
        guess = "us" if unit else "s" if value < low else "ns"
        finding = f"{unit}, which is implausible" if unit else f"and looks like {guess} rather than µs"
        raise QtmlError(f"`dt` is {value:g} {finding}. State its unit (s, ms, us or ns): {option('time_unit', guess)}.")
    return float(f"{value * factor:.12g}"), factor


def _time_coordinate(block: Block, dimension: str) -> View | None:
    coordinates = block.coordinates(dimension)
    by_name = [view for view in coordinates if view.name.rpartition("/")[2].lower() in ("t", "time", "times")]
    return next(iter(by_name + [view for view in coordinates if microseconds(stated_unit(view, block))]), None)


def _width(view: View, bins: int) -> float:
    """The number in an array of one element or of one for each shot, or the spacing of the bins' times or edges."""
    if view.size > 1 and view.size in (bins, bins + 1) and view.size in view.shape:
        times = as_numbers(view.read().ravel())
        if times.dtype.kind in "iuf" and not np.allclose(times, times[0], rtol=1e-6, atol=0):
            return even_step(times, view.name)
    value = None
    for piece in map(as_numbers, view.pieces()):
        if piece.dtype.kind not in "iuf" or not piece.size:
            raise QtmlError(f"`{view.name}` does not hold a number. Give the bin width as {option('dt')}.")
        value = piece[0] if value is None else value
        if not np.allclose(piece, value, rtol=1e-6, atol=0, equal_nan=True):
            raise QtmlError(
                f"`{view.name}` holds several bin widths, or lacks some, and is no time axis of {bins:,} bins. "
                f"Fit them apart, or set {option('dt')}."
            )
    return float(str(value))  # As text, float32's 0.04 stays 0.04.


def even_step(times: NDArray[Any], name: str) -> float:
    """The spacing of a time axis, which may have been rounded when it was saved."""
    numbers = times if times.dtype.kind in "iuf" else np.zeros(0)
    steps = np.diff(numbers.astype(float if numbers.dtype.kind == "f" else np.int64))  # Dates in ns need all 64 bits.
    if not len(steps) or not np.mean(steps) > 0 or not np.allclose(steps, np.mean(steps), rtol=0.05, atol=0):
        raise QtmlError(f"`{name}` does not rise in even steps, so it gives no bin width. Records need even bins.")
    return float(f"{np.mean(steps):.{6 if times.dtype == np.float32 else 10}g}")
