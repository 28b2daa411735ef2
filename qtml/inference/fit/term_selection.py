"""The fit extends itself: it adds the terms that the data ask for, drops those that are needless, and refits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qtml.inference.fit.calibrating import with_first_bins_skipped, without_idle_delay
from qtml.inference.fit.candidates import WHITENING, Choice, candidates, seeks_tones, spare_names, with_levels
from qtml.inference.fit.fisher_scoring import climb, stepped
from qtml.inference.fit.misfit import misfit_test
from qtml.inference.fit.score_test import ScoreTest, Selection, score_test
from qtml.inference.fit.shared_mean import MeanInnovation, mean_innovation
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import Decision, Steps
from qtml.inference.plan import Plan, subset
from qtml.inference.terms.apparatus import acting
from qtml.inference.terms.base import AsVariance, Context, OnTheMean, Term
from qtml.inference.terms.tone import Tone
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.shots import Shots


class Round(NamedTuple):
    """One set of terms, fitted and tested.

    Attributes:
        merit: Twice its log-likelihood, less its terms' penalties.
        is_settled: Whether the test asks for no other set.
    """

    hypothesis: Hypothesis
    test: ScoreTest
    merit: float
    is_settled: bool = False

    @property
    def penalty(self) -> float:
        return 2 * self.test.totals.log_likelihood - self.merit


def select_terms(hypothesis: Hypothesis, shots: Shots, plan: Plan, rounds: int | None = None) -> Steps[Round]:
    """On a sample, settle the whitening filter's order and the terms that the plan allows."""
    sample = subset(hypothesis, shots, THRESHOLDS.selection_shots)
    return (yield from _Selector(shots, sample, sample, plan).settle(hypothesis, is_near=False, rounds=rounds))


def select_terms_on_all(hypothesis: Hypothesis, shots: Shots, plan: Plan) -> Steps[Round]:
    """The same again on all the shots, or on a large sample if the plan does not ask for that."""
    small, large = (subset(hypothesis, shots, n) for n in (THRESHOLDS.selection_shots, THRESHOLDS.refine_shots))
    selector = _Selector(shots, large, small, plan)
    if plan.all_shots and plan.extend != "nothing":
        if len(shots) > THRESHOLDS.growth * len(large):  # What a large sample can settle is far cheaper there.
            hypothesis = yield from selector.approach(hypothesis)
            if has_flaws(hypothesis):
                hypothesis = (yield from selector.settle(hypothesis, is_near=True)).hypothesis
        selector = _Selector(shots, shots, small, plan, is_last=True)
    return (yield from selector.settle((yield from selector.approach(hypothesis)), is_near=True))


def conclusion(last: Round, shots: Shots, plan: Plan) -> tuple[Hypothesis, ScoreTest | None]:
    """The hypothesis that the last round leads to, and its test if that is large enough to be worth keeping."""
    if last.test.totals.shots < len(shots):
        return last.hypothesis, None  # The rest of the shots may yet show a delay.
    hypothesis = _without_idle_delay(last)
    if len(subset(hypothesis, shots, THRESHOLDS.selection_shots)) == len(shots):
        return hypothesis, None
    return stepped(last.test.scores, hypothesis, plan.free(hypothesis)), last.test


