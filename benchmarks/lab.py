"""A qubit in an ordinary laboratory, simulated with no code of qtml's, so that it shares none of the fit's assumptions.

Exact rotations alternate with exact measurements of σz. Time is in µs, and +z is the ground state.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import signal

STATES = {"+z": (0, 0, 1), "-z": (0, 0, -1), "+x": (1, 0, 0), "-x": (-1, 0, 0), "+y": (0, 1, 0), "-y": (0, -1, 0)}
STEP = 0.008
OVERSAMPLING = 10  # Ahead of a low-pass filter.
MOST_SAMPLES = 210_000_000  # Of those, in memory at a time.
SEEPAGE, FLUX_RATE = 0.1, 1.0  # In 1/µs: the return from the third level, and how fast the flux noise changes.


# Not cached: Numba stores the module's name, which is `lab` in a script and `benchmarks.lab` in the tests.
@numba.njit(fastmath=True)
def _rotation(w, h):
    norm = np.sqrt((w**2).sum()) + 1e-30
    k = np.array([[0, -w[2], w[1]], [w[2], 0, -w[0]], [-w[1], w[0], 0]]) / norm
    return np.eye(3) + np.sin(norm * h) * k + (1 - np.cos(norm * h)) * (k @ k)


@numba.njit(fastmath=True)
def _turn(r, x, y, z):
    return (
        r[0, 0] * x + r[0, 1] * y + r[0, 2] * z,
        r[1, 0] * x + r[1, 1] * y + r[1, 2] * z,
        r[2, 0] * x + r[2, 1] * y + r[2, 2] * z,
    )


@numba.njit(fastmath=True)
def _nudge(a, b, x, y, z):
    """A small turn about (a, b, 0)."""
    u, v, w = b * z, -a * z, a * y - b * x
    return x + u + b * w / 2, y + v - a * w / 2, z + w + (a * v - b * u) / 2


@numba.njit(fastmath=True)
def _bloch(start, length, field, flip, flip_rate, gamma, eta, up, down, phi, channels, h, fine, lead, bins, seed, rare):
    """Bins of `fine` steps of width h, after `lead` unrecorded ones. H = (field ± flip)·σ/2, with a telegraph sign."""
    np.random.seed(seed)
    informs, i_turns, q_turns, leakage, pointer, edge, droop, flux = rare
    record, final = np.zeros((len(start), bins, channels), np.float32), np.zeros((len(start), 4))
    keep, rest, root = np.exp(-(up + down) * h), (down - up) / (up + down + 1e-30), np.sqrt(h)
    for n in range(len(start)):
        x, y, z = start[n]
        k, decay = np.sqrt(2 * eta * gamma[n]), np.exp(-(gamma[n] * (1 - eta) + phi) * h)
        now, other = _rotation(field[n] + flip, h / 2), _rotation(field[n] - flip, h / 2)
        if flip_rate > 0 and np.random.random() < 0.5:
            now, other = other, now
        leaked, wandering = False, flux * np.random.randn() if flux else 0.0
        for t in range(-lead, length[n] * fine):
            if flip_rate > 0 and np.random.random() < flip_rate * h:
                now, other = other, now
            if edge or droop:
                since, until = (t + lead + 0.5) * h, (length[n] * fine - t - 0.5) * h
                ramps = min(since / (edge + 1e-30), 1.0) * min(until / (edge + 1e-30), 1.0)
                lost = (ramps * (1 - droop * since / (1 + since)) - 1) * h
                x, y, z = _nudge(lost * field[n, 0], lost * field[n, 1], x, y, z)
            if flux:
                wandering += -wandering * FLUX_RATE * h + flux * np.sqrt(2 * FLUX_RATE * h) * np.random.randn()
            x, y, z = _turn(now, x, y, z)
            level = 1.0 if np.random.random() < (1 + z) / 2 else -1.0
            i = k * informs * (pointer if leaked else level) * h + root * np.random.randn()
            q = root * np.random.randn() if channels == 2 else 0.0
            e, turn = np.exp(k * informs * i + leakage * h / 2), k * (i_turns * i + q_turns * q) + wandering * h
            cosh, sinh, cos, sin = (e + 1 / e) / 2, (e - 1 / e) / 2, np.cos(turn), np.sin(turn)
            norm = cosh + z * sinh
            x, y, z = decay * (cos * x - sin * y) / norm, decay * (sin * x + cos * y) / norm, (sinh + z * cosh) / norm
            x, y, z = _turn(now, x * np.sqrt(keep), y * np.sqrt(keep), rest + (z - rest) * keep)
            if leakage:
                was_leaked = leaked
                leaked = np.random.random() < (1 - SEEPAGE * h if leaked else leakage * h * (1 - z) / 2)
                x, y, z = (0.0, 0.0, -1.0) if leaked or was_leaked else (x, y, z)
            if t >= 0:
                record[n, t // fine, 0] += i
                if channels == 2:
                    record[n, t // fine, 1] += q
        final[n] = x, y, z, 1.0 * leaked
    return record, final


def _pink(rng, count):
    """1/f noise of unit variance."""
    f = np.fft.rfftfreq(count)
    x = np.fft.irfft(np.r_[0, f[1:] ** -0.5] * (rng.normal(size=len(f)) + 1j * rng.normal(size=len(f))), count)
    return x / (x.std() or 1)


@dataclass
class Lab:
    """An experiment. A `level` is the signal of the ground state, and a spread is an r.m.s. from shot to shot."""

    omega_r: float = np.pi
    gamma_d: float = 1.176
    eta: float = 0.4
    omega_y: float = 0.0
    detuning: float = 0.0
    gamma_up: float = 0.0
    gamma_down: float = 0.0
    gamma_phi: float = 0.0
    rabi_spread: float = 0.0
    detuning_spread: float = 0.0
    telegraph: float = 0.0  # The detuning jumps between ± this, once in 10 µs.
    flux_noise: float = 0.0  # The r.m.s. of a detuning that wanders within a shot.
    leakage: float = 0.0  # From the excited state to a third level, which is read as excited,
    leaked_signal: float = -2.5  # and has this signal, in levels.
    edge: float = 0.0  # The drive rises and falls linearly in so long,
    droop: float = 0.0  # and sinks by up to this share within microseconds.
    q_efficiency: float = 1.0  # Against I's. It is 0 for a phase-sensitive amplifier,
    amplified_angle: float = 0.0  # which may be turned away from the signal.

    dt: float = 0.04
    duration: float = 4.0
    channels: int = 2  # With 1, only I is measured.
    one_duration: bool = False
    preparations: tuple = tuple(STATES)
    axes: str = "xyz"
    preparation_error: float = 0.0
    readout_errors: tuple = (0.0, 0.0)
    lead: float = 0.0  # Both tones are on for so long before the record,
    tail: float = 0.0  # and after it.
    idle: float = 0.0  # Then both are off,
    ring_down: float = 0.0  # the coherence shrinks by exp(−this),
    stark_phase: float = 0.0  # and the state turns about z.

    low_pass: tuple | None = None  # (butterworth, fir or boxcar; its cut-off in MHz; samples in a bin)
    pole: float = 0.0  # Of an amplifier: the share of each sample that the next one keeps.
    mean_field: complex = 0.0  # In levels.
    ring_up: float = 0.2
    spur: float = 0.0  # In levels.
    spur_mhz: float = 3.0
    spur_is_locked: bool = True
    offset_spread: float = 0.0  # In levels.
    gain_spread: float = 0.0
    phase_spread: float = 0.0
    pink: bool = True  # Whether the spreads are 1/f noise over the shots, and not white.
    mirrored: bool = False
    blank: float = 0.0  # The share of records that are zeros.

    def shots(self, count, seed=0):
        """Raw records in qtml's plain layout. Equal seeds give equal quantum noise."""
        rng, noise = np.random.default_rng(seed), np.random.default_rng([seed, 1])
        bins = round(self.duration / self.dt)
        preparation, axis = rng.choice(self.preparations, count), rng.choice(list(self.axes or "z"), count)
        length = np.full(count, bins) if self.one_duration else rng.integers(bins + 1, size=count)
        wander = [_pink(noise, count) if self.pink else noise.normal(size=count) for _ in range(6)]
        size, samples = (MOST_SAMPLES // (bins * OVERSAMPLING), self.low_pass[2]) if self.low_pass else (count, 1)
        chunks = []
        for first in range(0, count, size):
            rows = slice(first, first + size)
            spreads = [each[rows] for each in wander[:2]]
            record, final = self._evolve(preparation[rows], length[rows], bins, spreads, seed + 1000 * first // size)
            iq = record[..., 0] + 1j * record[..., 1:].sum(-1)
            chunks.append((self._filtered(iq, noise) if self.low_pass else iq, final))
        iq, final = map(np.concatenate, zip(*chunks, strict=True))
        if self.pole:
            before = noise.normal(size=(count, 24, 2)).view(complex)[..., 0] * np.sqrt(self.dt / samples)
            iq = signal.lfilter([1 - self.pole], [1, -self.pole], np.hstack([before, iq]), axis=1)[:, 24:]
        iq = self._detected(iq, self.dt / samples, [each[:, None] for each in wander[2:]], noise)
        iq[np.random.default_rng([seed, 2]).random(count) < self.blank] = 0
        shots = {"record": iq, "dt": self.dt / samples, "length": length * samples, "preparation": preparation}
        if self.axes:
            plus = (1 + final[np.arange(count), np.searchsorted(list("xyz"), axis)]) / 2
            plus = plus * (1 - self.readout_errors[0]) + (1 - plus) * self.readout_errors[1]
            shots |= {"axis": axis, "outcome": np.where(rng.random(count) < plus, 1, -1)}
        return shots

    def _evolve(self, preparation, length, bins, wander, seed):
        parts = OVERSAMPLING if self.low_pass else 1
        fine = int(np.ceil(self.dt / parts / STEP - 1e-9))
        h, extra = self.dt / parts / fine, round(self.tail / self.dt * parts)
        start = np.array([STATES[p] for p in preparation], float) * (1 - 2 * self.preparation_error)
        field = np.tile([self.omega_r, self.omega_y, self.detuning], (len(start), 1)).astype(float)
        field[:, ::2] += np.transpose(wander) * [self.rabi_spread, self.detuning_spread]
        rates = map(float, (self.eta, self.gamma_up, self.gamma_down, self.gamma_phi))
        jumps = np.array([0.0, 0.0, self.telegraph]), 0.1 * bool(self.telegraph)
        steps = self.channels, h, fine, round(self.lead / h), bins * parts + extra, seed
        of_q = self.q_efficiency * (self.channels - 1)
        i, q = np.array([1, -1j * of_q**0.5]) * np.exp(1j * self.amplified_angle)
        plane = np.exp(-1j * np.arctan2(q.real, i.real)) / np.sqrt(1 + of_q)  # Puts the signal along I.
        informs, backaction = (i.real + 1j * q.real) * plane, -(i.imag + 1j * q.imag) * plane
        rare = informs.real, backaction.real, backaction.imag, self.leakage, self.leaked_signal
        rare = tuple(map(float, (*rare, self.edge, self.droop, self.flux_noise)))
        gamma = np.full(len(start), float(self.gamma_d))
        record, final = _bloch(start, length * parts + extra, field, *jumps, gamma, *rates, *steps, rare)

        total = self.gamma_up + self.gamma_down
        rest = (self.gamma_down - self.gamma_up) / (total + 1e-30)
        decay = self.ring_down + (total / 2 + self.gamma_phi) * self.idle
        coherence = (final[:, 0] + 1j * final[:, 1]) * np.exp(
            -decay + 1j * (self.stark_phase + field[:, 2] * self.idle)
        )
        z = rest + (final[:, 2] - rest) * np.exp(-total * self.idle)
        return record[:, : bins * parts], np.where(final[:, 3:], -1, np.stack([coherence.real, coherence.imag, z], 1))

    def _filtered(self, iq, rng):
        """Low-passed and then sampled, with no summing. The filter is full of noise when the record starts."""
        kind, mhz, samples = self.low_pass
        rate, keep = OVERSAMPLING / self.dt, OVERSAMPLING // samples
        box = round(rate / mhz)
        taps = {
            "butterworth": signal.butter(4, mhz, fs=rate),
            "fir": (signal.firwin(41, mhz, fs=rate), [1.0]),
            "boxcar": (np.ones(box) / box, [1.0]),
        }[kind]
        parts = []
        for part in np.array_split(iq, max(1, len(iq) // 2000)):
            before = rng.normal(size=(len(part), 200, 2)).view(complex)[..., 0] / np.sqrt(rate)
            parts.append(signal.lfilter(*taps, np.hstack([before, part]), axis=1)[:, 199 + keep :: keep] * keep)
        return np.concatenate(parts)

    def _detected(self, iq, dt, wander, rng):
        """With an arbitrary gain, angle and offset, so that nothing arrives calibrated."""
        time, level = (np.arange(iq.shape[1]) + 0.5) * dt, np.sqrt(self.eta * self.gamma_d) * dt
        phase = 0.3 if self.spur_is_locked else rng.uniform(0, 2 * np.pi, (len(iq), 1))
        added = self.mean_field * (1 - np.exp(-time / self.ring_up)) + self.offset_spread * (wander[0] + 1j * wander[1])
        added = added + self.spur * np.exp(1j * phase) * np.exp(2j * np.pi * self.spur_mhz * time)
        iq = (iq + added * level) * ((1 + self.gain_spread * wander[2]) * np.exp(1j * self.phase_spread * wander[3]))
        if self.channels == 1:
            return (iq.real * (-250 if self.mirrored else 250) + 12).astype(np.float32)
        iq = iq * 250 * np.exp(0.7j) + (12 - 7j)
        return (iq.conj() if self.mirrored else iq).astype(np.complex64)


def telegraph(shots, bins, level, up, down, dt=0.1, sharp=False, pole=0.0, seed=0):
    """Jumps between the levels ±`level` in unit noise, so that ηΓ_d = level²/2Δt, and each bin's mean z.

    With `sharp`, a sample shows the state at the start of its bin. `pole` is that of an amplifier.
    """
    rng, z, times = np.random.default_rng(seed), np.empty((shots, bins)), np.arange(bins + 1) * dt
    for shot in range(shots):
        excited = (shot + np.arange(int(3 * min(up, down) * times[-1]) + 12)) % 2
        stays = rng.exponential(size=len(excited)) / np.where(excited, down, up)
        edges, area = np.r_[0, stays.cumsum()], np.r_[0, (stays * (1 - 2 * excited)).cumsum()]
        z[shot] = np.diff(np.interp(times, edges, area)) / dt
        if sharp:
            z[shot] = 1 - 2 * excited[np.searchsorted(edges, times[:-1], side="right") - 1]
    x = rng.normal(size=(shots, 30 + bins))
    x[:, 30:] += level * z
    record = signal.lfilter([1 - pole], [1, -pole], x, axis=1)[:, 30:].astype(np.float32)
    return {"record": record, "dt": dt, "preparation": np.array(["g", "e"])[np.arange(shots) % 2]}, z
