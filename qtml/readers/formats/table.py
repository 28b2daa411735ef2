"""CSV and TSV tables with one row for each shot, one column for each shot, or one row for each sample."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, zip_longest
from pathlib import Path

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, held
from qtml.readers.axes import axis_role
from qtml.readers.formats import text
from qtml.readers.formats.columns import Header, by_sample, by_shot, name_and_unit, numbered
from qtml.readers.formats.scope import scope_header
from qtml.readers.formats.text import Numbers, Row, is_number
from qtml.readers.formats.trace_table import as_trace, splits_decimal_commas
from qtml.readers.grid import ticks
from qtml.readers.mapping import PER_SHOT_KEYS, ShotMapping, option, split_names
from qtml.readers.trace import is_told_trace
from qtml.shots.guards import memory_room

BLOCK_CELLS = 1_000_000
_SAMPLE_ROWS = 200
_NOT_DATA = re.compile(r"#(?![a-z/0]+[!?]$|n/a$)|(total|sum|mean|average):?$", re.I)
_STATED_DT = re.compile(r"#?\s*(dt\b[^=:\d]*?|dt_\w+)[\s=:]+(\d[\d.,]*(?:e[+-]?\d+)?)\s*([^\W\d]*)", re.I)


def _known(row: Iterable[str], mapping: ShotMapping) -> int:
    """How many cells are names that a header would hold."""
    channels = {"record", "i", "q", *(name.casefold() for name in split_names(mapping.record or []))}
    chosen = (getattr(mapping, key) for key in PER_SHOT_KEYS)
    names = {"shot", "time", "dt", "drives", *PER_SHOT_KEYS, *channels}
    names |= {name.casefold() for name in chosen if isinstance(name, str)}
    cells = {name_and_unit(cell)[0] for cell in islice(row, 1000)}
    return sum(cell in names or numbered(cell)[0] in (*channels, "drive") for cell in cells)


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        if (cells := cells + len(row)) > BLOCK_CELLS and len(sample) > 8:
            break
    return sample


def is_table(path: Path, mapping: ShotMapping) -> bool:
    """Whether a file is text that holds mostly numbers, as notes and configs do not."""
    if text.encoding_of(path) is None or text.markup_of(path):
        return False
    sample = _sample(text.rows(path)[0])
    return sum(sum(map(is_number, row[:50])) > 1 for row in sample) > len(sample) / 2


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The table, in blocks of whole shots."""
    guess = None if mapping.encoding else text.guess_of_code_page(path)
    try:
        for block in _blocks(path, mapping):
            block.notes += filter(None, [guess])
            yield block
    except QtmlError as error:
        if guess:
            raise QtmlError(f"{error} {guess}") from None
        raise