class _Selector(NamedTuple):
    """Selects terms on one `sample` of the `shots`.

    Attributes:
        small: The sample on which the first bins are judged.
        is_last: Whether the sample is all the shots, so that a pass is worth some further columns.
    """

    shots: Shots
    sample: Shots
    small: Shots
    plan: Plan
    is_last: bool = False

    def approach(self, hypothesis: Hypothesis) -> Steps[Hypothesis]:
        """From the optimum of a smaller sample to about that of this one, with the lags that it asks for.

        That mostly takes one cheap pass, and spares a second test of all the terms. Where a sample has shown some
        flaws, all the shots will show more, so the pass then tries every term that needs no filter pass of its own.
        """
        plan = self.plan if self.is_last and has_flaws(hypothesis) else replace(self.plan, extend="nothing")
        terms = candidates(Context(hypothesis, plan, len(self.sample)))
        terms = [term for term in terms if not acting(AsVariance, term.numbers())]
        test = yield from score_test(hypothesis, self.plan.free(hypothesis), terms, self.sample, plan.calibrating)
        choice = _with_spare_lag(Selection(test).search(), terms)  # The next test drops an echo at no cost.
        yield from _announce(test.present, choice)
        hypothesis = yield from self._refit(with_levels(hypothesis, terms, choice), test)
        return (yield from with_first_bins_skipped(hypothesis, self.small, plan))

    def settle(self, hypothesis: Hypothesis, is_near: bool, rounds: int | None = None) -> Steps[Round]:
        """Test, choose and refit, until the choice stays the same.

        Args:
            is_near: Whether the hypothesis is near the optimum of this sample. A test can then begin at once, and
                one that asks for a small change is moved along with it.
        """
        plan, test, holds_filter = self.plan, None, False
        left: MeanInnovation | None = None
        done: list[Round] = []
        for _ in range(rounds or THRESHOLDS.most_rounds):
            if not is_near:
                hypothesis = yield from self._climb(hypothesis)
            # Near the optimum, only a tone that is added or dropped changes the lines that are left.
            is_stale = not (
                is_near and left and left.hypothesis.apparatus.names(Tone) == hypothesis.apparatus.names(Tone)
            )
            if plan.extend != "nothing" and seeks_tones(plan) and is_stale:
                left = yield from mean_innovation(hypothesis, self.sample)
            # The last test also serves the budget, which holds the strongest line however weak it is.
            context = Context(hypothesis, plan, len(self.sample), left.new_lines(self.is_last) if left else ())
            free, terms = plan.free(hypothesis), candidates(context)
            terms = [term for term in terms if not (holds_filter and term.name == WHITENING)]
            test = test.moved_to(hypothesis, free, terms) if test and is_near else None
            if test is None:
                spare = spare_names(context) if self.is_last else []
                test = yield from score_test(hypothesis, free, terms, self.sample, plan.calibrating, spare)
            selection = Selection(test)
            done.append(Round(hypothesis, test, 2 * test.totals.log_likelihood + selection.merit(test.present)))

            choice = _with_spare_lag(selection.best(), terms)
            chosen = yield from with_first_bins_skipped(with_levels(hypothesis, terms, choice), self.small, plan)
            keys = [self._key(each.hypothesis) for each in done]
            if self._key(chosen) in keys:
                best = _best(circle := done[keys.index(self._key(chosen)) :])
                if holds_filter or len({each.hypothesis.calibration.skip for each in circle}) == 1:
                    return best._replace(is_settled=True)
                # The filter's order changes which bins are scored, so each round chose terms for another round's bins.
                hypothesis, test, done, holds_filter = best.hypothesis, None, [best], True
                continue
            is_time = len(done) == THRESHOLDS.rounds_before_misfit and not is_near and plan.extend != "nothing"
            if is_time and (yield from self._is_hopeless(hypothesis, selection)):
                return done[-1]._replace(is_settled=True)
            yield from _announce(test.present, choice)
            if is_near:
                chosen = yield from self._refit(chosen, test)
            elif left and set(chosen.apparatus.names(OnTheMean)) > set(hypothesis.apparatus.names(OnTheMean)):
                chosen = left.fitted(chosen, plan)
            hypothesis = chosen
        return _best(done)

    def _is_hopeless(self, hypothesis: Hypothesis, selection: Selection) -> Steps[bool]:
        """Whether the shots leave a misfit of which further terms could take up only a small part."""
        misfit = yield from misfit_test(hypothesis, self.sample, self.plan)
        gain = selection.gain(selection.search()) - selection.gain(selection.present)
        if is_hopeless := misfit.is_gross and gain < THRESHOLDS.hopeless_share * misfit.statistic:
            yield Decision("No further term would explain what is left")
        return is_hopeless

    def _refit(self, chosen: Hypothesis, test: ScoreTest) -> Steps[Hypothesis]:
        """To about the optimum with the terms chosen: by the scores alone, unless it is far or a variance is new."""
        moved = stepped(test.scores, chosen, self.plan.free(chosen))
        has_new_variance = not set(chosen.apparatus.names(AsVariance)) <= set(test.free)
        if has_new_variance or test.scores.distance_to(moved) > THRESHOLDS.straight_step * len(self.sample) ** 0.5:
            return (yield from self._climb(chosen))
        return moved

    def _climb(self, hypothesis: Hypothesis) -> Steps[Hypothesis]:
        free = self.plan.free(hypothesis)
        return (yield from climb(hypothesis, free, self.sample, self.plan.calibrating, 10, THRESHOLDS.near))[0]

    def _key(self, hypothesis: Hypothesis) -> tuple[frozenset[str], int]:
        return frozenset(self.plan.free(hypothesis)), hypothesis.calibration.skip


def has_flaws(hypothesis: Hypothesis) -> bool:
    return bool(hypothesis.added or hypothesis.apparatus.numbers)


def _without_idle_delay(last: Round) -> Hypothesis:
    test = last.test
    return without_idle_delay(last.hypothesis, test.free, test.totals.of(test.columns(test.free)))


def _best(rounds: list[Round]) -> Round:
    """A score test can misjudge a large change, and lead in a circle. Then the likelihoods themselves decide."""

    def scored_from(each: Round) -> tuple[int, int]:
        return each.test.hypothesis.calibration.skip, each.test.hypothesis.calibration.unscored

    return max((each for each in rounds if scored_from(each) == scored_from(rounds[-1])), key=lambda each: each.merit)


def _with_spare_lag(choice: Choice, terms: Sequence[Term]) -> Choice:
    """A lag left out biases the device, and a needless one costs little, so a filter that is needed gets one more."""
    if not choice.get(WHITENING):
        return choice
    most = next(len(term.levels) for term in terms if term.name == WHITENING)
    return {**choice, WHITENING: min(choice[WHITENING] + 1, most)}


def _announce(before: Choice, after: Choice) -> Steps[None]:
    for verb, absent, present in (("Trying", before, after), ("Dropping", after, before)):
        if names := [name for name in after if present[name] and not absent[name] and name != WHITENING]:
            yield Decision(f"{verb}: {', '.join(names)}")
