"""`Tally`: one pass at the optimum, for the scores of each block of the shots and for those of the outcomes alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.inference.plan import Passes
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

BLOCKS, LEAST_BLOCK = 10, 500


class Tally(NamedTuple):
    """Σ r rᵀ over each block of shots. r is 1, the log-likelihood, and the scores under each target in turn.

    Attributes:
        names: For each target, the numbers that it scores. The fit's own target is the first.
        by_condition: Whether the blocks are the conditions, and not tenths of the acquisition.
    """

    grams: NDArray[np.float64]
    names: dict[Target, list[str]]
    by_condition: bool

    @classmethod
    def of(cls, hypothesis: Hypothesis, free: list[str], batches: Passes, target: Target) -> "Tally":
        tallier = Tallier(hypothesis, free, batches.shots, target)
        for i in range(len(batches)):
            tallier.add(batches[i])
        return tallier.tally

    def columns(self, target: Target, names: Sequence[str]) -> NDArray[np.int64]:
        """Where these scores are in r."""
        order = [(each, name) for each, scored in self.names.items() for name in scored]
        return np.array([2 + order.index((target, name)) for name in names], np.int64)

    @property
    def totals(self) -> Totals:
        """Of all the shots, under the fit's own target."""
        size = 2 + len(next(iter(self.names.values())))
        return Totals.unpack(torch.from_numpy(self.grams.sum(0)[:size, :size]))


class Tallier:
    """Makes the `Tally` of `shots` from their batches."""

    def __init__(self, hypothesis: Hypothesis, free: list[str], shots: Shots, target: Target) -> None:
        self._shots, self._names = len(shots), {target: free}
        if shots.has_readout and shots.longest > 0:
            self._names.setdefault("joint", free)
            self._names.setdefault("outcome", [name for name in free if name in hypothesis.model.parameters])
        self._likelihoods = {each: Likelihood(hypothesis, scored) for each, scored in self._names.items()}
        self._by_condition = 2 <= len(shots.conditions) <= len(shots) // LEAST_BLOCK
        blocks = len(shots.conditions) if self._by_condition else max(1, min(BLOCKS, len(shots) // LEAST_BLOCK))
        size = 2 + sum(map(len, self._names.values()))
        self._grams = np.zeros((blocks, size, size))

    def add(self, batch: Batch) -> None:
        first, *others = (likelihood.scores(batch, each).T for each, likelihood in self._likelihoods.items())
        rows = torch.cat([first, *(scores[2:] for scores in others)])
        block = batch.shots.condition_index if self._by_condition else batch.index * len(self._grams) // self._shots
        assert block is not None
        for k in np.unique(block):
            own = rows if (block == k).all() else rows.index_select(1, torch.from_numpy(np.flatnonzero(block == k)))
            self._grams[k] += (own @ own.T).numpy()

    @property
    def tally(self) -> Tally:
        return Tally(self._grams[self._grams[:, 0, 0] > 0], self._names, self._by_condition)
