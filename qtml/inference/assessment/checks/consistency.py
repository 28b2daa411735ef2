"""Do the parts of the data agree: the outcomes with the records, early shots with late ones, and all with `known`?"""

import shlex
from typing import Any

import numpy as np
from scipy.stats import chi2, norm

from qtml.inference.assessment.budget import Effect
from qtml.inference.assessment.checks.base import ALARM, REPORT, Case, Check, Harm, refit
from qtml.inference.assessment.uncertainty import Array, invert
from qtml.inference.terms.apparatus import number
from qtml.physics.models.swept import SweptModel

UNSTEADY = 0.03  # A parameter that wanders by more than this share of its size has no one value.
HARMLESS = Harm("", 0.0)


def check_consistency(case: Case) -> tuple[list[Check], Harm]:
    """The checks, and how far the outcomes alone would move the parameters."""
    estimate, tally, checks, disagreement = case.estimate, case.tally, _known(case), HARMLESS
    inside = np.flatnonzero(estimate.pull == 0)
    names = [estimate.names[i] for i in inside]
    own = [k for k, i in enumerate(inside) if estimate.regular[i] and names[k] in case.hypothesis.model.parameters]
    if not own:
        return checks, disagreement
    if {"joint", "outcome"} <= tally.names.keys():
        check, disagreement = _agreement(case, inside, own)
        checks.append(check)
    shared = [k for k in own if "[" not in names[k]]  # The others are each of one condition.
    if len(tally.grams) > 1 and shared:
        columns = tally.columns(case.plan.target, [names[k] for k in shared])
        checks.append(_drift(case, inside[shared], tally.grams, columns))
    return checks, disagreement


def _agreement(case: Case, inside: Any, own: list[int]) -> tuple[Check, Harm]:
    """Hausman's test in its score form. One Newton step gives the fit to the other objective."""
    estimate, size = case.estimate, case.hypothesis.limits(case.estimate.names)[2][inside]
    names, gram = [estimate.names[i] for i in inside[own]], case.tally.grams.sum(0)
    tested = case.tally.columns("outcome", names)
    fitted = case.tally.columns("joint", [estimate.names[i] for i in inside])
    slope = gram[np.ix_(tested, fitted)] @ invert(gram[np.ix_(fitted, fitted)], size)
    score = gram[0, tested] - slope @ gram[0, fitted]
    variance = gram[np.ix_(tested, tested)] - slope @ gram[np.ix_(fitted, tested)]
    p_value = chi2.sf(score @ invert(variance, size[own]) @ score, len(own))

    of_outcomes = invert(gram[np.ix_(tested, tested)], size[own])
    embed = np.eye(len(estimate.names))[:, inside[own]] @ of_outcomes
    harm = case.harm(Effect(embed @ score, embed @ variance @ embed.T, 0.0, 0))
    advice = f"The readouts want other parameters than the records do, so the model lacks something. {case.remedy()}"
    check = case.judged("outcome and joint fits agree", p_value, f"p = {p_value:.2g}", advice, lambda: harm)
    if not check.passed:
        point, fits = case.hypothesis.vector(names), {}
        for kind, columns in (("joint", fitted[own]), ("outcome", tested)):
            covariance = invert(gram[np.ix_(columns, columns)], size[own])
            values, errors = point + covariance @ gram[0, columns], np.sqrt(covariance.diagonal())
            fits[kind] = {name: [float(v), float(e)] for name, v, e in zip(names, values, errors, strict=True)}
        check.details["fits"] = fits
    return check, harm


def _drift(case: Case, numbers: Any, grams: Array, columns: Any) -> Check:
    """One scoring step within each tenth of the shots gives its own estimate; these should agree."""
    hypothesis, names = case.hypothesis, [case.estimate.names[i] for i in numbers]
    point, size = hypothesis.vector(names), hypothesis.limits(names)[2]
    covariances = np.array([invert(gram[np.ix_(columns, columns)], size) for gram in grams])
    shifts, weights = np.einsum("kij,kj->ki", covariances, grams[:, 0, columns]), 1 / covariances.diagonal(0, 1, 2)
    scatter = (weights * (shifts - (weights * shifts).sum(0) / weights.sum(0)) ** 2).sum(0)
    p_values = chi2.sf(scatter, len(grams) - 1) * len(names)
    wander = np.sqrt((scatter - len(grams) + 1).clip(0) / weights.sum(0))
    # The fit gives the mean, and a small wander biases only in second order. A fitted scatter takes up a larger one.
    modelled = [hypothesis.apparatus.numbers.get(number("scatter", name), 0.0) > 0 for name in names]
    matters = (p_values < ALARM) & (wander > UNSTEADY * size) & ~np.array(modelled)
    worst = int(np.lexsort((scatter, matters))[-1])
    errors = wander[worst] / case.estimate.stderr[numbers[worst]] * matters[worst]
    return case.judged(
        "conditions agree" if case.tally.by_condition else "no drift",
        p_values[worst],
        f"least steady: {names[worst]}, χ² = {scatter[worst]:.1f} over {len(grams)} blocks",
        _drift_advice(case, names[worst]),
        lambda: Harm(names[worst], errors),
        blocks={
            name: {"value": (point[i] + shifts[:, i]).tolist(), "stderr": (weights[:, i] ** -0.5).tolist()}
            for i, name in enumerate(names)
        },
    )


def _drift_advice(case: Case, name: str) -> str:
    model, shots = case.hypothesis.model, case.sample[0].shots
    names = [*(model.vary if isinstance(model, SweptModel) else ()), name]
    vary = "--model.vary " + shlex.quote(f"[{','.join(names)}]")
    if case.tally.by_condition:
        return f"`{name}` differs between the conditions. Fit one for each: {refit(vary)}"
    remedy = f"Follow it over blocks of the shots: {refit('--data.blocks 10', vary)}"
    if shots.conditions or "simulated" in shots.provenance:
        remedy = f"See how: {REPORT}"
    return (
        f"`{name}` changes in the order of acquisition, so the fit is an average. If the file is sorted by setting, "
        f"the settings disagree instead. {remedy}"
    )


def _known(case: Case) -> list[Check]:
    """Each value against what the shots alone say of it."""
    estimate, z = case.estimate, {}
    for known in case.hypothesis.known:
        weights = np.array([known.weights.get(name, 0.0) for name in estimate.names])
        told_by_the_shots = 1 - weights @ estimate.covariance @ weights / known.stderr**2
        z[known.name] = abs(known.pull(case.hypothesis.model)) / max(told_by_the_shots, 1e-3) ** 0.5
        if (estimate.pull[weights != 0] > 0).any():  # A bound, not the shots, has then set the error.
            z[known.name] = abs(known.pull(case.hypothesis.model))
    if not z:
        return []
    worst = max(z, key=z.__getitem__)
    p_value = 2 * norm.sf(z[worst]) * len(z)
    advice = (
        f"These shots contradict the value given for {worst}. A tone can shorten T1, so it should be measured with the "
        f"tone on. See what the shots alone say: {refit('--model.known null')}"
    )
    finding = f"least agreeing: {worst}, at {z[worst]:.1f} σ"
    return [case.judged("known values agree", p_value, finding, advice, lambda: Harm("the fit", np.inf))]
