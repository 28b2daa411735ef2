"""The mean that all shots share, from the mean of their innovations.

Fisher scoring crawls while a large mean is missing, since every shot's score then scatters with its length. Least
squares on the mean finds it in one step.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from qtml.inference.likelihood.filter_pass import groups
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import signal_covectors, strength_over
from qtml.inference.passes import Pass, Steps
from qtml.inference.plan import Plan
from qtml.inference.terms.apparatus import HORIZON
from qtml.inference.terms.base import Array, OnTheMean, indices_of
from qtml.inference.terms.mean_record import mean_numbers
from qtml.inference.terms.tone import Tone, frequency_of, tone_numbers
from qtml.inference.thresholds import THRESHOLDS
from qtml.kernels.sweep import track_totals
from qtml.physics.sweep import resized, whiten
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

PADDING = 128  # Of the Fourier transform.


@dataclass(frozen=True)
class MeanInnovation:
    """What a hypothesis leaves of the mean record.

    Attributes:
        sums: Of the innovations, (bins, channels).
        counts: Of the shots that they are of, (bins,).
    """

    hypothesis: Hypothesis
    sums: Array
    counts: Array

    @property
    def bins(self) -> int:
        return len(self.counts)

    @property
    def channels(self) -> int:
        return self.sums.shape[1]

    def new_lines(self, even_if_weak: bool = False) -> list[float]:
        """The frequency of the strongest line that has no term yet, in radians a bin, if it stands out."""
        power = (np.abs(np.fft.rfft(self.sums, PADDING * self.bins, axis=0)) ** 2).mean(1) / max(self.counts.sum(), 1)
        frequency, resolution = np.linspace(0, np.pi, len(power)), 2 * np.pi / self.bins
        is_peak = np.r_[False, power[1:-1] >= np.maximum(power[:-2], power[2:]), True]
        is_new = is_peak & (frequency > THRESHOLDS.slowest_tone * resolution)
        for name in self.hypothesis.apparatus.names(Tone):
            is_new &= np.abs(frequency - frequency_of(name)) > resolution
        peak = int((power * is_new).argmax())
        stands_out = power[peak] > np.log(self.bins / THRESHOLDS.tone_false_alarm)
        return [float(frequency[peak])] if is_new[peak] and (stands_out or even_if_weak) else []

    def fitted(self, widened: Hypothesis, plan: Plan) -> Hypothesis:
        """`widened` has further shapes, at zero. Fit all its shapes, and the offset, to what was left."""
        names, shapes = widened.apparatus.names(OnTheMean), widened.apparatus.mean_shapes()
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


def mean_innovation(hypothesis: Hypothesis, shots: Shots) -> Steps[MeanInnovation]:
    bins, likelihood = min(hypothesis.apparatus.bins, HORIZON), Likelihood(hypothesis, for_sums=True)

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for own, batch in likelihood.prepared(batches):
            filter, initial = own.filter_pass.filter, own.filter_pass.ends(batch, "record")[0]
            is_scored = torch.arange(bins) >= own.unscored(batch).max()
            for group in groups(filter, batch, initial):
                u, counts, signal = track_totals(filter, batch.records[group], initial[group], signal_covectors(filter))
                left = u.T - signal.T * strength_over(filter, len(counts))
                yield (resized(left.T, bins) * is_scored).T, resized(counts, bins) * is_scored

    return MeanInnovation(hypothesis, *(yield Pass("mean innovation", hypothesis, shots, summands)))


def with_first_mean(hypothesis: Hypothesis, shapes: int, sample: Shots, plan: Plan) -> Steps[Hypothesis]:
    """With so many shapes of the mean record, and a tone that those leave, all at about their size."""
    channels = hypothesis.calibration.channels
    if not shapes:
        return hypothesis
    left = yield from mean_innovation(hypothesis, sample)
    hypothesis = left.fitted(hypothesis.with_zeros(mean_numbers(shapes, channels)), plan)
    left = yield from mean_innovation(hypothesis, sample)
    for frequency in left.new_lines():
        hypothesis = left.fitted(hypothesis.with_zeros(tone_numbers(frequency, channels)), plan)
    return hypothesis
