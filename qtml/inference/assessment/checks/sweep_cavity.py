"""Is a sweep read through a cavity? Its fit does not take one on by itself."""

from dataclasses import replace

from qtml.inference.assessment.checks.base import Case, Check, refit
from qtml.inference.fit.candidates import UNSEEN
from qtml.inference.passes import Steps
from qtml.inference.starts.cavity_trial import has_signs, may_have_cavity, select_terms_and_cavity
from qtml.inference.starts.sweep_start import shots_by_condition
from qtml.physics.model import with_free
from qtml.physics.models.swept import SweptModel

NAME = "no cavity left out"


def check_cavity_of_sweep(case: Case) -> Steps[list[Check]]:
    """The trial that a single fit would make, on the condition that is measured most."""
    model, plan = case.hypothesis.model, replace(case.plan, vary=())
    if not isinstance(model, SweptModel) or not has_signs(case.hypothesis):
        return []
    parts = shots_by_condition(case.shots)
    label = max(parts, key=lambda each: len(parts[each]) * model.at(each).values.get("gamma_d", 0.0))
    plain = case.hypothesis.at(model.conditions.index(label))
    plain = replace(plain, model=with_free(plain.model, [UNSEEN], free=False))
    if not may_have_cavity(plain, plan):
        return []
    found = (yield from select_terms_and_cavity(plain, parts[label], plan)).kept.hypothesis
    if found.model_gain is None:
        return [Check(NAME, True, f"at {label}, a readout cavity fits no better", "", shots=len(parts[label]))]
    with_it, without = found.model.values["gamma_d"], plain.model.values["gamma_d"]
    finding = f"at {label}, a readout cavity fits better by χ² = {found.model_gain:.0f}"
    advice = (
        f"The qubit is read through a cavity, with which gamma_d at {label} is {with_it:.3g} and not {without:.3g}. "
        "Fit the sweep with it: " + refit("--model.device_model qtml.CavityModel")
    )
    return [Check(NAME, False, finding, advice, shots=len(parts[label]))]
