"""Is what the filter did not predict white noise of unit variance, with no mean in any setting?"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import chi2

from qtml.inference.assessment.budget import effect_of, effect_of_names
from qtml.inference.assessment.checks.base import GRAVE, Case, Check, Harm, is_significant, refit
from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.fit.candidates import whitening_term
from qtml.inference.fit.score_test import score_test
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.inference.passes import Pass, Steps
from qtml.inference.plan import growing
from qtml.inference.terms.base import Array, Term
from qtml.inference.terms.drift import constant_offset
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.batch import Batch, by_length
from qtml.shots.shots import Shots

LEAST_PAIRS = 100  # Of bins, for a correlation.


class _Moments(NamedTuple):
    """Sums of the innovations.

    Attributes:
        products: At each lag, (lags + 1, channels, channels), of so many `pairs`, (lags + 1,).
        fourth: Their fourth powers, (channels,).
        sums: In each setting, (settings, channels), of so many `bins`, (settings,).
    """

    products: Array
    pairs: Array
    fourth: Array
    sums: Array
    bins: Array

    @property
    def variance(self) -> Array:
        return self.products[0].diagonal() / self.pairs[0]


class _Test(NamedTuple):
    """The arguments of `Case.judged`, but for the harm."""

    name: str
    p_value: float
    finding: str
    advice: str
    details: dict[str, Any]


def check_innovations(case: Case) -> Steps[list[Check]]:
    """On a sample, which grows while it hints at a flaw and none has failed."""
    for sample in growing(case.sample, case.shots):
        checks = yield from _checks_of(replace(case, sample=sample))
        if any(not check.passed for check in checks) or all(c.details["p_value"] > THRESHOLDS.hint for c in checks):
            break
    return [replace(check, shots=len(sample)) for check in checks]


def _checks_of(case: Case) -> Steps[list[Check]]:
    moments = yield from _moments(case.hypothesis, case.sample)
    if moments.pairs[1] < LEAST_PAIRS:
        return []
    white, unit, centred = _white(case, moments), _unit_variance(case, moments), _zero_mean(case, moments)
    of_noise = of_offsets = None
    if is_significant(white.p_value) or is_significant(unit.p_value):
        of_noise = yield from _harm_of_noise(case)
    if is_significant(centred.p_value):
        of_offsets = yield from _harm_of_offsets(case, np.flatnonzero(moments.bins))
    harms = (white, of_noise), (unit, of_noise), (centred, of_offsets)
    return [case.judged(*test[:4], harm, **test.details) for test, harm in harms]


def _setting(batch: Batch) -> np.ndarray:
    return (batch.preparation * (len(batch.shots.axes) + 1) + batch.axis + 1).cpu().numpy()


def _moments(hypothesis: Hypothesis, shots: Shots) -> Steps[_Moments]:
    lags, settings = THRESHOLDS.innovation_lags, len(shots.preparations) * (len(shots.axes) + 1)
    likelihood = Likelihood(hypothesis)

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[Any, ...]]:
        for own, batch in likelihood.prepared(by_length(batches)):
            left, observed, *_ = innovations(own, batch)
            flat, bins, setting = left.flatten(1), observed.sum(0).numpy(), _setting(batch)
            later = [flat[:, lag * len(batch) :] for lag in range(lags + 1)]
            products = np.array([[[float(a @ b[: len(a)]) for b in flat] for a in each] for each in later])
            np.fill_diagonal(products[0], (squares := flat.square()).sum(1))  # `sum` keeps more digits.
            pairs = (bins - np.arange(lags + 1)[:, None]).clip(0).sum(1)
            sums = np.transpose([np.bincount(setting, channel, settings) for channel in left.sum(1).numpy()])
            yield products, pairs, squares.square_().sum(1), sums, np.bincount(setting, bins, settings)

    return _Moments(*(yield Pass("innovations", hypothesis, shots, summands)))


def _white(case: Case, moments: _Moments) -> _Test:
    lags = np.flatnonzero(moments.pairs >= LEAST_PAIRS)[1:]
    pairs = moments.pairs[lags, None, None]
    correlation = moments.products[lags] / pairs / np.sqrt(np.outer(moments.variance, moments.variance))
    worst = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
    return _Test(
        "white innovations",
        chi2.sf((correlation**2 * pairs).sum(), correlation.size),
        f"largest correlation {correlation[worst]:+.4f}, at lag {lags[worst[0]]}",
        f"The noise is coloured, or the model lacks some dynamics. {case.remedy('whitening', 'skip')}",
        {"autocorrelation": correlation.diagonal(axis1=1, axis2=2).tolist()},
    )


def _unit_variance(case: Case, moments: _Moments) -> _Test:
    variance, bins = moments.variance, moments.pairs[0]
    cross = moments.products[0][np.triu_indices(len(variance), 1)] ** 2 / bins
    excess = (variance - 1) ** 2 * bins / (moments.fourth / bins - variance**2)
    advice = f"The records are not scaled as increments. {case.remedy('gain', 'skew')}"
    if case.plan.scheme == "milstein":
        advice = f"Milstein's steps are too coarse. Use the exact filter: {refit('--model.scheme exact')}"
    return _Test(
        "unit variance",
        chi2.sf(excess.sum() + cross.sum(), excess.size + cross.size),
        "variance " + ", ".join(f"{v:.4f}" for v in variance),
        advice,
        {"variance": variance.tolist()},
    )


def _zero_mean(case: Case, moments: _Moments) -> _Test:
    shots, seen = case.shots, np.flatnonzero(moments.bins)
    z = moments.sums[seen] / np.sqrt(np.outer(moments.bins[seen], moments.variance))
    preparation, axis = divmod(int(seen[np.abs(z).max(1).argmax()]), len(shots.axes) + 1)
    return _Test(
        "zero mean",
        chi2.sf((z**2).sum(), z.size),
        f"largest mean {np.abs(z).max():.1f} σ, in setting ({shots.preparations[preparation]}, "
        f"{('no readout', *shots.axes)[axis]})",
        f"A setting's records are off: a group may be mislabelled, or have the other sign. {case.remedy('offset')}",
        {},
    )


def _harm_of_noise(case: Case) -> Steps[Harm]:
    """What learning the gain, the skew and further lags of the whitening filter would do."""
    hypothesis, free, sample = case.hypothesis, case.estimate.names, case.sample
    lags = whitening_term(hypothesis, len(sample), THRESHOLDS.innovation_lags)
    scale = [name for name in hypothesis.calibration.values() if name.split(".")[1] in ("gain", "skew")]
    test = yield from score_test(hypothesis, free, [lags, Term("scale", [scale], "")], sample, case.plan.calibrating)
    estimate = Estimate.of(test.hypothesis, free, test.totals.of(range(len(free))))
    held = test.names[len(free) :]
    return case.harm(effect_of_names(estimate, test, held)) if held else GRAVE


def _harm_of_offsets(case: Case, settings: np.ndarray) -> Steps[Harm]:
    """What an offset for each setting would do."""
    hypothesis, free, channels = case.hypothesis, case.estimate.names, case.hypothesis.calibration.channels
    likelihood = Likelihood(hypothesis, free + [constant_offset(c) for c in range(channels)])

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[torch.Tensor]]:
        for batch in batches:
            rows, belongs = likelihood.scores(batch, case.plan.calibrating), _setting(batch)[:, None] == settings
            offsets = (rows[:, None, -channels:] * torch.from_numpy(belongs).unsqueeze(-1)).flatten(1)
            rows = torch.cat([rows[:, :-channels], offsets], dim=1)
            yield (rows.T @ rows,)

    totals = Totals.unpack(*(yield Pass("offsets by setting", hypothesis, case.sample, summands)))
    held = list(range(len(free), len(totals.score)))
    totals = totals.with_known(hypothesis, free + [""] * len(held))
    room = np.repeat([[-np.inf], [np.inf], [1.0]], len(held), axis=1)
    return case.harm(effect_of(Estimate.of(hypothesis, free, totals.of(range(len(free)))), totals, held, room))
