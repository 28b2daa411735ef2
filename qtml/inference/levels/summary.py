"""A fitted chain as findings: its quantities with errors and with intervals that keep to their ranges."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit
from scipy.stats import norm

from qtml.inference.findings import AddedTerm, Correlation, Covariance, Findings, Quantity
from qtml.inference.fit.quadratic import invert
from qtml.inference.levels.chain import LEVELS, Chain
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.quantities import Reported, meanings_of_chain, pinned_factor, quantities_of
from qtml.inference.levels.scores import ChainScores
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.labels import SECOND_EXCITED
from qtml.physics.model import RATE

Z95 = float(norm.ppf(0.975))
LOSS_AT_LIMIT = -math.log(0.05)  # Of log-likelihood, at the upper limit of a rate that was never seen.
FACTORS = {"gamma_d": RATE, "eta": ""}


def covariance_of(hypothesis: ChainHypothesis, free: Sequence[str], scores: ChainScores) -> Array:
    """The inverse of the scores' scatter, with three corrections for rates.

    The scatter of a few stays says little, so the rates of a level that was seldom visited go over to the errors of
    counts. No rate is better known than if every jump had been seen. And one that is held at zero by its bound stands
    apart, with the error that its upper limit gives.
    """
    point, (low, _, size) = hypothesis.vector(free), hypothesis.limits(free)
    (_, _, score, information), numbers = scores.totals, [hypothesis.layout[name] for name in free]
    counts, trust, of_counts = scores.counts.sum(1), np.ones(len(free)), np.zeros(len(free))
    for n, number in enumerate(numbers):
        if number.array == "rates" and point[n]:
            own, (_, i, j) = counts[[place[0] for place in number.places]].sum(0), number.places[0]
            trust[n] = 1 - math.exp(-min(own[k].sum() - own[k, k] for k in (i, j)) / THRESHOLDS.few_stays)
            of_counts[n] = point[n] / ((own[i].sum() + 1) * hypothesis.dt)
    own = scores.of_the_shots.information
    information = (
        information - own * (1 - np.sqrt(np.outer(trust, trust))) + np.diag((1 - trust) / of_counts.clip(1e-300))
    )

    is_held = (point <= low) & (score < 0) & np.array([each.array in ("rates", "starts") for each in numbers], bool)
    covariance, inside = np.zeros_like(information), np.ix_(~is_held, ~is_held)
    covariance[inside] = invert(information[inside], size[~is_held])
    for n in np.flatnonzero(is_held).tolist():
        limit = 2 * LOSS_AT_LIMIT / (math.sqrt(score[n] ** 2 + 2 * LOSS_AT_LIMIT * information[n, n]) - score[n])
        covariance[n, n] = (limit / Z95) ** 2
    return covariance if hypothesis.known else covariance + np.diag((of_counts - covariance.diagonal()).clip(0))


def summarize_chain(hypothesis: ChainHypothesis, free: Sequence[str], scores: ChainScores) -> Findings:
    chain, reported = hypothesis.chain, quantities_of(hypothesis.chain)
    values = np.array([each.value for each in reported.values()])
    moved = hypothesis.neighbours(free)
    slopes = np.array([([q.value for q in quantities_of(each).values()] - values) / step for each, step in moved]).T
    slopes = slopes.reshape(len(values), len(free))
    with np.errstate(over="ignore", invalid="ignore"):  # The T1 of rates that are zero has no error.
        covariance = slopes @ covariance_of(hypothesis, free, scores) @ slopes.T
    times, entries = scores.counts.sum((1, 3)) * chain.dt + chain.dt, {}
    for (name, each), stderr in zip(reported.items(), np.sqrt(covariance.diagonal().clip(0)), strict=True):
        group, level = each.out_of or (0, 0)
        entries[name] = _with_errors(each, float(stderr), times[group, level] if "[" in name else times[:, level].sum())
    own = [name for name, each in reported.items() if each.kind == "rate" or name.startswith("preparation_")]
    factors = _factors(hypothesis, entries)
    findings = Findings(
        parameters=factors | {name: entries[name] for name in own},
        derived={name: entry for name, entry in entries.items() if name not in own},
        added=_added(chain) or None,
        meanings=meanings_of_chain(hypothesis.model, [*factors, *entries]),
    )
    if any(each.determined is False for each in factors.values()):
        findings.undetermined = [list(FACTORS)]
    if names := [name for name, each in (findings.parameters | findings.derived).items() if each.stderr]:
        matrix = _covariance_with_factors(hypothesis, names, entries, covariance)
        findings.covariance = Covariance(names, matrix.tolist(), matrix.tolist())
        count, spread = len(findings.parameters.keys() & set(names)), np.sqrt(matrix.diagonal())
        correlation = matrix / np.outer(spread, spread)
        findings.correlation = Correlation(names[:count], correlation[:count, :count].tolist()) if count else None
    return findings


def _covariance_with_factors(
    hypothesis: ChainHypothesis, names: list[str], entries: dict[str, Quantity], covariance: Array
) -> Array:
    """Of these names, from that of the `entries`. If one of Γ_d and η is pinned, the other is their product over it."""
    pinned, value, stderr = pinned_factor(hypothesis.model, hypothesis.known) or ("", 1.0, 0.0)
    columns, slopes = list(entries), np.zeros((len(names), len(entries) + 1))
    for row, name in zip(slopes, names, strict=True):
        if name in entries:
            row[columns.index(name)] = 1
        elif name == pinned:
            row[-1] = 1
        else:
            product = "measurement_rate" + "".join(name.partition("[")[1:])
            row[[columns.index(product), -1]] = 1 / value, -entries[product].value / value**2
    return slopes @ block_diag(np.nan_to_num(covariance, posinf=0, neginf=0), stderr**2) @ slopes.T


def without_levels() -> Findings:
    """Of records that show no jumps: nothing has a value."""

    def unknown(**units: str) -> dict[str, Quantity]:
        return {name: Quantity(math.nan, unit, determined=False) for name, unit in units.items()}

    derived = unknown(measurement_rate=RATE, t1="µs", excited_population="")
    return Findings(parameters=unknown(gamma_up=RATE, gamma_down=RATE), derived=derived)


def _with_errors(reported: Reported, stderr: float, time: float) -> Quantity:
    """`time` is that spent in the level which a rate leads out of."""
    value, unit, kind, _ = reported
    if not stderr:
        return Quantity(value, unit, fixed=True)
    if not math.isfinite(stderr):
        return Quantity(math.nan, unit, determined=False)
    reach, high = Z95 * stderr, {"chance": 1.0}.get(kind, math.inf)
    at_bound = kind != "any" and min(value, high - value) < 1e-4 * stderr
    if at_bound:
        value = 0.0 if value < high - value else high
    ends = np.array([value - reach, value + reach])
    if kind == "rate" and value:  # Wilson's interval for a count: the variance grows with the rate.
        skew = Z95**2 / (2 * time)
        ends = value + skew + np.array([-1, 1]) * math.hypot(skew, reach)
    elif kind == "chance" and stderr < min(value, 1 - value):
        ends = expit(logit(value) + (ends - value) / (value * (1 - value)))
    elif kind == "positive" and stderr < value:
        ends = value * np.exp((ends - value) / value)
    interval = (ends if kind == "any" else ends.clip(0, high)).tolist()
    return Quantity(value, unit, stderr=stderr, systematic=0.0, interval=interval, at_bound=at_bound or None)


def _factors(hypothesis: ChainHypothesis, entries: dict[str, Quantity]) -> dict[str, Quantity]:
    """Γ_d and η, of which the records give the product."""
    model, pinned, found = hypothesis.model, pinned_factor(hypothesis.model, hypothesis.known), {}
    for name in model.parameters if hypothesis.chain.density.is_continuous else ():
        stem, bracket, label = name.partition("[")
        if stem not in FACTORS:
            continue
        value, rate = model.values[name], entries.get(f"measurement_rate{bracket}{label}")
        found[name] = Quantity(value, FACTORS[stem], determined=False)
        if pinned and (stem == pinned[0] or rate):
            share = (rate.stderr or 0) / rate.value if rate and stem != pinned[0] else 0
            reported = Reported(value, FACTORS[stem], "chance" if stem == "eta" else "positive")
            found[name] = _with_errors(reported, value * math.hypot(share, pinned[2] / max(pinned[1], 1e-9)), 0)
    return found


def _added(chain: Chain) -> dict[str, AddedTerm]:
    terms = {}
    for k in range(2 + (SECOND_EXCITED in chain.preparations), chain.size):
        size = f"{np.delete(chain.distances[0, k], k).min():.2g} of a bin's noise from the nearest"
        gain = min(chain.evidence[1:k], default=0.0)
        terms[f"level {LEVELS[k]}"] = AddedTerm(
            "model", "the records show a further level", (2 * max(gain, 0)) ** 0.5, size
        )
    noise = np.sqrt(np.einsum("gkcc->c", chain.covariances) / chain.covariances[..., 0, 0].size)
    for frequency, envelope, gain in chain.baseline.components:
        size = f"{np.sqrt((np.abs(envelope / noise) ** 2).mean(0).sum()):.2g} of a bin's noise"
        if frequency:
            name = f"tone at {frequency / (2 * np.pi * chain.dt):.3g} MHz"
            terms[name] = AddedTerm("apparatus", "a stray tone, such as mains hum", gain**0.5, f"{size}, in amplitude")
        else:
            meaning = "the offset changes over the acquisition"
            terms["offset drift"] = AddedTerm("apparatus", meaning, gain**0.5, f"{size}, r.m.s.")
    return terms
