"""From the named columns of a text table to blocks of arrays."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers import grid
from qtml.readers.arrays import Block, Ragged, held
from qtml.readers.flat import binned_rows
from qtml.readers.formats.text import BITS, MISSING, BadCellError, Numbers, Row, is_number
from qtml.readers.mapping import PER_SHOT_KEYS, ShotMapping, option, split_names
from qtml.readers.timing import even_step, is_seconds
from qtml.shots.shots import packed_start, ragged_rows

_AMPLITUDE_ONLY = (
    "A text table can give only one drive amplitude for each shot, as `drive`. Save waveforms in .npz or HDF5, "
    f"or set {option('drive', 'none')} to ignore them."
)
NO_SHOT_COLUMN = "its rows are samples, but no column says which shot each is from. Add one named `shot`."
_ALIASES = {"t": "time", "shot_id": "shot", "shot id": "shot", "shot_index": "shot", "sample": "bin", "step": "bin"}


def name_and_unit(cell: str) -> tuple[str, str]:
    """`Time (ns)`, `time [ns]` and `time_ns` are all the column time, in ns."""
    name, unit = " ".join(unicodedata.normalize("NFKC", cell).lstrip("#").split()), ""
    bracketed = re.fullmatch(r"(.+?) ?[(\[]([^\d()\[\]][^()\[\]]*|\d[\d.e+^-]* s)[)\]]", name)
    match = bracketed or re.fullmatch(r"(.+?) ?[_ /] ?(\w+)", name)
    if match and (name[-1] in ")]" or is_seconds(match[2])):
        name, unit = match[1], match[2]
    return _ALIASES.get(name.casefold(), name.casefold()), unit


def numbered(name: str) -> tuple[str | None, int]:
    """`i_12` is the column 12 of the series i."""
    match = re.fullmatch(r"(\D+?)[ _\[(]*(\d{1,9})[\])]?", name)
    return (match[1], int(match[2])) if match else (None, 0)


class Header:
    """The columns of a table.

    Attributes:
        single: The position of each column that stands alone.
        series: The positions of the numbered columns of each channel; empty if the rows are samples.
        channels: The names of the record's channels.
    """

    def __init__(
        self, cells: list[str], numbers: Numbers, mapping: ShotMapping, rows_are_samples: bool = False
    ) -> None:
        self.numbers, self.mapping, self.width, self.titles = numbers, mapping, len(cells), cells
        self.single: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self.times = [cell for cell in cells if is_number(cell)]
        found: dict[str, list[tuple[int, int]]] = {}
        for position, cell in enumerate(cells):
            name, unit = name_and_unit(cell)
            is_time = is_number(cell) and not rows_are_samples
            stem, number = ("record", position) if is_time else numbered(name)
            if stem and not rows_are_samples:
                found.setdefault(stem, []).append((number, position))
            if name and not is_time and self.single.setdefault(name, position) != position:
                raise QtmlError(f"two columns are named `{name}`. Rename one.")
            self.units[name] = unit
        if "time" in self.single:  # An oscilloscope's channels have numbers too.
            found = {stem: columns for stem, columns in found.items() if stem not in ("ch", "chan", "channel")}
        self.drive = name_and_unit(mapping.drive)[0] if isinstance(mapping.drive, str) else "drive"
        if self.drive in found and (mapping.drive is None or self.drive not in self.single):
            raise QtmlError(f"it has numbered columns of `{self.drive}`. {_AMPLITUDE_ONLY}")
        wanted = [name_and_unit(name)[0] for name in split_names(mapping.record or [])]
        present = self.single.keys() | found.keys()
        usual = ["record"] if "record" in present else [name for name in "iq" if name in present and "i" in present]
        only_series = [*found] if len(found) == 1 and "shot" not in self.single else []
        self.channels = wanted or usual or only_series or self._only_signal() or ["record"]
        self.series = {name: self._series(name, found[name]) for name in self.channels if name in found}
        if any(name in self.single for name in self.channels):
            self.series = {}
        for name in self.channels:
            if name not in (self.series or self.single):
                raise Block("", dict.fromkeys(self.single, held(0))).missing(name, "record")

    def column_for(self, key: str) -> str | None:
        """The column that the mapping names for a key, or that has the key's own name."""
        value = getattr(self.mapping, key)
        names = [key, f"{key}s"] if value is None else [name_and_unit(value)[0]] if isinstance(value, str) else []
        return next((name for name in names if name in self.single), None)

    def _only_signal(self) -> list[str]:
        """The one column that is left beside the time and the settings, if one is."""
        left = self.single.keys() - {"shot", "time", "bin", *map(self.column_for, ("dt", *PER_SHOT_KEYS))}
        return [*left] if len(left) == 1 and "time" in self.single else []

    def _series(self, name: str, columns: list[tuple[int, int]]) -> list[int]:
        numbers, positions = zip(*sorted(columns), strict=True)
        if name not in self.single and (len(set(np.diff(numbers))) > 1 or len(set(numbers)) < len(numbers)):
            raise QtmlError(f"the columns of `{name}` are not numbered evenly, so samples are missing. Restore them.")
        return list(positions)

    def take_units(self, row: Row) -> bool:
        """Whether the first row below the header holds units and not data; if so, they are kept."""
        first = self.series[self.channels[0]][0] if self.series else self.single[self.channels[0]]
        if any(map(is_number, row)) or row[first].lower() in (*MISSING, *BITS):
            return False
        units = {name: row[position].strip("()[]-") for name, position in self.single.items()}
        self.units |= {name: unit for name, unit in units.items() if unit}
        return True

    def read(self, rows: Sequence[Row], positions: Sequence[int]) -> NDArray[np.float64]:
        """These columns of these rows as numbers, row after row."""
        cells = [row[position] for row in rows for position in positions]
        try:
            return self.numbers.read(cells)
        except BadCellError as error:
            row, column = divmod(cells.index(error.cell), len(positions))
            (kind, number), title = rows[row].place, self.titles[positions[column]]
            across = "column" if kind == "line" else "row"
            raise QtmlError(
                f"`{error.cell[:40]}` in {kind} {number}, in the {across} `{title}`, {error.complaint}"
            ) from None

    def values(self, name: str, rows: Sequence[Row]) -> NDArray[Any]:
        """A column with a value for each shot: labels as they are spelt, anything else as numbers if it can be."""
        cells = [row[self.single[name]] for row in rows]
        chosen = (self.mapping.preparation, self.mapping.axis)
        labels = {"preparation", "axis", *(key.casefold() for key in chosen if isinstance(key, str))}
        is_condition = name in ("condition", "conditions", str(self.mapping.condition).casefold())
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        if name not in labels and any(map(is_number, filled)) and (not is_condition or all(map(is_number, filled))):
            return self.read(rows, [self.single[name]])
        return np.array(cells, object)

    def block(self, arrays: dict[str, Any], order: str | None = "shots, bins", layout: str = "table") -> Block:
        """A block of these columns, in which the mapping's names may be spelt as in the header."""
        named = (key for key in ("dt", *PER_SHOT_KEYS) if isinstance(getattr(self.mapping, key), str))
        implied: dict[str, Any] = {key: column for key in named if (column := self.column_for(key))}
        implied |= {"record": self.channels} | ({"order": order} if order else {})
        return Block(layout, arrays, implied, tuple(implied), dict(self.units))


