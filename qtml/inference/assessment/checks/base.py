"""What every check is given, what it returns, and the rule by which it fails."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qtml.inference.assessment.budget import Effect
from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.findings import RUN, Reduction
from qtml.inference.fit.misfit import Misfit
from qtml.inference.fit.score_test import ScoreTest
from qtml.inference.fit.scores import Scores
from qtml.inference.fit.signal import Signal
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.plan import Plan
from qtml.inference.starts.cavity_trial import Rival
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.shots import Shots

REPORT = f"qtml report {RUN}"


def refit(*flags: str) -> str:
    """The command that fits again with these options."""
    return " ".join([f"lightning fit --config {RUN}/config.yaml", *flags])


@dataclass
class Check:
    """One check's verdict. `finding` says what was seen, and `advice` what to do if that is a failure.

    `shots` is how many it saw. A check leaves that out if it saw all.
    """

    name: str
    passed: bool
    finding: str
    advice: str
    details: dict[str, Any] = field(default_factory=dict)
    shots: int | None = None

    def entry(self) -> dict[str, Any]:
        advice = {} if self.passed else {"advice": self.advice}
        shots = {} if self.shots is None else {"shots": self.shots}
        return {"passed": bool(self.passed), "finding": self.finding} | advice | shots | self.details


class Harm(NamedTuple):
    """The parameter that a flaw moves most, and by how many of its errors at the least."""

    parameter: str
    errors: float


GRAVE, HARMLESS = Harm("the fit", np.inf), Harm("", 0.0)


def is_significant(p_value: float) -> bool:
    return not p_value > THRESHOLDS.alarm


@dataclass(frozen=True)
class Case:
    """A finished fit, as the checks see it.

    Attributes:
        estimate: Of the parameters in `test.free`, from the information alone.
        reported: The one whose errors the results give.
        scores: Of all the shots at the optimum, by block and by objective.
        shots: All the training shots, in the order of acquisition.
        sample: Some of them.
        rival: The cavity that was tried and not kept.
        misfit: A test that was made on the way, with the terms that the fit has ended with.
    """

    plan: Plan
    estimate: Estimate
    reported: Estimate
    test: ScoreTest
    scores: Scores
    shots: Shots
    sample: Shots
    signal: Signal
    reduction: Reduction | None
    rival: Rival | None
    misfit: Misfit | None = None

    @property
    def hypothesis(self) -> Hypothesis:
        return self.estimate.hypothesis

    def harm(self, effect: Effect) -> Harm:
        """What is left of a shift beyond twice its own noise. With no parameter to judge by, any flaw is harmful.

        The measure is the statistical error, since a flaw swells the systematic one by itself.
        """
        watched, errors = self.estimate.watched, self.estimate.stderr
        if not watched:
            return GRAVE
        certain = np.abs(effect.shift[watched]) - 2 * np.sqrt(effect.noise.diagonal()[watched].clip(0))
        worst = int((certain / errors[watched]).argmax())
        return Harm(self.estimate.names[watched[worst]], max(float(certain[worst] / errors[watched[worst]]), 0.0))

    def judged(self, name: str, p_value: float, finding: str, advice: str, harm: Harm | None, **details: Any) -> Check:
        """With millions of shots every test is significant. It fails only if the flaw can also matter.

        Args:
            harm: Needed only if the test `is_significant`.
        """
        details = {"p_value": min(float(p_value), 1.0)} | details
        if not is_significant(p_value):
            return Check(name, True, finding, advice, details)
        parameter, errors = harm or GRAVE
        if errors < THRESHOLDS.matters:
            return Check(name, True, f"{finding}; too small to move a parameter", advice, details | {"note": True})
        moves = f"; it moves {parameter} by {errors:.2g} σ or more" if np.isfinite(errors) else ""
        return Check(name, False, finding + moves, advice, details)

    def remedy(self, *detector_keys: str) -> str:
        """The next thing to try: learning these keys of the detector if they were given, or `extend`, or a look."""
        given = [key for key in detector_keys if self.plan.detector and getattr(self.plan.detector, key) is not None]
        if given:
            return "Let the fit learn what was given: " + refit(*(f"--data.detector.{k} null" for k in given))
        if self.plan.extend == "nothing":
            return "Let the fit add what is missing: " + refit("--model.extend true")
        return f"See where the data leave the model: {REPORT}"
