"""From a lab's spellings to preparations, readout axes and outcomes."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.labels import AXES, PREPARATIONS, SECOND_EXCITED, STEADY
from qtml.readers.mapping import ShotMapping, option
from qtml.shots.shots import Shots

LEAKAGE = 2
MAX_LABELS = 10_000
_OUTCOME_WORDS = {"g": 1, "ground": 1, "e": -1, "excited": -1, "f": LEAKAGE, "leakage": LEAKAGE}
_CONVENTIONS = {
    None: {"1": 1, "-1": -1, "2": LEAKAGE},
    0: {"0": 1, "1": -1, "2": LEAKAGE},
    1: {"1": 1, "0": -1, "-1": -1, "2": LEAKAGE},
    -1: {"-1": 1, "1": -1, "2": LEAKAGE},
}


def text(value: Any) -> str:
    """A label as text: bytes decoded, 1.0 as 1, and a missing value as nothing."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str(value)).strip("\0").strip()
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    return (
        f"{float(value):.15g}" if isinstance(value, int | float | np.integer | np.floating | np.bool_) else str(value)
    )


def require_decoded(labels: Iterable[str]) -> None:
    """Raise if bytes of a label had no meaning in the encoding tried. Different labels would then look alike."""
    if garbled := next((label for label in labels if "\ufffd" in label), None):
        raise QtmlError(
            f"the label `{garbled[:40]}` is in an unknown code page. "
            f"Set {option('encoding')}, such as cp1251, shift_jis or gbk, or save the file as UTF-8."
        )


def _folded(label: str) -> str:
    """A label without its accidents: letter case, typographic minus signs, and how a number is written."""
    label = label.casefold().replace("−", "-").replace("–", "-").replace(" ", "")
    try:
        return text(float({"true": "1", "false": "0"}.get(label, label)) + 0.0)
    except ValueError:
        return label


def distinct(values: NDArray[Any]) -> tuple[list[str], NDArray[np.intp]]:
    """The different labels, and which of them each value is."""
    if values.dtype.kind == "O":
        values = np.array([text(value) for value in values], str)
    found, which = np.unique(values, return_inverse=True)
    return [text(value) for value in found], which


def renamed(label: str, spellings: dict[Any, Any] | None) -> str | None:
    """What the user's table says that a label means, if it has the label."""
    for form in (str, _folded):
        for spelling, meaning in (spellings or {}).items():
            if form(text(spelling)) == form(label):
                return text(meaning)
    return None


def _signed(label: str) -> str | None:
    """`+x` for X, +X or x+, and so on."""
    match = re.fullmatch(r"([+-]?)([xyz])|([xyz])([+-])", _folded(label))
    return match and (match[1] or match[4] or "+") + (match[2] or match[3])


def standard_preparation(label: str) -> str | None:
    """One of `PREPARATIONS`, if the label can only mean that."""
    return _signed(label) or {1: "+z", -1: "-z"}.get(_OUTCOME_WORDS.get(_folded(label), 0))


def is_steady(label: str, mapping: ShotMapping) -> bool:
    """Whether a preparation's label means the steady state."""
    return _folded(renamed(label, mapping.preparation_labels) or label) == STEADY


