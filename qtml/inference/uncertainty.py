"""The covariance of a fit: robust to a wrong model, and honest about bounds and about what the data cannot tell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qtml.inference.hypothesis import Hypothesis
from qtml.inference.likelihood import Likelihood, Target, Totals
from qtml.inference.scoring import bounded_step
from qtml.shots.batch import Batch

Array = NDArray[np.float64]

VAGUE = 100.0  # A prior this many typical sizes wide makes the information invertible, and is too weak to matter.
UNDETERMINED = 2.0  # A standard error of this many typical sizes says nothing.
PROBE = 0.5  # The step for the Hessian, in standard errors.


def invert(information: Array, size: Array) -> Array:
    """The inverse of an information matrix, under the vague prior."""
    padded = information + np.diag((VAGUE * size) ** -2.0)
    scale = np.outer(*[np.sqrt(padded.diagonal())] * 2)
    values, vectors = np.linalg.eigh(padded / scale)
    return (vectors / values.clip(1e-14)) @ vectors.T / scale


@dataclass(frozen=True)
class Estimate:
    """A fit's optimum and its covariance.

    Attributes:
        names: The numbers that the covariance is of, the device's first.
        pull: For a number at a bound, how fast the log-likelihood falls on leaving it; else 0.
        distance: From here to the true optimum, in standard errors.
        is_maximum: Whether the likelihood curves downward in every direction that the data determine.
    """

    hypothesis: Hypothesis
    names: list[str]
    covariance: Array
    pull: Array
    totals: Totals
    distance: float
    is_maximum: bool

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def determined(self) -> NDArray[np.bool_]:
        return self.stderr < UNDETERMINED * self.hypothesis.limits(self.names)[2]


def estimate(
    hypothesis: Hypothesis,
    free: Sequence[str],
    batches: Sequence[Batch],
    target: Target,
    held: Sequence[str] = (),
    held_covariance: Array | None = None,
) -> Estimate:
    """The sandwich covariance H⁻¹JH⁻¹ of the numbers in `free`, where J is the scatter of the shots' scores.

    Args:
        held: Numbers that an earlier fit learned and this one held, such as the calibration.
        held_covariance: Their covariance, which is carried over to the free ones.
    """
    free, n = list(free), len(free)
    both = Likelihood(hypothesis, [*free, *held]).totals(batches, target)
    totals = Totals(both.shots, both.log_likelihood, both.score[:n], both.outer[:n, :n])
    point, (low, high, size) = hypothesis.vector(free), hypothesis.limits(free)
    pull = np.where(point <= low, -totals.score, np.where(point >= high, totals.score, 0)).clip(0)
    # Pressed against a bound, a number is spread like exp(−pull × gap), however small the information about it.
    covariance = invert(totals.information + np.diag(pull**2), size)
    distance, is_maximum = 0.0, True
    if free:
        step = bounded_step(totals.score, totals.information + np.diag(size**-2.0), low - point, high - point)
        distance = float(np.sqrt(max(float(totals.score @ step), 0)))
        correction = _sandwich_correction(hypothesis, free, batches, target, totals, covariance)
        is_maximum = correction is not None
        response = -covariance @ both.information[:n, n:]
        covariance = covariance + (0 if correction is None else correction)
    if held and held_covariance is not None:
        carried = np.vstack([response if free else np.zeros((0, len(held))), np.eye(len(held))])
        covariance = np.pad(covariance, (0, len(held))) + carried @ held_covariance @ carried.T
        free, pull = [*free, *held], np.pad(pull, (0, len(held)))
    return Estimate(hypothesis, free, covariance, pull, totals, distance, is_maximum)


def _sandwich_correction(
    hypothesis: Hypothesis, free: list[str], batches: Sequence[Batch], target: Target, totals: Totals, covariance: Array
) -> Array | None:
    """What the Hessian adds to J⁻¹, or None if it is not that of a maximum.

    It takes one pass for each direction, so it is measured only along the device's parameters, with the calibration
    following its own optimum. Directions that are undetermined or would leave the bounds keep J⁻¹.
    """
    point, (low, high, size) = hypothesis.vector(free), hypothesis.limits(free)
    stderr = np.sqrt(covariance.diagonal())
    room = np.minimum(point - low, high - point)
    regular = np.flatnonzero((room > PROBE * stderr) & (stderr < size / 2))
    own = [k for k, i in enumerate(regular) if free[i] in hypothesis.model.parameters]
    if not own:
        return np.zeros_like(covariance)
    # Undetermined numbers follow too, in the combination that the data do fix.
    moving = np.flatnonzero((room > PROBE * stderr) | (stderr >= size / 2))
    conditional = np.zeros_like(covariance)
    damped = totals.information + np.diag(np.where(stderr >= size / 2, (0.2 * size) ** -2.0, 0))
    conditional[np.ix_(moving, moving)] = invert(damped[np.ix_(moving, moving)], size[moving])
    columns = conditional[:, regular[own]]
    directions = columns @ np.linalg.inv(np.linalg.cholesky(columns[regular[own]])).T
    slopes = []
    for direction in directions.T:
        moved = np.clip(point + PROBE * direction, low, high)
        score = Likelihood(hypothesis.with_vector(free, moved), free).totals(batches, target).score
        slopes.append((totals.score - score) / PROBE)
    hessian = directions.T @ np.array(slopes).T
    hessian = (hessian + hessian.T) / 2
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return None
    inverse = np.linalg.inv(hessian)
    sandwich = inverse @ (directions.T @ totals.information @ directions) @ inverse
    return directions @ (sandwich - np.eye(len(own))) @ directions.T
