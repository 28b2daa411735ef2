"""`Tally`: one pass at the optimum, for the scores of each block of the shots and for those of the outcomes alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.inference.hypothesis import Hypothesis
from qtml.inference.likelihood import Likelihood, Totals
from qtml.inference.plan import Passes
from qtml.inference.sweeper import Target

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
        shots, names = batches.shots, {target: free}
        if shots.has_readout and shots.longest > 0:
            names.setdefault("joint", free)
            names.setdefault("outcome", [name for name in free if name in hypothesis.model.parameters])
        by_condition = 2 <= len(shots.conditions) <= len(shots) // LEAST_BLOCK
        blocks = len(shots.conditions) if by_condition else max(1, min(BLOCKS, len(shots) // LEAST_BLOCK))
        likelihoods = {each: Likelihood(hypothesis, scored) for each, scored in names.items()}
        grams = np.zeros((blocks, *[2 + sum(map(len, names.values()))] * 2))
        for batch in map(batches.__getitem__, range(len(batches))):
            first, *others = (likelihood.scores(batch, each).T for each, likelihood in likelihoods.items())
            rows = torch.cat([first, *(scores[2:] for scores in others)])
            block = batch.shots.condition_index if by_condition else batch.index * blocks // len(shots)
            assert block is not None
            for k in np.unique(block):
                own = rows if (block == k).all() else rows.index_select(1, torch.from_numpy(np.flatnonzero(block == k)))
                grams[k] += (own @ own.T).numpy()
        return cls(grams[grams[:, 0, 0] > 0], names, by_condition)

    def columns(self, target: Target, names: Sequence[str]) -> NDArray[np.int64]:
        """Where these scores are in r."""
        order = [(each, name) for each, scored in self.names.items() for name in scored]
        return np.array([2 + order.index((target, name)) for name in names], np.int64)

    @property
    def totals(self) -> Totals:
        """Of all the shots, under the fit's own target."""
        size = 2 + len(next(iter(self.names.values())))
        return Totals.unpack(torch.from_numpy(self.grams.sum(0)[:size, :size]))
