"""Tables for a terminal and for a notebook. Cells are always shown as text."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

Table = tuple[list[str], list[list[str]]]
Stored = dict[str, Any]  # The contents of `results.json`.


def with_error(value: float | None, stderr: float | None) -> str:
    """`1.395 ± 0.012`: the error to two digits, and the value to match."""
    if value is None:
        return "∞"
    if not stderr:
        return f"{value:.5g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:z.{digits}f} ± {stderr:.{digits}f}"


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that a file's contents cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def text_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Left-aligned columns under a ruled header."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """The same as HTML."""

    def line(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(str(c))}</{tag}>' for c in cells) + "</tr>"

    return f"<table><thead>{line(header, 'th')}</thead><tbody>{''.join(line(r, 'td') for r in rows)}</tbody></table>"
