"""`CHECKS`: every check of a device model's fit, in the order in which results list them."""

from collections.abc import Callable

from qtml.inference.assessment.checks import (
    bad_shots,
    basics,
    consistency,
    dispersive,
    innovations,
    misfit,
    omitted,
    predictions,
    sweep_cavity,
)
from qtml.inference.assessment.checks.base import Case, Check
from qtml.inference.passes import Steps

# Each gives the checks that apply, which may be none. One that needs passes is a generator.
CHECKS: list[Callable[[Case], list[Check] | Steps[list[Check]]]] = [
    bad_shots.check_bad_shots,
    basics.check_convergence,
    basics.check_signal,
    innovations.check_innovations,
    predictions.check_predictions,
    predictions.check_the_model,
    dispersive.check_dispersive,
    omitted.check_omitted_terms,
    sweep_cavity.check_cavity_of_sweep,
    misfit.check_misfit,
    consistency.check_known_values,
    consistency.check_objectives_agree,
    consistency.check_drift,
    basics.check_count,
    basics.check_reduction,
]


def run_checks(case: Case) -> Steps[list[Check]]:
    checks: list[Check] = []
    for check in CHECKS:
        found = check(case)
        checks += found if isinstance(found, list) else (yield from found)
    for each in checks:
        each.shots = each.shots or len(case.shots)
        if each.shots < len(case.shots):
            each.finding += f" (in {each.shots:,} of the shots)"
    return checks
