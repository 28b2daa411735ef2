"""The records' noise spectrum, and whether they must be rebinned before a whitening filter can flatten it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import get_window

from qtml.detector.noise import residuals
from qtml.detector.rebinning import coarse_shots
from qtml.shots.shots import Shots

Array = NDArray[np.float64]

SEGMENT = 32  # Bins.
SAMPLES = 150_000
ROWS = 40_000
LAGS = 24
LEAST_BINS = 16  # In the longest shot, after rebinning.


def power_spectrum(records: NDArray[np.floating], length: NDArray[np.int64]) -> Array | None:
    """Welch's estimate from zero to Nyquist's frequency, (frequencies, channels). Unit white noise gives 1.

    Args:
        records: Padded, (shots, bins, channels). None is returned if they are too short.
    """
    width = min(SEGMENT, int(length.max(initial=0)) // 2 * 2)
    if width < 8:
        return None
    count = records.shape[1] // width
    segments = records[:, : count * width].reshape(len(records), count, width, -1)
    segments = segments[np.arange(1, count + 1) * width <= length[:, None]]
    window = get_window("blackmanharris", width)[:, None]
    return (np.abs(np.fft.rfft(segments * window, axis=1)) ** 2).mean(0) / (window**2).sum()


class Colour(NamedTuple):
    """How well the noise is predicted from its own past.

    Attributes:
        depth: The variance over that of the best prediction's error, in dB.
        past_two: How much larger that error's variance is with only two lags, as a fraction. A steep filter shows here.
        past_eight: The same with eight. A null shows here.
    """

    depth: float
    past_two: float
    past_eight: float

    @classmethod
    def of(cls, shots: Shots) -> "Colour | None":
        """None if the shots are too short or too few to tell."""
        _, noise, time = residuals(shots)
        lags = min(LAGS, shots.longest // 2)
        rows = np.flatnonzero(time >= lags)[:ROWS]
        if lags < 8 or len(rows) < 100 * lags or not noise.std(0).all():
            return None
        design = (noise / noise.std(0))[rows[:, None] - np.arange(lags + 1)].transpose(0, 2, 1).reshape(-1, lags + 1)
        gram = design.T @ design / len(design) + 1e-12 * np.eye(lags + 1)
        errors = np.array([1 / np.linalg.inv(gram[: n + 1, : n + 1])[0, 0] for n in (0, 2, 8, lags)])
        ratios = errors / errors[-1]
        return cls(10 * np.log10(ratios[0]), ratios[1] - 1, ratios[2] - 1)

    @property
    def is_mild(self) -> bool:
        """A short filter whitens it, and leaves the signal nearly as it was."""
        return self.depth < 6 and self.past_eight < 0.005

    @property
    def is_hard(self) -> bool:
        """A fit does better on wider bins. A strong qubit signal is deep too, but not steep, and has no nulls."""
        return (self.depth > 10 and self.past_two > 0.5) or (self.depth > 3 and self.past_eight > 0.015)

    @property
    def is_hopeless(self) -> bool:
        """No fit works on these bins."""
        return self.is_hard and (self.depth > 20 or self.past_eight > 0.05)


def _sample(shots: Shots, factor: int) -> Shots:
    return coarse_shots(shots.spread(max(64, int(SAMPLES * factor / (shots.length.mean() + 1)))), factor)


def colour_of(shots: Shots) -> Colour | None:
    return Colour.of(_sample(shots, 1))


def advised_rebin(shots: Shots) -> int:
    """The least factor that leaves a mild colour, or one somewhat larger that divides all lengths. 1 if none does."""
    common = int(np.gcd.reduce(shots.length))
    factor = 2
    while factor <= shots.longest // LEAST_BINS and (colour := Colour.of(_sample(shots, factor))):
        if colour.is_mild:
            return next((n for n in range(factor, factor * 3 // 2 + 1) if common % n == 0), factor)
        factor += max(1, factor // 4)
    return 1
