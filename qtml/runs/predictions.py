"""The file that `lightning predict` writes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qtml.atomic import atomic_path
from qtml.shots.shots import Shots

FORMAT = 1


@contextmanager
def trajectory_writer(
    path: Path, shots: Shots, observables: list[str], extra: Mapping[str, NDArray[Any]], overwrite: bool
) -> Iterator[Callable[[NDArray[np.float32]], None]]:
    """Yields a function that appends consecutive shots to `trajectories`: (shots, longest + 1, observables)."""
    shape = (len(shots), shots.longest + 1, len(observables))
    with atomic_path(path, overwrite=overwrite) as staged, staged.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format="qtml trajectories", version=FORMAT, observables=observables, time_unit="us")
        file["dt"], file["length"] = shots.dt, shots.length
        file.update(extra)
        trajectories, first = file.create_dataset("trajectories", shape, np.float32), 0

        def append(part: NDArray[np.float32]) -> None:
            nonlocal first
            padding = ((0, 0), (0, shape[1] - part.shape[1]), (0, 0))
            trajectories[first : first + len(part)] = np.pad(part, padding, constant_values=np.nan)
            first += len(part)

        yield append
