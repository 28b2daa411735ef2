"""Is what the filter did not predict white noise of unit variance, with no mean in any setting?"""

from functools import cache

import numpy as np
import torch
from scipy.stats import chi2
from torch.nn.functional import pad

from qtml.inference.assessment.budget import effect_of, effect_of_names
from qtml.inference.assessment.checks.base import Case, Check, Harm, refit
from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.fit.candidates import Term, whitening_term
from qtml.inference.fit.score_test import Survey
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.inference.plan import count
from qtml.inference.terms.apparatus import number
from qtml.shots.batch import Batch, by_length

LAGS = 12


def _setting(batch: Batch) -> np.ndarray:
    return (batch.preparation * (len(batch.shots.axes) + 1) + batch.axis + 1).cpu().numpy()


def check_innovations(case: Case) -> list[Check]:
    likelihood, shots = Likelihood(case.hypothesis), case.sample[0].shots
    channels, settings = shots.channels, len(shots.preparations) * (len(shots.axes) + 1)
    products, pairs, fourth = np.zeros((LAGS + 1, channels, channels)), np.zeros(LAGS + 1), np.zeros(channels)
    sums, squares = np.zeros((2, settings, channels))
    for batch in by_length(case.sample):
        left, observed = innovations(likelihood, batch)
        flat, bins = pad(left, (0, 0, 0, LAGS)).flatten(0, 1).T.contiguous(), observed.sum(1).cpu().numpy()
        for lag in range(LAGS + 1):
            products[lag] += [[float(a[lag:] @ b[: len(b) - lag]) for b in flat] for a in flat]
            pairs[lag] += (bins - lag).clip(0).sum()
        products[0] += np.diag([float(a.square().sum() - a @ a) for a in flat])  # `sum` keeps more digits.
        fourth += flat.square().square().sum(1).cpu().numpy()
        np.add.at(sums, _setting(batch), left.sum(1).cpu().numpy())
        np.add.at(squares, _setting(batch), bins[:, None])
    if pairs[1] < 100:
        return []

    of_noise = cache(lambda: _harm_of_noise(case))
    variance = products[0].diagonal() / pairs[0]
    lags = np.flatnonzero(pairs >= 100)[1:]
    correlation = products[lags] / pairs[lags, None, None] / np.sqrt(np.outer(variance, variance))
    worst = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
    white = case.judged(
        "white innovations",
        chi2.sf((correlation**2 * pairs[lags, None, None]).sum(), correlation.size),
        f"largest correlation {correlation[worst]:+.4f}, at lag {lags[worst[0]]}",
        f"The noise is coloured, or the model lacks some dynamics. {case.remedy('whitening', 'skip')}",
        of_noise,
        autocorrelation=correlation.diagonal(axis1=1, axis2=2).tolist(),
    )
    cross = products[0][np.triu_indices(channels, 1)] ** 2 / pairs[0]
    excess = (variance - 1) ** 2 * pairs[0] / (fourth / pairs[0] - variance**2)
    advice = f"The records are not scaled as increments. {case.remedy('gain', 'skew')}"
    if case.plan.scheme == "milstein":
        advice = f"Milstein's steps are too coarse. Use the exact filter: {refit('--model.scheme exact')}"
    unit = case.judged(
        "unit variance",
        chi2.sf(excess.sum() + cross.sum(), channels + cross.size),
        "variance " + ", ".join(f"{v:.4f}" for v in variance),
        advice,
        of_noise,
        variance=variance.tolist(),
    )
    seen = np.flatnonzero(squares[:, 0])
    z = sums[seen] / np.sqrt(squares[seen] * variance)
    setting = int(seen[np.abs(z).max(1).argmax()])
    preparation, axis = divmod(setting, len(shots.axes) + 1)
    centred = case.judged(
        "zero mean",
        chi2.sf((z**2).sum(), z.size),
        f"largest mean {np.abs(z).max():.1f} σ, in setting ({shots.preparations[preparation]}, "
        f"{('no readout', *shots.axes)[axis]})",
        f"A setting's records are off: a group may be mislabelled, or have the other sign. {case.remedy('offset')}",
        lambda: _harm_of_offsets(case, seen),
    )
    return [white, unit, centred]


def _harm_of_noise(case: Case) -> Harm:
    """What learning the gain, the skew and further lags of the whitening filter would do."""
    hypothesis, free = case.hypothesis, case.estimate.names
    lags = whitening_term(hypothesis, count(case.sample), LAGS)
    scale = [name for name in hypothesis.calibration.values() if name.split(".")[1] in ("gain", "skew")]
    terms = [lags, Term("scale", "apparatus", [scale], "")]
    survey = Survey.of(hypothesis, free, terms, case.sample, case.plan.calibrating)
    estimate = Estimate.of(survey.hypothesis, free, survey.totals.of(range(len(free))))
    held = survey.names[len(free) :]
    return case.harm(effect_of_names(estimate, survey, held)) if held else Harm("the fit", np.inf)


def _harm_of_offsets(case: Case, settings: np.ndarray) -> Harm:
    """What an offset for each setting would do."""
    hypothesis, free, channels = case.hypothesis, case.estimate.names, case.hypothesis.calibration.channels
    likelihood = Likelihood(hypothesis, free + [number("drift_offset", 0, c) for c in range(channels)])
    packed = []
    for batch in case.sample:
        rows, belongs = likelihood.scores(batch, case.plan.calibrating), _setting(batch)[:, None] == settings
        offsets = (rows[:, None, -channels:] * torch.from_numpy(belongs).unsqueeze(-1)).flatten(1)
        rows = torch.cat([rows[:, :-channels], offsets], dim=1)
        packed.append(rows.T @ rows)
    totals = Totals.unpack(torch.stack(packed).sum(0))
    held = list(range(len(free), len(totals.score)))
    totals = totals.with_known(hypothesis, free + [""] * len(held))
    room = np.repeat([[-np.inf], [np.inf], [1.0]], len(held), axis=1)
    return case.harm(effect_of(Estimate.of(hypothesis, free, totals.of(range(len(free)))), totals, held, room))
