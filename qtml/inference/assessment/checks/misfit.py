"""Is there a misfit of any kind? The check names no flaw, but says where in the shots it lies."""

from collections import Counter

import numpy as np

from qtml.inference.assessment.checks.base import GRAVE, REPORT, Case, Check, Harm
from qtml.inference.fit.misfit import Misfit, misfit_test
from qtml.inference.passes import Steps
from qtml.inference.plan import growing, subset
from qtml.inference.thresholds import THRESHOLDS

UNEXPLAINED = "nothing unexplained"

# For each kind of feature: where the misfit then lies, and what gives one there.
PLACES = {
    "state": ("at all times, with the state", "another measured operator, a nonlinear amplifier, or imperfect pulses"),
    "time": (
        "more and more along the shot",
        "a drive or a tone that droops (give the pulse's shape as `drive`), heating, or a loss of population",
    ),
    "start": ("at the start of the shots", "imperfect or mislabelled preparations, or a transient"),
    "end": ("at the end of the shots", "a pulse that ends early, or a record that is not aligned with the readout"),
    "response": (
        "in the response to earlier samples",
        "a wrong backaction, a cavity, an echo, or another system that is coupled to the qubit",
    ),
    "memory": (
        "with a long memory within each shot",
        "a third level, a fluctuator, or shots that differ from each other, such as failed ones",
    ),
    "noise": ("from one sample to the next", "a filter, an echo or a spur in the detection chain"),
}


def check_misfit(case: Case) -> Steps[list[Check]]:
    """On a large sample, which grows while it hints at a misfit."""
    if not case.shots.longest:
        return []
    misfit = case.misfit if case.misfit and set(case.misfit.free) >= set(case.plan.free(case.hypothesis)) else None
    for sample in growing(subset(case.hypothesis, case.shots, THRESHOLDS.refine_shots), case.shots):
        if misfit is None or (misfit.shots < len(sample) and not misfit.is_gross):
            misfit = yield from misfit_test(case.hypothesis, sample, case.plan)
        if misfit.is_significant or misfit.p_value > THRESHOLDS.hint:
            break
    assert misfit is not None
    finding, advice = f"p = {misfit.p_value:.2g}", ""
    if misfit.is_significant:
        finding, advice = f"{finding}: a misfit in {where(misfit)[0]}", _advice(case, misfit)
    check = case.judged(UNEXPLAINED, misfit.p_value, finding, advice, _harm(case, misfit))
    check.shots = misfit.shots
    return [check]


def where(misfit: Misfit) -> list[str]:
    """In words, the places that carry a good part of it, the largest first."""
    return [f"{residual}, {PLACES[kind][0]}" for kind, residual in _places(misfit)]


def _places(misfit: Misfit) -> list[tuple[str, str]]:
    shares: Counter[tuple[str, str]] = Counter()
    for feature, gain in misfit.carriers:
        shares[feature] += round(gain)
    ranked = shares.most_common(2)
    return [feature for feature, gain in ranked if gain >= ranked[0][1] / 3]


def _advice(case: Case, misfit: Misfit) -> str:
    causes = "; or ".join(dict.fromkeys(PLACES[kind][1] for kind, _ in _places(misfit)))
    remedy = case.remedy() if case.plan.extend == "nothing" else f"See the data beside the model: {REPORT}"
    suspect = " The terms that were added may only stand in for it." * (case.plan.extend != "nothing")
    return (
        f"The model misses something that can be predicted. It lies in {'; and in '.join(where(misfit))}. "
        f"Look for {causes}.{suspect} {remedy}"
    )


def _harm(case: Case, misfit: Misfit) -> Harm:
    """What the features would move if they were terms. The flaw behind them can move several times as much."""
    names = [case.estimate.names[i] for i in case.estimate.watched if case.estimate.names[i] in misfit.free]
    if not names or misfit.statistic > THRESHOLDS.faint_misfit:
        return GRAVE
    shifts = np.abs(misfit.shift[[misfit.free.index(name) for name in names]]) * (len(case.shots) / misfit.shots) ** 0.5
    return Harm(names[int(shifts.argmax())], float(shifts.max()))
