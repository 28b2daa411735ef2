"""What each term that a fit held could do to its parameters: the systematic error.

One Newton step with the term freed gives the shift of the parameters, and the noise of that shift, with no refit.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.fit.candidates import WHITENING
from qtml.inference.fit.quadratic import bounded_step, left_over
from qtml.inference.fit.score_test import ScoreTest
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.plan import Plan
from qtml.inference.starts.cavity_trial import Rival
from qtml.inference.terms.base import RELAXATION, Array, number
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import is_optional
from qtml.physics.models.cavity import takes_a_cavity


class Effect(NamedTuple):
    """What freeing some numbers does to those of a fit.

    Attributes:
        shift: (fitted,).
        noise: The covariance that the shift would have if there were nothing to find, (fitted, fitted).
        statistic: The χ² of the freed numbers.
        numbers: How many they are.
        looks: As in `Term`.
    """

    shift: Array
    noise: Array
    statistic: float
    numbers: int
    looks: int = 1

    @property
    def covariance(self) -> Array:
        """Its share of the systematic error: the mean square of the shift, times the chance that the term is there."""
        evidence = (self.statistic - self.numbers + 1) / 2 - math.log(self.looks)
        return (self.noise + np.outer(self.shift, self.shift)) / (
            1 + THRESHOLDS.odds_against_term * math.exp(-max(evidence, 0))
        )


def effect_of(estimate: Estimate, totals: Totals, held: Sequence[int], room: Array) -> Effect:
    """The effect of freeing the columns `held` of `totals`, whose first columns are the estimate's numbers.

    Args:
        room: Rows: how far each held number can fall, how far it can rise, and its plausible size.
    """
    fitted = range(len(estimate.names))
    coupling = totals.information[np.ix_(fitted, held)]
    slope = -estimate.covariance @ coupling
    score = totals.score[held] + (totals.score[: len(fitted)] * (estimate.pull == 0)) @ slope
    curvature = left_over(totals.information[np.ix_(held, held)], -coupling.T @ slope) + np.diag(room[2] ** -2.0)
    step = bounded_step(score, curvature, room[0], room[1])
    return Effect(slope @ step, slope @ np.linalg.inv(curvature) @ slope.T, float(score @ step), len(held))


def effect_of_names(estimate: Estimate, test: ScoreTest, names: Sequence[str]) -> Effect:
    """The same for numbers of a score test whose free ones are the estimate's."""
    point, (low, high, size) = test.hypothesis.vector(names), test.hypothesis.limits(names)
    room = np.array([low - point, high - point, THRESHOLDS.plausible_size * size])
    return effect_of(estimate, test.totals, test.columns(names), room)


def budget(estimate: Estimate, test: ScoreTest, exact: Collection[str]) -> dict[str, Effect]:
    """For each term that is held, or whose finer levels are.

    Args:
        exact: Terms that the user has fixed, and so answers for, as for the values that are `known`.
    """
    groups: dict[str, list[str]] = {}
    for term in test.terms:
        level = term.level_in(test.free)
        # A nested term is judged by its next few levels. The finest are noise that no parameter follows.
        further = 1 if term.name == WHITENING else max(level, 4)
        held = term.numbers(level + further)[len(term.numbers(level)) :]
        if held and term.name not in exact and term.family != "known":
            # The data fix the difference of the two rates far better than their sum, so they are freed together.
            name = "relaxation" if term.name in RELAXATION else f"finer {term.name}" if level else term.name
            groups.setdefault(name, []).extend(held)
    looks = {term.name: term.looks for term in test.terms}
    effects = {name: effect_of_names(estimate, test, names) for name, names in groups.items()}
    return {name: effect._replace(looks=looks.get(name, 1)) for name, effect in effects.items()}


def cavity_share(estimate: Estimate, plan: Plan, rival: Rival | None) -> dict[str, Array]:
    """What a readout cavity would do to a plain qubit's parameters, times the chance that it is there.

    If one was tried, its fit says so. Otherwise the delay δ could be the lag 2/κ of a cavity, of whose Γ_d a qubit that
    is driven at Ω sees only the share 1/(1 + Ω²δ²).
    """
    hypothesis, values = estimate.hypothesis, estimate.hypothesis.model.values
    if not takes_a_cavity(hypothesis.with_added([]).model) or plan.is_steady:
        return {}
    evidence, others = 0.0, {}
    if rival:
        evidence, others = (rival.gain - 1) / 2, rival.hypothesis.model.values
    elif plan.fits_delay(hypothesis):
        turn = math.hypot(values["omega_r"], values["omega_y"]) * max(hypothesis.timing.delay, 0.0)
        others = {"gamma_d": values["gamma_d"] * (1 + turn**2)}
    shift = np.array([others[n] - values[n] if n in others and n in values else 0.0 for n in estimate.names])
    return {"cavity": np.outer(shift, shift) * expit(evidence - math.log(THRESHOLDS.odds_against_term))}


def axis_of_the_drive(estimate: Estimate) -> dict[str, Array]:
    """Turns at both ends fit exactly as well as one turn and a drive with a part along y. Ω_R is then the rest of it.

    No Newton step sees that, since it is of second order in the turn. The two readings get even odds.
    """
    hypothesis, turns = estimate.hypothesis, [number("start_turn", 0), number("end_turn", 0)]
    may_have_y = "omega_y" in hypothesis.model.parameters and is_optional(hypothesis.model, "omega_y")
    if not (may_have_y and {"omega_r", *turns} <= set(estimate.names)):
        return {}
    omega, turn = hypothesis.vector(["omega_r", turns[0]])
    shift = omega * (1 - math.cos(turn)) * (np.array(estimate.names) == "omega_r")
    return {"axis of the drive": np.outer(shift, shift) / 2}
