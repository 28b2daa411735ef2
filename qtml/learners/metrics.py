"""The scores of a learner. They keep float64 sums, since the differences that matter are of the order of 1e-5."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from qtml.physics.sweep import LEAST_PROBABILITY
from qtml.shots.batch import Batch


class Prediction(NamedTuple):
    """What a learner says of a batch.

    Attributes:
        states: The trajectories, (shots, bins + 1, observables), unless they were not asked for.
        probability: Of each observed outcome, (shots,).
        record: log p(record), (shots,), from a learner that has one.
    """

    states: Tensor | None
    probability: Tensor
    record: Tensor | None = None


class Ratio(Metric):
    """A sum over a count. Both add up across batches and ranks, so each shot counts once."""

    higher_is_better = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("total", "count"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, terms: Tensor) -> None:
        self.total += terms.to(self.device).double().sum()
        self.count += terms.numel()

    def compute(self) -> Tensor:
        return self.total / self.count


class CrossEntropy(Ratio):
    """Mean of −log p, given the probability p that was predicted for each observed outcome."""

    def update(self, terms: Tensor) -> None:
        super().update(surprise(terms.to(self.device).double()))


class TrajectoryError(Ratio):
    """Mean of |r̂ − r|² over states, given the differences r̂ − r, (states, observables)."""

    def update(self, terms: Tensor) -> None:
        super().update(terms.square().sum(-1))


def surprise(probability: Tensor) -> Tensor:
    """−log p, with p kept between 1e-6 and 1."""
    return -probability.clamp(LEAST_PROBABILITY, 1).log()


def state_errors(found: Prediction, batch: Batch) -> Tensor | None:
    """r̂ − r for all the states whose truth is known, shot after shot, (states, observables)."""
    truth = batch.true_states()
    if truth is None or found.states is None or found.states.shape[-1] != truth[1].shape[-1]:
        return None
    return found.states[batch.valid & truth[0][:, None]] - truth[1]


def has_true_states(batch: Batch) -> bool:
    return batch.shots.truth is not None and bool((batch.shots.truth.start >= 0).any())


class Scoreboard:
    """The metrics of one pass over held-out shots."""

    def __init__(self, device: torch.device) -> None:
        kinds = {"cross_entropy": CrossEntropy, "trajectory_mse": TrajectoryError, "record_loss": Ratio}
        self.has_float64 = device.type != "mps"
        self.metrics = {name: kind().to(device if self.has_float64 else "cpu") for name, kind in kinds.items()}
        for metric in self.metrics.values():  # MPS has no float64, and a rank that sees no shot must still take part.
            metric.update(torch.zeros(0, 1))

    def update(self, batch: Batch, found: Prediction) -> None:
        self.metrics["cross_entropy"].update(found.probability[batch.axis.to(found.probability.device) >= 0])
        if found.record is not None:
            self.metrics["record_loss"].update(-found.record)
        if (differences := state_errors(found, batch)) is not None:
            self.metrics["trajectory_mse"].update(differences)

    def compute(self, strategy: Any) -> dict[str, float]:
        """Over all ranks. A score that applies to no shot is left out."""
        values = {name: float(metric.compute()) for name, metric in self.metrics.items()}
        counts = strategy.reduce(torch.stack([metric.count for metric in self.metrics.values()]), reduce_op="sum")
        return {name: value for (name, value), count in zip(values.items(), counts, strict=True) if count}
