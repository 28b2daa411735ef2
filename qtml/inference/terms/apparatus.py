"""`Apparatus`: how an experiment departs from the ideal one, whatever its device."""

import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qtml.inference.terms.shapes import Array, mean_shape, onset_end, onset_shape, tone_shape
from qtml.shots.shots import Shots

PREFIX = "apparatus."
HORIZON = 4096  # Bins. After so many, the mean record is taken as constant.
FREQUENCY_STEP = 1e-6  # Radians a bin: the unit of the frequency in a tone's name.
WEAKEST = 1e-3  # The least amplitude of the measurement.

ENDS = ("lead", "tail", "idle", "start_turn", "start_loss", "end_turn", "end_loss")
MEANS = ("mean", "tone")
DRIFTS = ("drift_offset", "drift_gain", "drift_angle")
RANDOM = ("scatter", "shot_offset")  # Variances. Each needs sweeps of its own, and so slows a pass several times.
SHARPNESS = PREFIX + "sharpness"
OF_THE_DETECTOR = (*MEANS, *DRIFTS, "shot_offset", "differs")


def number(kind: str, *indices: object) -> str:
    """The name of one of the apparatus's numbers."""
    return PREFIX + ".".join(map(str, (kind, *indices)))


def kind_of(name: str) -> str | None:
    """What sort of number of the apparatus this is; None for the device's and the calibration's."""
    return name.split(".")[1] if name.startswith(PREFIX) else None


def indices_of(name: str) -> list[int]:
    return [int(index) for index in name.split(".")[2:]]


def scattered_parameter(name: str) -> str:
    return name.removeprefix(number("scatter", ""))


def differing(name: str) -> tuple[int, str]:
    """The condition of a number of the kind `differs`, and the number to which it adds."""
    _, _, condition, other = name.split(".", 3)
    return int(condition), other


