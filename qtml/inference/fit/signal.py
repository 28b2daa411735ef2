"""How clearly the records show the qubit at all."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import with_signal
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.passes import Pass, Steps
from qtml.inference.plan import Plan, growing, subset
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.batch import Batch, by_length
from qtml.shots.shots import Shots


def signal_strength(hypothesis: Hypothesis, shots: Shots) -> Steps[float | None]:
    """By how many standard deviations the records follow what the filter predicts for them.

    None if they have no bins. A constant is left out if the detector's offset could stand for it.
    """
    likelihood = Likelihood(replace(hypothesis, scheme="exact"))

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[torch.Tensor, ...]]:
        for own, batch in likelihood.prepared(by_length(batches)):
            u, scored, signal, _ = with_signal(own, batch)
            yield scored.sum(), *(x.sum((1, 2)) for x in (signal, u, signal * u, signal.square()))

    bins, signals, records, products, squares = yield Pass("qubit signal", hypothesis, shots, summands)
    if not bins:
        return None
    if hypothesis.calibration.offset.any():
        products, squares = products - signals * records / bins, squares - signals**2 / bins
    return float(products.sum() / np.sqrt(max(squares.sum(), 1e-30)))


def is_visible(strength: float | None, plan: Plan) -> bool:
    least = THRESHOLDS.least_signal if plan.detector is None else THRESHOLDS.least_raw_signal
    return strength is None or strength > least


class Signal(NamedTuple):
    """A `signal_strength`, and the number of shots that it is of."""

    strength: float | None
    shots: int


def find_signal(hypothesis: Hypothesis, shots: Shots, plan: Plan) -> Steps[Signal]:
    """On ever larger samples, until it is visible."""
    for sample in growing(subset(hypothesis, shots, THRESHOLDS.search_shots), shots):
        strength = yield from signal_strength(hypothesis, sample)
        if strength is not None and is_visible(strength, plan):
            break
    return Signal(strength, len(sample))
