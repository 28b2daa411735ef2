"""`Term` and `TermKind`, and the few ways in which a kind of term can act on the likelihood.

A kind's parameters are named `apparatus.KEY.INDICES`, in checkpoints and in `results.json` too. All are zero in an
ideal experiment.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2
from torch import Tensor

from qtml.detector.calibration import Calibration
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.system import System

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis
    from qtml.inference.plan import Plan

Array = NDArray[np.float64]
Limits = tuple[float, float, float]  # The least value, the greatest, and a typical size.
Family = Literal["apparatus", "model", "calibration", "known"]

PREFIX = "apparatus."
RELAXATION = ("gamma_up", "gamma_down")  # The model's rates that an idle wait multiplies.


def number(key: str, *indices: object) -> str:
    """The name of one of the apparatus's parameters."""
    return PREFIX + ".".join(map(str, (key, *indices)))


def indices_of(name: str) -> list[int]:
    return [int(index) for index in name.split(".")[2:]]


@dataclass(frozen=True)
class Term:
    """Parameters that are freed together.

    Attributes:
        levels: From coarse to fine. Each is freed only with all those before it.
        meaning: For the user.
        needs: Terms that it multiplies. A score test cannot see that, and would trade them for it.
        every_level: Whether each number of levels is tried, and not only ever larger steps.
        looks: Of how many like it, such as frequencies, the data have made this one the best.
    """

    name: str
    levels: Sequence[Sequence[str]]
    meaning: str
    family: Family = "apparatus"
    needs: Sequence[str] = ()
    every_level: bool = False
    looks: int = 1

    def numbers(self, levels: int | None = None) -> list[str]:
        return [name for level in self.levels[:levels] for name in level]

    def level_in(self, free: Sequence[str]) -> int:
        """How many of its levels are among these parameters."""
        return sum(level[0] in free for level in self.levels)

    def penalty(self, levels: int, one_sided: bool) -> float:
        """The χ² that so many levels must gain. A term that has one sign has half the chances of a false alarm."""
        count = len(self.numbers(levels))
        if self.family == "calibration" or not count:
            return THRESHOLDS.lag_penalty * count
        chances = {"model": THRESHOLDS.model_false_alarm, "known": THRESHOLDS.alarm}
        chance = chances.get(self.family, THRESHOLDS.apparatus_false_alarm)
        looks = self.looks * (2 if len(self.levels) > 1 else 1)  # Trying all levels is worth about two tests.
        return float(chi2.isf(chance * (2 if one_sided else 1) / looks, count))


class Context(NamedTuple):
    """What a kind chooses its candidates from.

    Attributes:
        shots: How many the candidates will be tested on.
        lines: The frequencies, in radians a bin, at which the mean innovation has a line.
    """

    hypothesis: Hypothesis
    plan: Plan
    shots: int
    lines: Sequence[float] = ()


class TermKind(ABC):
    """One kind of flaw. Subclass one of the ways below, and list an instance in `kinds.py`.

    Attributes:
        keys: What its parameters' names have after `apparatus.`.
        follows_trigger: Whether it depends on the time within a shot, which steady records do not have.
        of_detector: Whether it arises after the qubit, so that calibrated increments lack it.
    """

    keys: tuple[str, ...]
    follows_trigger = False
    of_detector = False

    @abstractmethod
    def candidates(self, context: Context) -> list[Term]:
        """Its terms that are in use, and those that are worth a test."""

    @abstractmethod
    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        """Of one of its parameters. Take times from `hypothesis.rate`, so that no unit is built in."""

    @abstractmethod
    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        """How large a fitted term is, in words, given the parameters that it has in use and their errors."""

    def prior_width(self, hypothesis: Hypothesis) -> float:
        """Of a Gaussian prior about zero, for parameters that have no bound and that the data may hardly see."""
        return math.inf

    def spare_names(self, context: Context) -> list[str]:
        """Further parameters to differentiate in a large pass, so that the next round needs no pass of its own."""
        return []

    def names_in(self, hypothesis: Hypothesis) -> list[str]:
        """Its parameters that are in use."""
        return [name for name in hypothesis.apparatus.numbers if name.split(".")[1] in self.keys]


class InTheMatrices(TermKind):
    """A way: the filter's matrices or its first state depend on it, and its score comes from their differences."""


class AtTheEnds(InTheMatrices):
    """A way: the state is multiplied by exp(value × generator), before the record, before the readout or both."""

    end: Literal["start", "end", "both"]
    follows_trigger = True

    @abstractmethod
    def generator(self, name: str, hypothesis: Hypothesis, system: System) -> Tensor:
        """(D, D), or (points, D, D) if it depends on the `system`, which has a leading dimension."""


