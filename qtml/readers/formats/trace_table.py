"""A text table that is one long record, with a row for each sample."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD
from qtml.readers.arrays import Block, held
from qtml.readers.formats.columns import NO_SHOT_COLUMN, Header
from qtml.readers.formats.text import Row
from qtml.readers.mapping import PER_SHOT_KEYS
from qtml.readers.timing import even_step
from qtml.readers.trace import is_told_trace

_ROWS = 50_000  # Held as text at one time.


def splits_decimal_commas(sample: list[Row], delimiter: str, decimal: str | None) -> bool:
    """Whether what look like two columns are the whole and the fractional part of one."""
    if delimiter != "," or not all(re.fullmatch(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", ",".join(r), re.I) for r in sample):
        return False
    shown = any(row[0] == "-0" or re.match(r"0\d", "".join(row[1:])) for row in sample)
    return decimal == "comma" or (decimal is None and shown)


def as_trace(header: Header, rows: Iterator[Row], too_short: str = NO_SHOT_COLUMN) -> Block:
    """The table as one shot. Columns that describe shots show that it is not one."""
    mapping = header.mapping
    chosen = (
        getattr(mapping, key) or key for key in PER_SHOT_KEYS if key != "drive" and not np.ndim(getattr(mapping, key))
    )
    if any(str(name).casefold() in header.single for name in chosen):
        raise QtmlError(NO_SHOT_COLUMN)
    clock = mapping.dt.casefold() if isinstance(mapping.dt, str) else "time"
    others = [name for name in (clock, "bin", "dt", header.drive) if name in header.single]
    types = dict.fromkeys(others, np.float64) | dict.fromkeys(header.channels, np.float32)
    pieces = {name: [np.zeros(0, kind)] for name, kind in types.items()}
    while batch := list(islice(rows, _ROWS)):
        for name, kind in types.items():
            pieces[name].append(header.read(batch, [header.single[name]]).astype(kind))
    columns = {name: np.concatenate(pieces.pop(name)) for name in types}
    if len(columns[header.channels[0]]) < LONG_RECORD and not is_told_trace(mapping):
        raise QtmlError(too_short)
    implied = {"record": header.channels, "order": "bins"}
    arrays = {name: held(values) for name, values in columns.items()}
    block = Block("trace table", arrays, implied, tuple(implied), dict(header.units))
    if "bin" in columns:
        even_step(columns["bin"], "bin")
    if "time" in columns and "dt" not in columns:
        block.arrays["dt"], block.units["dt"] = held(even_step(columns["time"], "time")), header.units["time"]
    return block
