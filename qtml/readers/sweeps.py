"""Shots on several axes, such as (repetition, preparation, axis), seen as one list with the last axis fastest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, View

Places = list[int | None]  # For each axis of a sweep, the array's own axis; None where the array does not vary.


def _boxes(shape: tuple[int, ...], first: int, last: int) -> Iterator[tuple[slice, ...]]:
    """The fewest boxes that hold the elements `first` to `last` − 1 of an array, in their order."""
    while first < last:
        corner = [int(i) for i in np.unravel_index(first, shape)]
        axis = next(a for a in range(len(shape)) if not any(corner[a + 1 :]) and prod(shape[a + 1 :]) <= last - first)
        inner = prod(shape[axis + 1 :])
        count = min(shape[axis] - corner[axis], (last - first) // inner)
        sizes = [*[1] * axis, count, *shape[axis + 1 :]]
        yield tuple(slice(i, i + size) for i, size in zip(corner, sizes, strict=True))
        first += count * inner


class _Flattened:
    """An array as (shots, its other axes…), repeated along the sweep's axes that it lacks."""

    def __init__(self, view: View, sweep: tuple[int, ...], places: Places, others: list[int]) -> None:
        self.view, self.sweep, self.places, self.others = view, sweep, places, others
        self.shape = (prod(sweep), *(view.shape[axis] for axis in others))

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        first, last, _ = where[0].indices(self.shape[0])
        boxes = list(_boxes(self.sweep, first, last)) or [(slice(0, 0),) * len(self.sweep)]
        return np.concatenate([self._read(box) for box in boxes])[(slice(None), *where[1:])]

    def _read(self, box: tuple[slice, ...]) -> NDArray[Any]:
        ranges = {axis: part for axis, part in zip(self.places, box, strict=True) if axis is not None}
        values = np.moveaxis(self.view.box(ranges), [*ranges, *self.others], range(len(ranges) + len(self.others)))
        sizes = [part.stop - part.start for part in box]
        own_sizes = [1 if axis is None else size for axis, size in zip(self.places, sizes, strict=True)]
        repeated = np.broadcast_to(values.reshape(*own_sizes, *self.shape[1:]), (*sizes, *self.shape[1:]))
        return repeated.reshape(prod(sizes), *self.shape[1:])


@dataclass
class Sweep:
    """The axes of a record that run over shots.

    Attributes:
        dimensions: Their names, if the source gives any.
        explained: The axes along which some setting has been seen to lie.
    """

    shape: tuple[int, ...]
    dimensions: tuple[str, ...]
    explained: set[int] = field(default_factory=set)

    def flatten(self, view: View, places: Places, others: Sequence[int] = ()) -> View:
        """The array with one axis of shots, and then the axes `others`. Any further axis must be of size 1."""
        flat = View(view.name, _Flattened(view, self.shape, places, list(others)))
        if view.dimensions:
            flat.dimensions = ("shots", *(view.dimensions[axis] for axis in others))
        return flat

    def setting(self, view: View, block: Block, repeats: bool) -> View | None:
        """An array as one value for each shot, or None if it does not fit. With `repeats`, it may broadcast."""
        shots, varying = prod(self.shape), [axis for axis, size in enumerate(view.shape) if size != 1]
        if view.size == 1:
            return view if repeats or shots == 1 else None
        if len(self.shape) == 1:
            if view.size == shots and len(varying) == 2 and block.layout == "Labber":  # The first step is fastest.
                return Sweep(tuple(view.shape[axis] for axis in varying[::-1]), ()).flatten(view, [*varying[::-1]])
            return view if view.size == shots and len(varying) <= 1 else None
        if view.size == shots and len(varying) == 1 and not view.dimensions and not block.layout.startswith("MATLAB"):
            self.explained.update(range(len(self.shape)))
            return view
        places = self._places(view, varying)
        if places is None or not (repeats or view.size == shots):
            return None
        if repeats:
            self.explained.update(i for i, axis in enumerate(places) if axis is not None)
        return self.flatten(view, places)

    def drive(self, view: View, block: Block, bins: int) -> View:
        """Amplitudes or waveforms with one axis of shots, where they lie along the sweep."""
        axes = range(len(view.shape))
        if view.dimensions and self.dimensions:
            others = [axis for axis in axes if view.dimensions[axis] not in self.dimensions]
        elif len(view.shape) > len(self.shape):
            others = list(axes[len(self.shape) :])
        else:
            others = list(axes[-1:]) if view.shape[-1:] == (bins,) and view.shape != self.shape else []
        varying = [axis for axis in axes if axis not in others and view.shape[axis] != 1]
        if len(self.shape) == 1 or not varying:
            return view
        if not others:
            return self.setting(view, block, True) or view
        places = self._places(view, varying, len(view.shape) - len(others))
        self.explained.update(i for i, axis in enumerate(places or ()) if axis is not None)
        return self.flatten(view, places, others) if places else view

    def _places(self, view: View, varying: list[int], rank: int | None = None) -> Places | None:
        """Where an array's axes lie in the sweep: by their names, as NumPy broadcasts, or else by their sizes."""
        sizes, rank = [view.shape[axis] for axis in varying], rank or len(view.shape)
        if view.dimensions and self.dimensions and {view.dimensions[a] for a in varying} <= set(self.dimensions):
            options = [tuple(self.dimensions.index(view.dimensions[axis]) for axis in varying)]
        elif rank == len(self.shape) and all(self.shape[axis] == view.shape[axis] for axis in varying):
            options = [tuple(varying)]
        else:
            options = list(combinations(range(len(self.shape)), len(varying)))
        fitting = [option for option in options if [self.shape[i] for i in option] == sizes]
        if len(fitting) > 1:
            example = tuple(size if i in fitting[0] else 1 for i, size in enumerate(self.shape))
            raise QtmlError(
                f"`{view.name}` has the shape {view.shape}, which fits the shots' axes {self.shape} in several ways. "
                f"Give it one axis for each of theirs, such as {example}."
            )
        if not fitting:
            return None
        own = dict(zip(fitting[0], varying, strict=True))
        return [own.get(i) for i in range(len(self.shape))]

    def pooled(self) -> list[str]:
        """The axes along which no setting varies, so that their shots count as repetitions."""
        names = self.dimensions or [f"the axis of {size:,}" for size in self.shape]
        return [names[i] for i, size in enumerate(self.shape) if size > 1 and i not in self.explained]
