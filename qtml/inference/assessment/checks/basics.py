"""Did the fit reach its optimum, on enough shots, and is there a qubit in the records at all?"""

import shlex
from typing import Any

from qtml.inference.assessment.checks.base import REPORT, Case, Check, refit
from qtml.inference.findings import RUN
from qtml.inference.fit.model_reduction import Comparison
from qtml.inference.fit.signal import is_visible
from qtml.inference.thresholds import THRESHOLDS


def check_convergence(case: Case) -> list[Check]:
    distance, is_maximum = case.reported.distance, case.reported.is_maximum
    finding = f"{distance:.2f} σ from the optimum" if is_maximum else "not at a maximum of the likelihood"
    command = refit("--trainer.max_epochs 200 --model.optimizer fisher --model.search true")
    advice = f"The errors hold only at the optimum. Go on to it: {command}"
    passed = is_maximum and distance < THRESHOLDS.far_from_optimum
    return [Check("converged", passed, finding, advice, {"distance": distance})]


def advise_on_stall(checks: dict[str, dict[str, Any]]) -> None:
    """More epochs do not help a climb that has stalled."""
    if "advice" in (entry := checks["converged"]):
        entry["advice"] = (
            "The climb stalled: every step toward the optimum lost likelihood. That happens where the model is far "
            f"from the records, or wild bins make the likelihood rough. See the other checks, and the data: {REPORT}"
        )


def check_signal(case: Case) -> list[Check]:
    if case.signal.strength is None:
        return []
    advice = (
        "The records hold no trace of the qubit, so nothing can be said of the efficiency. Check that they are the "
        "right channels, that they are demodulated, and that each lies beside its own labels. The mean records and "
        f"the spectrum are in the report: {REPORT}"
    )
    finding = f"the records follow the filter at {max(case.signal.strength, 0):.3g} σ"
    return [
        Check("qubit signal", is_visible(case.signal.strength, case.plan), finding, advice, shots=case.signal.shots)
    ]


def check_count(case: Case) -> list[Check]:
    """The errors come from the scatter between shots, however long each one is."""
    shots, numbers = len(case.shots), len(case.reported.names)
    least = THRESHOLDS.least_shots + THRESHOLDS.least_shots_per_parameter * numbers
    advice = (
        f"The errors and the other checks need at least {least} training shots. Record more, fit fewer numbers, or "
        f"train on all that there are: {refit('--data.split', shlex.quote('[1, 0, 0]'))}"
    )
    return [Check("enough shots", False, f"{shots} shots for {numbers} numbers", advice)] if shots < least else []


def check_reduction(case: Case) -> list[Check]:
    if (error := case.reduction) is None:
        return []
    finding = f"{error.kept} of {error.of} numbers, which moves a parameter by about {error.shift:.2f} σ"
    advice = (
        "The reduced filter differs too much from the whole one. Start from the values found, or fit fewer shots: "
        + refit(f"--init_from {RUN}")
    )
    return [
        Check(
            "reduced filter",
            error.shift < THRESHOLDS.matters,
            finding,
            advice,
            shots=len(Comparison.sample_of(case.shots)),
        )
    ]
