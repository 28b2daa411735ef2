"""The mean that all shots share, from the mean of their innovations.

Fisher scoring crawls while a large mean is missing, since every shot's score then scatters with its length. Least
squares on the mean finds it in one step.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.plan import Plan
from qtml.inference.terms.apparatus import FREQUENCY_STEP, HORIZON, MEANS, indices_of, number
from qtml.inference.terms.shapes import TONE_SHAPES
from qtml.physics.sweep import whiten
from qtml.shots.batch import Batch, by_length

TONE_ALARM = 1e-3
SLOWEST_TONE = 2  # Cycles in a record. A slower one is part of the mean record.
PADDING = 128  # Of the Fourier transform.


def tone_numbers(tone: int, channels: int) -> list[str]:
    return [number("tone", tone, k, c) for k in range(TONE_SHAPES) for c in range(channels)]


class MeanInnovation:
    """What a hypothesis leaves of the mean record, in each bin."""

    def __init__(self, hypothesis: Hypothesis, sample: Sequence[Batch]) -> None:
        self.hypothesis, self.bins = hypothesis, min(hypothesis.apparatus.bins, HORIZON)
        self.channels, likelihood = hypothesis.calibration.channels, Likelihood(hypothesis)
        self.sums, self.counts = np.zeros((self.bins, self.channels)), np.zeros(self.bins)
        for batch in by_length(sample):
            left, observed = (field[:, : self.bins] for field in innovations(likelihood, batch))
            self.sums[: left.shape[1]] += left.sum(0).numpy()
            self.counts[: left.shape[1]] += observed.sum(0).numpy()

    def new_tones(self) -> list[int]:
        """The frequency of the strongest line, in units of `FREQUENCY_STEP`, if it stands out and has no term yet."""
        power = (np.abs(np.fft.rfft(self.sums, PADDING * self.bins, axis=0)) ** 2).mean(1) / max(self.counts.sum(), 1)
        frequency, resolution = np.linspace(0, np.pi, len(power)), 2 * np.pi / self.bins
        is_peak = np.r_[False, power[1:-1] >= np.maximum(power[:-2], power[2:]), True]
        is_new = is_peak & (frequency > SLOWEST_TONE * resolution)
        for name in self.hypothesis.apparatus.names("tone"):
            is_new &= np.abs(frequency - indices_of(name)[0] * FREQUENCY_STEP) > resolution
        peak = int((power * is_new).argmax())
        stands_out = is_new[peak] and power[peak] > np.log(self.bins / TONE_ALARM)
        return [round(frequency[peak] / FREQUENCY_STEP)] if stands_out else []

    def fitted(self, widened: Hypothesis, plan: Plan) -> Hypothesis:
        """`widened` has further shapes, at zero. Fit all its shapes, and the offset, to what was left."""
        names, shapes = widened.apparatus.names(*MEANS), widened.apparatus.mean_shapes()
        courses = [(shapes[name.rpartition(".")[0]], indices_of(name)[-1]) for name in names]
        if plan.learns("offset"):
            names = names + [f"detector.offset.{c}" for c in range(self.channels)]
            courses += [(np.ones(self.bins), c) for c in range(self.channels)]
        changes = torch.from_numpy(np.array([np.outer(course, np.eye(self.channels)[c]) for course, c in courses]))
        design = whiten(changes, self.hypothesis.whitening.taps).numpy()
        curvature = np.einsum("itc,t,jtc->ij", design, self.counts, design, optimize=True)
        curvature += np.diag(widened.limits(names)[2] ** -2.0)
        step = np.linalg.solve(curvature, np.einsum("itc,tc->i", design, self.sums))
        return widened.with_vector(names, widened.vector(names) + step)


def with_first_mean(hypothesis: Hypothesis, shapes: int, sample: Sequence[Batch], plan: Plan) -> Hypothesis:
    """With so many shapes of the mean record, and a tone that those leave, all at about their size."""
    channels = hypothesis.calibration.channels

    def widened(narrow: Hypothesis, names: list[str]) -> Hypothesis:
        return replace(narrow, apparatus=narrow.apparatus.with_numbers(dict.fromkeys(names, 0.0)))

    smooth = [number("mean", k + 1, c) for k in range(shapes) for c in range(channels)]
    if not smooth:
        return hypothesis
    hypothesis = MeanInnovation(hypothesis, sample).fitted(widened(hypothesis, smooth), plan)
    left = MeanInnovation(hypothesis, sample)
    for tone in left.new_tones():
        hypothesis = left.fitted(widened(hypothesis, tone_numbers(tone, channels)), plan)
    return hypothesis
