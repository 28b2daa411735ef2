"""The checks of a fitted chain. Each fails only if its flaw is both significant and large enough to move a rate."""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2, norm

from qtml.inference.assessment.checks.base import REPORT, Check, is_significant, refit
from qtml.inference.fit.quadratic import invert
from qtml.inference.levels.chain import LEVELS, Chain, rate_name
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.parameters import rate_varies
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.residuals import brief_stays, standardized
from qtml.inference.levels.scores import ChainScores, known_pulls, known_slopes
from qtml.inference.thresholds import THRESHOLDS

LEAST_JUMPS = 5  # That a part of the records must expect, for its count to be tested.


class ChainCase(NamedTuple):
    """A finished fit: its `distance` from the optimum in σ, and the `posterior` of a sample of its shots."""

    hypothesis: ChainHypothesis
    free: list[str]
    scores: ChainScores
    distance: float
    posterior: Posterior

    @property
    def chain(self) -> Chain:
        return self.hypothesis.chain


def check_chain(case: ChainCase) -> list[Check]:
    if case.chain.size == 1:
        return [_signal(case)]
    checks = (_converged, _signal, _slow_noise, _spikes, _wild_bins, _stays, _steady_rates, _known_values)
    return [found for check in checks if (found := check(case))]


def _judged(name: str, p_value: float, matters: bool, finding: str, advice: str) -> Check:
    details = {"p_value": min(float(p_value), 1.0)}
    if is_significant(p_value) and not matters:
        return Check(name, True, f"{finding}; too small to move a rate", advice, details | {"note": True})
    return Check(name, not is_significant(p_value), finding, advice, details)


def _converged(case: ChainCase) -> Check:
    advice = f"The errors hold only at the optimum. Go on to it: {refit('--trainer.max_epochs 200')}"
    passed = case.distance < THRESHOLDS.far_from_optimum
    return Check("converged", passed, f"{case.distance:.2f} σ from the optimum", advice, {"distance": case.distance})


def _signal(case: ChainCase) -> Check:
    advice = (
        "No two-level system was found, so no rate is given. Noise with the same spectrum, such as a drift or 1/f "
        "noise, describes the records as well as jumps do. If there are jumps, they are too weak or too fast to tell "
        f"from it, or too rare for a sample of {THRESHOLDS.level_bins:,} bins. Record with more signal, or widen the "
        f"bins with --data.mapping.rebin. The report shows a record: {REPORT}"
    )
    gain = case.chain.evidence[0] if case.chain.evidence else 0.0
    if gain <= THRESHOLDS.two_levels_seen:
        return Check("qubit signal", False, "no two-level system was found", advice)
    return Check("qubit signal", True, f"the levels beat noise of any spectrum at {(2 * gain) ** 0.5:.3g} σ", advice)


