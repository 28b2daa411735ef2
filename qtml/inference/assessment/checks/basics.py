"""Did the fit reach its optimum, on enough shots, and is there a qubit in the records at all?"""

import shlex
from collections.abc import Sequence
from dataclasses import replace

import torch

from qtml.inference.assessment.checks.base import MATTERS, REPORT, Case, Check, refit
from qtml.inference.assessment.uncertainty import Estimate
from qtml.inference.findings import RUN, Reduction
from qtml.inference.likelihood.conditions import by_condition
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import predicted_signal, run_states
from qtml.inference.plan import Plan, count
from qtml.physics.model import vector_of
from qtml.physics.sweep import whitened
from qtml.shots.batch import Batch, by_length

LEAST_SHOTS, LEAST_FOR_A_NUMBER = 30, 4
# In standard deviations. The search over frequencies finds some in pure noise, and that over angles and delays more.
LEAST_SIGNAL, LEAST_RAW_SIGNAL = 4.5, 5.5


def check_convergence(estimate: Estimate) -> Check:
    finding = (
        f"{estimate.distance:.2f} σ from the optimum" if estimate.is_maximum else "not at a maximum of the likelihood"
    )
    command = refit("--trainer.max_epochs 200 --model.optimizer fisher --model.search true")
    advice = f"The errors hold only at the optimum. Go on to it: {command}"
    return Check(
        "converged", estimate.is_maximum and estimate.distance < 1, finding, advice, {"distance": estimate.distance}
    )


def check_count(case: Case, numbers: int) -> list[Check]:
    """The errors come from the scatter between shots, however long each one is."""
    shots, least = count(case.batches), LEAST_SHOTS + LEAST_FOR_A_NUMBER * numbers
    advice = (
        f"The errors and the other checks need at least {least} training shots. Record more, fit fewer numbers, or "
        f"train on all that there are: {refit('--data.split', shlex.quote('[1, 0, 0]'))}"
    )
    return [Check("enough shots", False, f"{shots} shots for {numbers} numbers", advice)] if shots < least else []


def check_reduction(error: Reduction) -> Check:
    finding = f"{error.kept} of {error.of} numbers, which moves a parameter by about {error.shift:.2f} σ"
    advice = (
        "The reduced filter differs too much from the whole one. Start from the values found, or fit fewer shots: "
        + refit(f"--init_from {RUN}")
    )
    return Check("reduced filter", error.shift < MATTERS, finding, advice)


def signal_strength(hypothesis: Hypothesis, sample: Sequence[Batch], shots: int) -> float | None:
    """By how many standard deviations the records of so many shots follow what the filter predicts for them.

    None if they have no bins. A constant is left out if the detector's offset could stand for it.
    """
    channels = hypothesis.calibration.channels
    bins, signals, records, products, squares = 0, *torch.zeros(4, channels, dtype=torch.float64, device="cpu")
    for own, parts in by_condition(hypothesis, sample):
        likelihood = Likelihood(replace(own, scheme="exact"))
        sweeper = likelihood.sweeper
        for batch in map(own.prepared, by_length(parts)):
            states = run_states(sweeper.filter, batch.records, sweeper.ends(batch, "record")[0])
            _, u, observed, _ = (field[:, : batch.longest] for field in whitened(sweeper.filter, batch.records, states))
            observed &= torch.arange(batch.longest) >= likelihood.unscored(batch)[:, None]
            signal, u = (x * observed.unsqueeze(-1) for x in (predicted_signal(sweeper.filter, states), u))
            bins += int(observed.sum())
            for total, terms in ((signals, signal), (records, u), (products, signal * u), (squares, signal.square())):
                total += terms.sum((0, 1)).cpu()
    if not bins:
        return None
    if hypothesis.calibration.offset.any():
        products, squares = products - signals * records / bins, squares - signals.square() / bins
    seen = float(products.sum() / squares.sum().clamp(min=1e-30).sqrt())
    return seen * (shots / count(sample)) ** 0.5 if seen > 3 else seen


def efficiencies(hypothesis: Hypothesis, names: Sequence[str]) -> tuple[str, ...]:
    """Those of the model's parameters that act on nothing but the record."""
    model, system, found = hypothesis.model, hypothesis.system(), []
    for name, (low, high, size) in zip(names, hypothesis.limits(names).T, strict=True):
        if name in model.parameters:
            value = model.values[name]
            other = value + min(0.1 * size, high - value) if value < high else max(value - 0.1 * size, low)
            moved = hypothesis.system(vector_of(model.with_values(**{name: other})))
            same = [torch.allclose(a, b, rtol=0, atol=1e-12) for a, b in zip(system, moved, strict=True)]
            if same.count(False) == 1 and not same[system._fields.index("measurement")]:
                found.append(name)
    return tuple(found)


def is_visible(strength: float | None, plan: Plan) -> bool:
    return strength is None or strength > (LEAST_SIGNAL if plan.detector is None else LEAST_RAW_SIGNAL)


def check_signal(strength: float, plan: Plan) -> Check:
    advice = (
        "The records hold no trace of the qubit, so nothing can be said of the efficiency. Check that they are the "
        "right channels, that they are demodulated, and that each lies beside its own labels. The mean records and "
        f"the spectrum are in the report: {REPORT}"
    )
    finding = f"the records follow the filter at {max(strength, 0):.3g} σ"
    return Check("qubit signal", is_visible(strength, plan), finding, advice)
