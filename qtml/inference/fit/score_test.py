"""`Survey`: the scores of all terms from one pass, and what they say of any set of them, with no refit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2, norm

from qtml.inference.assessment.uncertainty import Array, invert
from qtml.inference.fit.candidates import WHITENING, Choice, Term, with_levels
from qtml.inference.fit.fisher_scoring import FisherScoring, bounded_step
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.shots.batch import Batch

# How far a survey may be carried: the larger of so many standard errors, and so many of those that one shot would give.
NEARBY, NEARBY_FOR_A_SHOT = 3.0, 0.01
MINOR = 0.05  # While a term gains less than this share of what all new ones do, it may be their echo, and must wait.


class Pass(NamedTuple):
    """All that the pass of a survey found, at the `point` where it was made."""

    names: list[str]
    point: Array
    totals: Totals
    target: Target

    def shift_to(self, hypothesis: Hypothesis) -> Array:
        """How its numbers differ at a hypothesis. One that this lacks is zero."""
        there = hypothesis.numbers()
        return np.array([there.get(name, 0.0) for name in self.names]) - self.point

    def totals_at(self, hypothesis: Hypothesis, names: Sequence[str]) -> Totals:
        """What the quadratic says of some of its numbers at a hypothesis nearby."""
        shots, log_likelihood, score, information = self.totals
        shift = self.shift_to(hypothesis)
        change = information @ shift
        moved = Totals(shots, log_likelihood + float((score - change / 2) @ shift), score - change, information)
        return moved.of([self.names.index(name) for name in names])


def _names(free: list[str], terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys([*free, *(name for term in terms for name in term.numbers())]))


@dataclass(frozen=True)
class Survey:
    """The log-likelihood near a hypothesis, as a quadratic in its free numbers and in those of the terms.

    Attributes:
        hypothesis: With the numbers of all the terms; those that are held are at their held values.
        free: The numbers that are free.
        names: Those, and then the ones that are held.
        totals: For `names`, with what is known from elsewhere.
    """

    hypothesis: Hypothesis
    terms: Sequence[Term]
    free: list[str]
    names: list[str]
    totals: Totals
    source: Pass

    @classmethod
    def of(
        cls,
        hypothesis: Hypothesis,
        free: list[str],
        terms: Sequence[Term],
        batches: Iterable[Batch],
        target: Target,
        spare: Sequence[str] = (),
    ) -> "Survey":
        """`spare` are further numbers of the apparatus, which no term has yet."""
        names, widened = _names(free, terms), with_levels(hypothesis, terms)
        zeros = {name: 0.0 for name in spare if name not in names}
        widened, scored = replace(widened, apparatus=widened.apparatus.with_numbers(zeros)), [*names, *zeros]
        totals = Likelihood(widened, scored).totals(batches, target).with_known(hypothesis, scored)
        source = Pass(scored, widened.vector(scored), totals, target)
        return cls(widened, terms, free, names, totals.of(range(len(names))), source)

    def distance_to(self, hypothesis: Hypothesis) -> float:
        """From where its pass was made, in standard errors."""
        shift = self.source.shift_to(hypothesis)
        return max(float(shift @ self.source.totals.information @ shift), 0.0) ** 0.5

    def stepped(self, hypothesis: Hypothesis, free: list[str]) -> Hypothesis:
        """One scoring step from a hypothesis nearby, in any of the survey's numbers."""
        if not free:
            return hypothesis
        totals = self.source.totals_at(hypothesis, free)
        following = FisherScoring().step(hypothesis.vector(free), totals, hypothesis.limits(free))
        return hypothesis.with_vector(free, following)

    def carried_to(
        self, hypothesis: Hypothesis, free: list[str], terms: Sequence[Term], totals: Totals | None = None
    ) -> "Survey | None":
        """The survey at a hypothesis nearby, with no pass; None if this one is too far away or lacks a number.

        Args:
            totals: Those of the same shots and target at `hypothesis`, for `free`, with what is known. The held
                numbers' scores then follow the free ones' by their regression on them.
        """
        names, widened, source = _names(free, terms), with_levels(hypothesis, terms), self.source
        first_bins = {(each.calibration.skip, each.calibration.unscored) for each in (widened, self.hypothesis)}
        is_alike = len(first_bins) == 1 and widened.space is self.hypothesis.space
        reach = max(NEARBY, NEARBY_FOR_A_SHOT * source.totals.shots**0.5)
        if not (is_alike and free and set(names) <= set(source.names) and self.distance_to(hypothesis) <= reach):
            return None
        carried = source.totals_at(hypothesis, names)
        if totals is not None:
            own, (_, _, score, information) = slice(len(free)), carried
            slope = information[:, own] @ invert(information[own, own], hypothesis.limits(free)[2])
            score = score + slope @ (totals.score - score[own])
            score[own] = totals.score
            carried = totals._replace(score=score, information=information)
        return Survey(widened, terms, free, names, carried, source)

    @property
    def present(self) -> dict[str, int]:
        return {term.name: term.level_in(self.free) for term in self.terms}

    def columns(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]


