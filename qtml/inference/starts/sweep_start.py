"""The start of a sweep: one condition is fitted alone, and each other one from there."""

from dataclasses import replace

import numpy as np

from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.fit.candidates import UNSEEN
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.model_reduction import renewed
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import Steps
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.start import scan_of
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import OnTheMean
from qtml.inference.terms.by_condition import difference
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import DeviceModel, is_optional, with_free
from qtml.physics.models.swept import SweptModel, at_condition
from qtml.shots.conditions import with_ordered_conditions
from qtml.shots.shots import Shots

MOST_CONDITIONS, LEAST_SHOTS = 200, 20


def varied_parameters(model: DeviceModel, vary: list[str] | None) -> tuple[str, ...]:
    """From a learner's argument `vary`, which may name groups."""
    names = [member for name in vary or () for member in model.groups.get(name, (name,))]
    if unknown := [name for name in names if name not in model.parameters]:
        known = ", ".join([*model.parameters, *model.groups])
        raise QtmlError(f"`vary` names `{unknown[0]}`, which {type(model).__name__} does not have. It has: {known}.")
    return tuple(dict.fromkeys(names))


def shots_by_condition(shots: Shots) -> dict[str, Shots]:
    shots = with_ordered_conditions(shots)
    if shots.condition_index is None:
        raise QtmlError(
            "`vary` needs a condition for each shot. Give the array `condition`, name another with "
            "--data.mapping.condition, or take blocks of the acquisition with --data.blocks 10."
        )
    counts = np.bincount(shots.condition_index)
    if len(counts) > MOST_CONDITIONS or counts.min() < LEAST_SHOTS:
        raise QtmlError(
            f"The training shots have {len(counts):,} conditions, the smallest of {counts.min()} shots. `vary` takes "
            f"up to {MOST_CONDITIONS}, of {LEAST_SHOTS} shots or more. Round them, or leave out the rare ones."
        )
    return {label: shots[shots.condition_index == k] for k, label in enumerate(shots.conditions)}


def central_condition(parts: dict[str, Shots]) -> Shots:
    """Of those with many shots, the middle one."""
    most = max(map(len, parts.values()))
    large = [part for part in parts.values() if len(part) > most / 2]
    return large[len(large) // 2]


def start_sweep(central: Hypothesis, whole: Shots, parts: dict[str, Shots], plan: Plan) -> Steps[Hypothesis]:
    """`central` is the calibrated fit of the central condition, and `parts` are the `whole` sweep's."""
    apparatus = replace(Apparatus.ideal(whole, central.calibration.rebin), numbers=central.apparatus.numbers)
    central = replace(central, model=with_free(central.model, plan.vary), apparatus=apparatus, space=None)
    offsets = [f"detector.offset.{c}" for c in range(central.calibration.channels)] if plan.learns("offset") else []
    differing = offsets + central.apparatus.names(OnTheMean)
    mean = _mean_sample(central_condition(parts)) * central.calibration.rebin
    fits = {}
    for label, shots in parts.items():
        shift = (_mean_sample(shots) * central.calibration.rebin - mean)[: len(offsets)]
        start = central.with_vector(offsets, central.vector(offsets) + shift)
        fits[label] = yield from _fitted(start, shots, plan, [*plan.vary, *differing])

    values = {at_condition(name, label): fit.model.values[name] for name in plan.vary for label, fit in fits.items()}
    first, *others = fits.values()
    changes = {
        difference(k, name): float(change)
        for k, fit in enumerate(others, start=1)
        for name, change in zip(differing, fit.vector(differing) - first.vector(differing), strict=True)
    }
    model = SweptModel(_with_dephasing_apart(central.model, list(fits.values()), plan), plan.vary, list(fits))
    added = tuple(name for name in central.added if name not in plan.vary)
    apparatus = first.apparatus.with_numbers(changes)
    return renewed(replace(first, model=model.with_values(**values), apparatus=apparatus, added=added), len(whole))


def _mean_sample(shots: Shots) -> np.ndarray:
    samples = shots.spread(max(200, int(500_000 / (shots.length.mean() + 1)))).packed_samples()
    return samples.sum(0, dtype=float) / max(len(samples), 1)


def _fitted(start: Hypothesis, shots: Shots, plan: Plan, names: list[str]) -> Steps[Hypothesis]:
    """The better optimum of two: from the central condition's values, and from a scan with its calibration."""
    starts = [start]
    if plan.search and any(start.model.parameters[name].scan for name in plan.vary):
        oriented = plan.detector and Detector(plan.detector.offset, angle=0.0, mirrored=False, delay=0.0)
        scan = scan_of(
            start, shots, replace(plan, detector=oriented, extend="nothing"), bool(start.apparatus.names(OnTheMean))
        )
        starts += scan.candidates(list(plan.vary), [], count=1)
    starts = [renewed(each) for each in starts]
    sample, fits = subset(starts[0], shots, THRESHOLDS.search_shots), []
    for each in starts:
        fits.append((yield from climb(each, names, sample, plan.calibrating, 15, THRESHOLDS.rough)))
    best = max(fits, key=lambda fit: fit[1])[0]
    if best.space:  # It was made for values that may be far from these.
        best, _ = yield from climb(renewed(best), names, sample, plan.calibrating, 15, THRESHOLDS.rough)
    return best


def _with_dephasing_apart(model: DeviceModel, fits: list[Hypothesis], plan: Plan) -> DeviceModel:
    """The records give ηΓ_d and Γ_d + γ_φ. So if Γ_d is swept widely and η stays the same, they give γ_φ."""
    if not (
        "gamma_d" in plan.vary and "eta" not in plan.vary and UNSEEN in model.parameters and is_optional(model, UNSEEN)
    ):
        return model
    rates = [fit.model.values["gamma_d"] for fit in fits]
    return with_free(model, [UNSEEN], free=max(rates) > THRESHOLDS.separating_range * min(rates))
