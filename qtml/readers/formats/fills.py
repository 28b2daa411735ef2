"""What HDF5 and netCDF mark as missing: a fill value, or a value outside the valid range."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LABELS = 2  # Up to this size, a fill value is also an ordinary outcome or label.


class Filled:
    """An array that gives NaN for its fill values, where they stand apart from the data.

    A fill value among the data, such as −1 or the rail of a digitiser that clips, is a legal sample too. It stays,
    and `padding` looks for runs of it.
    """

    def __init__(self, base: Any, fills: Sequence[float], tolerance: float = 0) -> None:
        self.base, self.shape, self.fills, self.tolerance = base, base.shape, tuple(fills), tolerance

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        values = np.asarray(self.base[where])
        for fill in self.fills:
            real = values.real
            is_fill = abs(real - fill) <= self.tolerance if self.tolerance else real == fill
            if abs(fill) > _LABELS and is_fill.any() and _stands_apart(fill, real[~is_fill & np.isfinite(real)]):
                values = np.where(is_fill, np.nan, values)
        return values


def _stands_apart(fill: float, data: NDArray[Any]) -> bool:
    if not data.size:
        return True
    low, high = float(data.min()), float(data.max())
    return not low - (high - low) / 10 <= fill <= high + (high - low) / 10


def with_fills(base: Any, declared: Sequence[Any], tolerance: float = 0) -> Any:
    """`base`, aware of those of the declared values that are numbers. Zero is HDF5's default, and says nothing."""
    if base.dtype.kind not in "iufc":
        return base
    numbers = [array.real.ravel() for array in map(np.asarray, declared) if array.dtype.kind in "iufc"]
    fills = {float(fill) for array in numbers for fill in array if fill and np.isfinite(fill)}
    return Filled(base, sorted(fills), tolerance) if fills else base


class Bounded:
    """An array that gives NaN for the values outside a range."""

    def __init__(self, base: Any, low: float, high: float) -> None:
        self.base, self.shape, self.low, self.high = base, base.shape, low, high
        self.fills = getattr(base, "fills", ())

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        values = np.asarray(self.base[where])
        if values.dtype.kind not in "iuf":
            return values
        low, high = np.array([self.low, self.high], values.dtype if values.dtype.kind == "f" else float)
        invalid = (values < low) | (values > high)
        return np.where(invalid, np.nan, values) if invalid.any() else values


def with_valid_range(base: Any, attributes: Mapping[str, Any], packing: Mapping[str, Any]) -> Any:
    """`base`, aware of CF's `valid_range`, `valid_min` and `valid_max`.

    `packing` says how `base` was unpacked. The limits are of the packed values, unless only those are whole numbers.
    """
    stated = {name: np.ravel(attributes.get(f"valid_{name}", ())) for name in ("range", "min", "max")}
    stated = {name: limit for name, limit in stated.items() if limit.size and limit.dtype.kind in "iuf"}
    if not stated:
        return base
    low = float(stated.get("min", stated.get("range", [-np.inf]))[0])
    high = float(stated.get("max", stated.get("range", [np.inf]))[-1])
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    is_whole = np.dtype(packing.get("dtype", float)).kind in "iu"
    if (scale, offset) != (1, 0) and not (is_whole and any(limit.dtype.kind == "f" for limit in stated.values())):
        margin = 0.5 * is_whole  # For the rounding of unpacked values.
        low, high = sorted([(low - margin) * scale + offset, (high + margin) * scale + offset])
    return Bounded(base, low, high)
