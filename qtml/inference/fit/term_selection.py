"""The fit extends itself: it adds the terms that the data ask for, drops those that are needless, and refits."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from qtml.inference.fit.calibrating import with_first_bins_skipped, without_idle_delay
from qtml.inference.fit.candidates import (
    MOST_DRIFT_SHAPES,
    WHITENING,
    Choice,
    Term,
    apparatus_terms,
    model_terms,
    optional_parameters,
    whitening_term,
    with_levels,
)
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.score_test import Selection, Survey
from qtml.inference.fit.shared_mean import MeanInnovation
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.plan import REFINE_SHOTS, SETTLE_SHOTS, Passes, Plan, count, subset
from qtml.inference.terms.apparatus import DRIFTS, MEANS, RANDOM, indices_of, kind_of, number
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

MOST_ROUNDS = 12
CLOSE = 2.0  # In standard errors: near enough to the optimum for a survey.
STRAIGHT = 0.1  # In the errors that one shot would give: so short a step need not be checked by another pass.
GROWTH = 3  # Of the number of shots, from which a large sample is worth a stage of its own.
MEAN_SHOTS = (5000, 1000)


class Visit(NamedTuple):
    """A set of terms that was fitted. Its merit is twice its log-likelihood, less its price."""

    key: tuple[frozenset[str], int]
    merit: float
    hypothesis: Hypothesis
    survey: Survey
    is_settled: bool = False

    @property
    def price(self) -> float:
        return 2 * self.survey.totals.log_likelihood - self.merit


def extend_on_sample(hypothesis: Hypothesis, shots: Shots, plan: Plan, rounds: int = MOST_ROUNDS) -> Visit:
    """Settle the whitening filter's order, and the terms that the plan allows."""
    sample = subset(hypothesis, shots, SETTLE_SHOTS)
    return _settled(hypothesis, shots, sample, sample, plan, close=False, rounds=rounds)


def extend_on_all(visit: Visit, shots: Shots, plan: Plan) -> tuple[Hypothesis, Survey | None]:
    """The same again on all the shots, or on a large sample if the plan does not ask for that.

    Returns:
        The hypothesis, and the survey near it if that took a pass of its own over all the shots.
    """
    if visit.survey.totals.shots == len(shots):
        return _without_idle_delay(visit), None
    hypothesis, small = visit.hypothesis, subset(visit.hypothesis, shots, SETTLE_SHOTS)
    batches: Any = subset(hypothesis, shots, REFINE_SHOTS)
    if plan.all_shots and plan.extend != "nothing":
        if len(shots) > GROWTH * count(batches):  # What a large sample can settle is several times cheaper there.
            hypothesis = _approached(hypothesis, batches, small, plan)
            if _has_flaws(hypothesis):
                hypothesis = _settled(hypothesis, shots, batches, small, plan, close=True).hypothesis
        batches = Passes(shots)
    visit = _settled(_approached(hypothesis, batches, small, plan), shots, batches, small, plan, close=True)
    if visit.survey.totals.shots < len(shots):
        return visit.hypothesis, None  # The rest of the shots may yet show a delay.
    hypothesis = _without_idle_delay(visit)
    return visit.survey.stepped(hypothesis, plan.free(hypothesis)), visit.survey


def _has_flaws(hypothesis: Hypothesis) -> bool:
    return bool(hypothesis.added or hypothesis.apparatus.numbers)


def _approached(hypothesis: Hypothesis, batches: Any, small: list[Batch], plan: Plan) -> Hypothesis:
    """From the optimum of a sample to about that of these shots, with the lags that they ask for.

    That mostly takes one cheap pass, and spares a second survey of all the terms. Where a sample has shown some flaws,
    all the shots will show more, so the pass then tries every term that needs no sweep of its own.
    """
    tries_terms = isinstance(batches, Passes) and _has_flaws(hypothesis)
    terms = _terms(hypothesis, count(batches), plan if tries_terms else replace(plan, extend="nothing"), [])
    terms = [term for term in terms if not any(kind_of(name) in RANDOM for name in term.numbers())]
    survey = Survey.of(hypothesis, plan.free(hypothesis), terms, batches, plan.calibrating)
    choice = _with_spare_lag(Selection(survey).search(), terms)  # The next survey drops an echo at no cost.
    _announce(survey.present, choice)
    return with_first_bins_skipped(_moved(with_levels(hypothesis, terms, choice), survey, batches, plan), small, plan)


def _moved(chosen: Hypothesis, survey: Survey, batches: Any, plan: Plan) -> Hypothesis:
    """To about the optimum with the terms chosen: by the survey alone, unless it is far or a variance is new."""
    stepped = survey.stepped(chosen, plan.free(chosen))
    has_new_variance = not set(chosen.apparatus.names(*RANDOM)) <= set(survey.free)
    if not has_new_variance and survey.distance_to(stepped) <= STRAIGHT * count(batches) ** 0.5:
        return stepped
    return climb(chosen, plan.free(chosen), batches, plan.calibrating, 10, CLOSE)[0]


