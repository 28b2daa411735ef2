"""The terms that a fit can switch on or off: the apparatus's, the model's, and the whitening's lags."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from qtml.detector.known import LARGEST_ORDER
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.plan import Plan
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import Context, Term
from qtml.inference.terms.kinds import KINDS, kind_of
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import is_optional

UNSEEN = "gamma_phi"  # At one strength of the measurement, no data tell it from Γ_d.
WHITENING = "whitening"

Choice = Mapping[str, int]  # For each term by name, how many of its levels are on.


def candidates(context: Context, to_assess: bool = False) -> list[Term]:
    """Those in use and those worth a test. The selection, the budget and the checks all take them from here.

    Args:
        to_assess: All that a finished fit has added or held, and not only those that its plan lets it add.
    """
    hypothesis, plan, calibration = context.hypothesis, context.plan, context.hypothesis.calibration
    terms, parameters = [], []
    if to_assess or plan.extend != "nothing":
        kinds = [kind for kind in KINDS if not (kind.follows_trigger and plan.is_steady)]
        terms = [term for kind in kinds for term in kind.candidates(context) if term.levels]
    if to_assess:
        model = hypothesis.model
        parameters = [
            name for name in _testable(hypothesis, plan) if name not in model.free or name in hypothesis.added
        ]
    elif plan.extend == "everything":
        parameters = optional_parameters(hypothesis, plan)
    terms += [Term(name, [[name]], "a term of the device model", "model") for name in parameters]

    holds_apparatus = to_assess and plan.target == "outcome"  # The outcomes also say nothing of the detector.
    if holds_apparatus:
        terms = [term for term in terms if term.numbers()[0] not in hypothesis.apparatus.numbers]
    if plan.detector is None or holds_apparatus:
        return [term for term in terms if not Apparatus.of_detector(term.numbers()[0])]
    if plan.detector.whitening is not None:
        return terms
    if not to_assess:
        return [whitening_term(hypothesis, context.shots), *terms]
    if calibration.skip and not calibration.order:  # A first lag would change which bins are scored.
        return terms
    return [*terms, whitening_term(hypothesis, context.shots, further=1)]


def seeks_tones(plan: Plan) -> bool:
    """Only raw records that follow a trigger can have one."""
    return plan.detector is not None and not plan.is_steady


def spare_names(context: Context) -> list[str]:
    """As `TermKind.spare_names`, of all the kinds."""
    kinds = [kind for kind in KINDS if not (kind.follows_trigger and context.plan.is_steady)]
    return [name for kind in kinds for name in kind.spare_names(context)]


def _testable(hypothesis: Hypothesis, plan: Plan) -> list[str]:
    """The model's parameters, but for those that something else stands for exactly."""
    return [name for name in hypothesis.model.parameters if name not in (UNSEEN, plan.redundant_phase(hypothesis))]


def optional_parameters(hypothesis: Hypothesis, plan: Plan) -> list[str]:
    """The model's parameters that the data may switch on, or that they have."""
    return [n for n in _testable(hypothesis, plan) if is_optional(hypothesis.model, n) or n in hypothesis.added]


def whitening_term(hypothesis: Hypothesis, shots: int, further: int = 0) -> Term:
    """The lags in use, and some more."""
    calibration, size = hypothesis.calibration, hypothesis.calibration.channels**2
    most = min(LARGEST_ORDER, hypothesis.apparatus.bins // 2, shots // (THRESHOLDS.shots_per_parameter * size))
    further = further or max(THRESHOLDS.further_coefficients // size, 1)
    lags = max(calibration.order, min(calibration.order + further, most))
    levels = [[f"detector.whitening.{lag * size + i}" for i in range(size)] for lag in range(lags)]
    return Term(WHITENING, levels, "colour of the noise", "calibration", every_level=True)


def with_levels(hypothesis: Hypothesis, terms: Sequence[Term], choice: Choice | None = None) -> Hypothesis:
    """With so many levels of each term switched on, or all of them. New parameters start at zero."""
    on = [name for term in terms for name in term.numbers(None if choice is None else choice[term.name])]
    off = {name for term in terms for name in term.numbers()} - set(on)
    hypothesis = hypothesis.without(off).with_zeros(name for name in on if kind_of(name))
    for term in terms:
        if term.name == WHITENING:
            order = len(term.levels) if choice is None else choice[WHITENING]
            hypothesis = replace(hypothesis, calibration=hypothesis.calibration.with_order(order))
    if choice is None:
        return hypothesis
    freed = [name for name in on if name in hypothesis.model.parameters]
    return hypothesis.with_added(list(dict.fromkeys([*(n for n in hypothesis.added if n not in off), *freed])))
