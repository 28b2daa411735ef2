"""What a real amplifier and digitiser do to a record, for the simulator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.kernels.rouchon import normal
from qtml.shots.shots import packed_start, ragged_rows

SUBDIVISIONS = 8  # The amplifier and the delay act on parts of a bin, as they do in a laboratory.
FULL_SCALE = 5.0  # Of the digitiser, in standard deviations of a bin's noise.


@dataclass
class Defects:
    """Flaws of a simulated detection chain, applied in this order. A number stands for all channels.

    Args:
        delay: How far the record lags the qubit, in µs. It is rounded to an eighth of a bin.
        bandwidth: The 3 dB point of a one-pole amplifier, in MHz.
        mirrored: Whether Q has the opposite sign (for one channel, I).
        angle: Rotation of the IQ plane in radians.
        skew: How far the Q axis leans toward I, in radians.
        gain: Recorded units for each unit of ΔM.
        offset: In recorded units.
        bits: Resolution of the digitiser, whose range is ±5 standard deviations of the noise.
    """

    delay: float = 0.0
    bandwidth: float | None = None
    mirrored: bool = False
    angle: float = 0.0
    skew: float = 0.0
    gain: float | list[float] = 1.0
    offset: float | list[float] = 0.0
    bits: int | None = None

    def __post_init__(self) -> None:
        positive = (self.bandwidth is None or self.bandwidth > 0) and (self.bits is None or self.bits > 0)
        if not (positive and self.delay >= 0 and np.all(np.asarray(self.gain) > 0)):
            raise QtmlError("`bandwidth`, `bits` and `gain` must be above zero, and `delay` must not be negative.")

    @property
    def subdivisions(self) -> int:
        return SUBDIVISIONS if self.bandwidth or self.delay else 1


def apply_defects(
    defects: Defects, fine: NDArray[np.float32], length: NDArray[np.int64], dt: float, keys: NDArray[np.uint32]
) -> NDArray[np.float32]:
    """The recorded samples for increments `fine`, which has `defects.subdivisions` rows for each bin."""
    channels, parts = fine.shape[1], defects.subdivisions
    samples, variance = fine, dt
    if parts > 1:
        memory = np.exp(-2 * np.pi * defects.bandwidth * dt / parts) if defects.bandwidth else 0.0
        samples = _amplify(fine, length, dt, keys, round(defects.delay / dt * parts), memory)
        correlation = memory ** np.abs(np.subtract.outer(np.arange(parts), np.arange(parts)))
        variance = dt / parts * (1 - memory) / (1 + memory) * correlation.sum()
    if channels % 2 == 0:
        z = (samples[:, ::2] + (-1j if defects.mirrored else 1j) * samples[:, 1::2]) * np.exp(1j * defects.angle)
        samples = np.stack([z.real, z.imag * np.cos(defects.skew) + z.real * np.sin(defects.skew)], -1)
    elif defects.angle or defects.skew:
        raise QtmlError("`angle` and `skew` need I and Q. Leave them out for homodyne detection.")
    elif defects.mirrored:
        samples = -samples
    if defects.bits:
        half = 2 ** (defects.bits - 1)
        level = FULL_SCALE * np.sqrt(variance) / half
        samples = np.clip(np.rint(samples / level), -half, half - 1) * level
    if not {np.size(defects.gain), np.size(defects.offset)} <= {1, channels}:
        raise QtmlError(f"Give `gain` and `offset` as one number, or as {channels}: one for each channel.")
    return (samples.reshape(-1, channels) * defects.gain + defects.offset).astype(np.float32)


def _amplify(
    fine: NDArray[np.float32], length: NDArray[np.int64], dt: float, keys: NDArray[np.uint32], delay: int, memory: float
) -> NDArray[np.float32]:
    """Delay, low-pass and bin. Before the qubit's signal arrives, the amplifier sees noise alone."""
    from scipy.signal import lfilter

    channels, parts = fine.shape[1], SUBDIVISIONS
    # Each shot is led in by whole bins of noise, long enough for the amplifier to forget the shot before.
    lead = int(np.ceil(-20 / np.log(memory) / parts)) if memory else 0
    ahead = lead * parts + delay
    noise = normal(keys, ahead * channels).reshape(len(length), ahead, channels) * np.float32(np.sqrt(dt / parts))
    room = lead + length + -(-delay // parts)
    stream = np.zeros((room.sum() * parts, channels), np.float32)
    first, signals = packed_start(room) * parts, np.split(fine, np.cumsum(length[:-1]) * parts)
    for at, before, signal in zip(first.tolist(), noise, signals, strict=True):
        stream[at : at + ahead], stream[at + ahead : at + ahead + len(signal)] = before, signal
    if memory:
        stream = lfilter(np.array([1 - memory], "f4"), np.array([1, -memory], "f4"), stream, axis=0)
    binned = sum(stream[part::parts] for part in range(parts))
    return np.take(binned, ragged_rows(packed_start(room) + lead, length), axis=0)
