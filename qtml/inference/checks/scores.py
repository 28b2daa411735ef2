"""Checks of a fit on its shots' scores: terms left out, the outcomes against the record, and drift."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.stats import chi2, norm

from qtml.inference.checks.records import Check
from qtml.inference.likelihood import Likelihood, Target
from qtml.inference.scoring import climb
from qtml.inference.uncertainty import Array, Estimate, estimate, invert
from qtml.shots.batch import Batch

BLOCKS, LEAST_BLOCK = 10, 500
_MAY_DRIFT = ("offset", "gain", "angle")


def check_scores(found: Estimate, batches: Sequence[Batch], target: Target) -> list[Check]:
    """Two passes give all three checks. The batches' `index` must be the order of acquisition."""
    model = found.hypothesis.model
    turned = any(name.startswith("detector.angle") for name in found.names)
    omitted = [n for n in model.parameters if n not in found.names and not (turned and n == model.iq_phase)]
    inside = [name for name, pull in zip(found.names, found.pull, strict=True) if not pull]
    names = inside + omitted
    if not names:
        return []
    compared = any(batch.shots.has_readout for batch in batches) and any(batch.longest for batch in batches)
    targets: list[Target] = list(dict.fromkeys([target, *(("joint", "outcome") if compared else ())]))
    columns = {t: 1 + k * len(names) + np.arange(len(names)) for k, t in enumerate(targets)}

    likelihood, shots = Likelihood(found.hypothesis, names), sum(map(len, batches))
    blocks = max(1, min(BLOCKS, shots // LEAST_BLOCK))
    grams = np.zeros((blocks, *[1 + len(targets) * len(names)] * 2))
    for batch in batches:
        rows = torch.cat([torch.ones(len(batch), 1), *(likelihood.scores(batch, t)[:, 2:] for t in targets)], dim=1)
        block = batch.index * blocks // shots
        for k in np.unique(block):
            grams[k] += (rows[block == k].T @ rows[block == k]).numpy()

    gram, size, fitted = grams.sum(0), found.hypothesis.limits(names)[2], np.arange(len(inside))
    regular = _regular(found, inside)
    own = [i for i in regular if inside[i] in model.parameters]
    checks = []
    if omitted:
        score, variance = _residual(gram, columns[target][len(inside) :], columns[target][fitted], size[fitted])
        checks.append(_omitted_terms(found, omitted, score, variance.diagonal(), size[len(inside) :]))
    if compared and own:
        score, variance = _residual(gram, columns["outcome"][own], columns["joint"][fitted], size[fitted])
        p_value = chi2.sf(score @ invert(variance, size[own]) @ score, len(own))
        checks.append(_agreement(found, batches, target, p_value))
    watched = own + [
        i for i in regular if target != "outcome" and inside[i].split(".")[-2:][0] in _MAY_DRIFT and i not in own
    ]
    if blocks > 1 and watched:
        checks.append(_drift(found, [inside[i] for i in watched], grams, columns[target][watched], size[watched]))
    return checks


def _regular(found: Estimate, names: list[str]) -> list[int]:
    """Those of `names` that are well determined and clear of their bounds, so that their estimates are Gaussian."""
    point, (low, high, size) = found.hypothesis.vector(names), found.hypothesis.limits(names)
    stderr = found.stderr[[found.names.index(name) for name in names]]
    return np.flatnonzero((np.minimum(point - low, high - point) > 2 * stderr) & (stderr < size / 2)).tolist()


def _residual(gram: Array, tested: Any, fitted: Any, size: Array) -> tuple[Array, Array]:
    """The summed scores in the columns `tested`, less what those in `fitted` explain, and their covariance."""
    slope = gram[np.ix_(tested, fitted)] @ invert(gram[np.ix_(fitted, fitted)], size)
    covariance = gram[np.ix_(tested, tested)] - slope @ gram[np.ix_(fitted, tested)]
    return gram[0, tested] - slope @ gram[0, fitted], covariance


def _omitted_terms(found: Estimate, names: list[str], score: Array, variance: Array, size: Array) -> Check:
    """Rao's score test of each parameter that was held, one-sided at a bound, with Bonferroni's correction."""
    point, (low, high, _) = found.hypothesis.vector(names), found.hypothesis.limits(names)
    visible = variance * size**2 > 1
    z = np.where(visible, score / np.sqrt(variance.clip(1e-300)), 0)
    z = np.where(point <= low, z.clip(0), np.where(point >= high, z.clip(None, 0), z))
    p_values = norm.sf(np.abs(z)) * np.where((point <= low) | (point >= high), 1, 2)
    worst = int(np.abs(z).argmax())
    finding = "the data say nothing of the terms left out"
    if visible.any():
        about = point[worst] + z[worst] / np.sqrt(variance[worst].clip(1e-300))
        finding = f"strongest hint: {names[worst]} ≈ {about:.2g}, at {abs(z[worst]):.1f} σ"
    return Check.tested(
        "no term left out",
        p_values[worst] * max(visible.sum(), 1),
        finding,
        f"Fit again with `{names[worst]}` in the model's `free` list (and not in `fixed`), then use `qtml compare`.",
        z={name: float(z[i]) for i, name in enumerate(names) if visible[i]},
    )


def _agreement(found: Estimate, batches: Sequence[Batch], target: Target, p_value: float) -> Check:
    """Hausman's test in its score form. On a failure the other fit is made, so that both can be given."""
    advice = (
        "The model of the record is off. The outcome-only fit depends on it less: prefer that, or extend the model."
    )
    check = Check.tested("outcome and joint fits agree", p_value, f"p = {p_value:.2g}", advice)
    if not check.passed:
        free = [name for name in found.names if name in found.hypothesis.model.parameters]
        other: Target = "joint" if target == "outcome" else "outcome"
        second = estimate(
            climb(found.hypothesis, free, batches, other, passes=8, tolerance=0.3)[0], free, batches, other
        )
        fits = {
            name: {
                n: [fit.hypothesis.model.values[n], float(fit.stderr[i])]
                for i, n in enumerate(free)
                if fit.determined[i]
            }
            for name, fit in ((target, found), (other, second))
        }
        shown = [name for name in free if all(name in fit for fit in fits.values())][:3]
        check.details["fits"] = fits
        check.finding = "; ".join(
            f"{kind}: " + ", ".join(f"{name} {fit[name][0]:.4g} ± {fit[name][1]:.2g}" for name in shown)
            for kind, fit in fits.items()
        )
    return check


def _drift(found: Estimate, names: list[str], grams: Array, columns: Any, size: Array) -> Check:
    """One scoring step within each tenth of the shots gives its own estimate; these should agree."""
    covariances = np.array([invert(gram[np.ix_(columns, columns)], size) for gram in grams])
    shifts, weights = np.einsum("kij,kj->ki", covariances, grams[:, 0, columns]), 1 / covariances.diagonal(0, 1, 2)
    scatter = (weights * (shifts - (weights * shifts).sum(0) / weights.sum(0)) ** 2).sum(0)
    worst, point = int(scatter.argmax()), found.hypothesis.vector(names)
    return Check.tested(
        "no drift",
        chi2.sf(scatter[worst], len(grams) - 1) * len(names),
        f"least steady: {names[worst]}, χ² = {scatter[worst]:.1f} over {len(grams)} blocks",
        f"`{names[worst]}` changes in the order of acquisition, so the fit is an average. Fit steady stretches apart. "
        "If the file is sorted by setting, the settings disagree instead.",
        blocks={
            name: {"value": (point[i] + shifts[:, i]).tolist(), "stderr": (weights[:, i] ** -0.5).tolist()}
            for i, name in enumerate(names)
            if name in found.hypothesis.model.parameters
        },
    )
