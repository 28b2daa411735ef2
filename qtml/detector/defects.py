"""The flaws of a simulated experiment, and what a real amplifier and digitiser do to its record."""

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
    """Flaws of a simulated experiment. A number stands for all channels, and a signal is in units of ΔM/Δt.

    The detection chain applies those up to `bits` in their order. The others act before it.

    Args:
        delay: How far the record lags the qubit, in µs. It is rounded to an eighth of a bin.
        bandwidth: The 3 dB point of a one-pole amplifier, in MHz.
        mirrored: Whether Q has the opposite sign (for one channel, I).
        angle: Rotation of the IQ plane in radians.
        skew: How far the Q axis leans toward I, in radians.
        gain: Recorded units for each unit of ΔM.
        offset: In recorded units.
        bits: Resolution of the digitiser, whose range is ±5 standard deviations of the noise.
        lead: Unrecorded evolution before the record, in µs.
        tail: The same after it.
        start_turn: A turn about z before the record, in radians.
        end_turn: The same before the readout.
        start_loss: λ, where the coherence shrinks by exp(−λ) before the record.
        end_loss: The same before the readout.
        onset: τ in µs, where the measurement's amplitude rises as 1 − exp(−t/τ).
        mean_signal: A signal that all shots share, which rises as 1 − exp(−t/`ring_up`).
        ring_up: In µs.
        shot_offset: The r.m.s. of a constant signal that each shot draws anew.
        offset_drift: How far a constant signal moves, evenly, from the first shot to the last.
        gain_drift: The same for the gain, as a fraction.
        angle_drift: The same for the angle, in radians.
    """

    delay: float = 0.0
    bandwidth: float | None = None
    mirrored: bool = False
    angle: float = 0.0
    skew: float = 0.0
    gain: float | list[float] = 1.0
    offset: float | list[float] = 0.0
    bits: int | None = None
    lead: float = 0.0
    tail: float = 0.0
    start_turn: float = 0.0
    end_turn: float = 0.0
    start_loss: float = 0.0
    end_loss: float = 0.0
    onset: float = 0.0
    mean_signal: float | list[float] = 0.0
    ring_up: float = 0.2
    shot_offset: float | list[float] = 0.0
    offset_drift: float | list[float] = 0.0
    gain_drift: float = 0.0
    angle_drift: float = 0.0

    def __post_init__(self) -> None:
        positive = (self.bandwidth is None or self.bandwidth > 0) and (self.bits is None or self.bits > 0)
        if not (positive and self.delay >= 0 and np.all(np.asarray(self.gain) > 0)):
            raise QtmlError("`bandwidth`, `bits` and `gain` must be above zero, and `delay` must not be negative.")
        for name in ("lead", "tail", "start_loss", "end_loss", "onset", "ring_up", "shot_offset"):
            if not np.all(np.asarray(getattr(self, name)) >= 0):
                raise QtmlError(f"The defect `{name}` is {getattr(self, name)}. It must not be negative.")

    @property
    def subdivisions(self) -> int:
        return SUBDIVISIONS if self.bandwidth or self.delay else 1


def _by_channel(defects: Defects, name: str, channels: int) -> NDArray[np.float64]:
    if np.size(given := getattr(defects, name)) not in (1, channels):
        raise QtmlError(f"Give `{name}` as one number, or as {channels}: one for each channel.")
    return np.resize(np.asarray(given, float), channels)


def add_wander(
    defects: Defects,
    fine: NDArray[np.float32],
    length: NDArray[np.int64],
    step: float,
    position: NDArray[np.float64],
    keys: NDArray[np.uint32],
) -> NDArray[np.float32]:
    """Increments over `step` µs with the shared mean, each shot's own offset, and the drifts.

    Args:
        length: Each shot's rows.
        position: Each shot's place in the acquisition, from −½ to ½.
    """
    channels = fine.shape[1]
    mean, own, moving = (_by_channel(defects, n, channels) for n in ("mean_signal", "shot_offset", "offset_drift"))
    if not (mean.any() or own.any() or moving.any() or defects.gain_drift or defects.angle_drift):
        return fine
    if defects.angle_drift and channels % 2:
        raise QtmlError("`angle_drift` needs I and Q. Leave it out for homodyne detection.")
    time = (ragged_rows(np.zeros_like(length), length) + 0.5) * step
    risen = -np.expm1(-time / defects.ring_up) if defects.ring_up else np.ones_like(time)
    offset = own * normal(keys, channels) + np.outer(position, moving)
    samples = fine + step * (np.outer(risen, mean) + np.repeat(offset, length, axis=0))
    position = np.repeat(position, length)[:, None]
    if defects.angle_drift:
        samples = (samples.view(complex) * np.exp(1j * defects.angle_drift * position)).view(float)
    return (samples * (1 + defects.gain_drift * position)).astype(np.float32)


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
    gain, offset = (_by_channel(defects, name, channels) for name in ("gain", "offset"))
    return (samples.reshape(-1, channels) * gain + offset).astype(np.float32)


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
