"""In words: what the fit added and why, and what must be said beside its result."""

import math

import numpy as np

from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.findings import AddedTerm, Findings
from qtml.inference.fit.candidates import UNSEEN, WHITENING
from qtml.inference.fit.score_test import ScoreTest, Selection
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.terms.base import RELAXATION, OverTheAcquisition, Term
from qtml.inference.terms.kinds import kind_of
from qtml.labels import STEADY
from qtml.physics.models.meanings import meanings_of
from qtml.physics.models.swept import SweptModel
from qtml.shots.shots import Shots
from qtml.tables import with_error

WORTH_SAYING = 0.05  # The share of an error that a T1 must take off.
SORTED = 0.01  # The share of the shots at which the preparation changes, at the most.
SPIN_LOCKING = "The decay time along the drive, with the tone off, separates them"


def added_terms(test: ScoreTest, estimate: Estimate) -> dict[str, AddedTerm]:
    """The terms of a score test that are switched on, the apparatus's first."""
    selection, present = Selection(test), test.present
    meanings = meanings_of(estimate.hypothesis.model)
    return _larger_model(estimate.hypothesis) | {
        term.name: AddedTerm(
            term.family,
            meanings.get(term.name, term.meaning),
            selection.significance(present, term),
            _size(term, present[term.name], estimate),
        )
        for term in test.terms
        if present[term.name] and term.name != WHITENING
    }


def _larger_model(hypothesis: Hypothesis) -> dict[str, AddedTerm]:
    if hypothesis.model_gain is None:
        return {}
    values, significance = hypothesis.model.values, hypothesis.model_gain**0.5
    if "leakage" in values:
        size = f"{values['leakage']:.2g} /µs out of the excited state"
        return {"leakage": AddedTerm("model", "the qubit leaks to a third level", significance, size)}
    size = f"χ/2π = {values['chi'] / math.tau:.3g} MHz, κ/2π = {values['kappa'] / math.tau:.3g} MHz"
    return {"cavity": AddedTerm("model", "the qubit is read through a cavity", significance, size)}


def _size(term: Term, levels: int, estimate: Estimate) -> str:
    hypothesis, names = estimate.hypothesis, term.numbers(levels)
    stderr = estimate.stderr[[estimate.names.index(name) for name in names]]
    if kind := kind_of(names[0]):
        return kind.size(names, hypothesis, stderr)
    parameter = hypothesis.model.parameters[names[0]]
    return f"{with_error(parameter.value, float(stderr[0]))} {parameter.unit}".strip()


def remarks(hypothesis: Hypothesis, findings: Findings, shots: Shots) -> list[str]:
    lines = [_of_rebinning(hypothesis), _of_conditions(hypothesis, shots), _of_signs(shots)]
    lines += [_of_order(hypothesis, shots)]
    lines += [_of_tilt(hypothesis), _of_dephasing(hypothesis, findings), _of_relaxation(hypothesis, findings)]
    return [line for line in lines if line]


def _of_rebinning(hypothesis: Hypothesis) -> str | None:
    if hypothesis.calibration.rebin == 1:
        return None
    return (
        f"The records are oversampled, or their spectrum has deep nulls. So the fit rebinned them by "
        f"{hypothesis.calibration.rebin}, to bins of {hypothesis.dt:g} µs."
    )


def _of_conditions(hypothesis: Hypothesis, shots: Shots) -> str | None:
    if len(shots.conditions) < 2 or isinstance(hypothesis.model, SweptModel):
        return None
    return (
        "The shots have several conditions, but one value was fitted for all. Name what differs: --model.vary '[NAME]'"
    )


def _of_order(hypothesis: Hypothesis, shots: Shots) -> str | None:
    changes = np.count_nonzero(np.diff(shots.preparation_index))
    if not (hypothesis.apparatus.names(OverTheAcquisition) and 0 < changes < SORTED * len(shots)):
        return None
    return (
        "The shots are sorted by setting and the detector drifts, so the drift is hard to tell from the qubit, and the "
        "errors are larger than they need be. Interleave the settings when you record."
    )


def _of_tilt(hypothesis: Hypothesis) -> str | None:
    if not ({"tilt_x", "tilt_y"} & set(hypothesis.added) and hypothesis.calibration.delay[0] > hypothesis.dt):
        return None
    return (
        "A tilted measurement with a signal that lags is a sign of a readout cavity, though none fitted better. "
        "If there is one, gamma_d is too low: fit configs/cavity.yaml, with its chi and kappa as `known`."
    )


def _of_signs(shots: Shots) -> str | None:
    if shots.preparations != (STEADY,):
        return None
    return (
        "With no preparation, the records cannot tell the sign of a frequency, nor which level is the ground state. "
        "Frequencies are taken as positive, and the level that is seen more often as the ground state."
    )


def _of_dephasing(hypothesis: Hypothesis, findings: Findings) -> str | None:
    shown, other = findings.parameters, hypothesis.model.parameters.get(UNSEEN)
    fitted = {name.partition("[")[0] for name, quantity in shown.items() if quantity.stderr}
    if not fitted >= {"gamma_d", "eta"} or UNSEEN in shown:
        return None
    remedy = "" if other is None else f" {SPIN_LOCKING}: --model.known.t1_rho '[VALUE, ERROR]'"
    return f"Nothing fixes gamma_phi, so gamma_d is all the dephasing, and eta is a lower bound.{remedy}"


def _of_relaxation(hypothesis: Hypothesis, findings: Findings) -> str | None:
    if any(set(known.weights) <= set(RELAXATION) for known in hypothesis.known):
        return None
    share, gains = (findings.budget or {}).get("relaxation", {}), []
    for name, quantity in findings.parameters.items():
        if name in share and name not in hypothesis.model.groups.get("spam", ()) and name not in RELAXATION:
            total = quantity.error or 0.0
            without = math.sqrt(max(total**2 - share[name] ** 2, 0))
            if without < (1 - WORTH_SAYING) * total:
                gains.append(f"{name} from {total:.2g} to {without:.2g}")
    if not gains:
        return None
    return f"A known T1 would cut the total error of {', '.join(gains)}: --model.known.t1 '[VALUE, ERROR]'"