def _without_idle_delay(visit: Visit) -> Hypothesis:
    survey = visit.survey
    return without_idle_delay(visit.hypothesis, survey.free, survey.totals.of(survey.columns(survey.free)))


def _settled(
    hypothesis: Hypothesis,
    shots: Shots,
    batches: Any,
    small: list[Batch],
    plan: Plan,
    close: bool,
    rounds: int = MOST_ROUNDS,
) -> Visit:
    """Survey, choose and refit, until the choice stays the same.

    Args:
        close: Whether the hypothesis is near the optimum of these shots. A survey can then begin at once, and
            one that asks for a small change is carried along with it.
    """
    visited: list[Visit] = []
    survey = None
    for _ in range(rounds):
        if not close:
            hypothesis, _ = climb(hypothesis, plan.free(hypothesis), batches, plan.calibrating, 10, CLOSE)
        left = None
        if plan.extend != "nothing" and plan.detector is not None and not plan.is_steady:
            left = MeanInnovation(hypothesis, subset(hypothesis, shots, MEAN_SHOTS))
        terms = _terms(hypothesis, count(batches), plan, left.new_tones() if left else [])
        spare = _spare_numbers(hypothesis, plan) if isinstance(batches, Passes) else []
        survey = survey.carried_to(hypothesis, plan.free(hypothesis), terms) if survey and close else None
        survey = survey or Survey.of(hypothesis, plan.free(hypothesis), terms, batches, plan.calibrating, spare)
        selection = Selection(survey)
        merit = 2 * survey.totals.log_likelihood + selection.merit(survey.present)
        visited.append(Visit(_key(hypothesis, plan), merit, hypothesis, survey))

        choice = _with_spare_lag(selection.best(), terms)
        chosen = with_first_bins_skipped(with_levels(hypothesis, terms, choice), small, plan)
        keys = [visit.key for visit in visited]
        if _key(chosen, plan) in keys:
            return _best(visited[keys.index(_key(chosen, plan)) :])._replace(is_settled=True)
        _announce(survey.present, choice)
        if close:
            chosen = _moved(chosen, survey, batches, plan)
        elif left and set(chosen.apparatus.names(*MEANS)) > set(hypothesis.apparatus.names(*MEANS)):
            chosen = left.fitted(chosen, plan)
        hypothesis = chosen
    return _best(visited)


def _spare_numbers(hypothesis: Hypothesis, plan: Plan) -> list[str]:
    """What the next survey may ask for, and costs this one little: a gap in place of the delay, and faster drifts."""
    drifts = dict.fromkeys((str(kind_of(name)), indices_of(name)[1]) for name in hypothesis.apparatus.names(*DRIFTS))
    faster = [number(kind, k + 1, i) for kind, i in drifts for k in range(MOST_DRIFT_SHAPES)]
    return faster if plan.is_steady else [number("lead"), *faster]


def _key(hypothesis: Hypothesis, plan: Plan) -> tuple[frozenset[str], int]:
    return frozenset(plan.free(hypothesis)), hypothesis.calibration.skip


def _best(visits: list[Visit]) -> Visit:
    """A survey can misjudge a large change, and lead in a circle. Then the likelihoods themselves decide."""

    def scored_from(visit: Visit) -> tuple[int, int]:
        return visit.survey.hypothesis.calibration.skip, visit.survey.hypothesis.calibration.unscored

    return max((visit for visit in visits if scored_from(visit) == scored_from(visits[-1])), key=lambda v: v.merit)


def _terms(hypothesis: Hypothesis, shots: int, plan: Plan, tones: list[int]) -> list[Term]:
    terms = []
    if plan.detector is not None and plan.detector.whitening is None:
        terms.append(whitening_term(hypothesis, shots))
    if plan.extend != "nothing":
        terms += apparatus_terms(hypothesis, plan, shots, tones)
    if plan.extend == "everything":
        terms += model_terms(optional_parameters(hypothesis, plan))
    return terms


def _with_spare_lag(choice: Choice, terms: Sequence[Term]) -> Choice:
    """A lag left out biases the device, and a needless one costs little, so a filter that is needed gets one more."""
    if not choice.get(WHITENING):
        return choice
    most = next(len(term.levels) for term in terms if term.name == WHITENING)
    return {**choice, WHITENING: min(choice[WHITENING] + 1, most)}


def _announce(before: Choice, after: Choice) -> None:
    if names := [name for name in after if after[name] and not before[name] and name != WHITENING]:
        log.info("Trying: %s", ", ".join(names))
