"""The likeliest path between two levels."""

from typing import Any

import numpy as np

from qtml.kernels.runtime import kernel


@kernel
def viterbi_forward(weights: Any, best: Any, came_from: Any) -> None:
    """Go on through more bins, whose `weights` are (bins, to, from). `best` is each level's best path's weight."""
    for t in range(len(weights)):
        stay, rise = weights[t, 0, 0] * best[0], weights[t, 1, 0] * best[0]
        fall, rest = weights[t, 0, 1] * best[1], weights[t, 1, 1] * best[1]
        came_from[t, 0], came_from[t, 1] = fall > stay, rest >= rise
        ground, excited = max(stay, fall), max(rise, rest)
        if 0 < ground + excited < np.inf:
            best[0], best[1] = max(ground, 0.0) / (ground + excited), max(excited, 0.0) / (ground + excited)


@kernel
def viterbi_path(best: Any, came_from: Any) -> Any:
    """Whether the qubit is excited before the first bin and after each, (bins + 1,)."""
    path = np.empty(len(came_from) + 1, np.bool_)
    path[-1] = best[1] > best[0]
    for t in range(len(came_from) - 1, -1, -1):
        path[t] = came_from[t, int(path[t + 1])]
    return path
