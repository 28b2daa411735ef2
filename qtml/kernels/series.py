"""`exact_maps` of a qubit, with a hand-written gradient. Under autograd its small products cost as much as a sweep."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.kernels.runtime import kernel
from qtml.physics.expansion import LARGEST_UNSQUARED, Expansion, exact_maps, taylor_length

SIDE = 4


@kernel
def _horner(blocks: Any, links: Any, stages: Any) -> None:
    """stages[n − 1] = 1 + stages[n] × blocks / n, as series. Each link is a term, a lower term and its block."""
    for point in range(len(blocks)):
        for n in range(stages.shape[1], 0, -1):
            for i in range(SIDE):
                stages[point, n - 1, 0, i, i] = 1
            for link in range(len(links) if n < stages.shape[1] else 0):
                term, lower, q = links[link]
                for i in range(SIDE):
                    for k in range(SIDE):
                        factor = stages[point, n, lower, i, k] / n
                        for j in range(SIDE):
                            stages[point, n - 1, term, i, j] += factor * blocks[point, q, k, j]


@kernel
def _horner_backward(blocks: Any, links: Any, stages: Any, d_stages: Any, d_blocks: Any) -> None:
    for point in range(len(blocks)):
        for n in range(1, stages.shape[1]):
            for link in range(len(links)):
                term, lower, q = links[link]
                for i in range(SIDE):
                    for k in range(SIDE):
                        factor, total = stages[point, n, lower, i, k] / n, 0.0
                        for j in range(SIDE):
                            d_blocks[point, q, k, j] += factor * d_stages[point, n - 1, term, i, j]
                            total += d_stages[point, n - 1, term, i, j] * blocks[point, q, k, j]
                        d_stages[point, n, lower, i, k] += total / n


@lru_cache(16)
def _links(expansion: Expansion) -> NDArray[np.int64]:
    sources = ([term, *lowered] for term, lowered in enumerate(expansion.lowered))
    return np.array([(row[0], lower, q) for row in sources for q, lower in enumerate(row) if lower >= 0], np.int64)


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Tensor, expansion: Expansion, length: int) -> Tensor:
        stages = np.zeros((len(blocks), length + 1, len(expansion.powers), SIDE, SIDE))
        ctx.arrays = np.ascontiguousarray(blocks.detach().numpy()), _links(expansion), stages
        _horner(*ctx.arrays)
        return torch.from_numpy(stages[:, 0].copy())

    @staticmethod
    def backward(ctx: Any, d_maps: Tensor) -> tuple[Any, ...]:
        blocks, _, stages = ctx.arrays
        d_blocks, d_stages = np.zeros_like(blocks), np.zeros_like(stages)
        d_stages[:, 0] = d_maps.numpy()
        _horner_backward(*ctx.arrays, d_stages, d_blocks)
        return torch.from_numpy(d_blocks), None, None


def differentiable_maps(expansion: Expansion, blocks: Tensor) -> Tensor:
    """`exact_maps` of the generator and then the couplings, (points, 1 + variables, D, D), in float64 on the CPU."""
    norm = np.abs(blocks.detach().numpy()).sum(-2).max(-1).sum(-1).max()
    if blocks.shape[-1] == SIDE and norm <= LARGEST_UNSQUARED:
        return _Series.apply(blocks, expansion, taylor_length(norm, SIDE))
    return exact_maps(expansion, blocks[:, 0], blocks[:, 1:])
