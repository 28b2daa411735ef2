"""Records added up by group, with no padded copy of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.kernels.runtime import lean_kernel
from qtml.physics.sweep import Records


@lean_kernel
def _add_up(samples: Any, start: Any, length: Any, group: Any, sums: Any) -> None:
    for shot in range(len(start)):
        record, total = samples[start[shot] : start[shot] + length[shot]], sums[group[shot]]
        for i in range(len(record)):
            total[i] += record[i]


def group_totals(
    records: Records, group: NDArray[Any], groups: int, bins: int
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The sums of the first bins, (groups, bins, channels), and how many shots each is of, (groups, bins)."""
    samples, start, length = records.samples.numpy(), records.start.numpy(), records.length.numpy().clip(max=bins)
    channels, group = samples.shape[1], group.astype(np.int64)
    sums, flat = np.zeros((groups, bins * channels)), np.ascontiguousarray(samples).reshape(-1)
    _add_up(flat, start * channels, length * channels, group, sums)
    ends = np.bincount(group * (bins + 1) + length, minlength=groups * (bins + 1)).reshape(groups, bins + 1)
    return sums.reshape(groups, bins, channels), ends[:, :0:-1].cumsum(1)[:, ::-1].copy()
