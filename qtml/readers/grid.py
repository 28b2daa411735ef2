"""Where samples lie on a regular grid of time, some of whose places may be empty."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD
from qtml.readers.mapping import option
from qtml.shots.guards import memory_room
from qtml.shots.shots import packed_start

# What lies between two samples, where it is not a whole number of steps.
PAUSE = 0  # The second comes far later, or off the grid.
RESTART = -1  # The time falls.
UNEVEN = -2  # The time repeats, or is neither one step nor a gap.
ROUNDING = 0.05  # Of a step: how far saved times may be off.


def steps_between(times: NDArray[Any], within: NDArray[np.bool_] | None = None) -> tuple[float, NDArray[np.int64]]:
    """The usual step, and how many of it, or what else, lies between each sample and the next.

    The usual step is judged on the intervals `within` shots, or on all. It is NaN if time does not usually rise.
    """
    spans = np.diff(times.astype(float if times.dtype.kind == "f" else np.int64)).astype(float)
    judged = spans if within is None else spans[within]
    usual = np.quantile(judged, 0.5, method="lower") if len(judged) else np.nan
    if not usual > 0:
        return np.nan, np.full(len(spans), UNEVEN)
    step = judged[abs(judged / usual - 1) < 2 * ROUNDING].mean()
    ratio = spans / step
    whole = np.rint(ratio)
    on_grid = (abs(ratio - whole) < ROUNDING * whole.clip(max=2)) & (whole < LONG_RECORD)
    steps = np.select([on_grid, ratio > 1.5, ratio < 0], [whole, PAUSE, RESTART], UNEVEN).astype(np.int64)
    return float(f"{step:.{6 if times.dtype == np.float32 else 10}g}"), steps


def ticks(values: NDArray[Any]) -> bool:
    """Whether numbers rise by the same step nearly everywhere, as a time or an index does, and a signal does not."""
    if values.dtype.kind not in "iuf" or len(values) < 16:
        return False
    return bool((steps_between(values[np.isfinite(values)])[1] == 1).sum() > 0.75 * len(values))


def uneven(name: str, where: str = "") -> QtmlError:
    """The error for times that lie on no grid."""
    return QtmlError(
        f"`{name}` does not rise in even steps{where}, even allowing for gaps: a time is repeated, out of order or off "
        f"the grid. If the rows are of several records, number these in `shot`. If the times are only rounded, "
        f"remove them and set {option('dt')}."
    )


def places_in_shots(steps: NDArray[np.int64], count: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each sample's bin in its shot, for shots of `count` samples end to end. Steps between shots do not matter."""
    total = np.concatenate([[0], np.cumsum(steps)])
    return total - np.repeat(total[packed_start(count)], count)


def spread(
    samples: NDArray[Any], place: NDArray[np.int64], count: NDArray[np.int64]
) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """Shots of `count` samples end to end, with each sample moved to its bin and NaN between; and their lengths."""
    length = np.zeros_like(count)
    length[count > 0] = place[np.cumsum(count)[count > 0] - 1] + 1
    if np.array_equal(length, count):
        return samples, length
    shape, kind = (int(length.sum()), *samples.shape[1:]), np.result_type(samples, np.float32)
    memory_room().claim(np.prod(shape, dtype=float) * kind.itemsize, "the records with their gaps")
    binned = np.full(shape, np.nan, kind)
    binned[np.repeat(packed_start(length), count) + place] = samples
    return binned, length
