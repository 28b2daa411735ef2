"""An amplifier that does not treat the two quadratures alike, such as a phase-sensitive one.

A balanced IQ pair detects √(η/2) L and −i √(η/2) L. Any other pair, once its signal is turned along I, detects

    N (1 + i p) L    and    −i N (1 − w) L,        with N such that the two efficiencies still add up to η.

`amplifier.pair.0` is w, which is 1 if Q holds only noise. `amplifier.pair.1` is p, which is then the tangent of the
angle between the amplified quadrature and the one that tells the states apart.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from qtml.inference.terms.base import Array, Context, Limits, OnTheChannels, Term, indices_of, number

if TYPE_CHECKING:
    from qtml.inference.likelihood.hypothesis import Hypothesis


def _names(pair: int) -> list[str]:
    return [number("amplifier", pair, k) for k in range(2)]


class Amplifier(OnTheChannels):
    keys = ("amplifier",)

    def candidates(self, context: Context) -> list[Term]:
        hypothesis = context.hypothesis
        if not hypothesis.is_driven:  # Q acts only on coherence.
            return []
        pairs, meaning = len(hypothesis.calibration.angle), "the amplifier is phase-sensitive, or less efficient in Q"
        return [
            Term("amplifier" + f" {pair + 1}" * (pairs > 1), [[name] for name in _names(pair)], meaning)
            for pair in range(pairs)
        ]

    def mixing(self, numbers: Mapping[str, Tensor], widths: Sequence[int]) -> Tensor:
        zero = torch.zeros_like(next(iter(numbers.values())))
        matrix = torch.eye(sum(widths), dtype=torch.float64).repeat(len(zero), 1, 1)
        for pair, q in enumerate((np.cumsum(widths) - 1)[np.equal(widths, 2)]):
            w, p = (numbers.get(name, zero) for name in _names(pair))
            norm = (2 / (1 + p**2 + (1 - w) ** 2)).sqrt()
            matrix[:, q - 1, q - 1], matrix[:, q - 1, q], matrix[:, q, q] = norm, -norm * p, norm * (1 - w)
        return matrix

    def limits(self, name: str, hypothesis: Hypothesis) -> Limits:
        return -math.inf, math.inf, 0.5

    def size(self, names: Sequence[str], hypothesis: Hypothesis, stderr: Array) -> str:
        w, p = (hypothesis.apparatus.numbers.get(name, 0.0) for name in _names(indices_of(names[0])[0]))
        squeezing = ((1 + 1j * p) ** 2 - (1 - w) ** 2) / (1 + p**2 + (1 - w) ** 2)
        return (
            f"{(1 + abs(squeezing)) / 2:.0%} of η is in one quadrature, "
            f"{abs(np.angle(squeezing)) / 2:.2f} rad from the signal"
        )