def _batches(rows: Iterator[Row], size: int) -> Iterator[list[Row]]:
    while batch := list(islice(rows, max(1, size))):
        yield batch


def by_shot(header: Header, rows: Iterator[Row], cells: int) -> Iterator[Block]:
    """Blocks of a table with one row for each shot."""
    done = 0
    for batch in _batches(rows, cells // header.width):
        arrays: dict[str, Any] = {}
        in_series = {position for positions in header.series.values() for position in positions}
        for name, position in header.single.items():
            if position not in in_series:
                arrays[name] = partial(header.values, name, batch)
        for name, positions in header.series.items():
            arrays[name] = held(header.read(batch, positions).reshape(len(batch), len(positions)))
        block = replace(header.block(arrays), shot_names=range(done, done + len(batch)))
        if header.single.get("time") == 0 and len(header.times) > 1 and "dt" not in arrays:
            block.arrays["dt"] = held(even_step(header.numbers.read(header.times), "time"))
            block.units["dt"] = header.units["time"]
        yield block
        done += len(batch)


def by_sample(header: Header, rows: Iterator[Row], cells: int) -> Iterator[Block]:
    """Blocks of a table with one row for each sample. A shot's rows may be scattered within a block only."""
    at, dt = header.single["shot"], None
    finished: set[str] = set()
    for batch in _whole_shots(rows, at, cells // header.width):
        shots: dict[str, list[Row]] = {}
        for row in batch:
            shots.setdefault(row[at], []).append(row)
        if "" in shots:
            raise QtmlError(f"the row `{' '.join(shots[''][0]).strip()[:60]}` has no `shot`. Fill it in, or remove it.")
        if again := finished & shots.keys():
            raise QtmlError(f"the rows of shot {min(again)} lie far apart. Sort the table by shot.")
        finished |= shots.keys()
        block, dt = _sample_block(header, shots, dt)
        yield block


def _whole_shots(rows: Iterator[Row], at: int, size: int) -> Iterator[list[Row]]:
    batch: list[Row] = []
    for row in rows:
        if batch and len(batch) >= size and row[at] != batch[-1][at]:
            yield batch
            batch = []
        batch.append(row)
    if batch:
        yield batch


def _sample_block(header: Header, shots: dict[str, list[Row]], dt: float | None) -> tuple[Block, float | None]:
    names, rows = list(shots), [row for shot in shots.values() for row in shot]
    count = np.array([len(shot) for shot in shots.values()], np.int64)
    owner = np.repeat(np.arange(len(count)), count)

    def numbers(name: str) -> NDArray[np.float64]:
        return header.read(rows, [header.single[name]])

    order, place = np.arange(len(rows)), ragged_rows(0 * count, count)
    if clock := next((name for name in ("time", "bin") if name in header.single), None):
        times = numbers(clock)
        order = np.lexsort((times, owner))
        step, place = binned_rows(times[order], count, clock, names)
        if clock == "time" and step > 0 and not (dt and abs(step / dt - 1) < 1e-3):
            dt = step
        if header.mapping.interleaved and (place != ragged_rows(0 * count, count)).any():
            raise QtmlError(f"`{clock}` has gaps, so I and Q cannot be told apart. Give them as two columns.")
    channels = {name: grid.spread(numbers(name)[order], place, count) for name in header.channels}
    _, length = channels[header.channels[0]]
    is_blank = np.all([np.isnan(values[packed_start(length)]) for values, _ in channels.values()], axis=0)
    arrays: dict[str, Any] = {name: cache(partial(_shared_value, header, shots, name)) for name in header.single}
    arrays |= {name: held(Ragged(*channel)) for name, channel in channels.items()}
    arrays.setdefault("length", held(np.where(is_blank & (count == 1), 0, length) // (1 + header.mapping.interleaved)))
    block = replace(header.block(arrays), shot_names=names)
    if dt is not None and "dt" not in arrays:
        block.arrays["dt"], block.units["dt"] = held(dt), header.units["time"]
        block.implied |= {"dt": "dt"} if block.implied.get("dt") == "time" else {}
    return block, dt


def _shared_value(header: Header, shots: dict[str, list[Row]], name: str) -> NDArray[Any]:
    """A column that describes whole shots. It may be filled in on any of a shot's rows, or on all."""
    filled = []
    for shot, rows in shots.items():
        found = sorted({row[header.single[name]] for row in rows} - {""})
        if len({cell.casefold() for cell in found}) > 1:
            if name in (header.drive, "drives"):
                raise QtmlError(f"`{name}` changes within shot {shot}. {_AMPLITUDE_ONLY}")
            raise QtmlError(f"shot {shot} has both {found[0]} and {found[1]} as its `{name}`. Number the shots apart.")
        filled.append(next(row for row in rows if not found or row[header.single[name]] == found[0]))
    return header.values(name, filled)