@dataclass
class Settings:
    """Translates the labels of one source, chunk by chunk.

    Attributes:
        preparations: The labels that preparation indices refer to.
        axes: The labels that axis indices refer to.
        seen: The outcomes that have been read by a convention, to be checked by `finish`.
    """

    preparations: tuple[str, ...] = PREPARATIONS
    axes: tuple[str, ...] = AXES
    seen: set[str] = field(default_factory=set)

    def preparation_index(
        self, values: NDArray[Any], mapping: ShotMapping
    ) -> tuple[NDArray[np.int16], tuple[str, ...]]:
        """Each shot's index, and the labels that it refers to: `preparations`, or the steady state alone."""
        labels, which = distinct(values)
        require_decoded(labels)
        steady = [is_steady(label, mapping) for label in labels]
        if any(steady) and not mapping.custom_labels:
            if not all(steady):
                raise QtmlError(f"some shots are prepared, and others are `{STEADY}`. Fit them apart.")
            return np.zeros(len(values), np.int16), (STEADY,)
        index = []
        for label in labels:
            name = renamed(label, mapping.preparation_labels) or label
            known = name if mapping.custom_labels else standard_preparation(name)
            if not known and _folded(name) == SECOND_EXCITED:
                known, self.preparations = SECOND_EXCITED, (*PREPARATIONS, SECOND_EXCITED)
            if not known:
                raise _unknown("preparation", name, f"{', '.join(PREPARATIONS)}, g, e or f", "{0: +z, 1: -z}")
            index.append(self.preparations.index(known))
        return np.array(index, np.int16)[which], self.preparations

    def axis_index(self, values: NDArray[Any], mapping: ShotMapping) -> tuple[NDArray[np.int16], NDArray[np.bool_]]:
        """Each shot's index into `axes` (−1 for an empty label), and whether its axis points the negative way."""
        labels, which = distinct(values)
        require_decoded(labels)
        index, negative = np.full(len(labels), -1, np.int16), np.zeros(len(labels), bool)
        for i, label in enumerate(labels):
            name = renamed(label, mapping.axis_labels) or label
            if name and mapping.custom_labels:
                index[i] = self.axes.index(name)
            elif signed := _signed(name):
                index[i], negative[i] = self.axes.index(signed[1]), signed[0] == "-"
            elif name:
                raise _unknown("axis", name, "x, y or z, with or without a sign", "{0: x, 1: y, 2: z}")
        return index[which], negative[which]

    def outcome(self, values: NDArray[Any], mapping: ShotMapping) -> tuple[NDArray[np.int8], dict[str, Any]]:
        """Each shot's outcome, and masks of the shots that have none, by reason."""
        if mapping.threshold is not None:
            return _thresholded(values, mapping)
        labels, which = distinct(values)
        verbatim = mapping.custom_labels and mapping.ground_label is None and mapping.outcome_labels is None
        meanings = [self._meaning(label, mapping, verbatim) if _folded(label) else 0 for label in labels]
        if None in meanings:
            raise _unclear(labels, labels[meanings.index(None)], mapping)
        outcome = np.array(meanings, np.int8)[which]
        leaked = (outcome == LEAKAGE) & (mapping.leakage == "drop" and not verbatim)
        return outcome, {"leakage": leaked, "nonfinite": outcome == 0}

    def _meaning(self, label: str, mapping: ShotMapping, verbatim: bool) -> int | None:
        if verbatim or mapping.outcome_labels is not None:
            name = _folded(label if verbatim else renamed(label, mapping.outcome_labels) or "")
            code = int(name) if re.fullmatch(r"-?\d{1,3}", name) else _OUTCOME_WORDS.get(name, 0)
            return code if code in (1, -1, LEAKAGE) or (mapping.custom_labels and 0 < abs(code) < 128) else None
        name = _folded(label)
        if mapping.ground_label != 0:
            self.seen.add(name)
        return _OUTCOME_WORDS.get(name) or _CONVENTIONS[mapping.ground_label].get(name)

    def adopt(self, shots: Shots) -> Shots:
        """Shots that have labels of their own, indexed by these."""
        preparation = np.array([self.preparations.index(label) for label in shots.preparations], np.int16)
        axis = np.array([*(self.axes.index(label) for label in shots.axes), -1], np.int16)
        shots = replace(
            shots, preparation_index=preparation[shots.preparation_index], axis_index=axis[shots.axis_index]
        )
        return replace(shots, preparations=self.preparations, axes=self.axes)

    def finish(self) -> None:
        """Refuse outcomes that were each legal, but that together suggest another convention."""
        if self.seen >= {"0", "-1"} or self.seen in ({"2"}, {"1", "2"}):
            raise QtmlError(
                f"`outcome` holds {' and '.join(sorted(self.seen))}, so their meaning is unclear. "
                f"Set {option('outcome_labels')}, such as {{1: ground, 2: excited}}."
            )


def _unknown(key: str, label: str, known: str, example: str) -> QtmlError:
    if not label:
        return QtmlError(f"a shot has an empty `{key}`. Fill it in, or remove the shot.")
    return QtmlError(
        f"the {key} `{label[:40]}` is unknown; it must be {known}. "
        f"Say what it means with {option(f'{key}_labels')}, such as {example}. If the shots are of several qubits or "
        f"of a model with labels of its own, set {option('custom_labels', 'true')}."
    )


def _unclear(labels: list[str], label: str, mapping: ShotMapping) -> QtmlError:
    if len(labels) > 8 or re.fullmatch(r"-?\d*\.\d+(e.*)?", label):
        return QtmlError(
            f"`outcome` holds values such as {label[:40]}, which look like an analogue readout. "
            f"Set {option('threshold')} and {option('ground_side')}."
        )
    if _folded(label) == "0" and mapping.ground_label is None and mapping.outcome_labels is None:
        return QtmlError(
            f"`outcome` holds {' and '.join(labels)}, so it is unclear which is the ground state. "
            f"Set {option('ground_label', '0 or 1')}."
        )
    return _unknown("outcome", label, "ground (+1), excited (−1) or leakage", "{0: ground, 1: excited, 2: leakage}")


def real_numbers(values: NDArray[Any], key: str) -> NDArray[np.float64]:
    """An analogue readout or a herald, as numbers."""
    if values.dtype.kind not in "biuf":
        raise QtmlError(f"`{key}` must hold real numbers, not {values.dtype}. Project a complex readout on one axis.")
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64)


def _thresholded(values: NDArray[Any], mapping: ShotMapping) -> tuple[NDArray[np.int8], dict[str, Any]]:
    level = real_numbers(values, "outcome")
    low, high = np.broadcast_to(np.array(mapping.threshold), 2)
    outcome = np.where((level > high) == (mapping.ground_side == "above"), 1, -1).astype(np.int8)
    return outcome, {"discard band": (low <= level) & (level <= high) & (low < high), "nonfinite": ~np.isfinite(level)}
