"""From the named columns of a text table to blocks of arrays."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, Ragged, held
from qtml.readers.formats.text import MISSING, BadCellError, Numbers, Row, is_number
from qtml.readers.mapping import ShotMapping, option, split_names
from qtml.readers.timing import even_step, microseconds
from qtml.shots.shots import packed_start

_AMPLITUDE_ONLY = (
    "A text table can give only one drive amplitude for each shot, as `drive`. Save waveforms in .npz or HDF5, "
    f"or set {option('drive', 'none')} to ignore them."
)
NO_SHOT_COLUMN = "its rows are samples, but no column says which shot each is from. Add one named `shot`."
_ALIASES = {"t": "time", "shot_id": "shot", "shot id": "shot", "shot_index": "shot", "sample": "bin", "step": "bin"}


def name_and_unit(cell: str) -> tuple[str, str]:
    """`Time (ns)`, `time [ns]` and `time_ns` are all the column time, in ns."""
    name, unit = " ".join(unicodedata.normalize("NFKC", cell).lstrip("#").split()), ""
    match = re.fullmatch(r"(.+?) ?[(\[]([^\d()\[\]][^()\[\]]*)[)\]]", name) or re.fullmatch(
        r"(.+?) ?[_ /] ?(\w+)", name
    )
    if match and (name[-1] in ")]" or microseconds(match[2])):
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

    def __init__(self, cells: list[str], numbers: Numbers, mapping: ShotMapping) -> None:
        self.numbers, self.mapping, self.width, self.titles = numbers, mapping, len(cells), cells
        self.single: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self.times = [cell for cell in cells if is_number(cell)]
        found: dict[str, list[tuple[int, int]]] = {}
        for position, cell in enumerate(cells):
            name, unit = name_and_unit(cell)
            stem, number = ("record", position) if is_number(cell) else numbered(name)
            if stem:
                found.setdefault(stem, []).append((number, position))
            if name and not is_number(cell) and self.single.setdefault(name, position) != position:
                raise QtmlError(f"two columns are named `{name}`. Rename one.")
            self.units[name] = unit
        self.drive = name_and_unit(mapping.drive)[0] if isinstance(mapping.drive, str) else "drive"
        if self.drive in found and (mapping.drive is None or self.drive not in self.single):
            raise QtmlError(f"it has numbered columns of `{self.drive}`. {_AMPLITUDE_ONLY}")
        wanted = [name_and_unit(name)[0] for name in split_names(mapping.record or [])]
        present = self.single.keys() | found.keys()
        usual = ["record"] if "record" in present else [name for name in "iq" if name in present and "i" in present]
        self.channels = wanted or usual or ([*found] if len(found) == 1 and "shot" not in self.single else ["record"])
        self.series = {name: self._series(name, found[name]) for name in self.channels if name in found}
        if any(name in self.single for name in self.channels):
            self.series = {}
        for name in self.channels:
            if name not in (self.series or self.single):
                raise Block("", dict.fromkeys(self.single, held(0))).missing(name, "record")

    def _series(self, name: str, columns: list[tuple[int, int]]) -> list[int]:
        numbers, positions = zip(*sorted(columns), strict=True)
        if name not in self.single and (len(set(np.diff(numbers))) > 1 or len(set(numbers)) < len(numbers)):
            raise QtmlError(f"the columns of `{name}` are not numbered evenly, so samples are missing. Restore them.")
        return list(positions)

    def take_units(self, row: Row) -> bool:
        """Whether the first row below the header holds units and not data; if so, they are kept."""
        first = self.series[self.channels[0]][0] if self.series else self.single[self.channels[0]]
        if any(map(is_number, row)) or row[first].lower() in MISSING:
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
        if name not in labels and (all if is_condition else any)(map(is_number, cells)):
            return self.read(rows, [self.single[name]])
        return np.array(cells, object)

    def block(self, arrays: dict[str, Any], names: Sequence[object]) -> Block:
        """A block whose records are (shots, bins), whichever way the table lay."""
        implied = {"record": self.channels, "order": "shots, bins"}
        return Block("table", arrays, implied, tuple(implied), dict(self.units), shot_names=names)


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
        block = header.block(arrays, range(done, done + len(batch)))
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

    order = np.arange(len(rows))
    if clock := next((name for name in ("time", "bin") if name in header.single), None):
        times = numbers(clock)
        order = np.lexsort((times, owner))
        step = _step(np.diff(times[order]), owner, names, clock, dt)
        dt = step if clock == "time" else None
    channels = {name: numbers(name)[order] for name in header.channels}
    empty = (count == 1) & np.all([np.isnan(values[packed_start(count)]) for values in channels.values()], axis=0)
    arrays: dict[str, Any] = {name: cache(partial(_shared_value, header, shots, name)) for name in header.single}
    arrays |= {name: held(Ragged(values, count)) for name, values in channels.items()}
    arrays.setdefault("length", held(np.where(empty, 0, count) // (1 + header.mapping.interleaved)))
    block = header.block(arrays, names)
    if dt is not None and "dt" not in arrays:
        block.arrays["dt"], block.units["dt"] = held(dt), header.units["time"]
    return block, dt


def _step(gaps: NDArray[Any], owner: NDArray[Any], names: list[str], clock: str, earlier: float | None) -> float | None:
    """The spacing of the samples within shots. A missing or repeated row shows as an uneven one."""
    within = owner[1:] == owner[:-1]
    if not within.any():
        return earlier
    gaps = gaps[within]
    uneven = ~(abs(gaps - np.median(gaps)) < 0.05 * np.median(gaps))
    if uneven.any():
        raise QtmlError(
            f"`{clock}` does not rise in even steps in shot {names[owner[1:][within][uneven.argmax()]]}: a row is "
            f"missing or repeated. If it is only rounded, remove the column and set {option('dt')}."
        )
    step = float(f"{gaps.mean():.10g}")
    return earlier if earlier and abs(step / earlier - 1) < 1e-3 else step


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
