"""A new calibration for a fitted device. Holding the device is what fixes the signs of z and of Q."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.fit.calibrating import calibrate
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.scores import log_likelihood
from qtml.inference.fit.signal import is_visible, signal_strength
from qtml.inference.fit.term_selection import conclusion, select_terms
from qtml.inference.likelihood.conditions import by_condition
from qtml.inference.likelihood.filter_pass import unobserving
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import with_signal
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import Decision, Pass, Steps, run_steps
from qtml.inference.plan import Plan, subset
from qtml.inference.recalibration.detector_only import (
    LEAST_SHOTS,
    DetectorPlan,
    as_scored,
    is_fitted,
    mean_sample,
    mirrors_of,
    moved_to,
    on_other_shots,
    reoriented,
)
from qtml.inference.recalibration.staleness import CLEARLY_LIKELIER, check_device
from qtml.inference.terms.apparatus import source_of
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.inference.trajectories.trajectories import noise_size
from qtml.shots.batch import Batch, by_length
from qtml.shots.shots import Shots

ANGLES = 8  # That are tried for each IQ pair.
PASSES = 12


def recalibrated_state(state: Any, fitted: Hypothesis | None, shots: Shots) -> Any:
    """A learner's `fitted_state`, in which every hypothesis has the detector of these shots."""
    if fitted is None or not is_fitted(fitted):
        raise QtmlError("This learner has no fitted device model to calibrate against. Train it on a raw file first.")
    if shots.calibrated:
        raise QtmlError("These shots are calibrated increments already. Give them to the learner as it is.")
    found = run_steps(_recalibrate(on_other_shots(fitted, shots), as_scored(shots)))
    apparatus = replace(found.apparatus, source=source_of(shots))
    return _with_entries(state, {"calibration": found.calibration.state(), "apparatus": apparatus.state()})


def _with_entries(state: Any, entries: dict[str, Any]) -> Any:
    if isinstance(state, list):
        return [_with_entries(each, entries) for each in state]
    if not isinstance(state, dict):
        return state
    is_hypothesis = state.keys() >= {"values", "calibration"}
    return state | entries if is_hypothesis else {key: _with_entries(each, entries) for key, each in state.items()}


def _recalibrate(old: Hypothesis, shots: Shots) -> Steps[Hypothesis]:
    if len(shots) < LEAST_SHOTS or not shots.longest:
        raise QtmlError(f"{len(shots)} shots are too few to calibrate on. Give a few thousand, or one long record.")
    plan = DetectorPlan(Detector(dead_time=old.calibration.dead_time)).for_shots(shots)
    small, sample = (subset(old, shots, n) for n in (THRESHOLDS.search_shots, THRESHOLDS.selection_shots))
    centre = mean_sample(old, small)
    found = yield from _rescaled(old, small, centre)
    for group in range(len(old.calibration.widths)):
        found = yield from _likeliest_turn(found, group, small, centre)
    found = yield from calibrate(found, small, plan)
    found, _ = conclusion((yield from select_terms(found, sample, plan)), sample, plan)
    found, best = yield from climb(found, plan.free(found), sample, "joint", PASSES, THRESHOLDS.converged)
    if not is_visible((yield from signal_strength(found, sample)), plan):
        raise QtmlError(
            "These records do not follow the fitted device under any calibration. Give more shots, check the channels "
            "and the labels with `qtml inspect`, or fit them anew."
        )
    for group in range(len(old.calibration.widths)):
        found, best = yield from _with_sign_of_z(found, best, old, group, sample, plan)
    if complaint := (yield from check_device(found, sample)):
        yield Decision(complaint, is_warning=True)
    return found


def _rescaled(old: Hypothesis, sample: Shots, centre: Array) -> Steps[Hypothesis]:
    """With the gain that the noise shows, and the offset at which the mean sample is what the device predicts."""
    size = noise_size(sample, old.calibration)
    if size is None or not np.all(size > 0):
        raise QtmlError("These records are too short or too constant to calibrate on. Give single shots with noise.")
    per_group = [part.mean() for part in np.split(size, np.cumsum(old.calibration.widths)[:-1])]
    calibration = replace(old.calibration, gain=old.calibration.gain * np.repeat(per_group, old.calibration.widths))
    start = moved_to(old, calibration, centre).with_calibration(offset=centre)

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for own, parts in by_condition(start, batches):
            likelihood, blind = Likelihood(own), unobserving(own)
            for batch in map(own.prepared, by_length(parts)):
                u, scored, signal, _ = with_signal(likelihood, batch, blind.filter)
                yield scored.sum(), (u - signal).sum((1, 2))

    bins, excess = yield Pass("offset", start, sample, summands)
    return start.with_calibration(offset=centre + start.calibration.response(start.dt) @ excess / max(bins, 1))


def _likeliest_turn(start: Hypothesis, group: int, sample: Shots, centre: Array) -> Steps[Hypothesis]:
    count = ANGLES if start.calibration.widths[group] == 2 else 2
    best, most = start, -np.inf
    for mirror in mirrors_of(start, group):
        for angle in np.arange(count) * 2 * np.pi / count:
            turned = reoriented(start, group, angle, mirror, centre)
            if (
                found := (yield from log_likelihood("IQ angle", turned, sample, "joint"))
            ) > most + THRESHOLDS.sign_margin:
                best, most = turned, found
    return best


def _with_sign_of_z(
    found: Hypothesis, best: float, old: Hypothesis, group: int, sample: Shots, plan: Plan
) -> Steps[tuple[Hypothesis, float]]:
    """The likelier of the two signs of the signal. If the shots cannot tell, the one nearer to the old calibration."""
    fits = [(found, best)]
    for mirror in mirrors_of(found, group):
        other = reoriented(found, group, np.pi, mirror, mean_sample(found, sample))
        other, fit = yield from climb(other, plan.free(other), sample, "joint", PASSES // 2, THRESHOLDS.rough)
        fits.append((other, fit - mirror * THRESHOLDS.sign_doubt))  # A tie leaves the sign of Q as it was.
    first = sum(old.calibration.widths[:group])  # The channel I, which holds z.

    def overlap(one: Hypothesis, other: Hypothesis) -> float:
        return float(one.calibration.response(one.dt)[:, first] @ other.calibration.response(other.dt)[:, first])

    fits.sort(key=lambda fit: -fit[1])
    rival = next((fit for fit in fits if overlap(fit[0], fits[0][0]) < 0), None)
    if rival is None or fits[0][1] - rival[1] > CLEARLY_LIKELIER:
        return fits[0]
    yield Decision(
        "These shots cannot tell the sign of z, so the trajectories may be upside down. The sign nearer to the old "
        "calibration was kept. Shots that are prepared in a known state would fix it.",
        is_warning=True,
    )
    return max(fits[0], rival, key=lambda fit: overlap(fit[0], old))
