"""A text table that has a row for each sample and no column of shots."""

import re
from collections.abc import Iterator
from itertools import islice, repeat
from typing import Any

import numpy as np

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD
from qtml.readers.arrays import Block, held
from qtml.readers.formats.columns import NO_SHOT_COLUMN, Header
from qtml.readers.formats.text import Row
from qtml.readers.mapping import PER_SHOT_KEYS, option
from qtml.readers.trace import is_told_trace

_ROWS = 50_000  # Held as text at one time.


def splits_decimal_commas(sample: list[Row], delimiter: str, decimal: str | None) -> bool:
    """Whether what look like two columns are the whole and the fractional part of one."""
    if delimiter != "," or not all(re.fullmatch(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", ",".join(r), re.I) for r in sample):
        return False
    shown = any(row[0] == "-0" or re.match(r"0\d", "".join(row[1:])) for row in sample)
    return decimal == "comma" or (decimal is None and shown)


def _with_empty_rows(rows: Iterator[Row], width: int) -> Iterator[Row]:
    """Rows of empty cells between samples are missing samples. With no time, nothing else keeps their places."""
    yield from islice(rows, 1)
    for row in rows:
        if row.empty_above:
            yield from repeat(Row.at(*row.place, [""] * width), row.empty_above)
        yield row


def as_trace(header: Header, rows: Iterator[Row], too_short: str = NO_SHOT_COLUMN) -> Block:
    """The table as a flat list of samples: one record, or several if its time starts again or pauses."""
    settings = [name for key in PER_SHOT_KEYS if key != "drive" and (name := header.column_for(key))]
    clocks = [name for name in (header.column_for("dt"), "time", "bin") if name in header.single]
    types: dict[str, Any] = dict.fromkeys(filter(None, [*clocks, header.column_for("drive")]), np.float64)
    types |= dict.fromkeys(header.channels, np.float32)
    pieces: dict[str, list[Any]] = {name: [np.zeros(0, types.get(name))] for name in [*settings, *types]}
    if not clocks:
        rows = _with_empty_rows(rows, header.width)
    while batch := list(islice(rows, _ROWS)):
        for name, column in pieces.items():
            position = [header.single[name]]
            column.append(
                header.read(batch, position).astype(types[name]) if name in types else header.values(name, batch)
            )
    columns = {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}
    restarts = any((np.diff(columns[name]) < 0).any() for name in clocks if name)
    if settings and not restarts:  # Columns that describe shots show that it is not one record.
        raise QtmlError(NO_SHOT_COLUMN)
    if len(columns[header.channels[0]]) < LONG_RECORD and not (restarts or is_told_trace(header.mapping)):
        raise QtmlError(too_short)
    if blank := next((name for name in header.channels if np.isnan(columns[name]).all()), None):
        raise QtmlError(f"the column `{blank}` is empty. Fill it in, or name others with {option('record')}.")
    return header.block({name: held(values) for name, values in columns.items()}, "bins", "trace table")
