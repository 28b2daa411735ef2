"""Single-shot readout: which state each trace began in, by the model and by the two usual linear filters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from qtml.inference.findings import Assignment, Quantity
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.labels import PREPARATIONS, SECOND_EXCITED
from qtml.shots.batch import batches
from qtml.shots.shots import Shots

Array = NDArray[np.float64]
Levels = NDArray[np.int64]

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


def _traces(shots: Shots, bins: int, labels: tuple[str, ...]) -> tuple[Shots, Array, Levels]:
    """The whole ones of one length that were prepared in a level, their samples, and that level."""
    is_fit = np.isin(shots.preparation, labels) & (shots.length == bins) & (shots.unobserved == 0)
    shots = shots[is_fit].spread(MOST_BINS // (bins + 1))
    samples = shots.packed_samples().reshape(len(shots), bins, shots.channels).astype(float)
    return shots, samples, (shots.preparation[:, None] == np.array(labels)).argmax(1)


def _error(assigned: NDArray[Any], level: Levels) -> Quantity:
    wrong = [(assigned != level)[level == label] for label in np.unique(level)]
    variance = sum((each.sum() + 0.5) / len(each) ** 2 * (1 - each.mean()) for each in wrong)
    return Quantity(float(np.mean([each.mean() for each in wrong])), "", stderr=float(variance) ** 0.5 / len(wrong))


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


def _nearest(x: Array, level: Levels, other: Array, is_matched: bool) -> Levels:
    """For more than two levels: the one whose mean trace, or its plain sum, is nearest over the best first bins."""
    means = np.array([x[level == label].mean(0) for label in np.unique(level)])

    def assigned(traces: Array, stop: int) -> Levels:
        own, theirs = (
            each[:, :stop].reshape(len(each), -1) if is_matched else each[:, :stop].sum(1) for each in (traces, means)
        )
        return (own @ theirs.T - np.square(theirs).sum(1) / 2).argmax(1)

    stops = np.unique(np.geomspace(1, x.shape[1], WINDOWS).round().astype(int))
    return assigned(other, min(stops, key=lambda stop: _error(assigned(x, stop), level).value))


def assignment_errors(assign: Callable[[Shots], NDArray[Any]], train: Shots, held_out: Shots) -> Assignment | None:
    """On the held-out traces of the commonest length. None if too few were prepared in each level.

    Args:
        assign: The level in which the model says that each shot began.
    """
    bins, labels = int(np.bincount(train.length).argmax()), (*LEVELS, *{SECOND_EXCITED} & set(train.preparation))
    (_, x, level), (judged, other, truth) = _traces(train, bins, labels), _traces(held_out, bins, labels)
    if not bins or min(np.bincount(each, minlength=len(labels)).min() for each in (level, truth)) < LEAST_SHOTS:
        return None
    assigned = {"model": assign(judged)}
    if len(labels) > 2:
        assigned |= {"boxcar": _nearest(x, level, other, False), "matched filter": _nearest(x, level, other, True)}
    else:
        difference = x[level == 1].mean(0) - x[level == 0].mean(0)
        assigned["boxcar"] = _linear(np.broadcast_to(difference.mean(0), difference.shape), x, level == 1, other)
        assigned["matched filter"] = _linear(difference, x, level == 1, other)
    return Assignment({name: _error(each, truth) for name, each in assigned.items()}, len(judged))