def _blocks(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    rows, delimiter = text.rows(path, mapping.encoding)
    sample = _sample(rows)
    if not sample:
        raise QtmlError("the file holds no table. Copy or save it again.")
    if (mapping.order is None or is_told_trace(mapping)) and (scope := scope_header(sample)):
        channels, first, step = scope
        numbers = Numbers.of(sample[first:], delimiter, mapping.decimal)
        data = _checked(chain(sample[first:], rows), channels, text.ends_with_newline(path))
        told = mapping if mapping.order else replace(mapping, order="bins")  # However short it is.
        block = as_trace(Header(channels, numbers, told, rows_are_samples=True), data)
        if step:
            block.arrays["dt"], block.units["dt"] = held(numbers.read([step])), "s"
        _add_stated_dt(block, sample[:first], numbers)
        yield block
        return
    by_column = _shots_are_columns(sample, mapping)
    first = _first_row(sample, by_column, mapping)
    titles, body = sample[:first], chain(sample[first:], rows)
    numbers = Numbers.of(sample[first:], delimiter, mapping.decimal)
    if by_column:
        memory_room("Save it with one row for each shot.").claim(path.stat().st_size * 4, "a column for each shot")
        columns = zip_longest(*(row for row in body if not row[0].startswith("#")), fillvalue="")
        turned = [Row.at("column", number, cells) for number, cells in enumerate(columns, 1)]
        body = chain(sorted(turned, key=lambda column: name_and_unit(column[0])[0] != "time"))  # It gives the titles.
    top = next(body)
    names: list[str] = top
    if not _known(names, mapping):
        if not by_column and (mapping.order is None or is_told_trace(mapping)):
            block = _bare_trace(chain([top], body), sample[first:], delimiter, text.ends_with_newline(path), mapping)
            _add_stated_dt(block, titles, numbers)
            yield block
            return
        if not _counts(names):
            width = len(names) if by_column else max(map(len, sample[first:]))
            body, names = chain([top], body), _unnamed(sample[first:], width)
    header = Header(names, numbers, mapping)
    data = _checked(body, names, text.ends_with_newline(path))
    data = chain([row for row in islice(data, 1) if not header.take_units(row)], data)
    if header.series or "shot" in header.single:
        blocks = (by_shot if header.series else by_sample)(header, data, BLOCK_CELLS)
    else:
        blocks = iter([as_trace(header, data)])
    for block in blocks:
        _add_stated_dt(block, titles, numbers)
        yield block


def _bare_trace(body: Iterator[Row], sample: list[Row], delimiter: str, complete: bool, mapping: ShotMapping) -> Block:
    """Columns of numbers with no header: I and perhaps Q, perhaps after the time."""
    unclear = (
        "it has no header, so it is unclear whether its rows or its columns are shots. "
        f"Set {option('order')} to shots,bins or bins,shots; or, for one record in one or two columns, to bins."
    )
    width, numbers = max(map(len, sample)), Numbers.of(sample, delimiter, mapping.decimal)
    has_time = width > 1 and _counts([row[0] for row in sample])
    if width > 2 + has_time:
        raise QtmlError(unclear)
    if splits_decimal_commas(sample, delimiter, mapping.decimal):
        body, width, numbers = (Row.at(*row.place, [",".join(row)]) for row in body), 1, Numbers(",", False)
    names = (["time", "I", "Q"] if has_time and width > 1 else ["I", "Q"])[:width]
    block = as_trace(Header(names, numbers, mapping), _checked(body, names, complete), unclear)
    block.notes.append(f"The table has no header, so its columns are read as {' and '.join(names)}.")
    return block


def _shots_are_columns(sample: list[Row], mapping: ShotMapping) -> bool:
    if mapping.order is not None:
        return not is_told_trace(mapping) and axis_role(split_names(mapping.order)[0]) == "bins"
    if max(_known(row, mapping) for row in sample) > 1:
        return False
    widest = max(map(len, sample))
    if _known((row[0] for row in sample if len(row) > 2 or widest <= 2), mapping) > 1:
        return True
    return any(sum(numbered(name_and_unit(cell)[0])[0] == "shot" for cell in row[:3]) > 1 for row in sample)


def _first_row(sample: list[Row], by_column: bool, mapping: ShotMapping) -> int:
    """Where the table starts, below its titles."""
    widest = max(map(len, sample))
    if by_column:
        scores = [(_known([row[0], row[-1]], mapping) * (len(row) >= min(widest, 3)), 0) for row in sample]
    else:
        scores = [(_known(row, mapping), len(row)) if len(row) >= min(widest, 3) else (0, 0) for row in sample]
        scores = [max(score, (2 * (_known(row, mapping) > 1), 0)) for score, row in zip(scores, sample, strict=True)]
    if max(scores)[0]:
        return scores.index(max(scores))
    for index, row in enumerate(sample):
        if len(row) >= min(widest, 2) and all(is_number(cell) or not cell for cell in row):
            return index
    raise QtmlError(
        "it is text, but has no header that names a record (record, I, Q, or I0, I1, …) and no rows of numbers. "
        f"Name the columns with {option('record')}."
    )


def _counts(cells: list[str]) -> bool:
    """Whether cells rise in even steps, as an index or a time axis does, and noise does not."""
    cells = [cell for cell in cells if cell]
    if len(cells) < 4 or not all(map(is_number, cells)):
        return False
    values = Numbers(".", False).read([cell.replace(",", ".") for cell in cells])
    steps = values[1:] - values[:-1]
    return bool(steps[0] > 0 and (abs(steps / steps[0] - 1) < 0.01).all()) or ticks(values)


def _unnamed(sample: list[Row], width: int) -> list[str]:
    """A header for a bare matrix of numbers."""
    if _counts([row[0] for row in sample]) or _counts(sample[0]):
        raise QtmlError("its first row or column is an index, not a record. Remove it, or name the columns I0, I1, ….")
    return [f"record{index}" for index in range(width)]


def _checked(body: Iterator[Row], names: list[str], complete: bool) -> Iterator[Row]:
    """The rows of data, each as wide as the header. Comments, totals and repeats of the header are left out."""
    width = row_width = len(names)
    for row in body:
        if row == names or _NOT_DATA.match(row[0]):
            continue
        if (row_width := len(row)) > width:
            raise QtmlError(
                f"the row `{' '.join(row)[:60]}` ({row.place[0]} {row.place[1]}) has {len(row)} cells, "
                f"but the header has {width}. "
                "Name every column, and quote numbers that hold the delimiter."
            )
        row.extend([""] * (width - row_width))
        yield row
    if row_width < width and not complete:
        raise QtmlError("its last row is short and has no line break, so it seems truncated. If not, add the break.")


def _add_stated_dt(block: Block, titles: list[Row], numbers: Numbers) -> None:
    """A title such as `dt = 40 ns`."""
    for title in titles:
        if "dt" not in block.arrays and (match := _STATED_DT.fullmatch(" ".join(title))):
            mark = "," if "," in match[2] else "." if match[2].startswith("0.") else numbers.mark
            block.arrays["dt"] = held(Numbers(mark, False).read([match[2]]))
            block.units["dt"] = match[3] or name_and_unit(match[1])[1]
