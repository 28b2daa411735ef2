"""A plain qubit that leaves a misfit is given a third level, if that is worth its penalty."""

from dataclasses import replace

import numpy as np

from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.misfit import Misfit, misfit_test
from qtml.inference.fit.scores import log_likelihood
from qtml.inference.fit.term_selection import Round, select_terms, select_terms_on_all
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import BREAKDOWNS, Decision, Steps, reason_of
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.cavity import without
from qtml.inference.starts.cavity_trial import against
from qtml.inference.starts.fluorescence import sign_of_fluorescence
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import AsVariance
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.models.qutrit import takes_a_third_level, with_third_level
from qtml.shots.shots import Shots

SIGNALS = (-2.5, -1, 2.5, -1 + 2j, -1 - 2j, 1 + 2j, 1 - 2j)  # Of the third level, where the qubit's are ±1.


def try_leakage(plain: Round, shots: Shots, plan: Plan) -> Steps[tuple[Round, Misfit]]:
    """The round to go on from and its misfit, on the sample that `plain` was selected on, or else on a large one."""
    is_on_all = plain.test.totals.shots > len(subset(plain.hypothesis, shots, THRESHOLDS.selection_shots))
    sample = subset(plain.hypothesis, shots, THRESHOLDS.refine_shots if is_on_all else THRESHOLDS.selection_shots)
    misfit = yield from misfit_test(plain.hypothesis, sample, plan)
    if misfit.p_value > THRESHOLDS.hint or not may_leak(plain.hypothesis, plan):
        return plain, misfit
    yield Decision("Trying: leakage to a third level")
    try:
        if (start := (yield from _start(without(plain.hypothesis, AsVariance), sample, plan))) is None:
            return plain, misfit
        if is_on_all:
            leaky = yield from select_terms_on_all(start, shots, plan)
        else:
            leaky = yield from select_terms(start, shots, plan)
        gain = (yield from against(leaky, plain, shots if is_on_all else sample, plan)).gain
    except BREAKDOWNS as error:
        yield Decision(f"The trial of a third level broke down: {reason_of(error)}")
        return plain, misfit
    if gain < THRESHOLDS.leakage_penalty:
        return plain, misfit
    yield Decision("The qubit leaks to a third level")
    leaky = leaky._replace(hypothesis=replace(leaky.hypothesis, model_gain=gain))
    return leaky, (yield from misfit_test(leaky.hypothesis, sample, plan))


def may_leak(hypothesis: Hypothesis, plan: Plan) -> bool:
    is_plain = takes_a_third_level(hypothesis.with_added([]).model)
    return (
        is_plain and plan.extend == "everything" and plan.tries_larger_models and not sign_of_fluorescence(hypothesis)
    )


def _start(plain: Hypothesis, sample: Shots, plan: Plan) -> Steps[Hypothesis | None]:
    """From the likeliest signal of a third level that takes a few per cent of the shots. None if it gains little."""
    model = with_third_level(plain.with_added([]).model)
    added = [name for name in plain.added if name in model.parameters]
    values = {name: plain.model.values[name] for name in added} | {
        "leakage": plain.rate / 80,
        "seepage": plain.rate / 8,
    }
    has_q = bool(len(plain.calibration.angle))
    leaky = replace(plain, model=model.with_values(**values), added=()).with_added(added + ["leaked_signal_q"] * has_q)
    signals = [signal for signal in map(complex, SIGNALS) if has_q or not signal.imag]
    starts = [leaky.with_vector(["leaked_signal", "leaked_signal_q"], [s.real, s.imag]) for s in signals]
    fits = []
    for start in starts:
        fits.append((yield from log_likelihood("signal of a third level", start, sample, plan.calibrating)))
    names = [name for name in plan.free(leaky) if not Apparatus.of_detector(name)]
    fitted, fit = yield from climb(starts[int(np.argmax(fits))], names, sample, plan.calibrating, 10, THRESHOLDS.near)
    _, of_plain = yield from climb(plain, plan.free(plain), sample, plan.calibrating, 3, THRESHOLDS.near)
    return fitted if 2 * (fit - of_plain) > THRESHOLDS.leakage_penalty / 2 else None
