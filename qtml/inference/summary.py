"""An `Estimate` as the entries of `results.json`: values, errors, intervals, and what the data cannot determine."""

import math
import re
from typing import Any

import numpy as np
import torch
from scipy.stats import truncnorm

from qtml.inference.uncertainty import Array, Estimate
from qtml.physics.model import DeviceModel, shown_parameters, tensors_of, vector_of

Z95 = 1.959964
LOPSIDED = 0.3  # Past this asymmetry of its interval, a derived quantity gets no standard error.


def _derived(model: DeviceModel, vector: Array) -> dict[str, tuple[float, str]]:
    return {
        name: (float(v), unit) for name, (v, unit) in model.derived(tensors_of(model, torch.from_numpy(vector))).items()
    }


def _entries(model: DeviceModel, truth: dict[str, float]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters and the derived quantities, without errors."""
    parameters: dict[str, Any] = {}
    for name, p in shown_parameters(model).items():
        parameters[name] = {"value": p.value, "unit": p.unit} | ({} if p.free else {"fixed": True})
        parameters[name] |= {"true": truth[name]} if name in truth else {}
    derived = {
        name: {"value": v, "unit": unit} for name, (v, unit) in _derived(model, vector_of(model).numpy()).items()
    }
    if truth.keys() >= model.values.keys():
        for name, (value, _) in _derived(model, np.array([truth[name] for name in model.values])).items():
            derived[name]["true"] = value
    return parameters, derived


def summarize_values(model: DeviceModel, truth: dict[str, float]) -> dict[str, Any]:
    """For a fit that has no covariance."""
    return dict(zip(("parameters", "derived"), _entries(model, truth), strict=True))


def summarize(estimate: Estimate, truth: dict[str, float]) -> dict[str, Any]:
    """`parameters`, `derived`, `correlation` and `undetermined`. Intervals are 95%."""
    model = estimate.hypothesis.model
    parameters, derived = _entries(model, truth)
    own = [i for i, name in enumerate(estimate.names) if name in model.parameters]
    for name in parameters.keys() - set(estimate.names):
        parameters[name]["fixed"] = True
    for i in own:
        parameters[estimate.names[i]] |= _parameter_errors(estimate, i)

    columns = [list(model.values).index(estimate.names[i]) for i in own]
    covariance = np.zeros((len(model.values),) * 2)
    covariance[np.ix_(columns, columns)] = estimate.covariance[np.ix_(own, own)]
    for name, errors in _derived_errors(model, covariance).items():
        derived[name] |= errors

    summary: dict[str, Any] = {"parameters": parameters, "derived": derived}
    known = [i for i in own if estimate.determined[i]]
    if known:
        matrix = estimate.covariance[np.ix_(known, known)] / np.outer(estimate.stderr[known], estimate.stderr[known])
        summary["correlation"] = {"names": [estimate.names[i] for i in known], "matrix": matrix.tolist()}
    if unknown := _undetermined_groups(estimate):
        summary["undetermined"] = unknown
    return summary


def _parameter_errors(estimate: Estimate, i: int) -> dict[str, Any]:
    if not estimate.determined[i]:
        return {"determined": False}
    p, stderr, pull = (
        estimate.hypothesis.model.parameters[estimate.names[i]],
        float(estimate.stderr[i]),
        estimate.pull[i],
    )
    if p.low < p.value < p.high:
        return {"stderr": stderr, "interval": [max(p.value - Z95 * stderr, p.low), min(p.value + Z95 * stderr, p.high)]}
    # At a bound, take 95% of the likelihood on the physical side: a Gaussian whose peak the pull puts outside.
    width = stderr / math.sqrt(max(1 - (pull * stderr) ** 2, 1e-4))
    reach = width * float(truncnorm.ppf(0.95, pull * width, np.inf) - pull * width)
    interval = [p.low, min(p.low + reach, p.high)] if p.value <= p.low else [max(p.high - reach, p.low), p.high]
    return {"stderr": stderr, "interval": interval, "at_bound": True}


def _derived_errors(model: DeviceModel, covariance: Array) -> dict[str, dict[str, Any]]:
    """The delta method. The interval follows the quantity itself, so that of T1 = 1/γ can be lopsided or open."""
    point, stderr = vector_of(model).numpy(), np.sqrt(covariance.diagonal())
    low, high = np.array([(p.low, p.high) for p in model.parameters.values()]).T
    step = 1e-5 * np.minimum(stderr, np.maximum(np.abs(point), 1e-3))
    inside = point.clip(low + 2 * step, high - 2 * step)
    values = _derived(model, point)
    gradients = np.zeros((len(values), len(point)))
    for j in np.flatnonzero(stderr):
        up, down = (_derived(model, inside + sign * step * (np.arange(len(point)) == j)) for sign in (1, -1))
        gradients[:, j] = [(up[name][0] - down[name][0]) / (2 * step[j]) for name in values]
    vague = stderr > 2 * np.maximum(np.abs(point), 1)
    errors: dict[str, dict[str, Any]] = {}
    for (name, (value, _)), gradient in zip(values.items(), gradients, strict=True):
        spread = math.sqrt(max(float(gradient @ covariance @ gradient), 0))
        if not spread:
            errors[name] = {"fixed": True}
        elif vague[gradient != 0].any():
            known = spread < max(abs(value), 1e-3 * np.abs(gradient * stderr).max()) and spread < 2 * max(abs(value), 1)
            interval = [value - Z95 * spread, value + Z95 * spread]
            errors[name] = {"stderr": spread, "interval": interval} if known else {"determined": False}
        else:
            reach = Z95 * covariance @ gradient / spread
            # A path that one parameter's bound cuts short would understate the reach, so it is also followed freely.
            tried = [[point + sign * reach, (point + sign * reach).clip(low, high)] for sign in (-1, 1)]
            below, above = ([_derived(model, end)[name][0] for end in pair] for pair in tried)
            ends = [float(np.nanmin(below)), float(np.nanmax(above))]
            even = math.isfinite(sum(ends)) and abs(sum(ends) - 2 * value) < LOPSIDED * (ends[1] - ends[0])
            errors[name] = {"interval": ends} | ({"stderr": spread} if even else {})
    return errors


def _undetermined_groups(estimate: Estimate) -> list[list[str]]:
    """Sets of numbers that can only be told as a combination. A set of one is not seen in the data at all."""
    correlation = np.abs(estimate.covariance / np.outer(estimate.stderr, estimate.stderr))
    left, groups = [int(i) for i in np.flatnonzero(~estimate.determined)], []
    while left:
        group = [i for i in left if correlation[left[0], i] > 0.2]
        names = (re.sub(r"^(detector\.\w+)\.\d+$", r"\1", estimate.names[i]) for i in group)
        groups.append(list(dict.fromkeys(names)))
        left = [i for i in left if i not in group]
    return [group for group in groups if any(name in estimate.hypothesis.model.parameters for name in group)]
