"""Records of jumps with a laboratory's flaws. This shares no code with qtml."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

DT = 0.1
TWO = ((0, 0.05), (0.15, 0))  # Rates in 1/µs, from the row's level to the column's.
THREE = ((0, 0.05, 0), (0.15, 0, 0.04), (0, 0.1, 0))
FOUR = ((0, 0.05, 0, 0), (0.15, 0, 0.06, 0), (0, 0.1, 0, 0.06), (0, 0, 0.1, 0))


def rate_name(i, j):
    return {(0, 1): "gamma_up", (1, 0): "gamma_down"}.get((i, j), f"gamma_{'gefh'[i]}{'gefh'[j]}")


def populations(rates):
    generator = np.array(rates, float) - np.diag(np.sum(rates, 1))
    return np.linalg.lstsq(np.r_[generator.T, np.ones((1, len(rates)))], np.eye(len(rates) + 1)[-1], rcond=None)[0]


def shares(rates, bins, rng, first=None, sharp=True):
    """Each level's share of each bin, (bins, levels). If `sharp`, the level at the bin's end has it all."""
    rates, leaving = np.array(rates), np.sum(rates, 1) + 1e-12
    edges = (rates / leaving[:, None]).cumsum(1)
    levels, times = [rng.choice(len(rates), p=populations(rates).clip(0)) if first is None else first], [0.0]
    while (time := times[-1] + rng.exponential(1 / leaving[levels[-1]]) / DT) < bins:
        levels.append(int(np.searchsorted(edges[levels[-1]], rng.random())))
        times.append(time)
    inside = np.eye(len(rates))[levels]
    if sharp:
        return inside[np.searchsorted(times, np.arange(1, bins + 1)) - 1]
    spent = np.r_[np.zeros((1, len(rates))), (np.diff([*times, bins])[:, None] * inside).cumsum(0)]
    return np.diff([np.interp(np.arange(bins + 1), [*times, bins], each) for each in spent.T]).T.clip(0)


def flicker(bins, rng):
    """Gaussian 1/f noise of unit variance."""
    frequency = np.r_[np.inf, np.fft.rfftfreq(bins)[1:]]
    noise = np.fft.irfft(rng.normal(size=(len(frequency), 2)) @ [1, 1j] / frequency**0.5, bins)
    return noise / noise.std()


@dataclass(frozen=True)
class Sensor:
    """Sizes are in the noise of one bin in the ground state.

    Attributes:
        signals: Of each level; complex for I and Q. For `counts` the mean count, and for `bits` the chance of a 1.
        drift: The amplitude of a slow swing of the offset.
        hum: That of a tone with a `period` in bins.
        pole: Of an amplifier, which filters the signal and the noise.
        missing: The share of the samples that are lost, one by one and in long gaps.
        ring_up: The time in bins in which the signals of a prepared shot rise from zero.
    """

    rates: tuple = TWO
    signals: tuple = (0, 3)
    noise: tuple = (1, 1, 1, 1)
    kind: str = "voltage"
    sharp: bool = True
    drift: float = 0.0
    hum: float = 0.0
    period: float = 400.0
    flicker: float = 0.0
    pole: float = 0.0
    missing: float = 0.0
    ring_up: float = 0.0

    def truth(self):
        found = {rate_name(i, j): rate for (i, j), rate in np.ndenumerate(self.rates) if rate}
        return found | {"excited_population": populations(self.rates)[1]}

    def record(self, bins, rng, first=None):
        """The samples, and the level of each."""
        share, time = shares(self.rates, bins, rng, first, self.sharp), np.arange(bins)
        x = share @ self.signals * (1 - np.exp(-(time + 0.5) / self.ring_up) if self.ring_up else 1)
        if self.kind == "voltage":
            noise = rng.normal(size=bins) + (1j * rng.normal(size=bins) if np.iscomplexobj(x) else 0)
            x = x + noise * np.sqrt(share @ np.square(self.noise[: len(self.rates)]))
            x = signal.lfilter([1 - self.pole], [1, -self.pole], x, zi=x[:1] * self.pole)[0]
            x += self.drift * np.sin(5 * time / bins + rng.uniform(0, 7))
            x += self.hum * np.sin(2 * np.pi * time / self.period + rng.uniform(0, 7))
            x = 0.02 * (x + (self.flicker * flicker(bins, rng) if self.flicker else 0)) - 0.3
        else:
            x = (rng.poisson(x) if self.kind == "counts" else rng.random(bins) < x).astype(float)
        if self.missing:
            lost = rng.random(bins) < self.missing / 2
            for start in rng.integers(1, bins, 5):
                lost[start : start + int(self.missing * bins / 10)] = True
            lost[[0, -1]] = False
            x[lost] = np.nan
        return x, share.argmax(1)

    def trace(self, bins, seed=0):
        """One long record, as `qtml.load_shots` takes it, and its levels."""
        x, level = self.record(bins, np.random.default_rng(seed))
        return {"record": x[None], "dt": DT, "preparation": "steady"}, level

    def readout(self, shots, bins, labels="gef", error=0.03, seed=0):
        """Traces that are prepared in turn, and the level in which each began. A share `error` begins one lower."""
        rng, meant = np.random.default_rng(seed), np.arange(shots) % len(labels)
        first = np.where(rng.random(shots) < error, np.abs(meant - 1), meant)
        record = np.array([self.record(bins, rng, level)[0] for level in first])
        return {"record": record, "dt": DT, "preparation": np.array(list(labels))[meant]}, first


def gate_sweep(excited=(0.03, 0.2, 0.5, 0.8, 0.97), records=40, bins=700, slope=0.0, seed=0):
    """A sweep that moves the population, and with a `slope` the sensor's offset too. Also the true rates."""
    rng, truth, record = np.random.default_rng(seed), {}, []
    for p in excited:
        sensor = Sensor(((0, 0.35 * p), (0.35 * (1 - p), 0)), (slope * p, slope * p + 6))
        record += [sensor.record(bins, rng)[0] for _ in range(records)]
        truth |= {f"gamma_up[{p}]": 0.35 * p, f"gamma_down[{p}]": 0.35 * (1 - p)}
    arrays = {"record": np.array(record), "dt": DT, "preparation": "steady", "condition": np.repeat(excited, records)}
    return arrays, truth
