"""A dict of arrays in memory, or a record alone."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, Ragged, held, stacked
from qtml.readers.mapping import ShotMapping, split_names
from qtml.readers.time_dependence import TimeDependence


def read(given: Mapping[str, Any] | NDArray[Any], mapping: ShotMapping) -> Iterator[Block]:
    """The arrays as one block. A record may also be a list with an array for each shot."""
    source = {"record": given} if isinstance(given, np.ndarray) else given
    names = [name for name in source if not (isinstance(source, dict) and source[name] is None)]
    block = Block("arrays", {str(name): partial(_array, source, name) for name in names})
    drives = ["drive", "drives"] if mapping.drive is None else [mapping.drive] * isinstance(mapping.drive, str)
    for name in names:
        if str(name).casefold() in map(str.casefold, map(str, drives)) and TimeDependence.of(source[name]):
            block.implied, block.applied = {"drive": source[name]}, ("drive",)
    for name in split_names(mapping.record or "record, records, I, Q"):
        if (view := block.find(name)) and isinstance(view.base, Ragged):
            block.arrays[view.name] = held(view.base)
            length = view.base.length // (1 + mapping.interleaved)
            if not (stated := block.usual("length", "")):
                block.arrays["length"] = held(length)
            elif not np.array_equal(stated.read().ravel(), length):
                raise QtmlError(f"the shots in `{view.name}` do not have the same lengths as the other arrays give.")
    yield block


def _array(source: Mapping[str, Any], name: str) -> Any:
    value = source[name]
    is_listed = isinstance(value, list | tuple) or (getattr(value, "dtype", None) == "O" and np.ndim(value) == 1)
    if is_listed and len(value) and np.ndim(next(iter(value))) > 0:
        return stacked(name, [_unmasked(shot) for shot in value])
    return _unmasked(value)


def _unmasked(value: Any) -> NDArray[Any]:
    """With NaN, or an empty label, where a masked array has no value."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, "" if value.dtype.kind in "SU" else np.nan, value.data)
    return np.asarray(value)
