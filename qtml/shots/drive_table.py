"""The table of the distinct sampled drives of a data set."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.shots.shots import Shots

MAX_DRIVE_VALUES = 50_000_000


def merge_waveforms(tables: Sequence[NDArray[np.float32]]) -> tuple[NDArray[np.float32], list[NDArray[np.int32]]]:
    """One table of distinct drives, in the order of their first use, and where each table's rows are in it."""
    bins = max(table.shape[1] for table in tables)
    rows: dict[bytes, int] = {}
    padded = (np.pad(table, ((0, 0), (0, bins - table.shape[1]), (0, 0)), mode="edge") for table in tables)
    places = [np.array([rows.setdefault(row.tobytes(), len(rows)) for row in table], np.int32) for table in padded]
    return np.frombuffer(b"".join(rows), np.float32).reshape(len(rows), bins, -1).copy(), places


def require_table_size(waveforms: int, bins: int, controls: int) -> None:
    """Raise if a table of drives is too large. It is held in memory, and every pass over a batch reads all of it."""
    if waveforms * bins * controls > MAX_DRIVE_VALUES:
        raise QtmlError(
            f"{waveforms:,} different drives of {bins:,} bins and {controls} control(s) are above the limit of "
            f"{MAX_DRIVE_VALUES:,} values. Give the programmed waveforms rather than measured ones, or use fewer shots."
        )


class DriveTable:
    """The distinct drives of shots that arrive in parts. An index, once given out, stays valid.

    Parts that all bring the same table keep it. Otherwise a waveform is known only as far as some shot uses it, and
    one that is the beginning of another shares its row.
    """

    def __init__(self) -> None:
        self._given: NDArray[np.float32] | None = None  # The table of every part so far, while they agree.
        self._rows: list[bytes] = []
        self._sorted: list[tuple[bytes, int]] = []  # The rows that begin no other, and their indices.
        self._free: list[int] = []  # Rows of the given table of which no shot used a bin.
        self._controls, self._bins = 0, 1

    def add(self, shots: Shots) -> NDArray[np.int32]:
        """Take in a part, and give its shots' indices."""
        assert shots.waveforms is not None and shots.waveform is not None
        if not self._controls:
            require_table_size(*shots.waveforms.shape)
            self._given, self._controls = shots.waveforms, shots.waveforms.shape[2]
            self._common, (self._places,) = merge_waveforms([shots.waveforms])
            self._used = np.zeros(len(self._common), np.int64)
        if self._given is not None:
            if shots.waveforms is self._given or np.array_equal(shots.waveforms, self._given):
                np.maximum.at(self._used, self._places[shots.waveform], shots.length)
                return self._places[shots.waveform]
            self._given, self._rows = None, _beginnings(self._common, self._used)
            self._bins = int(self._used.max(initial=1))
            self._free = [i for i, row in enumerate(self._rows) if not row][::-1]
            ranked = sorted((row, i) for i, row in enumerate(self._rows) if row)
            self._sorted = [a for a, b in pairwise(ranked) if not b[0].startswith(a[0])] + ranked[-1:]
        return self.add_used(shots.waveforms, shots.waveform, shots.length)

    def add_used(self, table: NDArray[np.float32], index: NDArray[Any], length: NDArray[np.int64]) -> NDArray[np.int32]:
        """Take in the first `length` bins of the rows `index`, and give their indices here."""
        rows, index = np.unique(index, return_inverse=True)
        used, places = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int32)
        np.maximum.at(used, index, length)
        self._controls, self._bins = table.shape[2], int(used.max(initial=self._bins))
        known, new, last = self._sorted, [], None
        # In sorted order, what a row begins comes right after it.
        for row, i in sorted(((row, i) for i, row in enumerate(_beginnings(table[rows], used))), reverse=True):
            at = bisect_left(known, (row, 0))
            if last and last[0].startswith(row):
                place = last[1]
            elif at < len(known) and known[at][0].startswith(row):
                place = known[at][1]
            elif at and row.startswith(known[at - 1][0]):
                place = known[at - 1][1]
                known[at - 1], self._rows[place] = (row, place), row
            else:
                place = self._free.pop() if self._free else len(self._rows)
                self._rows[place : place + 1] = [row]
                new.append((row, place))
            places[i], last = place, (row, place)
        self._sorted = sorted(known + new)
        require_table_size(len(self._rows), self._bins, self._controls)
        return places[index]

    def waveforms(self) -> NDArray[np.float32]:
        """The table. Each row's last used value fills its tail, so that the range of the drive is that in use."""
        if self._given is not None:
            return self._common
        filler = next(filter(None, self._rows), np.ones(self._controls, np.float32).tobytes())
        table = np.empty((max(len(self._rows), 1), self._bins, self._controls), np.float32)
        for waveform, row in zip(table, self._rows or [filler], strict=True):
            values = np.frombuffer(row or filler, np.float32).reshape(-1, self._controls)
            waveform[: len(values)], waveform[len(values) :] = values, values[-1]
        return table


def _beginnings(table: NDArray[np.float32], used: NDArray[np.int64]) -> list[bytes]:
    """The bins in use of each row. Adding zero turns −0 into 0."""
    return [(row[:bins] + np.float32(0)).tobytes() for row, bins in zip(table, used, strict=True)]
