"""Rao's score test of all terms from one pass, and what it says of any set of them, with no refit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2, norm

from qtml.inference.fit.candidates import Choice, with_levels
from qtml.inference.fit.quadratic import bounded_step, invert
from qtml.inference.fit.scores import Scores, score_pass
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.passes import Steps
from qtml.inference.terms.base import Term
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.shots import Shots


def _names(free: list[str], terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys([*free, *(name for term in terms for name in term.numbers())]))


@dataclass(frozen=True)
class ScoreTest:
    """The log-likelihood near a hypothesis, as a quadratic in its free parameters and in those of the terms.

    Attributes:
        hypothesis: With the parameters of all the terms; those that are held are at their held values.
        free: The parameters that are free.
        names: Those, and then the ones that are held.
        totals: For `names`, with the priors.
        scores: Of the pass that it rests on, which may have been made a little way off.
    """

    hypothesis: Hypothesis
    terms: Sequence[Term]
    free: list[str]
    names: list[str]
    totals: Totals
    scores: Scores

    def moved_to(
        self, hypothesis: Hypothesis, free: list[str], terms: Sequence[Term], totals: Totals | None = None
    ) -> "ScoreTest | None":
        """The test at a hypothesis nearby, with no pass; None if its scores do not reach there.

        Args:
            totals: Those of the same shots and objective at `hypothesis`, for `free`, with the priors. The held
                parameters' scores then follow the free ones' by their regression on them.
        """
        names, widened = _names(free, terms), with_levels(hypothesis, terms)
        if not (free and self.scores.reaches(widened, names)):
            return None
        moved = self.scores.moved_to(hypothesis, names)
        if totals is not None:
            own, (_, _, score, information) = slice(len(free)), moved
            slope = information[:, own] @ invert(information[own, own], hypothesis.limits(free)[2])
            score = score + slope @ (totals.score - score[own])
            score[own] = totals.score
            moved = totals._replace(score=score, information=information)
        return ScoreTest(widened, terms, free, names, moved, self.scores)

    @property
    def present(self) -> dict[str, int]:
        return {term.name: term.level_in(self.free) for term in self.terms}

    def columns(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]


def score_test(
    hypothesis: Hypothesis,
    free: list[str],
    terms: Sequence[Term],
    shots: Shots,
    target: Target,
    spare: Sequence[str] = (),
    on_device: bool = False,
) -> Steps[ScoreTest]:
    """`spare` are further parameters of the apparatus to score, which no term has yet."""
    names, widened = _names(free, terms), with_levels(hypothesis, terms).with_zeros(spare)
    scored = list(dict.fromkeys([*names, *spare]))
    scores = yield from score_pass("score test", widened, scored, shots, target, on_device=on_device)
    return ScoreTest(widened, terms, free, names, scores.totals.of(range(len(names))), scores)


class Selection:
    """Finds the set of terms that explains the shots best for its penalty.

    Args:
        caution: What a new term must gain beyond its penalty.
    """

    def __init__(self, test: ScoreTest, caution: float = 0.0) -> None:
        self.terms, self.present = test.terms, test.present
        point, (low, high, size) = test.hypothesis.vector(test.names), test.hypothesis.limits(test.names)
        self._score, self._curvature = test.totals.score, test.totals.information + np.diag(size**-2.0)
        self._down, self._up = low - point, high - point
        self._off = np.where(np.arange(len(point)) < len(test.free), -point, 0)  # The step that switches it off.
        self._columns = {
            term.name: [test.columns(term.numbers(n)) for n in range(len(term.levels) + 1)] for term in self.terms
        }
        self._penalties = {}
        for term in self.terms:
            one_sided = bool((low[self._columns[term.name][-1]] == 0).all())
            self._penalties[term.name] = [term.penalty(n, one_sided) for n in range(len(term.levels) + 1)]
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
        """The gain less the penalty."""
        needed = (name for term in self.terms if choice[term.name] for name in term.needs)
        if any(self.present.get(name) and not choice[name] for name in needed):
            return -np.inf
        new = sum(level > 0 and not self.present[name] for name, level in choice.items())
        return self.gain(choice) - sum(self._penalties[n][level] for n, level in choice.items()) - self._surcharge * new

    def best(self) -> Choice:
        """As `search`, but a minor term waits for the next test."""
        choice = self.search()
        echo = THRESHOLDS.minor_share * (self.gain(choice) - self.gain(self.present))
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
        return [n for n in range(len(term.levels) + 1) if n in coarse or term.every_level]

    def significance(self, choice: Choice, term: Term) -> float:
        """How strongly the data ask for a term of `choice`, given the others, in standard deviations of a Gaussian."""
        statistic = self.gain(choice) - self.gain({**choice, term.name: 0})
        return as_sigma(statistic, len(term.numbers(choice[term.name])), term.looks)


def as_sigma(statistic: float, freedom: int, looks: int = 1) -> float:
    """The standard deviations of a Gaussian that are as rare as this χ², if it is the largest of so many."""
    p_value = min(looks * chi2.sf(max(statistic, 0.0), freedom), 1.0)
    return float(norm.isf(p_value / 2)) if p_value > 1e-300 else statistic**0.5
