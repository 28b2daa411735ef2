"""The bin width, in µs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, View
from qtml.readers.mapping import ShotMapping, option

_UNITS = {
    1e6: ("s", "sec", "second", "seconds"),
    1e3: ("ms", "millisecond", "milliseconds"),
    1.0: ("us", "μs", "usec", "microsecond", "microseconds"),
    1e-3: ("ns", "nsec", "nanosecond", "nanoseconds"),
}
# Bin widths that are taken for µs without being told so, and those believed when the source states its unit.
_UNSTATED = (1e-4, 1.0)
_STATED = (1e-6, 1e4)


def microseconds(unit: str) -> float | None:
    """How many µs a unit of time is, or None if it is not one."""
    return next((factor for factor, names in _UNITS.items() if unit.strip().casefold() in names), None)


def bin_width(block: Block, mapping: ShotMapping, record: str) -> tuple[float, float]:
    """The bin width in µs, and how many µs the source's unit of time is."""
    if isinstance(mapping.dt, float):
        value, stated = mapping.dt, ""
    else:
        view = block.require(mapping.dt, "dt") if mapping.dt else block.usual("dt", record)
        if view is None:
            raise block.missing("dt", "dt")
        value, stated = _single_value(view), block.units.get(view.name, "")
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


def _single_value(view: View) -> float:
    """The number in an array of one element, or of one for each shot. As text, float32's 0.04 stays 0.04."""
    value = None
    for piece in view.pieces():
        if piece.dtype.kind not in "iuf" or not piece.size:
            raise QtmlError(f"`{view.name}` does not hold a number. Give the bin width as {option('dt')}.")
        value = piece[0] if value is None else value
        if not np.allclose(piece, value, rtol=1e-6, atol=0, equal_nan=True):
            raise QtmlError(
                f"`{view.name}` holds several bin widths, or lacks some. Fit them apart, or set {option('dt')}."
            )
    return float(str(value))


def even_step(times: NDArray[Any], name: str) -> float:
    """The spacing of a time axis, which may have been rounded when it was saved."""
    steps = np.diff(times.astype(np.float64))
    if not len(steps) or not steps.mean() > 0 or not np.allclose(steps, steps.mean(), rtol=0.05, atol=0):
        raise QtmlError(f"`{name}` does not rise in even steps, so it gives no bin width. Records need even bins.")
    return float(f"{steps.mean():.{6 if times.dtype == np.float32 else 10}g}")
