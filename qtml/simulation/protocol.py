"""`Protocol`: what an experiment does from shot to shot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.time_dependence import FORMS, bin_means, is_one_drive


@dataclass
class Protocol:
    """The settings of an experiment. Each shot draws its own, uniformly. The defaults are the paper's.

    Args:
        dt: Bin width in µs.
        max_duration: Longest shot in µs.
        min_duration: Shortest shot in µs.
        channels: 1 for homodyne detection and 2 for heterodyne, added up over the measured operators.
        preparations: Labels to prepare; by default all that the model has.
        axes: Axes to read out; by default all that the model has. An empty list means no readout.
        drives: The drives ε that shots use: each a number, one number for each bin, or (bins, controls). In Python
            also a function of the time in µs, a `qutip.QobjEvo` or a list [H0, [H1, f]], whose coefficients are the
            controls in order. These are replaced at once by their means over each bin.
    """

    dt: float = 0.04
    max_duration: float = 8.0
    min_duration: float = 0.0
    channels: int = 2
    preparations: list[str] | None = None
    axes: list[str] | None = None
    drives: list[float | list[float] | list[list[float]]] | None = None

    def __post_init__(self) -> None:
        self.dt, self.min_duration, self.max_duration = map(float, (self.dt, self.min_duration, self.max_duration))
        if not 0 < self.dt < np.inf:
            raise QtmlError(f"`dt` is {self.dt}. Give a bin width above zero, in µs.")
        if not 0 <= self.min_duration <= self.max_duration <= 1e7 * self.dt:
            raise QtmlError(
                f"The durations run from {self.min_duration} to {self.max_duration} µs. "
                "Give 0 ≤ min_duration ≤ max_duration, of at most ten million bins."
            )
        if self.preparations is not None and not len(self.preparations):
            raise QtmlError("`preparations` is empty. Name at least one, or leave it out for all.")
        drives: Any = [self.drives] if is_one_drive(self.drives) else self.drives
        if isinstance(drives, list | tuple) and any(map(is_one_drive, drives)):
            bins = max(self.bin_range[1], 1)
            self.drives = [bin_means(d, self.dt, bins).tolist() if is_one_drive(d) else d for d in drives]

    @property
    def bin_range(self) -> tuple[int, int]:
        return round(self.min_duration / self.dt), round(self.max_duration / self.dt)

    def waveforms(self) -> NDArray[np.float32] | None:
        if self.drives is None or not len(self.drives):
            return None
        bins = max(self.bin_range[1], 1)
        try:
            drives = [np.array(drive, np.float32, ndmin=1) for drive in self.drives]
        except (TypeError, ValueError):
            raise QtmlError(f"One of `drives` is not a drive. {FORMS}") from None
        drives = [drive.reshape(len(drive), -1) for drive in drives]
        controls = drives[0].shape[1]
        if any(len(d) not in (1, bins) or d.shape[1] != controls or not np.isfinite(d).all() for d in drives):
            raise QtmlError(
                f"Each of `drives` must be one finite number, or {bins} of them: one for each bin. "
                "All must have the same number of controls."
            )
        return np.stack([np.broadcast_to(drive, (bins, controls)) for drive in drives])