def _slow_noise(case: ChainCase) -> Check | None:
    """Noise that adds up faster than white noise, over the time that tells the levels apart, looks like jumps."""
    left, found = standardized(case.posterior), []
    shortest = max(2, round(case.chain.decision_bins))
    for bins in (shortest, 4 * shortest):
        if (count := len(left) // bins) >= 30:
            sums = left[: count * bins].reshape(count, bins, -1).sum(1)
            alone = np.square(left[: count * bins]).reshape(count, bins, -1).sum(1)
            products = (sums**2 - alone).sum(1)  # Of different bins.
            spread = np.sqrt(np.square(products).sum()) + 1e-9
            found.append((abs(products.sum()) / spread, products.sum() / (alone.sum() + 1e-9), bins))
    if not found:
        return None
    significance, excess, bins = max(found)
    is_clear = case.chain.decision_bins * (1 + max(excess, 0)) < 0.25  # Even with that noise, one bin is enough.
    advice = (
        "What the levels leave is not white, so noise may have been taken for jumps. Look for a further level, for "
        f"slow noise or for a filter. Wider bins (--data.mapping.rebin) make a filter harmless. See: {REPORT}"
    )
    finding = f"sums of {bins} bins vary {1 + excess:.3g} times as much as white noise"
    matters = abs(excess) > THRESHOLDS.slow_noise and not is_clear
    return _judged("white innovations", 4 * norm.sf(significance), matters, finding, advice)


def _spikes(case: ChainCase) -> Check:
    """Tails that the density lacks are taken for short stays in another level."""
    seen, expected, jumps = brief_stays(case.posterior)
    advice = (
        "Too many stays last a single bin. They are likely spikes, or tails of the noise, and they raise the rates. "
        "Mark such samples as missing (NaN), or widen the bins with --data.mapping.rebin. If the stays themselves "
        "last only a few bins, record with narrower ones."
    )
    p_value = chi2.cdf(2 * expected, 2 * seen) if seen else 1.0
    matters = 2 * (seen - expected) > max(THRESHOLDS.matters * jumps**0.5, THRESHOLDS.unequal_noise * jumps)
    return _judged("no spikes", p_value, matters, f"{seen:,.0f} stays last one bin, and {expected:,.1f} should", advice)


def _wild_bins(case: ChainCase) -> Check | None:
    if not case.chain.density.is_continuous:
        return None
    scored = int(case.posterior.scored.sum())
    wild = scored - int(case.posterior.counted.sum())
    advice = f"Many samples lie far from every level, and are ignored. Look for glitches or a brief level: {REPORT}"
    passed = wild <= 3 + THRESHOLDS.wild_levels * scored
    return Check("wild bins", passed, f"{wild:,} of {scored:,} bins rejected", advice)


def _stays(case: ChainCase) -> Check | None:
    """A level that is really two, with one signal, is left faster early in a stay than late."""
    (before, after), traces, found = case.posterior.drawn, case.posterior.traces, []
    index, leaves = np.arange(len(before)), before != after
    age = index - np.maximum.accumulate(np.where(np.roll(leaves, 1) | (traces.time == 0), index, 0))
    chance = 1 - case.chain.transitions[traces.each_bin(traces.group), before, before]
    for k in range(case.chain.size):
        parts = [(before == k) & (age > 0) & ((age * chance < 0.5) == is_early) for is_early in (True, False)]
        seen, expected = (np.array([each[part].sum() for part in parts], float) for each in (leaves, chance))
        if (expected := expected * seen.sum() / (expected.sum() + 1e-30)).min() >= LEAST_JUMPS:
            early, late = (seen + 0.5) / expected
            found.append((((seen - expected) ** 2 / expected).sum(), early / late, LEVELS[k]))
    if not found:
        return None
    statistic, ratio, level = max(found)
    advice = (
        f"The stays in {level} are not exponential, so its rates are only means. It may hide several states with one "
        f"signal, or its rates may wander. The dwell times are in the report: {REPORT}"
    )
    finding = f"{level} is left {ratio:.2f} times as fast early in a stay as late"
    matters = abs(np.log(ratio)) > np.log1p(THRESHOLDS.uneven_rate)
    return _judged("exponential stays", len(found) * chi2.sf(statistic, 1), matters, finding, advice)


def _steady_rates(case: ChainCase) -> Check | None:
    """Each rate's jumps, in blocks of the acquisition and under the conditions that share it."""
    counts, found = case.scores.counts, []
    for i, j in zip(*np.nonzero(~np.eye(case.chain.size, dtype=bool)), strict=True):
        seen, time = counts[..., i, j], counts[..., i, :].sum(-1)
        axis = 1 if rate_varies(case.chain, rate_name(i, j)) else (0, 1)
        expected = time * seen.sum(axis, keepdims=True) / (time.sum(axis, keepdims=True) + 1e-30)
        enough = expected >= LEAST_JUMPS
        if (freedom := enough.sum() - np.count_nonzero(enough.any(axis))) > 0:
            statistic = ((seen - expected)[enough] ** 2 / expected[enough]).sum()
            scatter = (max(statistic - freedom, 0) / expected[enough].sum()) ** 0.5
            found.append((chi2.sf(statistic, freedom), scatter, rate_name(i, j)))
    if not found:
        return None
    p_value, scatter, name = min(found)
    flags = (
        "--model.vary '[gamma_up, gamma_down]'",
        *["--data.blocks 10"] * (not case.posterior.traces.shots.conditions),
    )
    advice = f"{name} changes over the acquisition or between conditions. Give each part its own: {refit(*flags)}"
    finding = f"{name} scatters by {scatter:.0%} beyond chance between parts of the records"
    return _judged("steady rates", len(found) * p_value, scatter > THRESHOLDS.unsteady, finding, advice)


def _known_values(case: ChainCase) -> Check | None:
    names = list(known_pulls(case.hypothesis, case.chain))
    if not names:
        return None
    pulls, slopes = known_slopes(case.hypothesis, case.free)
    covariance = invert(case.scores.totals.information, case.hypothesis.limits(case.free)[2])
    tensions = np.abs(pulls) / np.sqrt((1 - np.einsum("ki,ij,kj->k", slopes, covariance, slopes)).clip(1e-6))
    name, worst = names[int(tensions.argmax())], float(tensions.max())
    advice = f"The records disagree with the known {name}. It may differ under the measurement: fit without it."
    return _judged("known values agree", 2 * len(names) * norm.sf(worst), True, f"{name} is {worst:.1f} σ off", advice)
