"""A pandas `DataFrame` or `Series`, whose columns mean what those of a text table do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block
from qtml.readers.formats import memory
from qtml.readers.formats.columns import Header, name_and_unit, numbered
from qtml.readers.formats.text import Numbers, is_number
from qtml.readers.grid import ticks
from qtml.readers.mapping import ShotMapping


def read(frame: Any, mapping: ShotMapping) -> Iterator[Block]:
    """The frame as one block. An index that has a name, or that holds times, counts as a column."""
    if not hasattr(frame, "reset_index"):
        raise QtmlError("it is no table. Give a DataFrame, a Series or a NumPy array.")
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.shape[1] == 1 and mapping.record is None:
        frame = frame.set_axis(["record"], axis=1)
    if frame.index.name is None and frame.index.dtype.kind in "fmM":
        frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    titles = [str(title) for title in frame.columns]
    if all(map(is_number, titles)) and mapping.record is None:
        yield from memory.read(frame.to_numpy(), mapping)
        return
    columns = [_values(column) for _, column in frame.items()]
    time, unit = name_and_unit(titles[0])
    if time == "time" and titles[1:] and all(is_number(t) or numbered(t.casefold())[0] == "shot" for t in titles[1:]):
        arrays: dict[str, Any] = {"dt": columns[0], "record": np.stack(columns[1:])}  # A column for each shot.
        yield from (replace(block, units={"dt": unit}) for block in memory.read(arrays, mapping))
        return
    header = Header(titles, Numbers(".", False), mapping)
    arrays = {name: columns[position] for name, position in header.single.items()}
    arrays |= {name: np.stack([columns[i] for i in places], axis=1) for name, places in header.series.items()}
    if not (header.series or arrays.keys() & {"shot", "time", "bin"}) and ticks(frame.index.to_numpy()):
        arrays["bin"] = frame.index.to_numpy()  # It shows which rows were dropped.
    for block in memory.read(arrays, replace(mapping, record=header.channels)):
        yield header.block(block.arrays, "shots, bins" if header.series else None, "DataFrame")


def _values(column: Any) -> NDArray[Any]:
    """A column in one of NumPy's own types, with NaN or None for what is missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    if column.dtype.kind == "M":  # With a time zone.
        return column.to_numpy("datetime64[ns]")
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    return column.astype(object).to_numpy(na_value=None)
