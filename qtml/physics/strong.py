"""The exact filter where one channel resolves the states within a bin, and Hermite's series fails.

A bin's noise is split into two halves of variance ½. With only the first, the filter's matrix at the value x is

    M(x) = ∫ exp(GΔt + iκ√Δt C − κ²/4 − iκx) dκ / 2π,

which is a positive map. The second half blurs that into w = Σₖ h M(xₖ) v exp(−(u − xₖ)²) / √π, over nodes xₖ = kh.
That sum is right to 1e-4 of itself, however unlikely the sample. Other channels and drives keep their series.
"""

import math

import torch
from torch import Tensor

from qtml.physics.expansion import NODE_SPACING, Expansion, exact_maps

# The kernels take weights from 1e-4 to 1e4. A sample at a level weighs SCALE, and any sample at all weighs FLOOR more,
# which makes one that is over 5.7 σ from every level count as not observed.
SCALE, FLOOR = 2000.0, 2e-4
MIXING = 5e-7  # Of the state in each bin, so that float32's rounding cannot make an empty level negative.
HIGHEST = 11.0  # Of κ.


def strong_maps(expansion: Expansion, generator: Tensor, couplings: Tensor, sharp: bool = False) -> Tensor:
    """As `exact_maps`, with one leading dimension: the unobserved step's terms, and then each node's.

    Args:
        sharp: Whether a sample shows the state at one instant, and not its mean over the bin.
    """
    nodes = torch.tensor(expansion.nodes, dtype=torch.float64) * NODE_SPACING
    step = 2 * math.pi / (float(nodes[-1] - nodes[0]) + 4)  # The sum over κ repeats M beyond the last nodes.
    kappa = torch.arange(0, HIGHEST, step, dtype=torch.float64)
    turns = 1j * kappa[:, None, None] * couplings[:, None, expansion.pointer]
    if sharp:
        series = exact_maps(expansion, generator, couplings)[:, None].to(turns) @ turns.matrix_exp()[:, :, None]
    else:
        others = couplings[:, None].expand(-1, len(kappa), -1, -1, -1).to(turns)
        series = exact_maps(expansion, generator[:, None] + turns, others)
    weights = (-kappa.square() / 4 - 1j * nodes[:, None] * kappa).exp() * torch.where(kappa > 0, 2, 1)
    at_nodes = torch.einsum("kj,pjfab->pkfab", weights * (SCALE * NODE_SPACING * step / math.tau), series).real
    kept = torch.full((generator.shape[-1],), 1 - MIXING, dtype=torch.float64)
    kept[0] = 1
    is_unobserved = torch.tensor([not degree for degree in expansion.degrees])[:, None, None]
    return torch.cat([FLOOR * series[:, 0].real * is_unobserved, (at_nodes * kept).flatten(1, 2)], dim=1)


def weight_offset(observed: Tensor, bins: Tensor) -> Tensor:
    """What the scale of the weights adds to each shot's Σ log w₀."""
    return observed * math.log(SCALE) + (bins - observed) * math.log(FLOOR)
