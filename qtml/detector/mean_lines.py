"""What the spectrum of the mean records shows: whether there is a qubit's signal, and whether it has a carrier."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from qtml.kernels.totals import group_totals
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

HORIZON = 2048  # Bins.
SAMPLES = 6_000_000
PADDING = 64  # Of the Fourier transforms.
CLEAR = 12.0  # Power over that of the noise.
IN_BAND = 0.15  # Of the highest power.
COHERENT = 0.6
SLOWEST = 4  # Cycles in a record. A slower carrier cannot be told from the qubit's own motion.

Signal = NDArray[np.complex128]


def _transform(signals: Signal) -> Signal:
    return np.fft.fft(signals, PADDING * signals.shape[-1])


class MeanLines:
    """The mean record of each preparation, for one channel or an IQ pair. Frequencies are in cycles a sample.

    Each mean is taken twice, over a random half of the shots. A product of the two is then free of the noise's power.
    """

    def __init__(self, shots: Shots) -> None:
        self.bins, self.dt, self.is_real = min(shots.longest, HORIZON), shots.dt, shots.channels == 1
        batch = Batch.of(shots.spread(max(200, SAMPLES // max(self.bins, 1))))
        group = 2 * batch.shots.preparation_index + np.random.default_rng(0).integers(2, size=len(batch))
        totals, counts = group_totals(batch.records, group, 2 * len(shots.preparations), self.bins)
        sums = totals @ np.array([1, 1j])[: shots.channels]
        sums, counts = (table.reshape(-1, 2, self.bins).swapaxes(0, 1) for table in (sums, counts))
        used = counts.all(0).any(-1)
        sums, counts = sums[:, used], counts[:, used]
        self.preparations = int(used.sum())
        total = counts.sum((0, 1))
        shared = sums.sum((0, 1)) / total.clip(1)
        constant = sums.sum() / total.sum().clip(1)
        self._shared = (shared - constant) * total
        # With one preparation, the shared mean is the qubit's.
        self._own = (sums - counts * (shared if self.preparations > 1 else constant)) / np.sqrt(counts.clip(1))
        self._frequency = np.fft.fftfreq(PADDING * self.bins)

    @cached_property
    def _power(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Of what differs between the preparations, and of its noise."""
        first, second = _transform(self._own)
        noise = (np.abs(first - second) ** 2).mean(0) / 2
        return (first * second.conj()).real.sum(0), uniform_filter1d(noise, PADDING * 16, mode="wrap") + 1e-300

    @property
    def shows_a_qubit(self) -> bool:
        if not self.preparations:
            return False
        power, noise = self._power
        return bool((power / noise).max() > CLEAR / 2 + 2 * math.sqrt(self.preparations))

    def carrier(self, single_line_is_qubit: bool) -> float | None:
        """In MHz, rounded to what the records resolve, or None if there is none.

        A real signal on a carrier f has a square with a line at 2f, whatever the signal does.

        Args:
            single_line_is_qubit: Whether the device could itself give a signal at one frequency, of one sign.
        """
        if self.bins < 4 * SLOWEST or not self.shows_a_qubit or (single_line_is_qubit and self.preparations == 1):
            return None
        power, noise = self._power
        peak = self._frequency[(power / noise * (self._frequency >= 0 if self.is_real else 1)).argmax()]
        # Outside the bands of the signal there is only noise, whose square would bury the line.
        in_band = uniform_filter1d(power / noise, 2 * PADDING, mode="wrap") > IN_BAND * (power / noise).max()
        in_band &= self._frequency >= (0 if self.is_real else -1)
        first, second = np.fft.ifft(_transform(self._own) * maximum_filter1d(in_band, 4 * PADDING))[..., : self.bins]
        squares = np.abs(_transform((first * second).sum(0)))
        if squares.max() < COHERENT * (first * second.conj()).real.sum():
            return None
        aliases = self._frequency[squares.argmax()] / 2 + np.array([-0.5, 0, 0.5])
        centre = aliases[np.abs(aliases - peak).argmin()]
        if abs(aliases[1]) * self.bins < SLOWEST or (self.preparations == 1 and not self._is_alone(centre)):
            return None
        line = self._shared_line(centre)
        if line is None and single_line_is_qubit and not self._is_hollow(centre):
            return None
        frequency, resolution = (centre, 0.1) if line is None else (line, 0.01)
        return round(float(frequency / self.dt), -math.ceil(math.log10(resolution / (self.bins * self.dt))))

    def _shared_line(self, near: float) -> float | None:
        """The line that the mean field of all shots makes, which gives the frequency far more sharply."""
        power = np.abs(_transform(self._shared)) ** 2
        peak = int((power * (np.abs(self._frequency - near) * self.bins < 1)).argmax())
        return float(self._frequency[peak]) if power[peak] > 4 * CLEAR * np.median(power) else None

    def _is_hollow(self, centre: float) -> bool:
        """Whether the power lies to both sides of the centre, and not at it."""
        power = self._power[0]
        return bool(power[np.abs(self._frequency - centre).argmin()] < 0.7 * power.max())

    def _is_alone(self, centre: float) -> bool:
        """For one preparation, where a spur is a line too: whether nothing stands out but about this line."""
        power, noise = self._power
        is_clear = power > CLEAR * noise
        at_baseband = np.abs(self._frequency) < np.abs(self._frequency - centre) / 2
        return not (is_clear & at_baseband & (power > 1e-3 * power.max())).any()
