"""Do the data ask for a term that the fit held?"""

import numpy as np

from qtml.inference.assessment.budget import Effect, effect_of_names
from qtml.inference.assessment.checks.base import Case, Check, Harm, refit
from qtml.inference.fit.candidates import Choice, with_levels
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.score_test import Selection, as_sigma
from qtml.inference.passes import Steps
from qtml.inference.terms.base import Term
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import is_optional

NAME = "no term left out"


def check_omitted_terms(case: Case) -> Steps[list[Check]]:
    """Rao's score test of all the held terms together, at the penalties that `extend` uses."""
    test, present = case.test, case.test.present
    terms = [term for term in test.terms if term.family in ("apparatus", "model") and not present[term.name]]
    if not terms:
        return []
    selection = Selection(test, THRESHOLDS.caution)
    choice = selection.best()
    alone = {term.name: selection.significance({**present, term.name: 1}, term) for term in terms}
    if case.rival:  # It has two parameters more, and is the best of some four starts.
        alone["cavity"] = as_sigma(case.rival.gain, 2, looks=4)
    wanted = [term for term in terms if choice[term.name]]
    if not wanted:
        strongest = max(alone, key=alone.__getitem__)
        return [Check(NAME, True, f"strongest hint: {strongest}, at {alone[strongest]:.1f} σ", "", {"z": alone})]
    wanted.sort(key=lambda term: -selection.significance(choice, term))
    finding = "the data ask for " + ", ".join(f"{t.name} ({selection.significance(choice, t):.1f} σ)" for t in wanted)
    harm = yield from _harm(case, wanted, choice)
    check = case.judged(NAME, 0.0, finding, _advice(case, wanted), harm, z=alone)
    del check.details["p_value"]
    return [check]


def _harm(case: Case, wanted: list[Term], choice: Choice) -> Steps[Harm]:
    estimate, names = case.estimate, [name for term in wanted for name in term.numbers(choice[term.name])]
    effect = effect_of_names(estimate, case.test, names)
    harm = case.harm(effect._replace(noise=0 * effect.noise))
    if harm.errors > THRESHOLDS.matters or not any(term.family == "model" for term in wanted):
        return harm
    # A term of the model may act only in second order, as a detuning does on Ω_R. That takes a refit to see.
    start = with_levels(case.hypothesis, wanted, choice)
    refitted, _ = yield from climb(
        start, [*estimate.names, *names], case.shots, case.plan.target, passes=6, tolerance=0.3
    )
    shift = refitted.vector(estimate.names) - case.hypothesis.vector(estimate.names)
    return case.harm(Effect(shift, np.zeros_like(effect.noise), 0.0, 0))


def _advice(case: Case, wanted: list[Term]) -> str:
    model, listed = case.hypothesis.model, ", ".join(f"`{term.name}`" for term in wanted)
    given = [term.name for term in wanted if term.family == "model" and not is_optional(model, term.name)]
    if given:
        free = ",".join(dict.fromkeys([*model.free, *given]))
        flags = (f"--model.device_model.free '[{free}]'", "--model.device_model.fixed '[]'")
        return f"The data contradict the value given for {listed}. Free it: {refit(*flags)}"
    if case.plan.extend == "apparatus":
        return f"The fit lacks {listed}. Only Fisher scoring adds such terms: {refit('--model.optimizer fisher')}"
    return f"The fit lacks {listed}. {case.remedy()}"
