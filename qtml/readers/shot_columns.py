"""The arrays that give each shot its preparation, readout and length, however they are stored."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD, STEADY
from qtml.readers.arrays import Block, View
from qtml.readers.conditions import NO_CONDITION, NoLabelsError, require_labels, says
from qtml.readers.mapping import PER_SHOT_KEYS, ShotMapping, option, split_names
from qtml.readers.records import Records
from qtml.readers.settings import is_steady, real_numbers, renamed, standard_preparation, text
from qtml.readers.timing import as_numbers, microseconds, stated_unit

NEEDS_OUTCOME = ("ground_label", "threshold", "outcome_labels")


class ShotColumns:
    """One value for each shot under each mapping key that has any.

    Attributes:
        views: By key, arrays of one value for each shot, or of one for all.
        listed: The keys for which the mapping itself lists the values.
        swept_duration: Whether the lengths are a sweep's durations, which the mapping did not ask for.
        notes: What the user should be told.
    """

    def __init__(self, block: Block, mapping: ShotMapping, records: Records, dt: float, needs_outcome: bool) -> None:
        self.block, self.mapping, self.records, self.dt = block, mapping, records, dt
        self.listed = [key for key in PER_SHOT_KEYS if np.ndim(getattr(mapping, key))]
        self.notes: list[str] = []
        found = {key: view for key in PER_SHOT_KEYS if key not in ("drive", "condition") and (view := self._find(key))}
        has_readout = bool(needs_outcome or found.keys() & {"axis", "outcome"})
        if "preparation" not in found:
            found["preparation"] = self._default_preparation(has_readout)
        for key in ["outcome", "axis"] * has_readout:
            if key not in found:
                raise block.missing(key, key)
        duration = None if "length" in found else self._duration()
        found |= {"length": duration} if duration else {}
        self.swept_duration = duration is not None
        self.length_unit = microseconds(stated_unit(found["length"], block)) if "length" in found else None
        self.views = {key: self._column(key, view) for key, view in found.items()}
        if condition := self._condition({view.name for view in found.values()}):
            self.views["condition"] = condition

    def __contains__(self, key: str) -> bool:
        return key in self.views

    def _column(self, key: str, view: View) -> View:
        column = self.records.sweep.setting(view, self.block, repeats=key not in ("outcome", "herald"))
        if column is None:
            raise self.records.misshapen(f"{self.records.shots:,} shots, but `{view.name}` has the shape {view.shape}")
        return column

    def _default_preparation(self, has_readout: bool) -> View:
        is_long = self.records.bins >= LONG_RECORD or self.records.is_trace
        if has_readout or self.mapping.preparation_labels or not is_long:
            raise QtmlError(
                f"{self.block.missing('preparation', 'preparation')} "
                f"For records that begin at no particular time, set it to {STEADY}."
            )
        self.notes.append("There is no `preparation` and no readout, so each record starts in the steady state.")
        return View("preparation", np.array(STEADY))

    def _condition(self, taken: set[str]) -> View | None:
        """The conditions. Outside a table, an array that only bears the name may be something else, and no error."""
        if says(self.mapping, NO_CONDITION):
            return None
        try:
            view = self._find("condition")
            if view is None or (self.mapping.condition is None and view.name in taken):
                return None
            require_labels(view)
            return self._column("condition", view)
        except QtmlError as error:
            if self.mapping.condition is not None:
                raise
            if self.block.layout == "table" and not isinstance(error, NoLabelsError):  # One bad cell hides no sweep.
                raise QtmlError(f"{error} To pool all the shots, set {option('condition', NO_CONDITION)}.") from None
        self.notes.append(
            "Passed over the array `condition`, which does not give each shot a number or a name. "
            "To be told why, name it in the mapping."
        )
        return None

    def _find(self, key: str) -> View | None:
        """The array for a key, which may be the plain layout's, a named one, a constant or the values themselves."""
        value = getattr(self.mapping, key)
        if value is None:
            view = None if key == "herald" else self.block.usual(key, self.records.name)
            return view and self._split_letters(key, self._decoded(view))
        if not isinstance(value, str):
            return View(key, np.asarray(value))
        if view := self.block.find(value):
            return self._split_letters(key, self._decoded(view))
        if key == "preparation" and is_steady(value, self.mapping):
            return View(key, np.array(value))
        is_label = key in ("preparation", "axis")
        if is_label:
            spellings = getattr(self.mapping, f"{key}_labels")
            if self.mapping.custom_labels or renamed(value, spellings) or standard_preparation(value):
                return View(key, np.array(value))
        if len(names := split_names(value)) > 1:  # A list as a command line gives it.
            self.listed.append(key)
            with suppress(ValueError):
                return View(key, np.array(names, str if is_label else float))
            return View(key, np.array(names))
        raise self.block.missing(value, key)

    def _decoded(self, view: View) -> View:
        """Labels that are stored as bytes, in the code page that the mapping names."""
        if not (code_page := self.mapping.encoding) or view.dtype.kind not in "SO":
            return view
        labels = [each.decode(code_page, "replace") if isinstance(each, bytes) else each for each in view.read().flat]
        return View(view.name, np.array(labels, object).reshape(view.shape), dimensions=view.dimensions)

    def _split_letters(self, key: str, view: View) -> View:
        """MATLAB's 'xzyx' is one letter for each shot."""
        if key != "condition" and view.size == 1 < self.records.shots and not self.mapping.custom_labels:
            letters = text(view.read().item())
            if len(letters) == self.records.shots and set(letters.lower()) <= set("xyzge"):
                return View(view.name, np.array(list(letters)))
        return view

    def _duration(self) -> View | None:
        """The coordinate of a sweep's `duration` dimension, if it is in a unit of time."""
        dimensions = self.records.sweep.dimensions
        swept = [name for name in dimensions if name.lower().startswith("duration") and len(dimensions) > 1]
        coordinates = self.block.coordinates(swept[0]) if swept else []
        view = next((view for view in coordinates if microseconds(stated_unit(view, self.block))), None)
        if view and self.mapping.skip:
            raise QtmlError(
                f"it is unclear whether `{view.name}` includes the samples that `skip` leaves out. If it does, set "
                f"{option('length', view.name)}; if not, give an array of each shot's stored samples."
            )
        return view

    def runs(self, step: int) -> Iterator[slice]:
        """All the shots, `step` at a time."""
        return (slice(first, min(first + step, self.records.shots)) for first in range(0, self.records.shots, step))

    def read(self, key: str, rows: slice) -> NDArray[Any]:
        """The values of these shots."""
        view = self.views[key]
        if view.size == 1:
            return np.broadcast_to(view.read().ravel(), rows.stop - rows.start)
        return view.read(int(np.argmax(view.shape)), rows).ravel()

    def length(self, rows: slice) -> NDArray[np.int64]:
        """The bins in use. An array in a unit of time holds durations."""
        length = real_numbers(as_numbers(self.read("length", rows)), "length")
        if self.length_unit:
            length = length * self.length_unit / self.dt
            length = np.where(abs(length - np.round(length)) < 0.02, np.round(length), length)
        wrong = ~((length >= 0) & (length <= self.records.bins) & (length == np.round(length)))
        if wrong.any():
            origin = f", from the duration in `{self.views['length'].name}`" if self.length_unit else ""
            raise QtmlError(
                f"`length` is {length[wrong][0]:g} for {self.block.shot(rows.start + int(wrong.argmax()))}{origin}, "
                f"but it must be a whole number of bins from 0 to {self.records.bins}. "
                f"Correct it, or set {option('length')}."
            )
        return length.astype(np.int64)
