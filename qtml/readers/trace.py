"""An array that is one long record, with no axis of shots."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.labels import LONG_RECORD
from qtml.readers.arrays import Block, View
from qtml.readers.axes import axis_role, settings_of
from qtml.readers.mapping import ShotMapping, split_names


def is_told_trace(mapping: ShotMapping) -> bool:
    """Whether `order` lists time, perhaps channels, and no shots."""
    roles = sorted(axis_role(name) or name for name in split_names(mapping.order or []))
    return roles in (["bins"], ["bins", "channels"])


def trace_order(view: View, block: Block, mapping: ShotMapping) -> list[str] | None:
    """The role of each axis if the array is one record, and otherwise None."""
    if mapping.order is not None:
        roles = [axis_role(name) or name for name in split_names(mapping.order)]
        return roles if is_told_trace(mapping) and len(roles) == len(view.shape) else None
    if not view.shape or view.shape[0] < LONG_RECORD or view.shape[1:] not in ((), (1,), (2,)):
        return None
    if view.dimensions and (axis_role(view.dimensions[0]) == "shots" or "bins" in map(axis_role, view.dimensions[1:])):
        return None
    if any(setting.size > 1 for setting in settings_of(view, block, mapping)):
        return None
    return ["bins", "channels"][: len(view.shape)]


class _OneShot:
    def __init__(self, view: View) -> None:
        self.view, self.shape = view, (1, *view.shape)

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        if not len(range(1)[where[0]]):  # Only the type and the shape are asked for.
            nothing = self.view.read(0, slice(0, 0))
            return np.empty((0, *self.view.shape), nothing.dtype)[(slice(None), *where[1:])]
        return self.view.box(dict(enumerate(where[1:])))[None]


def as_one_shot(view: View) -> View:
    """The array with an axis of one shot before its own."""
    return View(view.name, _OneShot(view), dimensions=("shots", *view.dimensions))