class Selection:
    """Finds the set of terms that explains a survey best for its price.

    Args:
        caution: What a new term must gain beyond its price.
    """

    def __init__(self, survey: Survey, caution: float = 0.0) -> None:
        self.terms, self.present = survey.terms, survey.present
        point, (low, high, size) = survey.hypothesis.vector(survey.names), survey.hypothesis.limits(survey.names)
        self._score, self._curvature = survey.totals.score, survey.totals.information + np.diag(size**-2.0)
        self._down, self._up = low - point, high - point
        self._off = np.where(np.arange(len(point)) < len(survey.free), -point, 0)  # The step that switches it off.
        self._columns = {
            term.name: [survey.columns(term.numbers(n)) for n in range(len(term.levels) + 1)] for term in self.terms
        }
        self._prices = {}
        for term in self.terms:
            one_sided = bool((low[self._columns[term.name][-1]] == 0).all())
            self._prices[term.name] = [term.price(n, one_sided) for n in range(len(term.levels) + 1)]
        self._gains: dict[tuple[int, ...], float] = {}
        self._surcharge = self._caution = caution

    def gain(self, choice: Choice) -> float:
        """Twice the log-likelihood that a fit with these terms would gain."""
        key = tuple(choice[term.name] for term in self.terms)
        if key not in self._gains:
            on = np.ones(len(self._score), bool)
            for name, columns in self._columns.items():
                on[columns[-1][len(columns[choice[name]]) :]] = False
            step = np.where(on, 0, self._off)
            score = (self._score - self._curvature @ step)[on]
            step[on] = bounded_step(score, self._curvature[np.ix_(on, on)], self._down[on], self._up[on])
            self._gains[key] = float(2 * self._score @ step - step @ self._curvature @ step)
        return self._gains[key]

    def merit(self, choice: Choice) -> float:
        """The gain less the price."""
        needed = (name for term in self.terms if choice[term.name] for name in term.needs)
        if any(self.present.get(name) and not choice[name] for name in needed):
            return -np.inf
        new = sum(level > 0 and not self.present[name] for name, level in choice.items())
        return self.gain(choice) - sum(self._prices[n][level] for n, level in choice.items()) - self._surcharge * new

    def best(self) -> Choice:
        """As `search`, but a minor term waits for the next survey."""
        choice = self.search()
        echo = MINOR * (self.gain(choice) - self.gain(self.present))
        if echo > self._caution + 1:
            self._surcharge = echo
            choice, self._surcharge = self.search(), self._caution
        return choice

    def search(self) -> Choice:
        """The order in which terms are tried must not decide, so the search is also begun without the model's."""
        apparatus = [term for term in self.terms if term.family != "model"]
        single = [term.name for term in self.terms if len(term.levels) == 1]
        bare = {**self.present, **dict.fromkeys(single, 0)}
        starts = [self.present, self._improved(bare, apparatus), bare]
        choice = max((self._improved(start, self.terms) for start in starts), key=self.merit)
        while True:  # One term may be better than the one that stands in for it.
            swaps = [{**choice, out: 0, in_: 1} for out in single if choice[out] for in_ in single if not choice[in_]]
            swapped = max(swaps, key=self.merit, default=choice)
            if self.merit(swapped) <= self.merit(choice):
                return choice
            choice = self._improved(swapped, self.terms)

    def _improved(self, choice: Choice, terms: Sequence[Term]) -> Choice:
        """Change one term at a time, the one that helps most, until none does."""
        while True:
            changed = [{**choice, term.name: level} for term in terms for level in self._levels(term)]
            best = max(changed, key=self.merit, default=choice)
            if self.merit(best) <= self.merit(choice):
                return choice
            choice = best

    def _levels(self, term: Term) -> list[int]:
        """Those worth telling apart."""
        coarse = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
        return [n for n in range(len(term.levels) + 1) if n in coarse or term.name in (WHITENING, "onset")]

    def significance(self, choice: Choice, term: Term) -> float:
        """How strongly the data ask for a term of `choice`, given the others, in standard deviations of a Gaussian."""
        statistic = max(self.gain(choice) - self.gain({**choice, term.name: 0}), 0.0)
        p_value = chi2.sf(statistic, len(term.numbers(choice[term.name])))
        return float(norm.isf(p_value / 2)) if p_value > 1e-300 else statistic**0.5
