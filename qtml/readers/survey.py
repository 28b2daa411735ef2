"""What a file holds, and a mapping to start from, for a file that cannot be read as shots yet."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, View
from qtml.readers.axes import record_order
from qtml.readers.mapping import ShotMapping
from qtml.readers.sources import find_sources
from qtml.shots.guards import reading
from qtml.tables import printable, text_table

_LIKELY_NAMES = {
    "dt": r"dt|times?|t|.*(bin_?width|time_?step|_dt)|(dt|time)_.*",
    "preparation": r".*(prep|init).*|states?",
    "axis": r".*(axis|axes|basis|tomo).*",
    "outcome": r".*(outcome|result|readout).*",
    "length": r".*(length|duration|n_?bins|n_?samples).*",
}
_UNKNOWN = {
    "dt": "dt: NAME  # the bin width, its array, or the time axis; add time_unit unless it is in µs",
    "preparation": "preparation: NAME  # an array, or one label such as +z",
    "axis": "axis: NAME  # an array, or one label such as z",
    "outcome": "outcome: NAME  # add ground_label if it holds 0 and 1",
    "length": "length: NAME  # if the records are padded",
}


def survey(paths: list[Path]) -> str:
    """The arrays of the first of a lab's files, and a mapping. Empty if not even these can be read."""
    try:
        source = next((each for each in find_sources(paths, ShotMapping())[0] if each.reader), None)
        if source is None or source.reader is None:
            return ""
        with reading(source.name):
            for block in source.reader(source.value, ShotMapping()):
                return _describe(block, source.name)
    except QtmlError:
        pass
    return ""


def _describe(block: Block, source: str) -> str:
    rows, numeric, views = [], [], []
    for name in list(block.arrays):
        try:
            with reading("not readable"):
                view = block.require(name, "record")
                kind = _kind(view)
        except QtmlError as error:
            rows.append([name, "", str(error)])
            continue
        dimensions = f" along {', '.join(view.dimensions)}" if view.dimensions else ""
        rows.append([name, f"{view.shape}{dimensions}", f"{kind} {block.units.get(name, '')}"])
        views.append(view)
        if len(view.shape) >= 2 and re.match("u?int|float|complex", kind):
            numeric.append(view)
    tree = text_table([f"{source} {block.part}".strip(), "shape", "holds"], rows)
    if block.implied or not numeric:  # The layout is known, or nothing could be a record.
        return tree
    mapping = "\n".join(map(printable, _mapping(block, views, numeric)))
    advice = "# A mapping to start from. These are guesses: check them, save them, and pass --mapping FILE."
    return f"{tree}\n\n{advice}\n{mapping}"


def _kind(view: View) -> str:
    fields = getattr(getattr(view.base, "dtype", None), "names", None) or ()
    if len(fields) > 2:
        return f"the fields {', '.join(fields)}"
    dtype = view.dtype
    return "text" if dtype.kind in "OSU" else dtype.name


def _mapping(block: Block, views: list[View], numeric: list[View]) -> Iterator[str]:
    """The record is taken to be the largest array, or the two largest if they are alike."""
    largest = max(numeric, key=lambda view: view.size)
    alike = sorted(view.name for view in numeric if view.shape == largest.shape)
    yield f"record: {_yaml(alike if len(alike) == 2 else largest.name)}"
    try:
        order = (
            ["bins", "channels", "shots"] if block.layout == "Labber" else record_order(largest, block, ShotMapping())
        )
        yield f"order: [{', '.join(order)}]  # of the shape {largest.shape}"
    except QtmlError:
        yield f"# order: [...]  # shots, bins or channels, for each axis of {largest.shape}"
    for key, pattern in _LIKELY_NAMES.items():
        names = [view.name for view in views if re.fullmatch(pattern, view.name.rpartition("/")[2], re.I)]
        names = [name for name in names if name not in alike]
        yield f"{key}: {_yaml(names[0])}" if names else f"# {_UNKNOWN[key]}"


def _yaml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
