"""Delimited text as people save it: its encoding, its delimiter and its decimal mark."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median_high

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers import encoding
from qtml.readers.mapping import option

_DELIMITERS = "\t;,| "
_LONGEST_LINE = 1 << 26
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 400, 1 << 22
MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
BITS = {"false": 0.0, "true": 1.0}
_GROUPED = r"[+-]?[1-9]\d{0,2}(%s\d{3})+"


class Row(list[str]):
    """The cells of a line, or of a column if the shots lie in columns."""

    __slots__ = ("empty_above", "place")
    place: tuple[str, int]
    empty_above: int  # Rows of empty cells, such as `,,`, that stand right above it.

    @classmethod
    def at(cls, kind: str, number: int, cells: Iterable[str]) -> "Row":
        """The cells, and where an editor shows them: line or column `number`, counted from 1."""
        row = cls(cells)
        row.place, row.empty_above = (kind, number), 0
        return row


class BadCellError(QtmlError):
    """A cell is not a number. A caller that knows where it is says so."""

    def __init__(self, cell: str, complaint: str) -> None:
        super().__init__(f"`{cell[:40]}` {complaint}")
        self.cell, self.complaint = cell, complaint


def encoding_of(path: Path) -> str | None:
    """The encoding of a text file, or None if it is not text."""
    with path.open("rb") as file:
        return encoding.encoding_of(file.read(1 << 16))


def _is_wide(path: Path) -> bool:
    return (encoding_of(path) or "").startswith(("utf-16", "utf-32"))


def guess_of_code_page(path: Path) -> str | None:
    """A warning, if the letters of a file may have been garbled."""
    line = 1
    with path.open("rb") as file:
        while not _is_wide(path) and (piece := file.read(1 << 22) + file.readline(_LONGEST_LINE)):
            if guess := encoding.guessed_words(piece, line):
                return f"{guess} If that is garbled, set {option('encoding')}, such as cp1251, shift_jis or gbk."
            line += piece.count(b"\n")
    return None


def markup_of(path: Path) -> str | None:
    """JSON or XML, if a text file begins and ends as one of them does."""
    with path.open("rb") as file:
        head = file.read(1024).decode(encoding_of(path) or "utf-8", "replace").lstrip()
        file.seek(max(0, path.stat().st_size - 1024))
        last = file.read().rstrip(b"\0\x1a \t\r\n")[-1:]
    if head.startswith(("{", "[")) and last in (b"}", b"]"):
        return "JSON"
    return "XML" if head.startswith("<") and last == b">" else None


def _lines(path: Path, code_page: str | None) -> Iterator[str]:
    """`code_page` is for a file that is not Unicode throughout."""
    if _is_wide(path):
        code_page = encoding_of(path)
    elif code_page and not guess_of_code_page(path):
        code_page = None
    with path.open(encoding=code_page or "latin-1", errors="replace", newline="") as file:
        while line := file.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise QtmlError(f"a line has over {_LONGEST_LINE:,} characters. Save the records with numpy.savez.")
            if not (code_page or line.isascii()):
                line = encoding.decoded_line(line.encode("latin-1"))  # Which gives the bytes back.
            yield line.replace("\ufeff", "").replace("\x1a", "")


def _split(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, without blanks around cells or empty cells at the end."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    empty = 0
    try:
        for cells in reader:
            row = Row.at("line", reader.line_num, map(str.strip, cells))
            while row and not row[-1]:
                row.pop()
            if row and not row[0].startswith("```"):
                row.empty_above, empty = empty, 0
                yield row
            elif cells and not row:
                empty += 1
    except csv.Error as error:
        raise QtmlError(
            f"it is text, but line {reader.line_num} is no row of a table ({error}). Look for a quote that is never "
            "closed, or save the records as CSV or with numpy.savez."
        ) from None


def rows(path: Path, code_page: str | None = None) -> tuple[Iterator[Row], str]:
    """The rows of a file, and its delimiter: the first that splits most of the opening lines."""
    sample, size = [], 0
    for line in islice(_lines(path, code_page), _SAMPLE_LINES):
        if line.strip() and not line.lstrip().startswith("#"):
            sample.append(line)
        if (size := size + len(line)) > _SAMPLE_CHARACTERS:
            break
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" \r\n") for line in sample[len(sample) // 4 :]] or [""]
    delimiter = next((mark for mark in _DELIMITERS if median_high(line.count(mark) for line in unquoted)), ",")
    return _split(_lines(path, code_page), delimiter), delimiter


def ends_with_newline(path: Path) -> bool:
    """A file that does not may have been cut short."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4))
        return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    plain = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return bool(re.fullmatch(r"[+-]?(\d(?:[\d.,]|[ '’]\d{3}\b)*|[.,]\d+)(e[+-]?\d+)?|nan", plain, re.I))


@dataclass(frozen=True)
class Numbers:
    """Reads cells as numbers.

    Attributes:
        mark: The decimal mark.
        stated: The user gave the mark, so the other one may group thousands.
    """

    mark: str
    stated: bool

    @classmethod
    def of(cls, sample: Sequence[Row], delimiter: str, decimal: str | None) -> "Numbers":
        """The convention that the user states, or that the sample proves."""
        if decimal:
            return cls("," if decimal == "comma" else ".", True)
        cells = [cell for row in sample for cell in row[:1000] if is_number(cell)]
        marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
        proofs = {mark: sum(not re.fullmatch(_GROUPED % re.escape(mark), c) for c in marked[mark]) for mark in ".,"}
        doubtful = marked[","] or (marked["."] if delimiter == ";" else [])
        if doubtful and not any(proofs.values()):
            raise QtmlError(
                f"the mark in `{doubtful[0]}` may be a decimal mark or may group thousands. "
                f"Set {option('decimal')} to point or comma."
            )
        return cls("," if proofs[","] > proofs["."] else ".", False)

    def read(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """The cells as numbers, with NaN for an empty one."""
        try:
            if self.mark == ".":
                return np.array([float(cell or "nan") for cell in cells])
            return np.array([float(cell.replace(".", "?").replace(",", ".") or "nan") for cell in cells])
        except ValueError:
            return np.array([self._careful(cell) for cell in cells])

    def _careful(self, cell: str) -> float:
        plain, other = unicodedata.normalize("NFKC", cell).replace("−", "-"), "," if self.mark == "." else "."
        if plain.lower() in MISSING:
            return np.nan
        if plain.lower() in BITS:
            return BITS[plain.lower()]
        whole = plain.partition(self.mark)[0]
        if re.fullmatch(_GROUPED % f"[ '’{other * (self.stated or whole != plain)}]", whole):
            plain = re.sub(r"[^\d+-]", "", whole) + plain[len(whole) :]
        try:
            return float(plain.replace(other, "?").replace(",", "."))
        except ValueError:
            remedy = f"If `{other}` groups thousands, set {option('decimal')}." if other in cell else "Correct it."
            raise BadCellError(cell, f"is not a number with the decimal mark `{self.mark}`. {remedy}") from None
