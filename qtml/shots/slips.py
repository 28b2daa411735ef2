"""Outcomes that have slipped against the records, as when a trigger was lost on one of two instruments.

The end of a record tells a little of its own shot's outcome, and nothing of another's.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from qtml.shots.shots import Shots

FURTHEST = 3  # Shots, either way.
BLOCKS, BLOCK_SHOTS = 8, 6000  # Stretches of the acquisition that are looked at.
WINDOWS = (0, 4, 16)  # The edges of the last bins that are added up.
FALSE_ALARM = 1e-6
CLEARLY = 2  # How many times the χ² of any other pairing. A drift adds alike to all of them.


def find_slip(shots: Shots) -> dict[str, int] | None:
    """`by` how many shots each outcome comes late, from about the shot `first` on. None if they are in step."""
    if not (shots.has_readout and shots.longest) or len(shots) < 100 * BLOCKS:
        return None
    blocks = [each[-BLOCK_SHOTS:] for each in np.array_split(np.arange(FURTHEST, len(shots) - FURTHEST), BLOCKS)]
    places, starts = np.concatenate(blocks), np.cumsum([0, *map(len, blocks[:-1])])
    some = shots[places]
    setting = np.ravel_multi_index(
        (some.preparation_index, some.axis_index + 1, some.length),
        (len(shots.preparations), len(shots.axes) + 1, shots.longest + 1),
    )
    group = np.unique(setting, return_inverse=True)[1]
    by_axis = some.axis_index[:, None] == np.unique(some.axis_index[some.axis_index >= 0])[:3]
    ends = (_centred(_ends(some), group)[:, None] * by_axis[..., None]).reshape(len(some), -1)

    shifts, statistics = np.arange(-FURTHEST, FURTHEST + 1), []
    for shift in shifts:
        products = ends * _centred(shots.outcome[places + shift, None] > 0, group)
        sums, squares = (np.add.reduceat(x, starts)[::-1].cumsum(0)[::-1] for x in (products, products**2))
        statistics.append((sums**2 / squares.clip(1e-300)).sum(1))  # From each block to the last.
    ranked, best = np.sort(statistics, axis=0), shifts[np.argmax(statistics, axis=0)]
    is_slip = (best != 0) & (ranked[-1] > np.maximum(CLEARLY * ranked[-2], chi2.isf(FALSE_ALARM, ends.shape[1])))
    if not is_slip.any():
        return None
    block = int(np.where(is_slip, ranked[-1], 0).argmax())
    return {"by": int(best[block]), "first": block * len(shots) // BLOCKS}


def _ends(shots: Shots) -> NDArray[np.float64]:
    """The sum of each channel over each window, (shots, windows × channels)."""
    back = np.arange(1, WINDOWS[-1] + 1)
    last = np.take(shots.samples, (shots.start + shots.length)[:, None] - back, axis=0, mode="clip")
    last = np.where((back <= shots.length[:, None])[..., None], np.nan_to_num(last), 0).astype(float)
    return np.add.reduceat(last, WINDOWS[:-1], axis=1).reshape(len(shots), -1)


def _centred(columns: NDArray[Any], group: NDArray[np.intp]) -> NDArray[np.float64]:
    means = [np.bincount(group, column) / np.bincount(group) for column in columns.T.astype(float)]
    return columns - np.transpose(means)[group]
