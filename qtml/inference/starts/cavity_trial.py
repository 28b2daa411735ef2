"""A plain qubit with the signs of a readout cavity is put into one, if that is worth its penalty."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.model_reduction import renewed
from qtml.inference.fit.scores import score_pass
from qtml.inference.fit.term_selection import Round, select_terms, select_terms_on_all
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import BREAKDOWNS, Decision, Steps, reason_of
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.cavity import OF_THE_START, cavity_starts, climbed, lead, without
from qtml.inference.starts.fluorescence import sign_of_fluorescence
from qtml.inference.terms.base import RELAXATION, AsVariance
from qtml.inference.terms.mean_record import MeanRecord
from qtml.inference.terms.onset import Onset
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.models.cavity import CavityModel, takes_a_cavity, with_cavity
from qtml.shots.shots import Shots


class Rival(NamedTuple):
    """A cavity that was fitted beside the plain qubit.

    Attributes:
        gain: In χ², with the penalties of each one's terms.
        selected: The selection of its terms, if it came so far.
    """

    hypothesis: Hypothesis
    gain: float
    selected: Round | None = None


class Trial(NamedTuple):
    """The round that a fit goes on from, whether a cavity was tried, and that cavity if it was fitted and not kept."""

    kept: Round
    was_tried: bool = False
    rival: Rival | None = None


def select_terms_and_cavity(start: Hypothesis, shots: Shots, plan: Plan) -> Steps[Trial]:
    """As `select_terms`, with a cavity as one more candidate."""
    if not may_have_cavity(start, plan):
        return Trial((yield from select_terms(start, shots, plan)))
    plain = yield from select_terms(start, shots, plan, THRESHOLDS.rounds_before_cavity)
    was_tried = has_signs(plain.hypothesis)
    rival = (yield from _try_cavity(start, plain, shots, plan)) if was_tried else None
    if not plain.is_settled and not (rival and rival.gain >= THRESHOLDS.decisive_cavity):
        plain = yield from select_terms(plain.hypothesis, shots, plan)
        if rival and rival.selected:
            rival = yield from against(rival.selected, plain, _sample(plain, shots), plan)
    return (yield from _decide(plain, rival, was_tried))


def try_cavity_on_all(start: Hypothesis, earlier: Trial, plain: Round, shots: Shots, plan: Plan) -> Steps[Trial]:
    """`plain` is the selection on all the shots. They may show signs that the sample did not, or bear out its hint."""
    if earlier.kept.hypothesis.model_gain is not None or not may_have_cavity(start, plan):
        return Trial(plain)
    rival, was_tried = earlier.rival, earlier.was_tried or has_signs(plain.hypothesis)
    if was_tried and not earlier.was_tried:
        rival = yield from _try_cavity(start, plain, shots, plan)
    has_more_shots = len(_sample(plain, shots)) < len(shots)
    if rival and rival.selected and rival.gain > THRESHOLDS.cavity_hint and has_more_shots:
        yield Decision("A readout cavity is tried on all the shots")
        try:
            cavity = renewed(rival.hypothesis, len(shots))
            rival = yield from against((yield from select_terms_on_all(cavity, shots, plan)), plain, shots, plan)
        except BREAKDOWNS as error:
            yield _broken_down(error)
    return (yield from _decide(plain, rival, was_tried))


def may_have_cavity(start: Hypothesis, plan: Plan) -> bool:
    return plan.extend == "everything" and plan.tries_larger_models and takes_a_cavity(start.with_added([]).model)


def _sample(plain: Round, shots: Shots) -> Shots:
    return subset(plain.hypothesis, shots, THRESHOLDS.selection_shots)


def _decide(plain: Round, rival: Rival | None, was_tried: bool) -> Steps[Trial]:
    if not (rival and rival.selected) or rival.gain < _penalty(rival.hypothesis, plain.hypothesis):
        return Trial(plain, was_tried, rival)
    yield Decision("The qubit is read through a cavity")
    return Trial(rival.selected._replace(hypothesis=replace(rival.hypothesis, model_gain=rival.gain)), was_tried)


def _try_cavity(start: Hypothesis, plain: Round, shots: Shots, plan: Plan) -> Steps[Rival | None]:
    yield Decision("Trying: a readout cavity")
    try:
        return (yield from _in_a_cavity(start, plain, shots, plan))
    except BREAKDOWNS as error:  # A cavity that is not there can run to absurd values.
        yield _broken_down(error)
        return None


def _broken_down(error: BaseException) -> Decision:
    return Decision(
        f"The records have signs of a readout cavity, but its trial broke down: {reason_of(error)}. If there is one, "
        "gamma_d is too low: fit configs/cavity.yaml, with its chi and kappa as `known`.",
        is_warning=True,
    )


def has_signs(plain: Hypothesis) -> bool:
    """A ring-up, of the mean or of the signal; or a signal that lags by over a bin."""
    lags = plain.calibration.delay[0] > plain.dt
    return bool(plain.apparatus.names(MeanRecord, Onset) or lags) and not sign_of_fluorescence(plain)


def _penalty(cavity: Hypothesis, plain: Hypothesis) -> float:
    """It is lower if the cavity explains a ring-up or a tilt with no help, since little else in a laboratory does."""
    is_likely = plain.apparatus.names(MeanRecord) or {"tilt_x", "tilt_y"} & set(plain.added)
    has_help = without(cavity, *OF_THE_START).apparatus != cavity.apparatus
    return THRESHOLDS.likely_cavity_penalty if is_likely and not has_help else THRESHOLDS.cavity_penalty


def against(cavity: Round, plain: Round, sample: Shots, plan: Plan) -> Steps[Rival]:
    """What a cavity, or any larger model, gains with its own terms."""
    gain = 2 * (yield from lead(cavity.hypothesis, plain.hypothesis, sample, plan)) + plain.penalty - cavity.penalty
    return Rival(cavity.hypothesis, gain, cavity)


def _resolvable_cavity(start: Hypothesis) -> CavityModel:
    """One that is not there runs to ever larger κ, where the filter's series fails and its likelihood means nothing."""
    model, fastest = with_cavity(start.with_added([]).model), THRESHOLDS.fastest_cavity / start.dt
    model.parameters = model.parameters | {"kappa": replace(model.parameters["kappa"], value=fastest, high=fastest)}
    return model


