"""A test that names no flaw: can anything in a shot's past predict what the model did not?

Each product of a residual and a feature is the score of a term that nobody has listed. What the fitted parameters can
take up is projected out, and the rest is χ².
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import chi2

from qtml.inference.likelihood.features import Feature, Features, features_of
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.inference.passes import Pass, Steps
from qtml.inference.plan import Plan
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.batch import Batch, by_length
from qtml.shots.shots import Shots

COLLINEAR = 1e-5  # Among the fitted scores, whose products are summed in float32.
REDUNDANT = 2e-3  # The share of a feature's variance below which the others have taken it up.
MOST_CARRIERS = 10


class Misfit(NamedTuple):
    """What the test found in so many `shots`.

    Attributes:
        p_value: Of three looks together: at all the features, at each group of them, and at each one.
        carriers: The few features that carry most of it, each with its χ² beyond those before it.
        shift: By how many standard errors of these shots each of the `free` parameters would move, if the carriers
            were terms of the model.
    """

    hypothesis: Hypothesis
    free: list[str]
    shots: int
    p_value: float
    carriers: list[tuple[Feature, float]]
    shift: Array

    @property
    def statistic(self) -> float:
        return sum(gain for _, gain in self.carriers)

    @property
    def is_significant(self) -> bool:
        return self.p_value < THRESHOLDS.alarm

    @property
    def is_gross(self) -> bool:
        return self.is_significant and self.statistic > THRESHOLDS.gross_misfit


def misfit_test(hypothesis: Hypothesis, shots: Shots, plan: Plan) -> Steps[Misfit]:
    """The hypothesis need only be near the optimum of these shots."""
    free, target, features = plan.free(hypothesis), plan.calibrating, features_of(hypothesis, shots)
    likelihood = Likelihood(hypothesis, free, for_sums=True)
    products, uniform = Features(likelihood, target), np.random.default_rng(0).random((len(shots), 2 + shots.channels))

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[Array]]:
        for batch in by_length(batches):
            scores, sums = likelihood.scores(batch, target), products.of(batch, uniform[batch.index])
            rows = torch.cat([scores.T.float(), sums.T]).numpy()
            yield (rows @ rows.T,)

    (gram,) = yield Pass("test for a misfit", hypothesis, shots, summands, repr(free))
    # About zero and not about their mean, so that a few shots with large products cannot make a false alarm.
    totals = Totals(len(shots), 0.0, gram[0, 2:], gram[2:, 2:]).with_known(hypothesis, free + [""] * len(features))
    size, k = np.sqrt(totals.information.diagonal()).clip(1e-30), len(free)
    score, covariance = totals.score / size, totals.information / np.outer(size, size)
    inverse = np.linalg.pinv(covariance[:k, :k], COLLINEAR, hermitian=True)
    slope = inverse @ covariance[:k, k:]
    score, covariance = score[k:] - slope.T @ score[:k], covariance[k:, k:] - covariance[k:, :k] @ slope

    chosen, gains = _carriers(score, covariance)
    step = np.linalg.solve(covariance[np.ix_(chosen, chosen)], score[chosen])
    shift = -slope[:, chosen] @ step / np.sqrt(inverse.diagonal().clip(1e-60))
    carriers = [(features[i], gain) for i, gain in zip(chosen, gains, strict=True)]
    p_value = _p_value(score, covariance, features, gains, len(shots))
    return Misfit(hypothesis, free, len(shots), p_value, carriers, shift)


def _p_value(score: Array, covariance: Array, features: list[Feature], gains: list[float], shots: int) -> float:
    def of(columns: list[int]) -> float:
        variances, directions = np.linalg.eigh(covariance[np.ix_(columns, columns)])
        kept = variances > REDUNDANT
        squares = (score[columns] @ directions[:, kept]) ** 2 / variances[kept]
        is_chi2 = 0 < len(squares) < shots / THRESHOLDS.shots_per_feature
        return float(chi2.sf(squares.sum(), len(squares))) if is_chi2 else 1.0

    groups = [[i for i, feature in enumerate(features) if feature == group] for group in set(features)]
    single = chi2.sf(max(gains, default=0.0), 1) * max(np.count_nonzero(covariance.diagonal() > REDUNDANT), 1)
    return min(3 * min(of(list(range(len(score)))), len(groups) * min(map(of, groups)), single), 1.0)


def _carriers(score: Array, covariance: Array) -> tuple[list[int], list[float]]:
    """Forward selection: the strongest feature, then the strongest of what it leaves, until that is noise."""
    chosen: list[int] = []
    gains: list[float] = []
    while len(chosen) < MOST_CARRIERS:
        variance = covariance.diagonal()
        squares = np.where(variance > REDUNDANT, score**2 / variance.clip(REDUNDANT), 0)
        i = int(squares.argmax())
        if squares[i] <= (chi2.isf(1 / len(score), 1) if chosen else 0):
            break
        chosen.append(i)
        gains.append(float(squares[i]))
        slope = covariance[i] / variance[i]
        score, covariance = score - slope * score[i], covariance - np.outer(slope, covariance[i])
    return chosen, gains
