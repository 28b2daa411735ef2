"""The file that `lightning predict` writes."""

from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from qtml.atomic import atomic_path
from qtml.shots.shots import Shots

FORMAT = 1


def write_trajectories(
    path: Path, shots: Shots, observables: list[str], parts: Iterable[NDArray[np.float32]], overwrite: bool
) -> None:
    """Stream consecutive shots' trajectories to HDF5, as `trajectories`: (shots, longest + 1, observables)."""
    shape = (len(shots), shots.longest + 1, len(observables))
    with atomic_path(path, overwrite=overwrite) as staged, staged.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format="qtml trajectories", version=FORMAT, observables=observables, time_unit="us")
        file["dt"], file["length"] = shots.dt, shots.length
        trajectories, first = file.create_dataset("trajectories", shape, np.float32), 0
        for part in parts:
            padding = ((0, 0), (0, shape[1] - part.shape[1]), (0, 0))
            trajectories[first : first + len(part)] = np.pad(part, padding, constant_values=np.nan)
            first += len(part)
