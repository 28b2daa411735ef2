"""`Scores`: what one pass over some shots says of the log-likelihood near a hypothesis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Array, Likelihood, Totals
from qtml.inference.passes import Pass, Steps, Sums
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots


@dataclass(frozen=True)
class Scores:
    """Σ r rᵀ over each block of shots. r is 1, the log-likelihood, and the scores under each objective in turn.

    Attributes:
        hypothesis: Where the pass was made.
        scored: For each objective, the parameters that it scores. The fit's own objective is the first.
        grams: (blocks, len(r), len(r)).
        by_condition: Whether the blocks are the conditions, and not stretches of the acquisition.
    """

    hypothesis: Hypothesis
    scored: dict[Target, list[str]]
    grams: Array
    by_condition: bool = False

    @property
    def target(self) -> Target:
        return next(iter(self.scored))

    @property
    def names(self) -> list[str]:
        return self.scored[self.target]

    @cached_property
    def of_the_shots(self) -> Totals:
        """Under the fit's own objective, without the priors."""
        size = 2 + len(self.names)
        return Totals.unpack(self.grams.sum(0)[:size, :size])

    @cached_property
    def totals(self) -> Totals:
        """The same with the values that are `known`."""
        return self.of_the_shots.with_known(self.hypothesis, self.names)

    def columns(self, target: Target, names: Sequence[str]) -> NDArray[np.int64]:
        """Where these scores are in r."""
        order = [(each, name) for each, scored in self.scored.items() for name in scored]
        return np.array([2 + order.index((target, name)) for name in names], np.int64)

    def distance_to(self, hypothesis: Hypothesis) -> float:
        """In standard errors."""
        shift = self._shift_to(hypothesis)
        return max(float(shift @ self.totals.information @ shift), 0.0) ** 0.5

    def reaches(self, hypothesis: Hypothesis, names: Sequence[str]) -> bool:
        """Whether `moved_to` can stand for a pass there: it is near, scores the same bins, and has these parameters."""
        first_bins = {(each.calibration.skip, each.calibration.unscored) for each in (hypothesis, self.hypothesis)}
        is_alike = len(first_bins) == 1 and hypothesis.space is self.hypothesis.space
        reach = max(THRESHOLDS.nearby, THRESHOLDS.nearby_per_shot * self.totals.shots**0.5)
        return is_alike and set(names) <= set(self.names) and self.distance_to(hypothesis) <= reach

    def moved_to(self, hypothesis: Hypothesis, names: Sequence[str]) -> Totals:
        """The totals of some of its parameters at a hypothesis nearby, if the log-likelihood is quadratic."""
        shots, log_likelihood, score, information = self.totals
        shift = self._shift_to(hypothesis)
        change = information @ shift
        moved = Totals(shots, log_likelihood + float((score - change / 2) @ shift), score - change, information)
        return moved.of([self.names.index(name) for name in names])

    def _shift_to(self, hypothesis: Hypothesis) -> Array:
        """A parameter that the hypothesis lacks is zero."""
        there = hypothesis.numbers()
        return np.array([there.get(name, 0.0) for name in self.names]) - self.hypothesis.vector(self.names)


def score_pass(
    purpose: str,
    hypothesis: Hypothesis,
    names: Sequence[str],
    shots: Shots,
    target: Target,
    for_checks: bool = False,
    on_device: bool = False,
) -> Steps[Scores]:
    """The log-likelihood of the shots, with its scores for these parameters.

    Args:
        for_checks: Also keep blocks of the shots apart, and score the outcomes alone.
        on_device: Even if the shots are few.
    """
    scored, blocks, by_condition = {target: list(names)}, 1, False
    if for_checks:
        if shots.has_readout and shots.longest > 0:
            scored.setdefault("joint", list(names))
            scored.setdefault("outcome", [name for name in names if name in hypothesis.model.parameters])
        most = len(shots) // THRESHOLDS.least_block
        by_condition = 2 <= len(shots.conditions) <= most
        blocks = len(shots.conditions) if by_condition else max(1, min(THRESHOLDS.blocks, most))
    likelihoods = {each: Likelihood(hypothesis, own, for_sums=True) for each, own in scored.items()}

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[Array]]:
        for batch in batches:
            first, *others = (likelihood.scores(batch, each).T for each, likelihood in likelihoods.items())
            rows = torch.cat([first, *(scores[2:] for scores in others)]) if others else first
            block = batch.shots.condition_index if by_condition else batch.index * blocks // len(shots)
            yield (_grams(rows, np.asarray(block), blocks),)

    def loss(sums: Sums) -> float:
        return -float(sums[0][:, 0, 1].sum()) / len(shots)

    on_device = on_device or len(shots) > THRESHOLDS.check_shots[0]
    (grams,) = yield Pass(purpose, hypothesis, shots, summands, repr((scored, blocks)), on_device, loss)
    return Scores(hypothesis, scored, grams[grams[:, 0, 0] > 0], by_condition)


def log_likelihood(purpose: str, hypothesis: Hypothesis, shots: Shots, target: Target) -> Steps[float]:
    """Of the shots alone, without the priors."""
    scores = yield from score_pass(purpose, hypothesis, [], shots, target)
    return scores.of_the_shots.log_likelihood


def _grams(rows: torch.Tensor, block: NDArray[np.int64], blocks: int) -> Array:
    """`rows` has a column for each shot."""
    grams = np.zeros((blocks, len(rows), len(rows)))
    for k in np.flatnonzero(np.bincount(block)):
        own = rows.numpy() if (block == k).all() else rows.numpy().take(np.flatnonzero(block == k), axis=1)
        grams[k] = own @ own.T  # NumPy sees that it is symmetric, and takes half of torch's time.
    return grams