class OnTheChannels(InTheMatrices):
    """A way: the channels detect mixtures of the operators that the model gives them."""

    @abstractmethod
    def mixing(self, numbers: Mapping[str, Tensor], widths: Sequence[int]) -> Tensor:
        """(points, channels, channels), given its parameters in use, each (points,), and `Calibration.widths`."""


class OnTheStrength(TermKind):
    """A way: the measurement's amplitude is 1 + Σ value × shape, in the first bins of a shot."""

    follows_trigger = True

    @abstractmethod
    def shape(self, name: str, bins: int) -> Array:
        """From the first bin to its last that is not zero, or further. The longest shot has `bins`."""


class OnTheSamples(TermKind):
    """What the next two ways share. Only raw records have them, and a name's last index is its channel or pair."""

    of_detector = True

    def nested_levels(self, context: Context, width: int, least: int, most: int) -> list[list[str]]:
        """For shapes that count from 1, coarse to fine: twice as many as are in use, as far as the shots allow."""
        used = len(self.names_in(context.hypothesis)) // max(width, 1)
        affordable = context.shots // (10 * THRESHOLDS.shots_per_parameter * context.hypothesis.calibration.channels)
        tried = max(used, min(max(2 * used, least), most, affordable))
        return [[number(self.keys[0], k, i) for i in range(width)] for k in range(1, tried + 1) if width]


class OnTheMean(OnTheSamples):
    """A way: all shots share the mean record Σ value × shape.

    It is in the recorded channels and units, which keeps the likelihood nearly quadratic however large it is.
    """

    follows_trigger = True

    @abstractmethod
    def shape(self, name: str, bins: int) -> Array:
        """Over so many bins. It must not depend on the channel."""

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        noise = float(hypothesis.calibration.gain.mean()) * hypothesis.dt**0.5
        return -math.inf, math.inf, noise / 2

    def prior_width(self, hypothesis: Hypothesis) -> float:
        """Some sums of shapes lie almost wholly in the bins that are not scored. They may not dwarf the rest."""
        calibration, mean = hypothesis.calibration, hypothesis.apparatus.mean(hypothesis.calibration.channels)
        assert mean is not None
        scored = mean[min(max(calibration.skip, calibration.unscored), len(mean) - 1) :]
        return THRESHOLDS.weak_prior * max(self.limits("", hypothesis)[2], float(np.ptp(scored, axis=0).max()))

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        mean = hypothesis.apparatus.only(names).mean(hypothesis.calibration.channels)
        assert mean is not None
        mean = mean @ hypothesis.whitening.taps.sum(0).T.numpy()
        return f"{np.ptp(mean, axis=0).max():.2g} of a bin's noise, peak to peak"


class OverTheAcquisition(OnTheSamples):
    """A way: each shot's centred samples x become mixing · (x − shift), by amounts that change from shot to shot.

    The amount of column i is Σₖ value(k, i) × cos(πk × the shot's place in the acquisition).
    """

    @abstractmethod
    def width(self, calibration: Calibration) -> int:
        """How many columns it has."""

    def shifts(self, calibration: Calibration, dt: float) -> Array:
        """The shift for a unit amount of each column, (width, channels)."""
        return np.zeros((self.width(calibration), calibration.channels))

    def generators(self, calibration: Calibration) -> Array:
        """The mixing's slope in each column's amount, (width, channels, channels)."""
        return np.zeros((self.width(calibration), calibration.channels, calibration.channels))

    def mixing(self, amounts: Array, calibration: Calibration) -> Array | None:
        """exp(amounts · generators), (shots, channels, channels), or None if it mixes nothing."""
        return None

    def constant(self, name: str) -> str:
        """The parameter of the same column whose shape is 1."""
        return number(self.keys[0], 0, indices_of(name)[1])


class AsVariance(TermKind):
    """A way: another parameter differs at random from shot to shot, and this is its variance.

    Each needs filter passes of its own, and so slows a fit several times.
    """

    @abstractmethod
    def varied(self, name: str) -> str:
        """That other parameter: one of the model, or a channel's constant offset."""


class BetweenConditions(TermKind):
    """A way: one condition of a sweep adds it to another parameter, of the apparatus or of the calibration."""

    @abstractmethod
    def target(self, name: str) -> tuple[int, str]:
        """The condition, and that other parameter."""
