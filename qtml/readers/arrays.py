"""`Block`: what every reader hands over, a set of named arrays that are read only when and where they are used."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.mapping import option
from qtml.shots.shots import packed_start, ragged_rows

_INDEXED = re.compile(r"(.+)\[((?:\s*(?::|-?\d+)\s*,?)+)\]")
# Attributes stand in for arrays, except these, which as attributes tend to mean a duration or the names of dimensions.
FOREIGN_ATTRIBUTES = ("length", "axes")
_LISTED = 100
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


class View:
    """An array with some axes fixed. `base` needs only a `shape`, and indexing by a tuple of slices."""

    def __init__(self, name: str, base: Any, index: Sequence[int | None] = (), dimensions: Sequence[str] = ()) -> None:
        self.name, self.base = name, base
        sizes = tuple(base.shape)
        if len(index) > len(sizes) or any(
            i is not None and not -n <= i < n for i, n in zip(index, sizes, strict=False)
        ):
            raise QtmlError(f"`{name}` has the shape {sizes}, which the indices after its name do not fit.")
        self.index = [*index, *[None] * (len(sizes) - len(index))]
        self.free = [axis for axis, i in enumerate(self.index) if i is None]
        self.shape = tuple(int(sizes[axis]) for axis in self.free)
        self.size = prod(self.shape)
        self.dimensions = tuple(dimensions[axis] for axis in self.free) if len(dimensions) == len(sizes) else ()

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values as they are read."""
        return self.box(dict.fromkeys(range(len(self.shape)), slice(0, 1))).dtype

    def read(self, axis: int | None = None, rows: slice = slice(None)) -> NDArray[Any]:
        """The values, or only `rows` along `axis`."""
        return self.box({} if axis is None else {axis: rows})

    def box(self, ranges: dict[int, slice]) -> NDArray[Any]:
        """The values within these ranges, by axis."""
        where = [
            slice(None) if i is None else slice(i % n, i % n + 1)
            for i, n in zip(self.index, self.base.shape, strict=True)
        ]
        for axis, rows in ranges.items():
            where[self.free[axis]] = rows
        values = self._plain(np.asarray(self.base[tuple(where)]))
        return values.reshape([values.shape[axis] for axis in self.free])

    def _plain(self, values: NDArray[Any]) -> NDArray[Any]:
        """Unwrap a structured array of one field, or of a real and an imaginary part."""
        names = values.dtype.names
        if names is None:
            return values
        if len(names) == 1 and not values.dtype[0].shape:
            return self._plain(values[names[0]])
        if tuple(name.lower() for name in names) in _COMPLEX_FIELDS:
            joined = values[names[0]].astype(np.complex128)
            joined.imag = values[names[1]]
            return joined
        raise QtmlError(f"`{self.name}` has the fields {', '.join(names)}. Name one, as `{self.name}/{names[0]}`.")

    def pieces(self) -> Iterator[NDArray[Any]]:
        """All the values, flattened, about a million at a time."""
        if self.size <= 1:
            yield self.read().ravel()
            return
        axis = int(np.argmax(self.shape))
        step = max(1, 2**20 * self.shape[axis] // self.size)
        for first in range(0, self.shape[axis], step):
            yield self.read(axis, slice(first, first + step)).ravel()


class Ragged:
    """Shots that lie end to end, seen as an array (shots, longest, ...) padded with NaN."""

    def __init__(self, samples: NDArray[Any], length: NDArray[np.int64]) -> None:
        self.samples, self.length, self.start = samples, length, packed_start(length)
        self.shape = (len(length), int(length.max(initial=0)), *samples.shape[1:])

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        start, length = self.start[where[0]], self.length[where[0]]
        padded = np.full((len(length), *self.shape[1:]), np.nan, np.result_type(self.samples, np.float32))
        padded[np.arange(self.shape[1]) < length[:, None]] = self.samples[ragged_rows(start, length)]
        return padded[(slice(None), *where[1:])]


def stacked(name: str, shots: Sequence[NDArray[Any]]) -> Any:
    """An array for each shot, as one array."""
    if len({shot.shape for shot in shots}) == 1:
        return np.stack(shots)
    if len({shot.shape[1:] for shot in shots if shot.size}) != 1:
        raise QtmlError(f"the shots in `{name}` differ in their channels. Give each as (bins, channels).")
    length = np.array([len(shot) for shot in shots], np.int64)
    return Ragged(np.concatenate([shot for shot in shots if shot.size]), length)


class Field:
    """One field of a structured array, or else its whole elements. If these are arrays, their axes come last."""

    def __init__(self, base: Any, name: str | None = None) -> None:
        element = base.dtype[name] if name else base.dtype
        self.base, self.name, self.shape, self.dtype = base, name, base.shape + element.shape, element.base

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        outer = len(self.base.shape)
        values = np.asarray(self.base[where[:outer]])
        field = values[self.name] if self.name else values
        return field[(slice(None),) * outer + where[outer:]]


@dataclass
class Block:
    """Arrays that describe the same shots: a whole file, or one part of it.

    Attributes:
        layout: What kind of source this is, for the provenance.
        arrays: For each name, a function that opens the array.
        implied: Mapping keys that the layout settles. The user's own take precedence.
        applied: Mapping keys that the reader has already acted on.
        units: The units that the source states for some arrays.
        dimensions: The names that the source gives to the axes of some arrays.
        part: Which part of the source this is, for messages.
        shot_names: What messages call each shot, if not its index.
        calibrated: The records are a simulator's increments, in the unit of time of `dt`.
        flip: The first channel has the wrong sign.
        notes: What the user should be told.
    """

    layout: str
    arrays: dict[str, Callable[[], Any]]
    implied: dict[str, Any] = field(default_factory=dict)
    applied: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    part: str = ""
    shot_names: Sequence[object] | None = None
    calibrated: bool = False
    flip: bool = False
    notes: list[str] = field(default_factory=list)

    def shot(self, index: int) -> str:
        """What to call a shot in a message."""
        return f"shot {index if self.shot_names is None else self.shot_names[index]}"

    def find(self, name: str) -> View | None:
        """The array of this name, in any letter case, with the field or the indices that follow the name."""
        index: list[int | None] = []
        if name not in self.arrays and (match := _INDEXED.fullmatch(name)):
            name = match[1].strip()
            index = [None if item == ":" else int(item) for item in re.findall(r":|-?\d+", match[2])]
        name = name.strip("/")
        if found := self._spelling(name):
            base = self.arrays[found]()  # Opening an array may give its dimensions.
            return View(found, base, index, self.dimensions.get(found, ()))
        parent, _, last = name.rpartition("/")
        if (found := self._spelling(parent)) and not any(known.startswith(f"{found}/") for known in self.arrays):
            base = self.arrays[found]()
            if last in (getattr(getattr(base, "dtype", None), "names", None) or ()):
                return View(name, Field(base, last), index, self.dimensions.get(found, ()))
        return None

    def coordinates(self, dimension: str) -> list[View]:
        """The arrays that lie along this dimension alone, its namesake first."""
        names = [name for name, dimensions in self.dimensions.items() if dimensions == (dimension,)]
        names.sort(key=lambda name: name.rpartition("/")[2] != dimension)
        return [view for view in map(self.find, names) if view]

    def _spelling(self, name: str) -> str | None:
        if name in self.arrays:
            return name
        alike = [known for known in self.arrays if _folded(known) == _folded(name)]
        if len(alike) > 1:
            raise QtmlError(f"`{name}` could mean `{alike[0]}` or `{alike[1]}`. Name the array exactly in the mapping.")
        return alike[0] if alike else None

    def missing(self, name: str, key: str) -> QtmlError:
        """The error for an array that is not there."""
        held = ", ".join(list(self.arrays)[:_LISTED]) or "none"
        if len(self.arrays) > _LISTED:
            held += f", and {len(self.arrays) - _LISTED:,} more, which `qtml inspect` lists"
        return QtmlError(f"there is no array `{name}` (the arrays are: {held}). Add it, or set {option(key)}.")

    def require(self, name: str, key: str) -> View:
        """Like `find`, but an error if there is no such array."""
        if view := self.find(name):
            return view
        raise self.missing(name, key)

    def usual(self, key: str, record: str) -> View | None:
        """The array that the plain layout calls `key`, or its plural: beside the record, or at the top."""
        folders = dict.fromkeys([record.rpartition("/")[0], ""])
        names = (f"{folder}/{name}" for folder in folders for name in (key, "axes" if key == "axis" else f"{key}s"))
        return next(filter(None, map(self.find, names)), None)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def held(value: Any) -> Callable[[], Any]:
    """An opener for values that are already in memory."""
    return lambda: value if hasattr(value, "shape") else np.asarray(value)
