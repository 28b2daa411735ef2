"""Do outcomes come as often as predicted, are few bins wild, and has the model no complaint of its own?"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import chi2, poisson

from qtml.inference.assessment.checks.base import GRAVE, REPORT, Case, Check, refit
from qtml.inference.assessment.checks.consistency import harm_of_outcomes
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import Pass, Steps
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.operators import to_matrix
from qtml.physics.parts import SPAM, qubits_in, spam_check
from qtml.physics.system import master_equation
from qtml.shots.batch import Batch, batches

BIN_WIDTH = 0.04  # The paper's δ.
REDUCED_FORBIDDEN = 1e-4  # The share of outcomes whose small probability a reduced filter's error takes to zero.
TIMES, VISITED = 100, 400  # For a model's own checks: the times of its mean states, or the shots whose last it gets.


def self_consistency(predicted: NDArray[Any], happened: NDArray[Any]) -> dict[str, Any]:
    """The paper's measure: bin the predicted probabilities by δ = 0.04, and compare each bin with what happened.

    `epsilon` is the root mean square of the differences, weighted by the shots in each bin.
    """
    return _table(_binned(predicted, happened))


def _binned(predicted: NDArray[Any], happened: NDArray[Any]) -> Array:
    """For each bin: the count, and the sums of the predictions, of what happened, and of its variance."""
    predicted, size = np.clip(predicted, 0, 1).astype(float), round(1 / BIN_WIDTH)
    bins = np.minimum(predicted / BIN_WIDTH, size - 1).astype(int)
    return np.array([np.bincount(bins, w, size) for w in (None, predicted, happened, predicted * (1 - predicted))])


def _table(binned: Array) -> dict[str, Any]:
    count, *sums = binned[:, binned[0] > 0]
    mean, observed, variance = (total / count for total in sums)
    epsilon = float(np.sqrt((count * (observed - mean) ** 2).sum() / count.sum()))
    return {
        "predicted": mean,
        "observed": observed,
        "stderr": np.sqrt(variance / count),
        "count": count.astype(int),
        "epsilon": epsilon,
    }


def check_predictions(case: Case) -> Steps[list[Check]]:
    whole = Likelihood(case.hypothesis, for_sums=True)

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[Any, ...]]:
        for likelihood, batch in whole.prepared(batches):
            outcome, read = likelihood.evaluate(batch), batch.axis.cpu() >= 0
            first, came_first = likelihood.filter_pass.first_outcomes(batch)
            predicted = (likelihood.filter_pass.effects[first] * outcome.final).sum(1)
            forbidden = (outcome.probability < THRESHOLDS.forbidden).sum()
            binned = _binned(predicted[read].numpy(), came_first[read].numpy())
            own = batch.length - likelihood.unscored(batch).minimum(batch.length) * bool(batch.shots.overlap)
            yield binned, forbidden, outcome.rejected.sum(), own.sum()

    binned, *counts = yield Pass("predictions", case.hypothesis, case.shots, summands, on_device=True)
    forbidden, rejected, bins = map(int, counts)
    advice = f"The records have glitches or are clipped, or the signal is too strong for these bins. {case.remedy()}"
    finding = f"{rejected:,} of {bins:,} bins rejected"
    wild = Check("wild bins", rejected <= THRESHOLDS.wild_share * bins, finding, advice, {"count": rejected})
    return [wild, _calibrated(case, _table(binned), forbidden)] if binned[0].any() else [wild]


def _visited_states(case: Case) -> torch.Tensor:
    hypothesis = case.hypothesis
    if hypothesis.space:  # A reduced state holds only what can be seen, so the model gets its mean states instead.
        system = replace(hypothesis, space=None).system()
        return master_equation(system, hypothesis.dt * hypothesis.apparatus.bins / TIMES, TIMES).flatten(0, 1)
    parts = Likelihood(hypothesis).prepared(batches(case.sample.spread(VISITED)))
    return torch.cat(
        [states for own, batch in parts for states in (own.evaluate(batch).final, own.filter_pass.initial)]
    )


def check_the_model(case: Case) -> list[Check]:
    """Its own checks, on states that it reaches."""
    model, visited = case.hypothesis.model, _visited_states(case)
    found = dict(model.checks(to_matrix(visited)))
    fits_spam = set(model.free) & set(model.groups.get(SPAM, ())) and not case.plan.is_steady
    if fits_spam and (qubits := qubits_in(model.observables())):
        found = {"plausible SPAM": spam_check(model.values, qubits)} | found
    return [Check(name, passed, finding, _with_command(advice)) for name, (passed, finding, advice) in found.items()]


def _with_command(advice: str) -> str:
    """A model's advice may end in a colon and the options with which to fit again."""
    words, _, options = advice.partition(": --")
    return f"{words}: {refit('--' + options)}" if options else f"{advice} See the data beside the model: {REPORT}"


def _calibrated(case: Case, table: dict[str, Any], forbidden: int) -> Check:
    count, enough = table["count"], (table["stderr"] * table["count"]) ** 2 >= 5
    z = (table["observed"] - table["predicted"])[enough] / table["stderr"][enough]
    share = REDUCED_FORBIDDEN if case.hypothesis.space else 0.01 * THRESHOLDS.forbidden
    p_forbidden = poisson.sf(forbidden - 1, share * count.sum() + THRESHOLDS.alarm / 4)
    excess = table["epsilon"] ** 2 - (count * table["stderr"] ** 2).sum() / count.sum()
    is_gross = p_forbidden < THRESHOLDS.alarm or excess > THRESHOLDS.miscalibrated**2
    return case.judged(
        "calibrated predictions",
        min(chi2.sf((z**2).sum(), len(z)) if len(z) else 1, p_forbidden),
        f"ε = {table['epsilon']:.4f}" + (f"; {forbidden} outcomes that the model forbids" if forbidden else ""),
        f"Outcomes do not come as predicted: SPAM is missing, or their labels are wrong. {case.remedy()}",
        GRAVE if is_gross else harm_of_outcomes(case),
    )
