"""Do outcomes come as often as predicted, are few bins wild, and has the model no complaint of its own?"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import chi2, poisson

from qtml.inference.assessment.checks.base import ALARM, REPORT, Case, Check, Harm, refit
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.physics.operators import to_matrix
from qtml.physics.parts import SPAM, qubits_in, spam_check
from qtml.physics.system import master_equation
from qtml.shots.batch import Batch

BIN_WIDTH = 0.04  # The paper's δ.
FORBIDDEN = 1e-5
REDUCED_FORBIDDEN = 1e-4  # The share of outcomes whose small probability a reduced filter's error takes to zero.
TIMES = 100
WILD_SHARE = 1e-4
MISCALIBRATED = 0.02  # Predictions that are off by more are wrong, whatever that does to the parameters.


def self_consistency(predicted: NDArray[Any], happened: NDArray[Any]) -> dict[str, Any]:
    """The paper's measure: bin the predicted probabilities by δ = 0.04, and compare each bin with what happened.

    `epsilon` is the root mean square of the differences, weighted by the shots in each bin.
    """
    predicted = np.clip(predicted, 0, 1).astype(float)
    bins = np.minimum(predicted / BIN_WIDTH, round(1 / BIN_WIDTH) - 1).astype(int)
    count = np.bincount(bins)
    mean, observed, variance = (
        np.bincount(bins, w)[count > 0] / count[count > 0] for w in (predicted, happened, predicted * (1 - predicted))
    )
    count = count[count > 0]
    epsilon = float(np.sqrt((count * (observed - mean) ** 2).sum() / count.sum()))
    return {
        "predicted": mean,
        "observed": observed,
        "stderr": np.sqrt(variance / count),
        "count": count,
        "epsilon": epsilon,
    }


def _prepared_parts(case: Case) -> Iterator[tuple[Likelihood, Batch]]:
    whole = Likelihood(case.hypothesis)
    for batch in case.batches:
        parts = [(part.likelihood, part.batch) for part in whole.parts(batch)] if whole.is_swept else [(whole, batch)]
        yield from ((own, own.hypothesis.prepared(part)) for own, part in parts)


def check_predictions(case: Case, disagreement: Harm) -> list[Check]:
    """`disagreement` is how far the outcomes alone would move the parameters."""
    predicted, happened, forbidden, rejected, bins, finals = [], [], 0, 0, 0, []
    for likelihood, batch in _prepared_parts(case):
        outcome, read = likelihood.evaluate(batch), batch.axis.cpu() >= 0
        first, came_first = likelihood.sweeper.first_outcomes(batch)
        predicted.append((likelihood.sweeper.effects[first] * outcome.final).sum(1)[read].numpy())
        happened.append(came_first[read].numpy())
        forbidden += int((outcome.probability < FORBIDDEN).sum())
        rejected, bins = rejected + int(outcome.rejected.sum()), bins + int(batch.length.sum())
        finals.append(outcome.final[:: len(batch) // 200 + 1])
    advice = f"The records have glitches or are clipped, or the signal is too strong for these bins. {case.remedy()}"
    finding = f"{rejected:,} of {bins:,} bins rejected"
    checks = [Check("wild bins", rejected <= WILD_SHARE * bins, finding, advice, {"count": rejected})]
    if any(map(len, predicted)):
        table = self_consistency(np.concatenate(predicted), np.concatenate(happened))
        checks.append(_calibrated(case, table, forbidden, disagreement))
    return checks + _own_checks(case, torch.cat([*finals, likelihood.sweeper.initial]))


def _own_checks(case: Case, visited: torch.Tensor) -> list[Check]:
    hypothesis, model = case.hypothesis, case.hypothesis.model
    if hypothesis.space:  # A reduced state holds only what can be seen, so the model gets its mean states instead.
        system = replace(hypothesis, space=None).system()
        visited = master_equation(system, hypothesis.dt * hypothesis.apparatus.bins / TIMES, TIMES).flatten(0, 1)
    found = dict(model.checks(to_matrix(visited)))
    fits_spam = set(model.free) & set(model.groups.get(SPAM, ())) and not case.plan.is_steady
    if fits_spam and (qubits := qubits_in(model.observables())):
        found = {"plausible SPAM": spam_check(model.values, qubits)} | found
    return [Check(name, passed, finding, _with_command(advice)) for name, (passed, finding, advice) in found.items()]


def _with_command(advice: str) -> str:
    """A model's advice may end in a colon and the options with which to fit again."""
    words, _, options = advice.partition(": --")
    return f"{words}: {refit('--' + options)}" if options else f"{advice} See the data beside the model: {REPORT}"


def _calibrated(case: Case, table: dict[str, Any], forbidden: int, disagreement: Harm) -> Check:
    count, enough = table["count"], (table["stderr"] * table["count"]) ** 2 >= 5
    z = (table["observed"] - table["predicted"])[enough] / table["stderr"][enough]
    share = REDUCED_FORBIDDEN if case.hypothesis.space else 0.01 * FORBIDDEN
    p_forbidden = poisson.sf(forbidden - 1, share * count.sum() + ALARM / 4)
    excess = table["epsilon"] ** 2 - (count * table["stderr"] ** 2).sum() / count.sum()
    is_gross = p_forbidden < ALARM or excess > MISCALIBRATED**2
    return case.judged(
        "calibrated predictions",
        min(chi2.sf((z**2).sum(), len(z)) if len(z) else 1, p_forbidden),
        f"ε = {table['epsilon']:.4f}" + (f"; {forbidden} outcomes that the model forbids" if forbidden else ""),
        f"Outcomes do not come as predicted: SPAM is missing, or their labels are wrong. {case.remedy()}",
        lambda: Harm("the fit", np.inf) if is_gross else disagreement,
    )
