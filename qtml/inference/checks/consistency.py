"""Do the parts of the data agree: the outcomes with the records, early shots with late ones, and all with `known`?"""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.stats import chi2, norm

from qtml.detector.apparatus import number
from qtml.inference.budget import Effect
from qtml.inference.checks.base import ALARM, REPORT, Case, Check, Harm, refit
from qtml.inference.likelihood import Likelihood
from qtml.inference.plan import count
from qtml.inference.sweeper import Target
from qtml.inference.uncertainty import Array, invert
from qtml.physics.models.swept import SweptModel

BLOCKS, LEAST_BLOCK = 10, 500
UNSTEADY = 0.03  # A parameter that wanders by more than this share of its size has no one value.
HARMLESS = Harm("", 0.0)


def check_consistency(case: Case) -> tuple[list[Check], Harm]:
    """One pass gives both the outcomes' own scores and those of each tenth of the shots.

    Returns:
        The checks, and how far the outcomes alone would move the parameters.
    """
    estimate, target, checks, disagreement = case.estimate, case.plan.target, _known(case), HARMLESS
    inside = np.flatnonzero(estimate.pull == 0)
    names = [estimate.names[i] for i in inside]
    own = [k for k, i in enumerate(inside) if estimate.regular[i] and names[k] in case.hypothesis.model.parameters]
    if not own:
        return checks, disagreement
    shots = case.sample[0].shots
    compared = any(batch.shots.has_readout for batch in case.sample) and shots.longest > 0
    targets: list[Target] = list(dict.fromkeys([target, *(("joint", "outcome") if compared else ())]))
    columns = {each: 1 + k * len(names) + np.arange(len(names)) for k, each in enumerate(targets)}
    grams = _block_grams(case, names, targets)
    if compared:
        check, disagreement = _agreement(case, inside, own, grams.sum(0), columns)
        checks.append(check)
    if len(grams) > 1:
        shared = [k for k in own if "[" not in names[k]]  # The others are each of one condition.
        checks += [_drift(case, inside[shared], grams, columns[target][shared])] if shared else []
    return checks, disagreement


def _goes_by_condition(case: Case) -> bool:
    """Whether the blocks that must agree are the conditions, and not tenths of the acquisition."""
    return 2 <= len(case.sample[0].shots.conditions) <= count(case.batches) // LEAST_BLOCK


def _block_grams(case: Case, names: list[str], targets: Sequence[Target]) -> Array:
    """Σ r rᵀ over each block of consecutive shots, where r is 1 and the scores under each target."""
    likelihood, shots = Likelihood(case.hypothesis, names), count(case.batches)
    by_condition = _goes_by_condition(case)
    blocks = len(case.sample[0].shots.conditions) if by_condition else max(1, min(BLOCKS, shots // LEAST_BLOCK))
    grams = np.zeros((blocks, *[1 + len(targets) * len(names)] * 2))
    for batch in case.batches:
        rows = torch.cat([torch.ones(len(batch), 1), *(likelihood.scores(batch, t)[:, 2:] for t in targets)], dim=1)
        block = batch.shots.condition_index if by_condition else batch.index * blocks // shots
        assert block is not None
        for k in np.unique(block):
            grams[k] += (rows[block == k].T @ rows[block == k]).numpy()
    return grams[grams[:, 0, 0] > 0]


def _agreement(case: Case, inside: Any, own: list[int], gram: Array, columns: dict[Target, Any]) -> tuple[Check, Harm]:
    """Hausman's test in its score form. One Newton step gives the fit to the other objective."""
    estimate, size = case.estimate, case.hypothesis.limits(case.estimate.names)[2][inside]
    tested, fitted = columns["outcome"][own], columns["joint"]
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
        names = [estimate.names[i] for i in inside[own]]
        point, fits = case.hypothesis.vector(names), {}
        for kind in ("joint", "outcome"):
            covariance = invert(gram[np.ix_(columns[kind][own], columns[kind][own])], size[own])
            values, errors = point + covariance @ gram[0, columns[kind][own]], np.sqrt(covariance.diagonal())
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
        "conditions agree" if _goes_by_condition(case) else "no drift",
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
    if _goes_by_condition(case):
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
