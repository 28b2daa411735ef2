"""From a lab's values, or from the files themselves, to each shot's condition."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import View
from qtml.readers.mapping import ShotMapping, option, split_names
from qtml.readers.settings import MAX_LABELS, require_decoded, text
from qtml.shots.conditions import is_numeric
from qtml.shots.shots import Shots

NO_CONDITION = "none"
BY_FILE = "file"


class NoLabelsError(QtmlError):
    """An array of conditions is empty throughout."""


def says(mapping: ShotMapping, word: str) -> bool:
    """Whether the key `condition` is this word."""
    return isinstance(mapping.condition, str) and mapping.condition.casefold() == word


def _label(value: Any) -> str:
    """One spelling for each number, so that 0.1 in single precision, 0.10 and 0.1 are the same condition."""
    label = text(float(str(value)) if isinstance(value, np.floating) else value)
    return text(float(label) + 0.0) if is_numeric(label) and len(label) <= 15 else label


def _labels(values: NDArray[Any]) -> tuple[tuple[str, ...], NDArray[np.int32]]:
    """The different labels, and which of them each value is."""
    if values.dtype.kind == "O":
        values = np.array([_label(value) for value in values], str)
    found, which = np.unique(values, return_inverse=True)
    places: dict[str, int] = {}
    index = np.array([places.setdefault(_label(value), len(places)) for value in found], np.int32)
    return tuple(places), index[which]


def is_blank(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Which values are missing."""
    labels, index = _labels(values)
    return index == (labels.index("") if "" in labels else -1)


def require_labels(view: View) -> None:
    """Raise unless the values of the array can label conditions. Some may be missing."""
    labels: set[str] = set()
    for piece in view.pieces():
        if piece.dtype.kind in "cV":
            raise QtmlError(f"`{view.name}` holds {piece.dtype}. Give conditions as real numbers or as text.")
        labels.update(_labels(piece)[0])
        if len(labels) > MAX_LABELS:
            raise QtmlError(f"`{view.name}` has over {MAX_LABELS:,} different values. Give the programmed ones.")
    if labels == {""}:
        raise NoLabelsError(f"there is no value in `{view.name}`. Fill it in, or remove it.")


def with_conditions(shots: Shots, values: NDArray[Any]) -> Shots:
    """The shots with these conditions: one for each, or one for all."""
    labels, index = _labels(values)
    require_decoded(labels)
    return replace(shots, conditions=labels, condition_index=np.resize(index, len(shots)))


def conditions_of_files(sources: Sequence[Any], mapping: ShotMapping) -> list[str] | None:
    """A label for each source, if the mapping gives the conditions in that way."""
    if says(mapping, BY_FILE):
        if not all(isinstance(source, Path) for source in sources):
            raise QtmlError(f"Shots in memory have no file's name. Give {option('condition')} a value for each source.")
        names = [_label(source.stem) for source in sources]
        return names if len(set(names)) == len(names) else [str(source) for source in sources]
    values: Any = mapping.condition
    if isinstance(values, float):
        values = [values] * len(sources)
    elif isinstance(values, str) and len(split_names(values)) > 1:  # A list as a command line gives it.
        values = split_names(values)
    if np.ndim(values) != 1 or len(sources) == 1 != len(values):  # For one source, it may list each shot's.
        return None
    if len(values) != len(sources):
        raise QtmlError(
            f"{option('condition')} lists {len(values):,} value(s), but there are {len(sources):,} sources. "
            "Give one for each, in their order."
        )
    labels = [_label(value) for value in values]
    if "" in labels:
        raise QtmlError(f"{option('condition')} has an empty value. Give a number or a name for each source.")
    return labels