def source_of(shots: Shots) -> str:
    """Tells the data set that these shots were selected from."""
    samples = shots.samples
    return hashlib.sha256(repr(samples.shape).encode() + samples[:: len(samples) // 64 + 1].tobytes()).hexdigest()[:16]


@dataclass(frozen=True)
class Apparatus:
    """The terms that are switched on, as numbers by name. With none, the experiment is ideal.

        lead, tail                 unrecorded evolution before and after the record, in µs
        idle                       a wait before the readout in which the device only relaxes, in µs
        start_turn.q, end_turn.q   a turn of qubit q about z, before and after the record, in radians
        start_loss.q, end_loss.q   λ, where its coherence shrinks by exp(−λ)
        onset.k                    the measurement's amplitude is 1 + Σ these × `onset_shape`
        mean.k.c, tone.f.k.c       the mean record of channel c is Σ these × `mean_shape` and `tone_shape`
        drift_offset.k.c           the offset is Σ these × `drift_shapes`; so are the log of the gain's correction
        drift_gain.k.p             and that of the angle, for each IQ pair or lone channel p
        drift_angle.k.p
        shot_offset.c              the variance of each shot's own offset
        scatter.NAME               the variance of a parameter of the device from shot to shot
        differs.k.NAME             what condition k of a sweep adds to another number, of these or of the calibration
        sharpness                  of a strong signal's jumps: 0 if a sample is its bin's mean, and 1 if one instant's

    The mean record is in the recorded channels and units, which keeps the likelihood nearly quadratic however large
    it is. Offsets are in the calibrated channels, in standard deviations of a bin's noise.

    Attributes:
        bins: Those of the longest training shot.
        source: The data set that the drift was learned on. No other is corrected for it.
        rows: The first and the last of its rows that the training shots start at.
    """

    numbers: Mapping[str, float] = field(default_factory=dict)
    bins: int = 100
    source: str = ""
    rows: tuple[int, int] = (0, 1)

    @classmethod
    def ideal(cls, shots: Shots, rebin: int = 1) -> "Apparatus":
        """With no terms, ready to learn them from these shots."""
        rows = int(shots.start.min()), int(shots.start.max()) + 1
        return cls({}, shots.longest // rebin or cls.bins, source_of(shots), rows)

    def names(self, *kinds: str) -> list[str]:
        return [name for name in self.numbers if kind_of(name) in kinds]

    def with_numbers(self, numbers: Mapping[str, float]) -> "Apparatus":
        return replace(self, numbers={**self.numbers, **numbers})

    def without(self, names: Iterable[str]) -> "Apparatus":
        dropped = set(names)
        return replace(self, numbers={name: x for name, x in self.numbers.items() if name not in dropped})

    def mean_shapes(self) -> dict[str, Array]:
        """Each shape in use, under the name that its numbers have before the channel."""
        bins, shapes = min(self.bins, HORIZON), {}
        for name in self.names(*MEANS):
            *which, _ = indices_of(name)
            if kind_of(name) == "mean":
                shapes[name.rpartition(".")[0]] = mean_shape(which[0], bins)
            else:
                shapes[name.rpartition(".")[0]] = tone_shape(which[1], which[0] * FREQUENCY_STEP, bins)
        return shapes

    def mean_sizes(self, channels: int) -> Array:
        """How much of each of those shapes each channel has, (shapes, channels)."""
        sizes = [[self.numbers.get(f"{shape}.{c}", 0.0) for c in range(channels)] for shape in self.mean_shapes()]
        return np.reshape(sizes, (-1, channels))

    def mean(self, channels: int) -> Array | None:
        """The mean record, (bins, channels)."""
        shapes = list(self.mean_shapes().values())
        return np.transpose(shapes) @ self.mean_sizes(channels) if shapes else None

    def onset_shapes(self, first: int = 0) -> Array | None:
        """In the order of `names("onset")`, and zero before the bin `first`, (shapes, bins)."""
        ks = [indices_of(name)[0] for name in self.names("onset")]
        if not ks:
            return None
        bins = onset_end(max(ks) + 1)
        return np.array([onset_shape(k, bins) for k in ks]) * (np.arange(bins) >= first)

    def strength(self, first: int = 0) -> Array | None:
        """The measurement's amplitude during its onset, (bins,)."""
        if (shapes := self.onset_shapes(first)) is None:
            return None
        return 1 + np.array([self.numbers[name] for name in self.names("onset")]) @ shapes

    @staticmethod
    def megahertz(tone: int, dt: float) -> float:
        """The frequency that a tone's name stands for."""
        return tone * FREQUENCY_STEP / (math.tau * dt)

    def position(self, shots: Shots) -> Array | None:
        """Where in the acquisition each shot lies, from 0 to 1; None for shots of another data set."""
        if source_of(shots) != self.source:
            return None
        return ((shots.start - self.rows[0]) / (self.rows[1] - self.rows[0])).clip(0, 1)

    def limits(self, name: str, rate: float, noise: float) -> tuple[float, float, float]:
        """A number's least value, greatest value and typical size, given a typical rate and a sample's noise."""
        kind = kind_of(name)
        low, high, size = {
            "lead": (0, 2 / rate, 0.25 / rate),
            "tail": (0, 2 / rate, 0.25 / rate),
            "sharpness": (0, 1, 1.0),
            "idle": (0, math.inf, 1 / rate),
            "start_loss": (0, 10, 0.5),
            "end_loss": (0, 10, 0.5),
            "onset": (WEAKEST - 1, 1, 0.5),
            "mean": (-math.inf, math.inf, noise / 2),
            "tone": (-math.inf, math.inf, noise / 2),
            "shot_offset": (0, math.inf, 1 / self.bins),
            "scatter": (0, math.inf, rate**2 / 2),
        }.get(str(kind), (-math.inf, math.inf, 0.25 if kind in DRIFTS else 1.0))
        return low, high, max(size, abs(self.numbers.get(name, 0.0)))

    def state(self) -> dict[str, Any]:
        """As JSON values."""
        return {"numbers": dict(self.numbers), "bins": self.bins, "source": self.source, "rows": list(self.rows)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Apparatus":
        first, last = state["rows"]
        return cls(dict(state["numbers"]), int(state["bins"]), str(state["source"]), (first, last))
