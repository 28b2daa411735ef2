"""A plain qubit with the signs of a readout cavity is put into one, if that is worth its penalty."""

from dataclasses import replace

import numpy as np

from qtml.errors import QtmlError
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.model_reduction import renewed
from qtml.inference.fit.term_selection import Round, select_terms
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import Decision, Steps
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.cavity import OF_THE_START, cavity_starts, climbed, lead, without
from qtml.inference.terms.base import RELAXATION, AsVariance
from qtml.inference.terms.mean_record import MeanRecord
from qtml.inference.terms.onset import Onset
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.models.cavity import takes_a_cavity, with_cavity
from qtml.shots.shots import Shots


def select_terms_and_cavity(start: Hypothesis, shots: Shots, plan: Plan) -> Steps[Round]:
    """As `select_terms`, with a cavity as one more candidate."""
    if not (plan.extend == "everything" and plan.tries_cavity and takes_a_cavity(start.with_added([]).model)):
        return (yield from select_terms(start, shots, plan))
    plain, cavity = (yield from select_terms(start, shots, plan, THRESHOLDS.rounds_before_cavity)), None
    if _has_signs(plain.hypothesis):
        yield Decision("Trying: a readout cavity")
        try:
            cavity = yield from _in_a_cavity(start, plain, shots, plan)
        except (QtmlError, np.linalg.LinAlgError):  # A cavity that is not there can run to absurd values.
            cavity = None
    gain = -np.inf if cavity is None else (yield from _gain(cavity, plain, shots, plan))
    if not plain.is_settled and gain < THRESHOLDS.decisive_cavity:
        plain = yield from select_terms(plain.hypothesis, shots, plan)
        gain = -np.inf if cavity is None else (yield from _gain(cavity, plain, shots, plan))
    if cavity is None or gain < _penalty(cavity.hypothesis, plain.hypothesis):
        return plain
    yield Decision("The qubit is read through a cavity")
    return cavity._replace(hypothesis=replace(cavity.hypothesis, cavity_gain=gain))


def _has_signs(plain: Hypothesis) -> bool:
    """A ring-up, of the mean or of the signal; or a signal that lags by over a bin."""
    return bool(plain.apparatus.names(MeanRecord, Onset) or plain.calibration.delay[0] > plain.dt)


def _penalty(cavity: Hypothesis, plain: Hypothesis) -> float:
    """It is lower if the cavity explains a ring-up or a tilt with no help, since little else in a laboratory does."""
    is_likely = plain.apparatus.names(MeanRecord) or {"tilt_x", "tilt_y"} & set(plain.added)
    has_help = without(cavity, *OF_THE_START).apparatus != cavity.apparatus
    return THRESHOLDS.likely_cavity_penalty if is_likely and not has_help else THRESHOLDS.cavity_penalty


def _gain(cavity: Round, plain: Round, shots: Shots, plan: Plan) -> Steps[float]:
    """In χ², with the penalties of each one's terms."""
    sample = subset(plain.hypothesis, shots, THRESHOLDS.selection_shots)
    return 2 * (yield from lead(cavity.hypothesis, plain.hypothesis, sample, plan)) + plain.penalty - cavity.penalty


def _in_a_cavity(start: Hypothesis, selected: Round, shots: Shots, plan: Plan) -> Steps[Round | None]:
    """The plain qubit's `start` has the sounder values, and `selected` the terms that a cavity will need as well."""
    plain = without(selected.hypothesis, AsVariance)
    small, large = (subset(plain, shots, n) for n in (THRESHOLDS.search_shots, THRESHOLDS.selection_shots))
    kept = [name for name in plain.added if name in (*RELAXATION, *start.added)]
    bare = without(plain, *OF_THE_START).with_added(kept)
    bare = bare.with_vector(start.model.free, start.vector(start.model.free)).with_added(kept)
    fits = yield from cavity_starts(bare, with_cavity(start.with_added([]).model), shots, plan, is_asked_for=False)
    first_allowed = last_allowed = np.inf if plain.apparatus.names(Onset) else THRESHOLDS.cavity_behind
    if not plain.apparatus.names(MeanRecord, Onset):  # It has few penalties to save.
        last_allowed = (selected.penalty - THRESHOLDS.likely_cavity_penalty) / 2

    fits = yield from climbed(fits, small, plan)
    if not fits or (yield from lead(plain, fits[0], small, plan)) > first_allowed:
        return None
    fits = yield from climbed([renewed(fit, len(large)) for fit in fits], large, plan)
    if not fits or (yield from lead(plain, fits[0], large, plan)) > last_allowed:
        return None
    found = yield from select_terms(fits[0], shots, plan)
    cavity = renewed(found.hypothesis, len(large))
    cavity, _ = yield from climb(cavity, plan.free(cavity), large, plan.calibrating, 3, THRESHOLDS.rough)
    return found._replace(hypothesis=cavity)
