"""The covariance of a fit: robust to a wrong model, and honest about bounds and about what the data cannot tell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qtml.inference.fit.quadratic import bounded_step, invert
from qtml.inference.fit.scores import score_pass
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.passes import Steps
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.parts import SPAM
from qtml.shots.shots import Shots


@dataclass(frozen=True)
class Estimate:
    """A fit's optimum and its covariance.

    Attributes:
        names: The numbers that the covariance is of, the device's first.
        pull: For a number at a bound, how fast the log-likelihood falls on leaving it; else 0.
        distance: From here to the true optimum, in standard errors.
        is_maximum: Whether the likelihood curves downward along the parameters that are `watched`.
        blind: Parameters that are not determined, whatever the covariance says.
    """

    hypothesis: Hypothesis
    names: list[str]
    covariance: Array
    pull: Array
    distance: float
    is_maximum: bool = True
    blind: tuple[str, ...] = ()

    @classmethod
    def of(cls, hypothesis: Hypothesis, names: Sequence[str], totals: Totals) -> "Estimate":
        """From the information alone."""
        point, (low, high, size) = hypothesis.vector(names), hypothesis.limits(names)
        step = bounded_step(totals.score, totals.information + np.diag(size**-2.0), low - point, high - point)
        # A number that ends at a bound on a ridge feels no pull once the others have moved to their optimum.
        inside = (low < point) & (point < high)
        settled = invert(totals.information[np.ix_(inside, inside)], size[inside]) @ totals.score[inside]
        slope = totals.score - totals.information[:, inside] @ settled
        pull = np.where(point <= low, -slope, np.where(point >= high, slope, 0)).clip(0)
        # Pressed against a bound, a number is spread like exp(−pull × gap), however small the information about it.
        covariance = invert(totals.information + np.diag(pull**2), size)
        return cls(hypothesis, list(names), covariance, pull, float(np.sqrt(max(float(totals.score @ step), 0))))

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def determined(self) -> NDArray[np.bool_]:
        """False where the error is as large as all that is plausible, or large and tied to such a one."""
        point, (low, high, size) = self.hypothesis.vector(self.names), self.hypothesis.limits(self.names)
        lost = (self.stderr > np.minimum(THRESHOLDS.undetermined * size, (high - low) / 2)) | np.isin(
            self.names, self.blind
        )
        tied = (np.abs(self.covariance) > THRESHOLDS.entangled * np.outer(self.stderr, self.stderr))[:, lost].any(1)
        return ~(lost | (tied & (self.stderr > np.abs(point) / 3)))

    @property
    def regular(self) -> NDArray[np.bool_]:
        """Which numbers are well determined and clear of their bounds, so that their estimates are Gaussian."""
        point, (low, high, size) = self.hypothesis.vector(self.names), self.hypothesis.limits(self.names)
        return self.determined & (np.minimum(point - low, high - point) > 2 * self.stderr) & (self.stderr < size / 2)

    @property
    def watched(self) -> list[int]:
        """The numbers that the fit is for: the model's, apart from SPAM, that are determined."""
        model = self.hypothesis.model
        own = [name in model.parameters and name not in model.groups.get(SPAM, ()) for name in self.names]
        return np.flatnonzero(self.determined & np.array(own, bool)).tolist()


def with_held(estimate: Estimate, held: Sequence[str], held_covariance: Array, coupling: Array) -> Estimate:
    """Carry over the uncertainty of numbers that an earlier fit learned and this one held, such as the calibration.

    Args:
        coupling: The information between the estimate's numbers and those.
    """
    carried = np.vstack([-estimate.covariance @ coupling, np.eye(len(held))])
    covariance = np.pad(estimate.covariance, (0, len(held))) + carried @ held_covariance @ carried.T
    names, pull = [*estimate.names, *held], np.pad(estimate.pull, (0, len(held)))
    return replace(estimate, names=names, covariance=covariance, pull=pull)


def sandwiched(estimate: Estimate, totals: Totals, sample: Shots, target: Target) -> Steps[Estimate]:
    """With the covariance H⁻¹JH⁻¹ in place of J⁻¹, where J is the scatter of the shots' scores and H the Hessian.

    The Hessian takes one pass for each direction. So it is measured on a sample, against that sample's own J, and only
    along the watched parameters, with the other numbers following their own optimum.
    """
    hypothesis, names, stderr, information = estimate.hypothesis, estimate.names, estimate.stderr, totals.information
    point, (low, high, size) = hypothesis.vector(names), hypothesis.limits(names)
    room, vague = np.minimum(point - low, high - point), stderr >= size / 2
    own = [i for i in estimate.watched if room[i] > THRESHOLDS.hessian_step * stderr[i] and not vague[i]]
    if not own:
        return estimate
    # Undetermined numbers follow too, in the combination that the data do fix, but not far along a flat direction.
    moving = np.flatnonzero((room > THRESHOLDS.hessian_step * stderr) | (vague & (room > 0)))
    damped = information + np.diag(np.where(np.isin(np.arange(len(names)), own), 0, (0.2 * size) ** -2.0))
    conditional = np.zeros_like(information)
    conditional[np.ix_(moving, moving)] = invert(damped[np.ix_(moving, moving)], size[moving])
    directions = conditional[:, own] @ np.linalg.inv(np.linalg.cholesky(conditional[np.ix_(own, own)])).T

    centre = (yield from score_pass("Hessian", hypothesis, names, sample, target)).of_the_shots
    slopes = []
    for direction in directions.T:
        moved = hypothesis.with_vector(names, np.clip(point + THRESHOLDS.hessian_step * direction, low, high))
        there = yield from score_pass("Hessian", moved, names, sample, target)
        slopes.append((centre.score - there.of_the_shots.score) / THRESHOLDS.hessian_step)
    # Along a narrow, bent ridge, a straight step measures the bend and not the curvature. The scores' scatter stands.
    surplus = (np.array(slopes).T - centre.information @ directions)[moving]
    squares = (surplus * (conditional[np.ix_(moving, moving)] @ surplus)).sum(0)
    bend = (squares - (directions[moving] * surplus).sum(0) ** 2).clip(0) ** 0.5 * totals.shots / centre.shots
    if bend.max() > THRESHOLDS.bent_ridge:
        return estimate
    measured = directions.T @ np.array(slopes).T
    excess = (measured + measured.T) / 2 - directions.T @ centre.information @ directions
    scatter = directions.T @ information @ directions
    hessian = scatter + excess * totals.shots / centre.shots
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return replace(estimate, is_maximum=False)
    inverse = np.linalg.inv(hessian)
    correction = inverse @ scatter @ inverse - np.linalg.inv(scatter)
    return replace(estimate, covariance=estimate.covariance + directions @ correction @ directions.T)
