"""The profile likelihood: Δχ²(θ) = 2 [max ln L − max ln L at fixed θ]. For a sound error bar it is ((θ − θ̂)/σ)²."""

import math
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qtml.analysis.figures import embedded, with_unit
from qtml.datamodules.base import ShotsDataModule
from qtml.datamodules.modules import ExperimentalDataModule
from qtml.errors import QtmlError
from qtml.inference.assessment.summary import Z95
from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.fit.fisher_scoring import Climb, FisherScoring
from qtml.inference.fit.scores import log_likelihood, score_pass
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.scores import pieces_for, step_chain
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.passes import Steps, run_steps
from qtml.inference.terms.base import Array
from qtml.learners.device.sde import SDELearner
from qtml.readers.load import load_shots
from qtml.runs.plots import BLUE, GREY, ORANGE, new_figure
from qtml.runs.run import Run
from qtml.shots.blocks import with_blocks
from qtml.shots.pieces import in_pieces
from qtml.shots.shots import Shots

SPACING, REACH = 0.7, 2.6  # Between points, and to the last one, in √Δχ².
MOST_POINTS = 10  # On each side.
PASSES, TOLERANCE = 20, 0.1  # Of each climb.
NEAR_ENOUGH = 0.5  # Standard errors from its peak, at which a climb that has stalled still counts.
AGREEMENT = 0.25  # The share by which each half of the interval may differ from the error bar's.


@dataclass(frozen=True, repr=False)
class Profile:
    """What `Run.profile` returns. It shows as its verdict, and in a notebook as its figure too.

    Attributes:
        name: Of the parameter.
        unit: Its unit.
        value: Its fitted value.
        stderr: The statistical error that the run reports, if it has one.
        values: Those at which it was held, in rising order.
        delta_chi2: At each, twice the log-likelihood that is lost.
        interval: 95%, where Δχ² stays under 3.84. An end that was not reached is the parameter's bound.
    """

    name: str
    unit: str
    value: float
    stderr: float | None
    values: Array
    delta_chi2: Array
    interval: tuple[float, float]
    _expected: tuple[float, float] | None  # The same interval from the error bar.

    def figure(self) -> Figure:
        """The profile, over the parabola that the error bar stands for."""
        figure, ((panel,),) = new_figure(size=(4.6, 3.2))
        if self.stderr:
            x = np.linspace(self.values[0], self.values[-1], 200)
            panel.plot(x, ((x - self.value) / self.stderr) ** 2, color=ORANGE, label="from the statistical error")
        panel.plot(self.values, self.delta_chi2, "o-", color=BLUE, markersize=4, linewidth=0.8, label="profile")
        panel.axhline(Z95**2, color=GREY, linestyle=":", label="95%")
        panel.set(xlabel=with_unit(self.name, self.unit), ylabel="Δχ²")
        panel.set_ylim(top=1.4 * max(self.delta_chi2.max(), Z95**2))
        panel.legend(frameon=False, fontsize="small", loc="upper center")
        return figure

    def __repr__(self) -> str:
        found = (
            f"{self.name}: {self.interval[0]:.5g} to {self.interval[1]:.5g} {self.unit}".strip() + " (95%, profile)."
        )
        if self.delta_chi2.min() < -1:
            return f"{found} It found a higher likelihood than the fit did, so the fit had not converged."
        if unreached := [end for end in self.interval if not self.values[0] <= end <= self.values[-1]]:
            return (
                f"{found} It could not be followed to Δχ² = 3.84, so {unreached[0]:.5g} is only the parameter's bound."
            )
        if self._expected is None:
            return found
        pairs = zip(self.interval, self._expected, strict=True)
        agrees = all(abs(own - other) <= AGREEMENT * abs(other - self.value) for own, other in pairs)
        verdict = "The error bar holds." if agrees else "They differ, so the ± alone does not describe it."
        return f"{found} The statistical error gives {self._expected[0]:.5g} to {self._expected[1]:.5g}. {verdict}"

    def _repr_html_(self) -> str:
        return f'<p>{escape(repr(self))}</p><img src="{embedded(self.figure())}" alt="The profile likelihood">'


def profile(run: Run, name: str, shots: Any) -> Profile:
    """As `Run.profile`."""
    learner = run.learner
    if not isinstance(learner, SDELearner) or "fit" not in run.results:
        raise QtmlError("Only the finished fit of a device model has a profile likelihood. Use SDELearner.")
    free, training = list(learner.fitter.free), _training_shots(run, shots)
    if not free:
        raise QtmlError("This run fitted no parameter, so it has no profile. See its checks.")
    if name not in free:
        known = ", ".join(each for each in free if not each.startswith("detector.whitening"))
        raise QtmlError(f"`{name}` is not a parameter that this run fitted. Choose one of: {known}.")
    fitted = replace(learner.fitter.hypothesis(learner.fitter.chosen), waveforms=training.waveforms)
    if isinstance(fitted, ChainHypothesis):
        training = pieces_for(fitted.chain, training)
    values, losses = run_steps(_scan(fitted, name, free, training, run.results["fit"]["objective"]))
    value, (low, high, _) = float(fitted.vector([name])[0]), fitted.limits([name])[:, 0]
    entry = run.results["parameters"].get(name) or run.results.get("calibration", {}).get(name[len("detector.") :], {})
    ends = [_crossing(values, losses, value, sign, bound) for sign, bound in ((-1, low), (1, high))]
    if name.startswith("detector.gain"):  # Its inverse is what is fitted.
        values, losses, value, ends, low = 1 / values[::-1], losses[::-1], 1 / value, [1 / x for x in ends[::-1]], 0.0
    stderr = None if entry.get("at_bound") else entry.get("stderr")
    expected = (max(value - Z95 * stderr, low), min(value + Z95 * stderr, high)) if stderr else None
    return Profile(name, entry.get("unit", ""), value, stderr, values, losses, (ends[0], ends[1]), expected)


