"""The value that HDF5 and netCDF leave where nothing was written."""

from collections.abc import Sequence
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
