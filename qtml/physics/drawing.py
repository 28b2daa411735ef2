"""Records drawn from the filter itself: each sample is its predicted mean plus unit noise."""

import torch
from torch import Tensor

from qtml.physics.expansion import Expansion
from qtml.physics.filters import LEAST_WEIGHT, exact_step


def draw_records(
    expansion: Expansion, maps: Tensor, initial: Tensor, noise: Tensor, drive: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The variables of each bin, (bins, shots, channels + controls), and the states, (bins + 1, shots, D).

    Args:
        noise: Standard normal numbers, (bins, shots, channels).
        drive: Each control less its centre, (bins, shots, controls).
    """
    step, signal = exact_step(maps, expansion.unobserved), maps[expansion.linear, 0].T
    variables, states = [], [initial]
    for t, normal in enumerate(noise):
        u = states[-1] @ signal + normal
        variables.append(u if drive is None else torch.cat([u, drive[t]], dim=1))
        w, quiet = step(states[-1], expansion.features(variables[-1]))
        w = torch.where(w[:, :1] > 10 * LEAST_WEIGHT, w, quiet)
        states.append(w / w[:, :1])
    return torch.stack(variables), torch.stack(states)
