"""`Stream`: a filter that takes samples as they come."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qtml.errors import QtmlError

Floats = NDArray[np.float32]


class Stream(ABC):
    """One shot, filtered while it is recorded. Get it from `learner.stream(preparation)`.

    A subclass defines `advance`.

    Args:
        state: The observables before the first sample, (observables,).
        channels: Of the record.
        controls: Of the sampled drive; 0 if the learner takes none.
    """

    takes_gaps = False  # Whether a sample may be NaN, for a bin that was not observed.

    def __init__(self, state: ArrayLike, channels: int, controls: int = 0) -> None:
        self._state, self.channels, self.controls = np.array(state, np.float32), channels, controls

    @property
    def state(self) -> Floats:
        """The observables after the last sample so far, (observables,)."""
        return self._state.copy()

    def update(self, samples: ArrayLike, drive: ArrayLike | None = None) -> Floats:
        """Take in the next samples, and return the state after each, (bins, observables).

        Input that is refused leaves the stream as it was.

        Args:
            samples: As recorded, (bins, channels); or (bins,), real for one channel or complex for I and Q.
            drive: The drive in these bins, (bins, controls); (bins,) for one control; or one number for all of them.
        """
        record = self._record(samples)
        if not len(record):
            return np.empty((0, len(self._state)), np.float32)
        states = self.advance(record, None if drive is None else self._drive(drive, len(record)))
        self._state = states[-1].copy()
        return states

    @abstractmethod
    def advance(self, samples: Floats, drive: Floats | None) -> Floats:
        """The states after each of one or more samples, (bins, observables), as an array that the caller may keep.

        Args:
            samples: (bins, channels), finite and C-contiguous. It may be the caller's own buffer, so copy what is kept.
            drive: (bins, controls) likewise, or None if none was given.
        """

    def _record(self, samples: ArrayLike) -> Floats:
        given = _numbers(samples, "samples", "biufc")
        if not given.size:
            return np.empty((0, self.channels), np.float32)
        is_complex = given.dtype.kind == "c"
        record = np.ascontiguousarray(given, np.complex64 if is_complex else np.float32)
        record = (record[:, None] if record.ndim == 1 else record).view(np.float32)
        if record.shape[1:] != (self.channels,):
            raise QtmlError(
                f"`samples` has the shape {given.shape}{' and is complex' * is_complex}, but the learner takes "
                f"{self.channels} channel(s). Give (bins, {self.channels}) real values, even for a single bin."
            )
        return record if self.takes_gaps and not np.isinf(record).any() else _finite(record, "samples")

    def _drive(self, drive: ArrayLike, bins: int) -> Floats:
        if not self.controls:
            raise QtmlError("This learner takes no sampled drive. Leave `drive` out, or fit shots that have one.")
        given = _numbers(drive, "drive", "biuf")
        values = np.full((bins, 1), given) if given.ndim == 0 else given[:, None] if given.ndim == 1 else given
        if values.shape != (bins, self.controls):
            raise QtmlError(
                f"`drive` has the shape {given.shape}. Give a value for each bin and control: {(bins, self.controls)}."
            )
        return _finite(np.ascontiguousarray(values, np.float32), "drive")


def _numbers(values: ArrayLike, name: str, kinds: str) -> NDArray[np.generic]:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise QtmlError(f"`{name}` is not one array. Give a NumPy array with a row for each bin.") from error
    if array.dtype.kind not in kinds:
        raise QtmlError(
            f"`{name}` holds {array.dtype}. Give {'real ' * ('c' not in kinds)}numbers, a row for each bin."
        )
    return array


def _finite(values: Floats, name: str) -> Floats:
    if np.count_nonzero(np.isfinite(values)) < values.size:
        raise QtmlError(f"`{name}` holds NaN or infinity. Leave out the padding, or begin a new stream after a gap.")
    return values
