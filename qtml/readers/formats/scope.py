"""The header of an oscilloscope's table, or a logger's: the time, then channels, and often a row of units."""

import re
from itertools import zip_longest

from qtml.readers.formats.columns import name_and_unit, numbered
from qtml.readers.formats.text import Row, is_number
from qtml.readers.timing import microseconds

_TIME = ("time", "x", "x-axis", "source", "second", "seconds")
_CHANNEL = re.compile(r"(c|ch|chan|channel)[ _]?(\d|[a-h])|[1-8]")
_START_AND_STEP = ["start", "increment"]  # Rigol counts the samples, and gives these in seconds above them.


def _has_channels(titles: list[str]) -> bool:
    """Whether the columns are the time and then channels, whose numbers are not those of bins."""
    first, *others = (name_and_unit(title)[0] for title in titles)
    return first in _TIME and bool(others) and all(map(_CHANNEL.fullmatch, others))


def _is_timed(titles: list[str]) -> bool:
    """Whether a first column of any name is in a unit of time, and the others are neither bins nor shots."""
    (first, unit), *others = map(name_and_unit, titles)
    names = [name for name, _ in others if not _CHANNEL.fullmatch(name)]
    of_shots = any(name in ("shot", "time") or is_number(name) or numbered(name)[0] for name in names)
    return bool(microseconds(unit) and others) and first not in ("dt", "time") and not of_shots


def scope_header(sample: list[Row]) -> tuple[list[str], int, str | None] | None:
    """The titles with their units, the first row of data and any stated step in seconds; None for another table."""
    first = next((i for i, row in enumerate(sample) if len(row) > 1 and all(map(is_number, filter(None, row)))), 0)
    if first and (_has_channels(sample[first - 1]) or _is_timed(sample[first - 1])):
        return _titles(sample[first - 1], []), first, None
    if first < 2:
        return None
    names, units = sample[first - 2], sample[first - 1]
    if [name.casefold() for name in names[-2:]] == _START_AND_STEP and len(units) == len(names):
        return (["bin", *names[1:-2]], first, units[-1]) if _has_channels(names[:-2]) else None
    timed = [f"{name_and_unit(names[0])[0]} ({units[0].strip('()[]')})", *names[1:]]
    has_units = microseconds(units[0].strip("()[]")) and len(units) <= len(names)
    return (_titles(names, units), first, None) if has_units and (_has_channels(timed) or _is_timed(timed)) else None


def _titles(names: list[str], units: list[str]) -> list[str]:
    titles = []
    for position, (title, below) in enumerate(zip_longest(names, units, fillvalue="")):
        name, unit = name_and_unit(title)
        unit = below.strip("()[]") or unit or (name if microseconds(name) else "")
        titles.append((name if position else "time") + (f" ({unit})" if unit else ""))
    return titles
