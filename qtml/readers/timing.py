"""Times, in µs: the bin width, time axes and durations."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, View
from qtml.readers.grid import places_in_shots, steps_between
from qtml.readers.mapping import ShotMapping, option

# In µs, as UDUNITS spells them. `casefold` turns the micro sign into μ.
_PREFIXES = {"": 1e6, "m": 1e3, "u": 1.0, "μ": 1.0, "n": 1e-3, "p": 1e-6}
_PREFIXES |= {"milli": 1e3, "micro": 1.0, "nano": 1e-3, "pico": 1e-6}
_SECONDS = {prefix + word: factor for prefix, factor in _PREFIXES.items() for word in ("s", "sec", "second")}
_UNITS = _SECONDS | {"min": 6e7, "minute": 6e7, "h": 3.6e9, "hr": 3.6e9, "hour": 3.6e9, "d": 8.64e10, "day": 8.64e10}
_SCALED_UNIT = re.compile(r"(?:(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)[ *.]*)?(\D+)")
_UNSTATED = (1e-4, 1.0)  # Bin widths that are taken for µs without being told so.
_SHORTEST, _VERY_SLOW = 1e-6, 1e6  # Below the first a stated unit is refused, and from the second on it is noted.


def microseconds(unit: str) -> float | None:
    """How many µs a unit of time is, or None if it is not one. It may have a factor, as `1e-9 s` has."""
    match = _SCALED_UNIT.fullmatch(re.sub(r"^10(\^|\*\*)", "1e", unit.strip().casefold()))
    if not match:
        return None
    word = match[2] if match[2] in _UNITS or len(match[2]) < 3 else match[2].removesuffix("s")
    return float(match[1] or 1) * _UNITS[word] if word in _UNITS else None


def is_seconds(word: str) -> bool:
    """Whether the last word of a name is a unit of time. The longer units are not, in `herald_min` or `I_d`."""
    return word.casefold() in _SECONDS or word.casefold().removesuffix("s") in _SECONDS.keys() - {"s"}


def stated_unit(view: View, block: Block) -> str:
    """An array's unit: that of its type, of its attributes, or at the end of its name, as in `time_ns`."""
    if view.size and view.dtype.kind in "mM":
        return "ns"
    suffix = re.search(r"(?<!\bn)_([mnuµ]?s)$", view.name)  # But `n_s` is a count.
    return re.split(" (?:since|after|from|ref) | ?@", block.units.get(view.name, ""))[0] or (
        suffix[1] if suffix else ""
    )


def as_numbers(times: NDArray[Any]) -> NDArray[Any]:
    """NumPy's dates and spans of time as ns, the dates counted from the first. Anything else as it is."""
    if times.dtype.kind == "M":
        times = times - times.ravel()[:1]
    return times / np.timedelta64(1, "ns") if times.dtype.kind == "m" else times


def coordinate_step(view: View, block: Block) -> tuple[float, float | None]:
    """The spacing of an even axis, and how many µs its unit is, if that is one of time."""
    return even_step(as_numbers(view.read().ravel()), view.name), microseconds(stated_unit(view, block))


def is_time(view: View, block: Block) -> bool:
    """Whether an array's name or its unit says that it holds times."""
    return _is_named_time(view) or bool(microseconds(stated_unit(view, block)))


def _is_named_time(view: View) -> bool:
    return view.name.rpartition("/")[2].lower() in ("t", "time", "times")


class Timing(NamedTuple):
    """When the stored samples were taken.

    Attributes:
        dt: The bin width in µs.
        unit: How many µs the source's unit of time is.
        place: The bin of each stored sample, if the time axis has gaps.
    """

    dt: float
    unit: float
    place: NDArray[np.int64] | None


def timing_of(block: Block, mapping: ShotMapping, record: View, time_axis: int) -> Timing:
    """From `dt`, or else from the record's time axis."""
    bins = record.shape[time_axis] // (1 + mapping.interleaved)
    coordinate = _time_coordinate(block, record.dimensions[time_axis]) if record.dimensions else None
    if isinstance(mapping.dt, float):
        value, stated, place = mapping.dt, "", _gaps(coordinate, bins)[1]
    else:
        view = (block.require(mapping.dt, "dt") if mapping.dt else block.usual("dt", record.name)) or coordinate
        if view is None:
            raise block.missing("dt", "dt")
        value, place = _gaps(view, bins)
        if place is None:
            value, place = _width(view, bins, view is coordinate), _gaps(coordinate, bins)[1]
        stated = stated_unit(view, block)
    if not 0 < value < np.inf:
        raise QtmlError(f"`dt` is {value:g}, but a bin width must be positive. Correct it, or set {option('dt')}.")
    unit = mapping.time_unit or stated
    factor = microseconds(unit or "us")
    if factor is None:
        raise QtmlError(f"`dt` is in `{unit}`, which is not a known unit of time. Set {option('time_unit')}.")
    if mapping.time_unit is None:
        _check_unit(value, unit, factor, block)
    return Timing(float(f"{value * factor:.12g}"), factor, place)


def _check_unit(value: float, unit: str, factor: float, block: Block) -> None:
    """A bin width that could be in another unit is asked about. The advice never guesses which."""
    if unit and value * factor >= _VERY_SLOW:
        block.notes.append(f"Bins are {value:g} {unit} wide, as the source says. If they are not, set `time_unit`.")
    if value * factor < _SHORTEST if unit else not _UNSTATED[0] <= value < _UNSTATED[1]:
        finding = f"{unit}, which is implausible" if unit else "with no unit, and every rate depends on it"
        choices = ("s", "ms", "us") if value < _UNSTATED[0] else ("us", "ns", "ms", "s")
        listed = "; ".join(f"--time-unit {choice} if it is {value:g} {choice}" for choice in choices)
        raise QtmlError(f"`dt` is {value:g} {finding}. State its unit: {listed}. The key is {option('time_unit')}.")


def _gaps(axis: View | None, bins: int) -> tuple[float, NDArray[np.int64] | None]:
    """The step of a time axis, and each sample's bin if the axis is a regular grid with gaps."""
    if axis and axis.size == bins > 2 and (times := as_numbers(axis.read().ravel())).dtype.kind in "iuf":
        step, steps = steps_between(times)
        if steps.min() == 1 < steps.max():
            return step, places_in_shots(steps, np.array([bins]))
    return np.nan, None


def _time_coordinate(block: Block, dimension: str) -> View | None:
    coordinates = [view for view in block.coordinates(dimension) if is_time(view, block)]
    return next(filter(_is_named_time, coordinates), next(iter(coordinates), None))


def _width(view: View, bins: int, is_axis: bool) -> float:
    """The number in an array of one element or of one for each shot, or the spacing of the bins' times or edges."""
    if is_axis or (view.size > 1 and view.size in (bins, bins + 1) and view.size in view.shape):
        times = as_numbers(view.read().ravel())
        if is_axis or (times.dtype.kind in "iuf" and not np.allclose(times, times[0], rtol=1e-6, atol=0)):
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
