"""Rouchon's positivity-preserving scheme (Rouchon and Ralph, Phys. Rev. A 91, 012118), in torch.

A step of length τ draws dy_q = Tr[ρ(c_q + c_q†)] τ + dW_q, and takes ρ to MρM†, normalized, with

    M = 1 − ½ Σ c_q†c_q τ + Σ c_q dy_q + ½ Σ c_q c_r (dy_q dy_r − δ_qr τ).

All that is not observed, H included, acts through its exact propagator for half a step on either side. That keeps the
state positive, and leaves no error of first order in Ω_R τ. A drive is one more variable, with c = −iHₖ.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from qtml.physics.model import DeviceModel, tensors_of
from qtml.physics.operators import operator, to_matrix, to_vector
from qtml.physics.space import Space
from qtml.physics.system import build_system, channel_operators


class Rouchon(NamedTuple):
    """The matrices of one step.

    Attributes:
        kraus: M's coefficient of 1, of each variable, and of each product of two in order, (terms, d, d).
        signal: The mean of dy_q is `signal[q]`·v, (channels, D).
        half: The propagator of the unobserved part for τ/2, (D, D).
        step: τ in µs.
    """

    kraus: Tensor
    signal: Tensor
    half: Tensor
    step: float


def rouchon_scheme(model: DeviceModel, channels: int, controls: int, step: float) -> Rouchon:
    """The scheme for a step of `step` µs."""
    terms, system = model.operators(tensors_of(model)), build_system(model, channels)
    c = channel_operators(terms, channels)
    variables = [*c, *(-1j * operator(h) for h in terms.controls[:controls])]
    constant = torch.eye(c.shape[-1]) - ((c.mH + c) @ c).sum(0) * (step / 2)
    products = [
        (variables[q] @ variables[r] + variables[r] @ variables[q]) / (4 if q == r else 2)
        for q, r in combinations_with_replacement(range(len(variables)), 2)
    ]
    unobserved = system.lindbladian - Space.whole(c.shape[-1]).dissipator(c).sum(0)
    half = torch.linalg.matrix_exp(unobserved.contiguous() * (step / 2))
    return Rouchon(torch.stack([constant, *variables, *products]), system.measurement[:, 0] * step, half, step)


def rouchon_torch(
    scheme: Rouchon, initial: Tensor, noise: Tensor, drive: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Integrate from the states `initial`, (shots, D), with the given noise.

    Args:
        noise: Standard normal numbers, (shots, bins, steps in a bin, channels).
        drive: ε in each bin, (shots, bins, controls).

    Returns:
        The increments ΔM, (shots, bins, channels), and the states, (shots, bins + 1, D).
    """
    v, states, record = initial, [initial], torch.zeros_like(noise[:, :, 0])
    for t in range(noise.shape[1]):
        for normal in noise[:, t].unbind(1):
            v = v @ scheme.half.T
            dy = v @ scheme.signal.T + normal * scheme.step**0.5
            y = dy if drive is None else torch.cat([dy, (drive[:, t] - 1) * scheme.step], dim=1)
            q, r = torch.triu_indices(y.shape[1], y.shape[1])
            factors = torch.cat([torch.ones_like(y[:, :1]), y, y[:, q] * y[:, r]], dim=1)
            m = (factors[..., None, None] * scheme.kraus).sum(1)
            v = to_vector(m @ to_matrix(v) @ m.mH) @ scheme.half.T
            v = v / v[:, :1]
            record[:, t] += dy
        states.append(v)
    return record, torch.stack(states, dim=1)