def _in_a_cavity(start: Hypothesis, selected: Round, shots: Shots, plan: Plan) -> Steps[Rival | None]:
    """The plain qubit's `start` has the sounder values, and `selected` the terms that a cavity will need as well."""
    plain = without(selected.hypothesis, AsVariance)
    small, large = (subset(plain, shots, n) for n in (THRESHOLDS.search_shots, THRESHOLDS.selection_shots))
    kept = [name for name in plain.added if name in (*RELAXATION, *start.added)]
    bare = without(plain, *OF_THE_START).with_added(kept)
    bare = bare.with_vector(start.model.free, start.vector(start.model.free)).with_added(kept)
    fits = yield from cavity_starts(bare, _resolvable_cavity(start), shots, plan, is_asked_for=False)
    first_allowed = last_allowed = np.inf if plain.apparatus.names(Onset) else THRESHOLDS.cavity_behind
    if not plain.apparatus.names(MeanRecord, Onset):  # It has few penalties to save.
        least_gain = THRESHOLDS.likely_cavity_penalty if len(large) == len(shots) else THRESHOLDS.cavity_hint
        last_allowed = (selected.penalty - least_gain) / 2

    if not fits:
        yield Decision("No cavity of a few photons gives these records")
        return None
    for sample, allowed, is_last in ((small, first_allowed, False), (large, last_allowed, True)):
        starts = [renewed(fit, len(large)) for fit in fits] if is_last else fits
        first = yield from score_pass("a cavity's start", starts[0], [], sample, plan.calibrating)
        to_beat = first.totals.log_likelihood + (yield from lead(plain, starts[0], sample, plan)) - allowed
        fits = yield from climbed(starts, sample, plan, to_beat)
        if (behind := (yield from lead(plain, fits[0], sample, plan))) > allowed:
            yield Decision("A cavity fits no better than the plain qubit")
            return Rival(fits[0], -2 * behind)
    found = yield from select_terms(fits[0], shots, plan)
    cavity = renewed(found.hypothesis, len(large))
    cavity, _ = yield from climb(cavity, plan.free(cavity), large, plan.calibrating, 3, THRESHOLDS.rough)
    return (yield from against(found._replace(hypothesis=cavity), selected, large, plan))
