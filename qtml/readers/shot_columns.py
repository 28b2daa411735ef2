"""The arrays that give each shot its preparation, readout and length, however they are stored."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, View
from qtml.readers.mapping import PER_SHOT_KEYS, ShotMapping, option, split_names
from qtml.readers.records import Records
from qtml.readers.settings import real_numbers, renamed, standard_preparation, text
from qtml.readers.timing import as_numbers, microseconds, stated_unit

NEEDS_OUTCOME = ("ground_label", "threshold", "outcome_labels")


class ShotColumns:
    """One value for each shot under each mapping key that has any.

    Attributes:
        views: By key, arrays of one value for each shot, or of one for all.
        listed: The keys for which the mapping itself lists the values.
        swept_duration: Whether the lengths are a sweep's durations, which the mapping did not ask for.
    """

    def __init__(self, block: Block, mapping: ShotMapping, records: Records, dt: float, needs_outcome: bool) -> None:
        self.block, self.mapping, self.records, self.dt = block, mapping, records, dt
        self.listed = [key for key in PER_SHOT_KEYS if np.ndim(getattr(mapping, key))]
        found = {key: view for key in PER_SHOT_KEYS if key != "drive" and (view := self._find(key))}
        for key in ["preparation", *["outcome", "axis"] * bool(needs_outcome or found.keys() & {"axis", "outcome"})]:
            if key not in found:
                raise block.missing(key, key)
        duration = None if "length" in found else self._duration()
        found |= {"length": duration} if duration else {}
        self.swept_duration = duration is not None
        self.length_unit = microseconds(stated_unit(found["length"], block)) if "length" in found else None
        self.views: dict[str, View] = {}
        for key, view in found.items():
            column = records.sweep.setting(view, block, repeats=key not in ("outcome", "herald"))
            if column is None:
                raise records.misshapen(f"{records.shots:,} shots, but `{view.name}` has the shape {view.shape}")
            self.views[key] = column

    def __contains__(self, key: str) -> bool:
        return key in self.views

    def _find(self, key: str) -> View | None:
        """The array for a key, which may be the plain layout's, a named one, a constant or the values themselves."""
        value = getattr(self.mapping, key)
        if value is None:
            return None if key == "herald" else self._split_letters(self.block.usual(key, self.records.name))
        if not isinstance(value, str):
            return View(key, np.asarray(value))
        if view := self.block.find(value):
            return self._split_letters(view)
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

    def _split_letters(self, view: View | None) -> View | None:
        """MATLAB's 'xzyx' is one letter for each shot."""
        if view and view.size == 1 < self.records.shots and not self.mapping.custom_labels:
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
