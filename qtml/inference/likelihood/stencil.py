"""The values at which the filter's matrices are made for their derivatives, and which of their entries matter."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.physics.expansion import STRONG_SIDE

DIFFERENCE_STEP = 1e-5  # Of a number's typical size.
NEGLIGIBLE = 1e-13  # An entry of the maps that stays below this vanishes by symmetry.
FAINT = 1e-7  # Of a large system's maps, most entries are fainter, and change no state by as much as the series' cut.
# What an entry must change a typical bin's likelihood by, in a reduced space of 24. A larger space is asked for more.
FAINT_IN_NOISE = 2e-6
FAINT_IN_SUMS = 1e-6  # A fainter entry moves no parameter by more than this × √bins errors: 0.03 for 10⁹ bins.


def stencil(hypothesis: Hypothesis, names: Sequence[str], free: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Values of `names` to try, the present ones first, and the weights that give each derivative from them.

    The differences are central, or one-sided of the same order beside a bound.
    """
    centre = hypothesis.vector(names)
    points, weights = np.tile(centre, (1 + 2 * len(free), 1)), np.zeros((1 + 2 * len(free), len(free)))
    for j, (name, low, high, size) in enumerate(zip(free, *hypothesis.limits(free), strict=True)):
        i, h, rows = names.index(name), DIFFERENCE_STEP * size, [0, 1 + 2 * j, 2 + 2 * j]
        if low <= centre[i] - h and centre[i] + h <= high:
            offsets, factors = (0, h, -h), (0.0, 0.5, -0.5)
        else:
            h = h if centre[i] + 2 * h <= high else -h
            offsets, factors = (0, h, 2 * h), (-1.5, 2.0, -0.5)
        points[rows, i] += offsets
        weights[rows, j] = np.array(factors) / h
    return torch.from_numpy(points), torch.from_numpy(weights)


def pruned(hypothesis: Hypothesis, maps: Tensor, for_sums: bool) -> tuple[Tensor, Tensor]:
    """Given the maps at the points of the stencil: those at the first, and the entries that a pass must touch."""
    sizes, expansion = hypothesis.labels.space.sizes, hypothesis.expansion
    is_small = sizes is None and maps.shape[-1] <= STRONG_SIDE
    if hypothesis.scheme == "milstein" or (is_small and (expansion.nodes or not for_sums)):
        support = maps.abs().amax(0) > NEGLIGIBLE
        return maps[0] * support, support
    effect = maps[0].abs().maximum((maps - maps[0]).abs().amax(0) / (10 * DIFFERENCE_STEP))
    of_record = torch.tensor(expansion.degrees)[:, None, None] > 0  # The others' errors would add up.
    if is_small:
        support = torch.where(of_record, effect > FAINT_IN_SUMS, maps.abs().amax(0) > NEGLIGIBLE)
        return maps[0] * (support & (maps[0].abs() > of_record * FAINT_IN_SUMS)), support
    if sizes is None:
        support = effect > FAINT
    else:
        least = FAINT_IN_NOISE * min(1, 24 / sizes.shape[1]) ** 8
        support = effect * torch.outer(sizes[1], sizes[0]) > of_record * least
    return maps[0] * support, support
