"""The fit of a device model, step by step. `assessment.assess` then estimates its errors and checks it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qtml.errors import QtmlError
from qtml.inference.fit.calibrating import calibrate
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.model_reduction import final_space, renewed
from qtml.inference.fit.score_test import Survey
from qtml.inference.fit.term_selection import extend_on_all
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.priors import Known
from qtml.inference.plan import SETTLE_SHOTS, Passes, Plan, subset
from qtml.inference.starts.cavity import extend_with_cavity, find_cavity
from qtml.inference.starts.first_look import look_at
from qtml.inference.starts.start import find_start, initial_hypothesis
from qtml.inference.starts.sweep_start import central_condition, shots_by_condition, sweep_start
from qtml.inference.terms.apparatus import Apparatus
from qtml.physics.expansion import LEAST_ORDER
from qtml.physics.model import DeviceModel, with_free
from qtml.physics.models.cavity import CavityModel
from qtml.shots.shots import Shots


def prepare(model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...] = ()) -> Hypothesis:
    """All the steps but the last climb, which a learner takes epoch by epoch."""
    return prepare_with_survey(model, shots, plan, known)[0]


def prepare_with_survey(
    model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...] = ()
) -> tuple[Hypothesis, Survey | None]:
    """The same, with the last survey of all the shots if `assess` can be spared a pass by it."""
    plan, survey = plan.for_shots(shots), None
    with numerical_failures():
        if plan.vary:
            parts = shots_by_condition(shots)
            central = _start(model, central_condition(parts), plan, known)
            apparatus = replace(Apparatus.ideal(shots, central.calibration.rebin), numbers=central.apparatus.numbers)
            hypothesis = sweep_start(replace(central, apparatus=apparatus), parts, plan)
        else:
            hypothesis = _start(model, shots, plan, known)
        if plan.detector is not None or plan.extend != "nothing":
            hypothesis, survey = extend_on_all(extend_with_cavity(hypothesis, shots, plan), shots, plan)
        if not plan.vary:
            hypothesis = final_space(hypothesis, shots, plan)
    return replace(hypothesis, scheme=plan.scheme, least_order=LEAST_ORDER), survey


def _start(model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...]) -> Hypothesis:
    """Look at the records, find a start, and calibrate."""
    hypothesis = initial_hypothesis(with_free(model, plan.vary), shots, plan, known, look_at(model, shots, plan))
    if isinstance(model, CavityModel) and plan.search:
        return find_cavity(hypothesis, shots, plan)
    hypothesis = renewed(find_start(renewed(hypothesis), shots, plan))
    return calibrate(hypothesis, subset(hypothesis, shots, SETTLE_SHOTS), plan)


def maximize(model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...] = ()) -> Hypothesis:
    """The whole fit by Fisher scoring, as SDELearner does it, but with no Trainer and no files."""
    start = prepare(model, shots, plan, known)
    batches: Any = Passes(shots)
    with numerical_failures():
        return climb(start, plan.moved(start), batches, plan.target)[0]


@contextmanager
def numerical_failures() -> Iterator[None]:
    """Records that the model cannot describe at all end in singular matrices or overflow. That is bad input."""
    try:
        yield
    except (np.linalg.LinAlgError, torch.linalg.LinAlgError, ArithmeticError) as error:
        raise QtmlError(
            f"The fit broke down numerically ({error}), so the records are far from what the model describes. "
            "Look at them with `qtml inspect`, and check `dt`, the channels and the model's starting values."
        ) from error
