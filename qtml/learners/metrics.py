"""The scores of a learner. They keep float64 sums, since the differences that matter are of the order of 1e-5."""

import torch
from torch import Tensor
from torchmetrics import Metric

from qtml.physics.sweep import LEAST_PROBABILITY


class Ratio(Metric):
    """A sum over a count. Both add up across batches and ranks, so each shot counts once."""

    higher_is_better = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, across_ranks: bool = True) -> None:
        super().__init__(sync_on_compute=across_ranks)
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
