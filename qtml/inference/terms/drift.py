"""The detector changes slowly over the acquisition: `drift_offset.k.c`, `drift_gain.k.p` and `drift_angle.k.p`.

c is a calibrated channel, and p an IQ pair or a lone channel.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qtml.detector.calibration import Calibration
from qtml.inference.terms.base import Array, Context, Limits, OverTheAcquisition, Term, indices_of, number
from qtml.inference.thresholds import THRESHOLDS

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


def constant_offset(channel: int) -> str:
    """The parameter whose score is that of an offset in this calibrated channel."""
    return number("drift_offset", 0, channel)


class _Drift(OverTheAcquisition):
    what: str
    wording: str  # Of its r.m.s. size.

    def candidates(self, context: Context) -> list[Term]:
        width = self.width(context.hypothesis.calibration)
        levels = self.nested_levels(context, width, 4, THRESHOLDS.most_drift_shapes)
        return [Term(f"{self.what} drift", levels, f"the {self.what} changes over the acquisition")]

    def spare_names(self, context: Context) -> list[str]:
        """All the faster shapes, whose scores are only that of the constant one times a cosine."""
        columns = dict.fromkeys(indices_of(name)[1] for name in self.names_in(context.hypothesis))
        return [number(self.keys[0], k + 1, i) for i in columns for k in range(THRESHOLDS.most_drift_shapes)]

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return -math.inf, math.inf, 0.25

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        amounts = hypothesis.apparatus.amounts(names, np.linspace(0, 1, 200), self.width(hypothesis.calibration))
        return f"{self.wording.format(amounts.std(0).max())} r.m.s."


class OffsetDrift(_Drift):
    """In standard deviations of a bin's noise."""

    keys, what, wording = ("drift_offset",), "offset", "{:.2g} of a bin's noise,"

    def width(self, calibration: Calibration) -> int:
        return calibration.channels

    def shifts(self, calibration: Calibration, dt: float) -> Array:
        return calibration.response(dt).T


class GainDrift(_Drift):
    """The log of the gain's correction."""

    keys, what, wording = ("drift_gain",), "gain", "{:.1%}"

    def width(self, calibration: Calibration) -> int:
        return len(calibration.widths)

    def generators(self, calibration: Calibration) -> Array:
        return _projectors(calibration)

    def mixing(self, amounts: Array, calibration: Calibration) -> Array:
        return np.tensordot(np.exp(amounts), _projectors(calibration), 1)


class AngleDrift(_Drift):
    """The correction of the IQ angle, in radians. A lone channel has none."""

    keys, what, wording = ("drift_angle",), "angle", "{:.2g} rad"

    def width(self, calibration: Calibration) -> int:
        return len(calibration.angle)

    def generators(self, calibration: Calibration) -> Array:
        pairs, skewed = _projectors(calibration)[np.equal(calibration.widths, 2)], calibration.mixing()
        quarter_turn = np.eye(calibration.channels, k=1) - np.eye(calibration.channels, k=-1)
        return skewed @ (pairs @ quarter_turn @ pairs) @ np.linalg.inv(skewed)

    def mixing(self, amounts: Array, calibration: Calibration) -> Array:
        turns = self.generators(calibration)
        change = np.tensordot(np.sin(amounts), turns, 1) + np.tensordot(1 - np.cos(amounts), turns @ turns, 1)
        return np.eye(calibration.channels) + change


def _projectors(calibration: Calibration) -> Array:
    """Onto the channels of each pair or lone channel, (pairs, channels, channels)."""
    owner = np.repeat(np.arange(len(calibration.widths)), calibration.widths)
    return np.array([np.diag(1.0 * (owner == group)) for group in range(len(calibration.widths))])