def _training_shots(run: Run, given: Any) -> Shots:
    """Those of the given shots on which the run was fitted."""
    if isinstance(given, ShotsDataModule):
        given = given.load_shots()
    shots, stored = given if isinstance(given, Shots) else load_shots(given), run.results["data"]
    if "sweep" in run.results and shots.condition_index is None:
        shots = with_blocks(shots, len(run.results["sweep"]["conditions"]))
    shots = shots if run.learner.takes_gaps else shots.without_gaps()
    if shots.fingerprint() != stored["sha256"]:
        raise QtmlError("These are not the shots of this run. Give all of them, read with the mapping of the fit.")
    pieces: Any = in_pieces(shots)
    data = ExperimentalDataModule(pieces, split=(1, 0, 0), train_shots=stored["split"]["train"], seed=stored["seed"])
    data.setup_for(run.learner, None)
    return data.train


def _scan(fitted: Hypothesis, name: str, free: list[str], shots: Shots, target: Target) -> Steps[tuple[Array, Array]]:
    """Walk out from the optimum on both sides, in steps that follow the profile's own slope."""
    others, at = [each for each in free if each != name], free.index(name)
    estimate = Estimate.of(fitted, free, (yield from _step(Climb(fitted, free), shots, target)))
    low, high, size = fitted.limits(free)
    follows = estimate.determined | (np.arange(len(free)) == at)  # The others' slopes are noise.
    if (peak := (yield from _peak(fitted, others, shots, target))) is None:
        raise QtmlError("This fit is not at a peak of the likelihood, so it has no profile. See its check `converged`.")
    best = peak[1]
    losses = {float(fitted.vector(free)[at]): 0.0}
    for sign in (-1, 1):
        point, root = fitted.vector(free), 0.0
        step, slope = sign * min(SPACING * estimate.stderr[at], size[at] / 4), estimate.covariance[at]
        for _ in range(MOST_POINTS):
            room = (low if sign < 0 else high)[at] - point[at]
            if not room or root > REACH:
                break
            step = min(step, room, key=abs)
            start = fitted.with_vector(free, (point + follows * slope / slope[at] * step).clip(low, high))
            if (peak := (yield from _peak(start, others, shots, target))) is None:
                step /= 2
                continue
            found, height = peak
            slope, point = found.vector(free) - point, found.vector(free)
            losses[float(point[at])] = 2 * (best - height)
            before, root = root, math.sqrt(max(2 * (best - height), 0))
            step *= min(max(SPACING / max(root - before, 1e-9), 0.5), 2)
    values = np.array(sorted(losses))
    return values, np.array([losses[x] for x in values])


def _step(climb: Climb, shots: Shots, target: Target) -> Steps[Totals]:
    """One pass and one step. The totals are those before the step."""
    if isinstance(climb.hypothesis, ChainHypothesis):
        return (yield from step_chain(climb, shots)).totals
    climb.step(scores := (yield from score_pass("profile", climb.hypothesis, climb.free, shots, target)))
    return scores.totals


def _peak(start: Hypothesis, free: list[str], shots: Shots, target: Target) -> Steps[tuple[Hypothesis, float] | None]:
    """The optimum and its log-likelihood. A climb that falls short gives None, as it would narrow the interval."""
    if not free:
        return start, (yield from log_likelihood("profile", start, shots, target))
    state = Climb(start, free, scoring := FisherScoring(TOLERANCE))
    for _ in range(PASSES):
        try:
            yield from _step(state, shots, target)
        except QtmlError:  # Such as at a bound where the data are impossible.
            return None
        if not state.is_climbing:
            break
    if scoring.best is None or scoring.distance > NEAR_ENOUGH:
        return None
    return state.hypothesis, scoring.best["log_likelihood"] + scoring.distance**2 / 2


def _crossing(values: Array, losses: Array, value: float, sign: int, bound: float) -> float:
    """Where Δχ² first passes 3.84 on one side. Its root is nearly straight, and so is what is interpolated."""
    side = np.flatnonzero(sign * (values - value) >= 0)[::sign]
    roots = np.sqrt(losses[side].clip(0))
    if roots.max() < Z95:
        return float(bound)
    pair = np.argmax(roots >= Z95) - np.array([1, 0])
    return float(np.interp(Z95, roots[pair], values[side][pair]))
