"""Do the parts of the data agree: the outcomes with the records, early shots with late ones, and all with `known`?"""

import shlex
from typing import Any

import numpy as np
from scipy.stats import chi2, norm

from qtml.inference.assessment.budget import Effect
from qtml.inference.assessment.checks.base import GRAVE, HARMLESS, REPORT, Case, Check, Harm, refit
from qtml.inference.fit.quadratic import invert, left_over
from qtml.inference.fit.score_test import Selection
from qtml.inference.terms.conflict import conflict_with
from qtml.inference.terms.scatter import scatter_of
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.models.swept import SweptModel


def _compared(case: Case) -> tuple[Any, list[int]]:
    """The places of the parameters that are off their bounds, and which of those are the model's and regular."""
    estimate, parameters = case.estimate, case.hypothesis.model.parameters
    inside = np.flatnonzero(estimate.pull == 0)
    return inside, [k for k, i in enumerate(inside) if estimate.regular[i] and estimate.names[i] in parameters]


def check_objectives_agree(case: Case) -> list[Check]:
    found = _agreement(case)
    return [found[0]] if found else []


def harm_of_outcomes(case: Case) -> Harm:
    """How far the outcomes alone would move the parameters."""
    found = _agreement(case)
    return found[1] if found else HARMLESS


def _agreement(case: Case) -> tuple[Check, Harm] | None:
    """Hausman's test in its score form. One Newton step gives the fit to the other objective."""
    inside, own = _compared(case)
    if not own or not {"joint", "outcome"} <= case.scores.scored.keys():
        return None
    estimate, size = case.estimate, case.hypothesis.limits(case.estimate.names)[2][inside]
    names, gram = [estimate.names[i] for i in inside[own]], case.scores.grams.sum(0)
    tested = case.scores.columns("outcome", names)
    fitted = case.scores.columns("joint", [estimate.names[i] for i in inside])
    slope = gram[np.ix_(tested, fitted)] @ invert(gram[np.ix_(fitted, fitted)], size)
    score = gram[0, tested] - slope @ gram[0, fitted]
    variance = left_over(gram[np.ix_(tested, tested)], slope @ gram[np.ix_(fitted, tested)])
    p_value = chi2.sf(score @ invert(variance, size[own]) @ score, len(own))

    of_outcomes = invert(gram[np.ix_(tested, tested)], size[own])
    embed = np.eye(len(estimate.names))[:, inside[own]] @ of_outcomes
    harm = case.harm(Effect(embed @ score, embed @ variance @ embed.T, 0.0, 0))
    advice = f"The readouts want other parameters than the records do, so the model lacks something. {case.remedy()}"
    check = case.judged("outcome and joint fits agree", p_value, f"p = {p_value:.2g}", advice, harm)
    if not check.passed:
        point, fits = case.hypothesis.vector(names), {}
        for kind, columns in (("joint", fitted[own]), ("outcome", tested)):
            covariance = invert(gram[np.ix_(columns, columns)], size[own])
            values, errors = point + covariance @ gram[0, columns], np.sqrt(covariance.diagonal())
            fits[kind] = {name: [float(v), float(e)] for name, v, e in zip(names, values, errors, strict=True)}
        check.details["fits"] = fits
    return check, harm


def check_drift(case: Case) -> list[Check]:
    """One scoring step within each tenth of the shots gives its own estimate; these should agree."""
    (inside, own), grams = _compared(case), case.scores.grams
    numbers = [i for i in inside[own] if "[" not in case.estimate.names[i]]  # The others are each of one condition.
    if len(grams) < 2 or not numbers:
        return []
    hypothesis, names = case.hypothesis, [case.estimate.names[i] for i in numbers]
    columns = case.scores.columns(case.plan.target, names)
    point, size = hypothesis.vector(names), hypothesis.limits(names)[2]
    covariances = np.array([invert(gram[np.ix_(columns, columns)], size) for gram in grams])
    shifts, weights = np.einsum("kij,kj->ki", covariances, grams[:, 0, columns]), 1 / covariances.diagonal(0, 1, 2)
    scatter = (weights * (shifts - (weights * shifts).sum(0) / weights.sum(0)) ** 2).sum(0)
    p_values = chi2.sf(scatter, len(grams) - 1) * len(names)
    wander = np.sqrt((scatter - len(grams) + 1).clip(0) / weights.sum(0))
    # The fit gives the mean, and a small wander biases only in second order. A fitted scatter takes up a larger one.
    modelled = [hypothesis.apparatus.numbers.get(scatter_of(name), 0.0) > 0 for name in names]
    matters = (p_values < THRESHOLDS.alarm) & (wander > THRESHOLDS.unsteady * size) & ~np.array(modelled)
    worst = int(np.lexsort((scatter, matters))[-1])
    errors = wander[worst] / case.estimate.stderr[numbers[worst]] * matters[worst]
    check = case.judged(
        "conditions agree" if case.scores.by_condition else "no drift",
        p_values[worst],
        f"least steady: {names[worst]}, χ² = {scatter[worst]:.1f} over {len(grams)} blocks",
        _drift_advice(case, names[worst]),
        Harm(names[worst], errors),
        blocks={
            name: {"value": (point[i] + shifts[:, i]).tolist(), "stderr": (weights[:, i] ** -0.5).tolist()}
            for i, name in enumerate(names)
        },
    )
    return [check]


def _drift_advice(case: Case, name: str) -> str:
    model, shots = case.hypothesis.model, case.shots
    names = [*(model.vary if isinstance(model, SweptModel) else ()), name]
    vary = "--model.vary " + shlex.quote(f"[{','.join(names)}]")
    if case.scores.by_condition:
        return f"`{name}` differs between the conditions. Fit one for each: {refit(vary)}"
    remedy = f"Follow it over blocks of the shots: {refit('--data.blocks 10', vary)}"
    if shots.conditions or "simulated" in shots.provenance:
        remedy = f"See how: {REPORT}"
    return (
        f"`{name}` changes in the order of acquisition, so the fit is an average. If the file is sorted by setting, "
        f"the settings disagree instead. {remedy}"
    )


def check_known_values(case: Case) -> list[Check]:
    """Each value against what the shots alone say of it. One that the fit has set aside fails."""
    selection, present = Selection(case.test), case.test.present
    terms = {term.name.split()[-1]: term for term in case.test.terms if term.family == "known"}
    z = {name: selection.significance({**present, term.name: 1}, term) for name, term in terms.items()}
    aside = [known.name for known in case.hypothesis.known if conflict_with(known.name) in case.hypothesis.numbers()]
    if not z and not aside:
        return []
    worst = aside[0] if aside else max(z, key=z.__getitem__)
    p_value = 0.0 if aside else 2 * norm.sf(z[worst]) * len(z)
    advice = (
        f"These shots contradict the value given for {worst}{', so the fit has not used it' * bool(aside)}. A tone can "
        "shorten T1, so it should be measured with the tone on. See what the shots alone say: "
        + refit("--model.known null")
    )
    finding = f"least agreeing: {worst}" + (f", at {z[worst]:.1f} σ" if worst in z else "")
    return [case.judged("known values agree", p_value, finding, advice, GRAVE)]
