"""Single-shot readout: which state each trace began in, by the model and by the two usual linear filters."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit

from qtml.inference.findings import Assignment, Quantity
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.labels import PREPARATIONS
from qtml.shots.batch import Batch, batches
from qtml.shots.shots import Shots

Array = NDArray[np.float64]

LEVELS = ("+z", "-z")
LEAST_SHOTS, MOST_BINS = 50, 4_000_000
WINDOWS = 24  # Lengths tried for a linear filter.


def excited_probability(hypothesis: Hypothesis, shots: Shots) -> Array:
    """That each shot began in the excited state, given its record alone, if both states are as likely beforehand."""
    errors = [name for name in hypothesis.model.parameters if name.startswith("preparation_")]
    likelihood, logs = Likelihood(hypothesis.with_vector(errors, [0.0] * len(errors))), np.empty((2, len(shots)))
    for row, label in zip(logs, LEVELS, strict=True):
        index = np.full(len(shots), PREPARATIONS.index(label), np.int16)
        for batch in batches(replace(shots, preparations=PREPARATIONS, preparation_index=index, overlap=0)):
            row[batch.index] = likelihood.evaluate(batch, every_bin=True).record.numpy()
    return expit(logs[1] - logs[0])


def _traces(shots: Shots, bins: int) -> tuple[Shots, Array, NDArray[np.bool_]]:
    """Those of one length that were prepared in a level, their samples, and whether that level is the excited one."""
    shots = shots[np.isin(shots.preparation, LEVELS) & (shots.length == bins)].spread(MOST_BINS // (bins + 1))
    return shots, Batch.of(shots).padded(bins)[0].to(torch.float64).numpy(), shots.preparation == LEVELS[1]


def _error(assigned: NDArray[np.bool_], excited: NDArray[np.bool_]) -> Quantity:
    wrong = [(assigned != excited)[excited == label] for label in (False, True)]
    variance = sum((each.sum() + 0.5) / len(each) ** 2 * (1 - each.mean()) for each in wrong)
    return Quantity(float(wrong[0].mean() + wrong[1].mean()) / 2, "", stderr=float(variance) ** 0.5 / 2)


def _threshold(signal: Array, excited: NDArray[np.bool_]) -> tuple[float, float]:
    """The least error of calling a trace excited above a threshold, and that threshold."""
    order = np.argsort(signal)
    errors = 0.5 + np.where(excited[order], 0.5 / excited.sum(), -0.5 / (~excited).sum()).cumsum()[:-1]
    best = int(errors.argmin())
    return float(errors[best]), float(signal[order[best : best + 2]].mean())


def _linear(weights: Array, x: Array, excited: NDArray[np.bool_], other: Array) -> NDArray[np.bool_]:
    """Assign the `other` traces with these weights, over the window and with the threshold that suit `x` best."""
    sums, other_sums = (np.pad((each * weights).sum(-1).cumsum(1), ((0, 0), (1, 0))) for each in (x, other))
    stops = np.unique(np.geomspace(1, len(weights), WINDOWS).round().astype(int))
    stop = min(stops, key=lambda stop: _threshold(sums[:, stop], excited)[0])
    start = min([0, *stops[stops < stop]], key=lambda start: _threshold(sums[:, stop] - sums[:, start], excited)[0])
    return other_sums[:, stop] - other_sums[:, start] > _threshold(sums[:, stop] - sums[:, start], excited)[1]


def assignment_errors(hypothesis: Hypothesis, train: Shots, held_out: Shots) -> Assignment | None:
    """On the held-out traces of the commonest length. None if too few were prepared in each level."""
    bins = int(np.bincount(train.length).argmax())
    (_, x, excited), (judged, other, truth) = _traces(train, bins), _traces(held_out, bins)
    if not bins or min(excited.sum(), (~excited).sum(), truth.sum(), (~truth).sum()) < LEAST_SHOTS:
        return None
    difference = x[excited].mean(0) - x[~excited].mean(0)
    assigned = {
        "model": excited_probability(hypothesis, judged) > 0.5,
        "boxcar": _linear(np.broadcast_to(difference.mean(0), difference.shape), x, excited, other),
        "matched filter": _linear(difference, x, excited, other),
    }
    return Assignment({name: _error(each, truth) for name, each in assigned.items()}, len(judged))
