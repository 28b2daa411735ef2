"""The labels of conditions: the settings of a sweep, or the blocks of an acquisition."""

import math
import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from qtml.shots.shots import Shots


def is_numeric(label: str) -> bool:
    """Whether a label spells a finite number."""
    return bool(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", label, re.I)) and math.isfinite(float(label))


def condition_values(labels: tuple[str, ...]) -> NDArray[np.float64] | NDArray[np.str_]:
    """The labels as numbers if they all are, and otherwise as text."""
    return np.array([float(label) for label in labels]) if all(map(is_numeric, labels)) else np.array(labels)


def conditions_in(shots: "Shots") -> list[str]:
    """The labels that some shot has."""
    return [] if shots.condition_index is None else [shots.conditions[i] for i in np.unique(shots.condition_index)]


def joined_index(shots: "Shots", places: dict[str, int]) -> NDArray[np.int32]:
    """Each shot's index into the labels of a larger data set, `places`, which gains those that are new."""
    index = np.array([places.setdefault(label, len(places)) for label in shots.conditions], np.int32)
    return index[shots.condition_index]


def with_ordered_conditions(shots: "Shots") -> "Shots":
    """With only the labels in use: in numeric order if all are numbers, and else in the order of first appearance."""
    if shots.condition_index is None:
        return shots
    used, first = np.unique(shots.condition_index, return_index=True)
    values = condition_values(tuple(shots.conditions[i] for i in used))
    used = used[np.argsort(values if values.dtype.kind == "f" else first, kind="stable")]
    place = np.zeros(len(shots.conditions), np.int32)
    place[used] = np.arange(len(used))
    labels = tuple(shots.conditions[i] for i in used)
    return replace(shots, conditions=labels, condition_index=place[shots.condition_index])
