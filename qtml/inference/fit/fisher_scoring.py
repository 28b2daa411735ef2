"""Fisher scoring: Newton's method with the scatter of the shots' scores in place of the Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from qtml.errors import QtmlError
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.shots.batch import Batch

Vector = NDArray[np.float64]

CONVERGED = 0.05  # A step this short, in standard errors, is the last.
SLACK = 0.05  # A step may lose this much log-likelihood.
UNRESOLVED = 2.0  # A smaller change of the log-likelihood may be float32's or a quadrature's. The scores judge that.
BLIND = 1e-3  # Information about a change of typical size.
QUADRATIC_RANGE = 10.0  # In standard errors: how long a past step may be and still say something of the curvature here.


def bounded_step(score: Vector, curvature: Vector, low: Vector, high: Vector) -> Vector:
    """The δ in low ≤ δ ≤ high that maximizes score·δ − δ·curvature·δ/2."""
    scale = np.sqrt(curvature.diagonal())
    score, low, high = score / scale, low * scale, np.maximum(high * scale, low * scale + 1e-12)
    curvature = curvature / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    covariance = np.linalg.inv(curvature)
    unbounded = covariance @ score
    # Few numbers ever meet a bound. The bounded problem is solved for those alone, and the others follow them.
    step, met = unbounded, np.zeros(len(score), bool)
    while (outside := ~met & ((step < low) | (step > high))).any():
        met |= outside
        values, vectors = np.linalg.eigh(covariance[np.ix_(met, met)])
        root = (vectors / np.sqrt(values.clip(1e-10))).T
        inside = lsq_linear(root, root @ unbounded[met], (low[met], high[met]), method="bvls").x
        step = unbounded + covariance[:, met] @ (root.T @ (root @ (inside - unbounded[met])))
        step[met] = inside
    return step / scale


@dataclass
class FisherScoring:
    """The state of a climb. Give `step` the totals at a point, and it returns the next point to try.

    It keeps to the bounds, takes back steps that lose, and corrects the curvature from its last steps (BFGS), which
    keeps convergence fast when the model is wrong and the scores' scatter is no longer the Hessian.
    """

    tolerance: float = CONVERGED
    converged: bool = False
    distance: float = float("inf")  # From the best point to the optimum, in standard errors.
    best: dict[str, Any] | None = None
    secants: list[Any] = field(default_factory=list)
    shrink: float = 1.0

    def step(self, point: Vector, totals: Totals, limits: Vector) -> Vector:
        """The next point, given the totals at `point` and the rows of `Hypothesis.limits`."""
        finite = np.isfinite(totals.log_likelihood) and np.isfinite(totals.information).all()
        if self.best is None and not finite:
            raise QtmlError("The fit diverged: the likelihood is not finite. Check the records' units and the start.")
        if self.best is not None and not (finite and self._gain(point, totals) > -SLACK):
            self.shrink *= 0.3
        else:
            if self.best is not None:
                secant = [(point - self.best["point"]).tolist(), (self.best["score"] - totals.score).tolist()]
                self.secants = [*self.secants[-5:], secant]
            self.shrink = min(1.0, self.shrink * 4)
            self.best = {"point": point.tolist(), "log_likelihood": totals.log_likelihood}
            self.best |= {"score": totals.score.tolist(), "information": totals.information.tolist()}
        return self._propose(limits)

    def _gain(self, point: Vector, totals: Totals) -> float:
        """Of log-likelihood, from the best point so far to this one."""
        assert self.best is not None
        gain = totals.log_likelihood - self.best["log_likelihood"]
        if abs(gain) > UNRESOLVED:
            return float(gain)
        return float((totals.score + self.best["score"]) @ (point - self.best["point"]) / 2)

    def _propose(self, limits: Vector) -> Vector:
        assert self.best is not None
        point, score, information = (np.array(self.best[key]) for key in ("point", "score", "information"))
        low, high, size = limits
        curvature = information + np.diag(size**-2.0)
        for age, (moved, change) in zip(range(len(self.secants), 0, -1), np.array(self.secants), strict=True):
            expected = curvature @ moved
            length, found = moved @ expected, moved @ change
            if (age == 1 or length < QUADRATIC_RANGE**2) and length > 1e-4 and 0.05 < found / length < 50:
                curvature = curvature + np.outer(change, change) / found - np.outer(expected, expected) / length
        values, vectors = np.linalg.eigh(information * np.outer(size, size))
        blind = vectors[:, values < BLIND] / size[:, None]  # Do not wander where the data say nothing.
        curvature = curvature + 1e3 * blind @ blind.T
        # A bound is approached by degrees, unless it is within the noise: the likelihood is far from quadratic there.
        noise = 3 / np.sqrt(curvature.diagonal())
        down, up = (
            np.minimum(np.minimum(np.maximum(0.75 * gap, noise), gap), 2 * size) for gap in (point - low, high - point)
        )
        step = bounded_step(score, curvature, -down, up)
        self.distance = float(np.sqrt(max(score @ step, 0)))
        self.converged = self.distance * self.shrink < self.tolerance
        # Data often fix a product of positive numbers, such as ηΓ_d, far better than its factors. Moving them by
        # factors follows that ridge, where a straight step would fall off it.
        step *= self.shrink
        ratio = np.divide(step, point, out=np.full_like(step, np.inf), where=(low == 0) & (point > 0))
        by_factor = (np.abs(ratio) < 0.9) & (point + step < high)
        following = np.clip(np.where(by_factor, point * np.exp(ratio.clip(-1, 1)), point + step), low, high)
        return np.where(following - low < 1e-12 * size, low, np.where(high - following < 1e-12 * size, high, following))


def climb(
    hypothesis: Hypothesis,
    free: Sequence[str],
    batches: Sequence[Batch],
    target: Target,
    passes: int = 30,
    tolerance: float = CONVERGED,
) -> tuple[Hypothesis, float]:
    """Maximize the likelihood over the numbers in `free`. Returns the optimum and its log-likelihood."""
    if not free:
        return hypothesis, Likelihood(hypothesis).totals(batches, target).log_likelihood
    scoring = FisherScoring(tolerance)
    for _ in range(passes):
        hypothesis = advance(scoring, hypothesis, free, Likelihood(hypothesis, free).totals(batches, target))
        if scoring.converged:
            break
    assert scoring.best is not None
    if not scoring.converged:
        return hypothesis.with_vector(free, scoring.best["point"]), scoring.best["log_likelihood"]
    return hypothesis, scoring.best["log_likelihood"] + min(scoring.distance, tolerance) ** 2 / 2


def advance(scoring: FisherScoring, hypothesis: Hypothesis, free: Sequence[str], totals: Totals) -> Hypothesis:
    """The hypothesis to try next, given the shots' totals at this one."""
    if not free:
        scoring.converged = True
        return hypothesis
    following = scoring.step(hypothesis.vector(free), totals.with_known(hypothesis, free), hypothesis.limits(free))
    order = hypothesis.expansion.order if scoring.distance < QUADRATIC_RANGE else hypothesis.least_order
    return replace(hypothesis.with_vector(free, following), least_order=order)
