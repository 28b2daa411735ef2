"""Fisher scoring: Newton's method with the scatter of the shots' scores in place of the Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from qtml.errors import QtmlError
from qtml.inference.fit.quadratic import bounded_step
from qtml.inference.fit.scores import Scores, log_likelihood, score_pass
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.passes import Steps
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.shots import Shots

Status = Literal["climbing", "converged", "stalled"]


@dataclass
class FisherScoring:
    """The state of a climb. Give `step` the totals at a point, and it returns the next point to try.

    It keeps to the bounds, takes back steps that lose, and corrects the curvature from its last steps (BFGS), which
    keeps convergence fast when the model is wrong and the scores' scatter is no longer the Hessian.
    """

    tolerance: float = THRESHOLDS.converged
    distance: float = float("inf")  # From the best point to the optimum, in standard errors.
    best: dict[str, Any] | None = None
    secants: list[Any] = field(default_factory=list)
    shrink: float = 1.0

    @property
    def status(self) -> Status:
        """It has stalled if its steps have lost until they are too short to matter, though the scores point further."""
        if self.distance < self.tolerance:
            return "converged"
        return "stalled" if self.distance * self.shrink < THRESHOLDS.converged else "climbing"

    def step(self, point: Array, totals: Totals, limits: Array) -> Array:
        """The next point, given the totals at `point` and the rows of `Hypothesis.limits`."""
        finite = np.isfinite(totals.log_likelihood) and np.isfinite(totals.information).all()
        if self.best is None and not finite:
            raise QtmlError("The fit diverged: the likelihood is not finite. Check the records' units and the start.")
        if self.best is not None and not (finite and self._gain(point, totals) > -THRESHOLDS.slack):
            self.shrink *= THRESHOLDS.shrink
        else:
            if self.best is not None:
                secant = [(point - self.best["point"]).tolist(), (self.best["score"] - totals.score).tolist()]
                self.secants = [*self.secants[-5:], secant]
            self.shrink = min(1.0, self.shrink * 4)
            self.best = {"point": point.tolist(), "log_likelihood": totals.log_likelihood}
            self.best |= {"score": totals.score.tolist(), "information": totals.information.tolist()}
        return self._propose(limits)

    def _gain(self, point: Array, totals: Totals) -> float:
        """Of log-likelihood, from the best point so far to this one."""
        assert self.best is not None
        gain = totals.log_likelihood - self.best["log_likelihood"]
        if abs(gain) > THRESHOLDS.unresolved:
            return float(gain)
        return float((totals.score + self.best["score"]) @ (point - self.best["point"]) / 2)

    def _propose(self, limits: Array) -> Array:
        assert self.best is not None
        point, score, information = (np.array(self.best[key]) for key in ("point", "score", "information"))
        low, high, size = limits
        curvature = information + np.diag(size**-2.0)
        for age, (moved, change) in zip(range(len(self.secants), 0, -1), np.array(self.secants), strict=True):
            expected = curvature @ moved
            length, found = moved @ expected, moved @ change
            if (age == 1 or length < THRESHOLDS.quadratic_range**2) and length > 1e-4 and 0.05 < found / length < 50:
                curvature = curvature + np.outer(change, change) / found - np.outer(expected, expected) / length
        values, vectors = np.linalg.eigh(information * np.outer(size, size))
        blind = vectors[:, values < THRESHOLDS.blind] / size[:, None]  # Do not wander where the data say nothing.
        curvature = curvature + 1e3 * blind @ blind.T
        # A bound is approached by degrees, unless it is within the noise: the likelihood is far from quadratic there.
        noise = 3 / np.sqrt(curvature.diagonal())
        down, up = (
            np.minimum(np.minimum(np.maximum(0.75 * gap, noise), gap), 2 * size) for gap in (point - low, high - point)
        )
        step = bounded_step(score, curvature, -down, up)
        self.distance = float(np.sqrt(max(score @ step, 0)))
        # Data often fix a product of positive numbers, such as ηΓ_d, far better than its factors. Moving them by
        # factors follows that ridge, where a straight step would fall off it.
        step *= self.shrink
        ratio = np.divide(step, point, out=np.full_like(step, np.inf), where=(low == 0) & (point > 0))
        by_factor = (np.abs(ratio) < 0.9) & (point + step < high)
        following = np.clip(np.where(by_factor, point * np.exp(ratio.clip(-1, 1)), point + step), low, high)
        return np.where(following - low < 1e-12 * size, low, np.where(high - following < 1e-12 * size, high, following))


@dataclass
class Climb:
    """A climb over the parameters in `free`. Its `hypothesis` is the one to try next, and at last the optimum."""

    hypothesis: Hypothesis
    free: Sequence[str]
    scoring: FisherScoring = field(default_factory=FisherScoring)

    @property
    def is_climbing(self) -> bool:
        return self.scoring.status == "climbing"

    def step(self, scores: Scores) -> None:
        """Given those of `free` at the present hypothesis."""
        if not self.free:
            self.scoring.distance = 0.0
            return
        hypothesis = self.hypothesis
        following = self.scoring.step(hypothesis.vector(self.free), scores.totals, hypothesis.limits(self.free))
        is_near = self.scoring.distance < THRESHOLDS.quadratic_range
        order = hypothesis.expansion.order if is_near else hypothesis.least_order
        self.hypothesis = replace(hypothesis.with_vector(self.free, following), least_order=order)


def climb(
    hypothesis: Hypothesis,
    free: Sequence[str],
    shots: Shots,
    target: Target,
    passes: int,
    tolerance: float,
    to_beat: float = -np.inf,
) -> Steps[tuple[Hypothesis, float]]:
    """Maximize the likelihood over the parameters in `free`. Returns the best point and its log-likelihood.

    Args:
        to_beat: The climb is given up once this log-likelihood is out of its reach.
    """
    if not free:
        return hypothesis, (yield from log_likelihood("climb", hypothesis, shots, target))
    state = Climb(hypothesis, free, scoring := FisherScoring(tolerance))
    for done in range(passes):
        state.step((yield from score_pass("climb", state.hypothesis, free, shots, target)))
        assert scoring.best is not None
        if not state.is_climbing:
            return state.hypothesis, scoring.best["log_likelihood"] + min(scoring.distance, tolerance) ** 2 / 2
        if done and scoring.best["log_likelihood"] + THRESHOLDS.reach * scoring.distance**2 / 2 < to_beat:
            break
    assert scoring.best is not None
    return state.hypothesis.with_vector(free, scoring.best["point"]), scoring.best["log_likelihood"]


def stepped(scores: Scores, hypothesis: Hypothesis, free: list[str]) -> Hypothesis:
    """One step from a hypothesis near that of the scores, with no pass, in any of the parameters that they have."""
    if not free:
        return hypothesis
    following = FisherScoring().step(
        hypothesis.vector(free), scores.moved_to(hypothesis, free), hypothesis.limits(free)
    )
    return hypothesis.with_vector(free, following)
