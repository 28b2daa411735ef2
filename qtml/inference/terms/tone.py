"""A spur that is locked to the trigger: `tone.f.k.c` is the size of shape k, at the frequency f, in channel c."""

import math

import numpy as np

from qtml.inference.terms.base import Array, Context, OnTheMean, Term, indices_of, number

FREQUENCY_STEP = 1e-6  # Radians a bin: the unit of f.
SHAPES = 4


def frequency_of(name: str) -> float:
    """In radians a bin."""
    return indices_of(name)[0] * FREQUENCY_STEP


def tone_numbers(frequency: float, channels: int) -> list[str]:
    return [number("tone", round(frequency / FREQUENCY_STEP), k, c) for k in range(SHAPES) for c in range(channels)]


class Tone(OnTheMean):
    keys = ("tone",)

    def candidates(self, context: Context) -> list[Term]:
        hypothesis, terms = context.hypothesis, []
        for frequency in dict.fromkeys([*map(frequency_of, self.names_in(hypothesis)), *context.lines]):
            names = tone_numbers(frequency, hypothesis.calibration.channels)
            megahertz = frequency_of(names[0]) / (math.tau * hypothesis.dt)
            meaning, looks = "a spur that is locked to the trigger", hypothesis.apparatus.bins
            terms.append(Term(f"tone at {megahertz:.4g} MHz", [names], meaning, looks=looks))
        return terms

    def shape(self, name: str, bins: int) -> Array:
        """Both phases of the tone, and then both times t, which take up an error of the frequency."""
        k, time = indices_of(name)[1], np.arange(bins)
        wave = np.sin(frequency_of(name) * time) if k % 2 else np.cos(frequency_of(name) * time)
        return wave if k < 2 else wave * (time / bins - 0.5)
