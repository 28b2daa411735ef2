"""An `Estimate` and its budget as findings: values, errors, intervals, and what the data cannot determine."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import truncnorm

from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.findings import Correlation, Covariance, Findings, Quantity
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import DeviceModel, shown_parameters, tensors_of, time_exponent, vector_of
from qtml.physics.models.meanings import meanings_of

Z95 = 1.959964
DETECTOR_UNITS = {
    "offset": "recorded units",
    "gain": "recorded units/√µs",
    "angle": "rad",
    "skew": "rad",
    "delay": "µs",
}


def _derived(model: DeviceModel, vector: Array) -> dict[str, tuple[float, str]]:
    quantities = model.derived(tensors_of(model, torch.from_numpy(vector)))
    return {name: (float(value), unit) for name, (value, unit) in quantities.items()}


def summarize_values(model: DeviceModel, truth: Mapping[str, float]) -> Findings:
    """The parameters and the derived quantities, without errors."""
    parameters = {
        name: Quantity(p.value, p.unit, true=truth.get(name), fixed=None if p.free else True)
        for name, p in shown_parameters(model).items()
    }
    derived = {name: Quantity(*pair) for name, pair in _derived(model, vector_of(model).numpy()).items()}
    # Shots that were simulated before a model gained an optional term do not list it.
    if truth and truth.keys() >= shown_parameters(model).keys():
        for name, (value, _) in _derived(model, np.array([truth.get(name, 0.0) for name in model.values])).items():
            derived[name].true = value
    names = {name.partition("[")[0] for name in (*model.parameters, *derived)}
    meanings = {name: meaning for name, meaning in meanings_of(model).items() if name in names}
    return Findings(parameters=parameters, derived=derived, meanings=meanings or None)


def summarize(estimate: Estimate, budget: Mapping[str, Array], truth: Mapping[str, float]) -> Findings:
    """With errors.

    Args:
        budget: Each held term's share of the systematic covariance, over the first of the estimate's numbers.
    """
    hypothesis, model = estimate.hypothesis, estimate.hypothesis.model
    findings = summarize_values(model, truth)
    own = [i for i, name in enumerate(estimate.names) if name in model.parameters]
    embed = np.array([[name == estimate.names[i] for i in own] for name in model.values], float)

    def of_model(covariance: Array) -> Array:
        return embed @ covariance[np.ix_(own, own)] @ embed.T

    shares = {term: of_model(covariance) for term, covariance in budget.items()}
    statistical = of_model(estimate.covariance)
    systematic = sum(shares.values(), np.zeros_like(statistical))
    gradients = dict(zip(model.values, np.eye(len(embed)), strict=True))
    for name, quantity in findings.parameters.items():
        if name in estimate.names:
            spread = _spread(gradients[name], systematic)
            findings.parameters[name] = _with_errors(quantity, estimate, estimate.names.index(name), spread)
        else:
            quantity.fixed = True

    lost = embed @ ~estimate.determined[own] > 0
    blind = np.isin(list(model.values), estimate.blind)
    for name, gradient in _gradients(hypothesis, np.sqrt(statistical.diagonal())).items():
        gradients[name], involved = gradient, gradient != 0
        if blind[involved].any():
            findings.derived[name].determined = False
        else:
            errors = _DerivedErrors(hypothesis, name, gradient, statistical, systematic)
            findings.derived[name] = errors.added_to(findings.derived[name], lost[involved].any())

    with_errors = [name for name, q in (findings.parameters | findings.derived).items() if q.systematic is not None]
    findings.budget = {term: {n: _spread(gradients[n], share) for n in with_errors} for term, share in shares.items()}
    if names := [name for name, q in (findings.parameters | findings.derived).items() if q.error]:
        jacobian = np.array([gradients[name] for name in names])
        total, of_noise = (jacobian @ each @ jacobian.T for each in (statistical + systematic, statistical))
        findings.covariance = Covariance(names, total.tolist(), of_noise.tolist())
        if count := len(findings.parameters.keys() & set(names)):
            errors_of_all = np.sqrt(total.diagonal())
            correlation = total / np.outer(errors_of_all, errors_of_all)
            findings.correlation = Correlation(names[:count], correlation[:count, :count].tolist())
    findings.calibration = _calibration(estimate, budget) or None
    findings.undetermined = _undetermined_groups(estimate) or None
    return findings


def _calibration(estimate: Estimate, budget: Mapping[str, Array]) -> dict[str, Quantity]:
    """The detector's fitted numbers. The whitening filter's mean little one by one, and are left out."""
    found, point = {}, estimate.hypothesis.vector(estimate.names)
    for i, name in enumerate(estimate.names):
        owner, _, own_name = name.partition(".")
        kind = own_name.partition(".")[0]
        if owner != "detector" or kind not in DETECTOR_UNITS:
            continue
        value, slope = float(point[i]), 1.0
        if kind == "gain":  # Its inverse is what was fitted.
            value, slope = 1 / value, value**-2
        elif kind == "angle":
            value = math.remainder(value, math.tau)
        systematic = math.sqrt(sum(max(share[i, i], 0) for share in budget.values() if i < len(share)))
        stderr = float(estimate.stderr[i])
        quantity = Quantity(value, DETECTOR_UNITS[kind], slope * stderr, slope * systematic)
        found[own_name] = quantity if estimate.determined[i] else Quantity(value, quantity.unit, determined=False)
    return found


def _spread(gradient: Array, covariance: Array) -> float:
    return math.sqrt(max(float(gradient @ covariance @ gradient), 0))


def _with_errors(quantity: Quantity, estimate: Estimate, i: int, systematic: float) -> Quantity:
    name = estimate.names[i]
    quantity = replace(quantity, added=name in estimate.hypothesis.added or None)
    if not estimate.determined[i]:
        return replace(quantity, determined=False)
    p, stderr, pull = estimate.hypothesis.model.parameters[name], float(estimate.stderr[i]), estimate.pull[i]
    quantity = replace(quantity, stderr=stderr, systematic=systematic)
    if p.low < p.value < p.high:
        reach = Z95 * math.hypot(stderr, systematic)
        return replace(quantity, interval=[max(p.value - reach, p.low), min(p.value + reach, p.high)])
    # At a bound, take 95% of the likelihood on the physical side: a Gaussian whose peak the pull puts outside.
    width = stderr / math.sqrt(max(1 - (pull * stderr) ** 2, 1e-4))
    reach = math.hypot(width * float(truncnorm.ppf(0.95, pull * width, np.inf) - pull * width), Z95 * systematic)
    interval = [p.low, min(p.low + reach, p.high)] if p.value <= p.low else [max(p.high - reach, p.low), p.high]
    return replace(quantity, interval=interval, at_bound=True)


def _gradients(hypothesis: Hypothesis, stderr: Array) -> dict[str, Array]:
    """Of each derived quantity, in the parameters that have an error."""
    model = hypothesis.model
    point, (low, high, size) = vector_of(model).numpy(), hypothesis.limits(list(model.values))
    step = 1e-5 * np.minimum(stderr, np.maximum(np.abs(point), 1e-3 * size))
    inside = point.clip(low + 2 * step, high - 2 * step)
    gradients = {name: np.zeros(len(point)) for name in _derived(model, point)}
    for j in np.flatnonzero(stderr):
        up, down = (_derived(model, inside + sign * step * (np.arange(len(point)) == j)) for sign in (1, -1))
        for name, gradient in gradients.items():
            gradient[j] = (up[name][0] - down[name][0]) / (2 * step[j])
    return gradients


class _DerivedErrors:
    """The delta method. The interval follows the quantity itself, so that of T1 = 1/γ can be lopsided or open."""

    def __init__(
        self, hypothesis: Hypothesis, name: str, gradient: Array, statistical: Array, systematic: Array
    ) -> None:
        self.hypothesis, self.name, self.gradient = hypothesis, name, gradient
        self.covariance = statistical + systematic
        self.stderr, self.systematic = _spread(gradient, statistical), _spread(gradient, systematic)
        self.total = math.hypot(self.stderr, self.systematic)

    def added_to(self, quantity: Quantity, on_a_ridge: bool) -> Quantity:
        """`on_a_ridge` says whether the quantity depends on a parameter that is not determined."""
        if not self.stderr:
            return replace(quantity, fixed=True)
        value = quantity.value
        if on_a_ridge:
            if not self._is_constant_on_the_ridge(quantity):
                return replace(quantity, determined=False)
            ends = [value - Z95 * self.total, value + Z95 * self.total]
        else:
            ends = self._ends()
        ends = [self._within_range(end, sign) for end, sign in zip(ends, (-1, 1), strict=True)]
        quantity = replace(quantity, systematic=self.systematic, interval=ends)
        is_even = math.isfinite(sum(ends)) and abs(sum(ends) - 2 * value) < THRESHOLDS.lopsided * (ends[1] - ends[0])
        return replace(quantity, stderr=self.stderr) if is_even else quantity

    def _is_constant_on_the_ridge(self, quantity: Quantity) -> bool:
        """Whether its error is small against itself, or against what the parameters would give it one by one."""
        apart = np.abs(self.gradient * np.sqrt(self.covariance.diagonal())).max()
        size = max(abs(quantity.value), self.hypothesis.rate ** time_exponent(quantity.unit))
        return bool(
            self.stderr < min(max(abs(quantity.value), 1e-3 * apart), THRESHOLDS.undetermined * size, apart / 3)
        )

    def _ends(self) -> list[float]:
        model = self.hypothesis.model
        point, (low, high, _) = vector_of(model).numpy(), self.hypothesis.limits(list(model.values))
        reach = Z95 * self.covariance @ self.gradient / self.total
        # A path that one parameter's bound cuts short would understate the reach, so it is also followed freely.
        tried = [[point + sign * reach, (point + sign * reach).clip(low, high)] for sign in (-1, 1)]
        below, above = ([_derived(model, end)[self.name][0] for end in pair] for pair in tried)
        return [float(np.nanmin(below)), float(np.nanmax(above))]

    def _within_range(self, end: float, sign: int) -> float:
        """An end of the interval, but no further out than physical values of the parameters take the quantity."""
        model = self.hypothesis.model
        point, (low, high, _) = vector_of(model).numpy(), self.hypothesis.limits(list(model.values))
        together = sign * Z95 * self.covariance @ self.gradient / self.total
        apart = sign * Z95 * np.sign(self.gradient) * np.sqrt(self.covariance.diagonal())
        if all(((low <= point + way) & (point + way <= high))[self.gradient != 0].all() for way in (together, apart)):
            return end
        furthest = -math.inf
        for factor in (1, 2, 4, 16, 1e3, 1e6):
            for way in (together, apart):
                value = _derived(model, (point + factor * way).clip(low, high))[self.name][0]
                furthest = float(np.fmax(furthest, sign * value))
            if furthest >= sign * end:
                return end
        return sign * furthest


def _undetermined_groups(estimate: Estimate) -> list[list[str]]:
    """Sets of numbers that can only be told as a combination. A set of one is not seen in the data at all."""
    correlation = np.abs(estimate.covariance / np.outer(estimate.stderr, estimate.stderr))
    left, groups = [int(i) for i in np.flatnonzero(~estimate.determined)], []
    while left:
        group = [i for i in left if correlation[left[0], i] > 0.2]
        names = (re.sub(r"^((detector|apparatus)\.\w+)[.\d]*$", r"\1", estimate.names[i]) for i in group)
        groups.append(list(dict.fromkeys(names)))
        left = [i for i in left if i not in group]
    return [group for group in groups if any(name in estimate.hypothesis.model.parameters for name in group)]
