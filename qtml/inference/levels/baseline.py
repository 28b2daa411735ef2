"""What is added to all levels alike as the acquisition goes on: a drift of the offset, and tones such as mains hum.

    b(row) = Σ Re[a(row) exp(iω row)]

Each envelope a is piecewise linear. The drift is the one with ω = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len, rfft
from scipy.linalg import solveh_banded
from scipy.ndimage import median_filter
from scipy.stats import gamma

from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS

Complex = NDArray[np.complex128]
Rows = NDArray[np.int64]

BLOCKS = 8192  # Of rows, over which residuals are averaged before an envelope is fitted to them.
SPECTRUM_POINTS = 2**20
BANDS = (1, 8, 32)  # Frequencies that are averaged. A tone's line is wide if its phase jumps from record to record.
NEIGHBOURS = 65  # Frequencies whose median power is a tone's background.


class Component(NamedTuple):
    """Its `frequency` is in radians a bin, its `envelope` is (knots, channels), and its `gain` is in χ²."""

    frequency: float
    envelope: Complex
    gain: float = 0.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """It holds for the `rows` of one data set, which `source` tells."""

    source: str = ""
    rows: tuple[int, int] = (0, 1)
    components: tuple[Component, ...] = ()

    @property
    def drift(self) -> Component | None:
        return next((each for each in self.components if not each.frequency), None)

    @property
    def tones(self) -> tuple[Component, ...]:
        return tuple(each for each in self.components if each.frequency)

    @property
    def segments(self) -> int:
        """Of the drift."""
        return len(self.drift.envelope) - 1 if self.drift else 0

    @cached_property
    def without_drift(self) -> "Baseline":
        return replace(self, components=self.tones) if self.drift else self

    def _place(self, rows: Rows) -> Array:
        return ((rows - self.rows[0]) / (self.rows[1] - self.rows[0])).clip(0, 1 - 1e-12)

    def at(self, rows: Rows) -> Array:
        """(rows, channels)."""
        place, total = self._place(rows), np.zeros(1)
        for frequency, envelope, _ in self.components:
            if frequency:
                total = total + (_between(envelope, place) * np.exp(1j * frequency * rows)[:, None]).real
            else:
                total = total + _between(envelope.real, place)
        return total

    def refitted(
        self,
        rows: Rows,
        residuals: Array,
        weights: Array,
        response: Callable[[float], Complex],
        new_tones: tuple[float, ...] = (),
        most_knots: int = BLOCKS // 4,
    ) -> "Baseline":
        """With each envelope as fine as the residuals ask for, and with no component that they do not ask for.

        Args:
            residuals: What this baseline and the levels leave, (rows, channels), white and of variance 1 / `weights`.
            response: From a change of the samples at some frequency to that of the residuals.
        """
        span = self.rows[1] - self.rows[0]
        blocks = min(BLOCKS, span // 8 + 1)
        block, centres = (self._place(rows) * blocks).astype(int), (np.arange(blocks) + 0.5) / blocks
        counts, kept = np.bincount(block, weights, blocks), []
        envelopes = dict.fromkeys((0.0, *new_tones), np.zeros((1, residuals.shape[1]), complex))
        for frequency, envelope in (envelopes | {each.frequency: each.envelope for each in self.components}).items():
            gain, parts = response(frequency), 2 if frequency else 1
            turned = residuals.T * (2 * weights * np.exp(-1j * frequency * rows) if frequency else weights)
            sums = np.array([_sums(block, each, blocks) for each in turned]).T
            target = sums / counts.clip(1e-9)[:, None] + _between(envelope, centres) @ gain.T
            if not frequency:  # The levels hold its mean.
                target -= np.average(target, axis=0, weights=counts)
            spacing = max(THRESHOLDS.baseline_spacing, 2 * np.pi / frequency if frequency else 0)
            found = _best_envelope(
                centres, target, counts / parts, parts, min(BLOCKS // 4 if frequency else most_knots, span / spacing)
            )
            if found:
                kept.append(Component(frequency, found[0] @ np.linalg.inv(gain).T, found[1]))
        return replace(self, components=tuple(kept)) if kept or self.components else self

    def strongest_tone(self, rows: Rows, residuals: Array) -> tuple[float, ...]:
        """The frequency of a line in the residuals' spectrum that has no component yet, if there is one."""
        span = self.rows[1] - self.rows[0]
        step = span // SPECTRUM_POINTS + 1
        series = np.array([np.bincount((rows - self.rows[0]) // step, each) for each in residuals.T], np.float32)
        points = next_fast_len(2 * series.shape[1], real=True)
        power = (np.abs(rfft(series, points)) ** 2).sum(0)
        spacing, resolution = 2 * np.pi / (points * step), 2 * np.pi / span
        for band in BANDS:
            if len(power) < 8 * NEIGHBOURS * band:
                break
            means = power[: len(power) // band * band].reshape(-1, band).mean(1, dtype=float)
            excess, frequencies = means / _background(means), spacing * (np.arange(len(means)) * band + (band - 1) / 2)
            excess[: NEIGHBOURS // 4] = excess[-1] = 0
            for each in self.tones:
                excess[np.abs(frequencies - each.frequency) < resolution * (len(each.envelope) + 2 * band)] = 0
            peak, looks = int(excess.argmax()), max(band / 2, 1)
            by_chance = gamma.isf(THRESHOLDS.tone_false_alarm / len(means), looks) / looks
            if excess[peak] > 2 * by_chance:  # Twice, since the background is itself a guess.
                near = slice(peak - 1, peak + 2)
                return (float(np.average(frequencies[near], weights=means[near] ** 2)),)
        return ()

    def state(self) -> dict[str, Any]:
        """As JSON values."""
        parts = [[f, envelope.real.tolist(), envelope.imag.tolist(), gain] for f, envelope, gain in self.components]
        return {"source": self.source, "rows": list(self.rows), "components": parts}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Baseline":
        parts = (Component(f, np.array(re) + 1j * np.array(im), gain) for f, re, im, gain in state["components"])
        return cls(state["source"], (state["rows"][0], state["rows"][1]), tuple(parts))


def _background(power: Array) -> Array:
    """The running median. Away from zero, where a spectrum is not steep, that of whole bands will do."""
    bands = len(power) // (2 * NEIGHBOURS)
    medians = np.median(power[: bands * 2 * NEIGHBOURS].reshape(bands, -1), axis=1)
    found = np.interp(np.arange(len(power)), (2 * np.arange(bands) + 1) * NEIGHBOURS, medians)
    found[: 4 * NEIGHBOURS] = median_filter(power[: 5 * NEIGHBOURS], NEIGHBOURS)[: 4 * NEIGHBOURS]
    return found + 1e-30


def _sums(index: Rows, values: NDArray[Any], size: int) -> Complex:
    imaginary = np.bincount(index, values.imag, size) if np.iscomplexobj(values) else 0
    return np.asarray(np.bincount(index, values.real, size) + 1j * imaginary, complex)


def _between(knots: NDArray[Any], place: Array) -> NDArray[Any]:
    return np.array([np.interp(place, np.linspace(0, 1, len(knots)), each) for each in knots.T]).T


def _best_envelope(
    place: Array, target: Complex, weights: Array, parts: int, most: float
) -> tuple[Complex, float] | None:
    """Of the least-squares fits with 1, 2, 4, … segments, that which gains most for its knots, and its χ²."""
    best, most_merit, segments = None, THRESHOLDS.baseline_seen, 1
    while segments <= max(most, 1):
        left, right = np.divmod(place * segments, 1)
        index, share, size = np.r_[left, left + 1].astype(int), np.r_[1 - right, right], segments + 1
        both = np.tile(weights, 2) * share
        diagonal = np.bincount(index, both * share, size)
        beside = np.bincount(left.astype(int) + 1, weights * right * (1 - right), size)
        sums = np.array([_sums(index, both * np.tile(each, 2), size) for each in target.T]).T
        tension = 0.01 * diagonal.mean()  # It carries the envelope across rows that were not observed.
        envelope = solveh_banded([beside - tension, diagonal + tension * np.r_[1, np.full(size - 2, 2), 1]], sums)
        misfit = np.abs(target - _between(envelope, place)) ** 2
        gain = float(weights @ (np.abs(target) ** 2 - misfit).sum(1))
        merit = gain - THRESHOLDS.knot_penalty * parts * target.shape[1] * np.count_nonzero(diagonal)
        if merit > most_merit:
            best, most_merit = (envelope, gain), merit
        segments *= 2
    return best
