"""Keeping the filter of a large system small while a fit moves, and measuring what that costs."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from qtml.inference.findings import Reduction
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.quadratic import invert
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import Pass, Steps
from qtml.inference.plan import Plan, subset
from qtml.inference.terms.base import Array, AsVariance
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.models.cavity import CavityModel, needed_fock_states, with_cavity
from qtml.physics.models.swept import SweptModel, devices_of
from qtml.physics.parts import SPAM
from qtml.physics.reduction import LARGE_SIDE, reduced_spaces
from qtml.physics.validation import LARGEST_DIMENSION
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

LEAST_UNCOMPARED = 32  # The side of a space whose scores cannot be compared with the whole filter's.
PHOTON_MARGIN = 1.15  # So that the values may still move a little.


def _reduced(hypothesis: Hypothesis, tolerance: float) -> Iterator[Hypothesis]:
    model, channels, bins = hypothesis.model, hypothesis.calibration.channels, hypothesis.apparatus.bins
    waveforms = None if hypothesis.waveforms is None else torch.from_numpy(hypothesis.waveforms)
    spaces = reduced_spaces(model, channels, hypothesis.dt, bins, tolerance, waveforms)
    return (replace(hypothesis, space=space) for space in spaces)


def _with_fock_states(hypothesis: Hypothesis, is_last: bool) -> Hypothesis:
    """As many as the field needs. A number that was given is the limit at first, and is used at last."""
    cavities = [model for model in devices_of(hypothesis.model) if isinstance(model, CavityModel)]
    if not cavities:
        return hypothesis
    needed = min(max(needed_fock_states(model, PHOTON_MARGIN) for model in cavities), LARGEST_DIMENSION // 2)
    if given := cavities[0].given_fock_states:
        needed = given if is_last else min(needed, given)
    if not isinstance(hypothesis.model, SweptModel):
        return replace(hypothesis, model=with_cavity(hypothesis.model, needed))
    swept = copy.copy(hypothesis.model)
    swept.model = with_cavity(swept.model, needed)
    return replace(hypothesis, model=swept)


def renewed(hypothesis: Hypothesis, shots: int | None = None) -> Hypothesis:
    """With a space that suits its present values: a rough one, or one that costs so many `shots` no likelihood."""
    tolerance = THRESHOLDS.rough_reduction if shots is None else 1.5 / shots**0.5
    return next(_reduced(_with_fock_states(hypothesis, is_last=False), tolerance))


def for_filtering(hypothesis: Hypothesis) -> Hypothesis:
    """A known device, with a fine reduced space if the whole one is too slow."""
    return (
        next(_reduced(hypothesis, THRESHOLDS.filter_reduction))
        if len(hypothesis.labels.space) > LARGE_SIDE
        else hypothesis
    )


def reduce_model(hypothesis: Hypothesis, shots: Shots, plan: Plan) -> Steps[Hypothesis]:
    """With the smallest space that leaves the parameters where the whole filter would put them."""
    if hypothesis.space:  # A space is at its best within a per cent of the values at which it was made.
        sample = subset(hypothesis, shots, THRESHOLDS.refine_shots)
        hypothesis, _ = yield from climb(
            hypothesis, plan.free(hypothesis), sample, plan.calibrating, 5, THRESHOLDS.rough
        )
    hypothesis, comparison = _with_fock_states(hypothesis, is_last=True), None
    for reduced in _reduced(hypothesis, 3 / len(shots) ** 0.5):
        if reduced.space is None:
            break
        if len(reduced.space) >= LEAST_UNCOMPARED or _has_whole_scores(reduced):
            yield Pass(f"a space of {len(reduced.space)}", reduced, shots[:0])
            comparison = comparison or Comparison.of(reduced, shots, plan)
            # The work grows as the square of the side, so a larger space may err a little more.
            if comparison.error_of(reduced).shift < THRESHOLDS.reduction_shift * max(1, len(reduced.space) / 24) ** 2:
                break
    return reduced


def _has_whole_scores(hypothesis: Hypothesis) -> bool:
    return hypothesis.labels.dimension**2 <= LARGE_SIDE


class Comparison(NamedTuple):
    """What the whole filter gives for a sample of `shots` shots.

    Both filters cut their series at one `order`, so that they differ by the reduction alone.

    Attributes:
        free: The numbers whose shifts are found. The first are the device's.
        rows: As `Likelihood.scores`, for the device's numbers; for none, if the whole filter is too large for that.
    """

    batch: Batch
    target: Target
    shots: int
    order: int
    free: list[str]
    rows: Array
    trajectories: torch.Tensor

    @staticmethod
    def sample_of(shots: Shots) -> Shots:
        return shots.spread(max(100, int(THRESHOLDS.comparison_bins / (shots.length.mean() + 1))))

    @classmethod
    def of(cls, hypothesis: Hypothesis, shots: Shots, plan: Plan) -> "Comparison":
        batch = Batch.of(cls.sample_of(shots))
        free = [name for name in plan.free(hypothesis) if not name.startswith(("apparatus.", "detector.whitening."))]
        order, scored = hypothesis.expansion.order, plan.device_names(hypothesis) * _has_whole_scores(hypothesis)
        whole = Likelihood(_comparable(replace(hypothesis, space=None), order), scored)
        rows = whole.scores(batch, plan.calibrating).numpy()
        return cls(batch, plan.calibrating, len(shots), order, free, rows, _trajectories(whole, batch))

    def error_of(self, hypothesis: Hypothesis) -> Reduction:
        """If the log-likelihood errs by δ, the mean score is its covariance with δ. The scores' errors add noise."""
        likelihood = Likelihood(_comparable(hypothesis, self.order), self.free)
        rows = likelihood.scores(self.batch, self.target).numpy()
        errors = self.rows - rows[:, : self.rows.shape[1]]
        errors = errors.clip(*np.percentile(errors, [0.5, 99.5], axis=0))  # One may reject a bin that the other takes.
        scores, weight = rows[:, 2:] - rows[:, 2:].mean(0), self.shots / len(rows)
        covariance = invert(weight * scores.T @ scores, hypothesis.limits(self.free)[2])
        bias = covariance @ (weight * scores.T @ errors[:, 1])
        noise = weight * np.square(errors[:, 2:] @ covariance[: errors.shape[1] - 2]).sum(0)
        shifts, spam = np.sqrt((bias**2 + noise) / covariance.diagonal()), hypothesis.model.groups.get(SPAM, ())
        difference = _trajectories(likelihood, self.batch) - self.trajectories
        return Reduction(
            kept=len(hypothesis.labels.space),
            of=hypothesis.labels.dimension**2,
            log_likelihood_error=float(errors[:, 1].std()),
            trajectory_error=float(difference.square().sum(-1).nanmean(1).median()),
            shift=float(shifts[[n in hypothesis.model.free and n not in spam for n in self.free]].max(initial=0)),
        )


def _comparable(hypothesis: Hypothesis, order: int) -> Hypothesis:
    """Averages would take a whole filter for each of their points, and hardly change its difference from another."""
    apparatus = hypothesis.apparatus.without(hypothesis.apparatus.names(AsVariance))
    return replace(hypothesis, apparatus=apparatus, least_order=order, most_order=order)


def _trajectories(likelihood: Likelihood, batch: Batch) -> torch.Tensor:
    longest = Batch.of(batch.shots[:32])
    return likelihood.trajectories(longest).where(longest.valid.unsqueeze(-1), torch.nan)
