"""Operators, and states as real vectors.

A state is the real vector vᵢ = Tr(ρ Bᵢ) in a Hermitian basis with B₀ = 1 and Tr(Bᵢ Bⱼ) = d δᵢⱼ. For a qubit that is
v = (1, x, y, z). The ground state |0⟩ is +z.
"""

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor


def operator(matrix: Any) -> Tensor:
    """A QuTiP `Qobj`, an array or nested lists as a complex torch matrix, which parameters can multiply."""
    if isinstance(matrix, Tensor):
        return matrix.to(torch.complex128)
    return torch.tensor(np.asarray(matrix.full() if hasattr(matrix, "full") else matrix), dtype=torch.complex128)


IDENTITY = operator([[1, 0], [0, 1]])
SIGMA_X = operator([[0, 1], [1, 0]])
SIGMA_Y = operator([[0, -1j], [1j, 0]])
SIGMA_Z = operator([[1, 0], [0, -1]])
PAULIS = torch.stack([SIGMA_X, SIGMA_Y, SIGMA_Z])
LOWER = operator([[0, 1], [0, 0]])  # |0⟩⟨1|, toward the ground state. QuTiP's `sigmam` goes the other way.
RAISE = operator([[0, 0], [1, 0]])


def density_matrix(state: Any) -> Tensor:
    """ρ of a ket or of a density matrix."""
    state = operator(state)
    if state.ndim == 1 or state.shape[-1] == 1:
        return torch.outer(state.flatten(), state.flatten().conj())
    return state


def bloch_operator(r: Tensor) -> Tensor:
    """(1 + r·σ)/2 for r of shape (…, 3)."""
    return (IDENTITY + (r[..., None, None] * PAULIS).sum(-3)) / 2


@cache
def basis(dimension: int) -> Tensor:
    """The identity and the generalized Gell-Mann matrices, (d², d, d). For a qubit: 1, σx, σy, σz."""
    unit = np.eye(dimension)
    matrices = [unit + 0j]
    for i, j in combinations(range(dimension), 2):
        hop = np.outer(unit[i], unit[j])
        matrices += [hop + hop.T, -1j * (hop - hop.T)]
    matrices += [np.diag([1] * n + [-n] + [0] * (dimension - n - 1)) for n in range(1, dimension)]
    with torch.inference_mode(False):  # The cache outlives a validation loop.
        return operator([m * np.sqrt(dimension) / np.linalg.norm(m) for m in matrices])


def to_vector(rho: Tensor) -> Tensor:
    """vᵢ = Tr(ρ Bᵢ), (…, d, d) → (…, d²). An observable's expectation is `to_vector(O) · v / d`."""
    return (rho.flatten(-2) @ basis(rho.shape[-1]).flatten(-2).mH).real


def to_matrix(v: Tensor) -> Tensor:
    """ρ = Σ vᵢ Bᵢ / d."""
    dimension = round(v.shape[-1] ** 0.5)
    flat = v.to(torch.complex128) @ basis(dimension).flatten(-2).to(v.device)
    return flat.unflatten(-1, (dimension, dimension)) / dimension


def annihilation(levels: int) -> Tensor:
    """The operator a of a mode with this many Fock states."""
    return operator(np.diag(np.sqrt(np.arange(1, levels)), 1))
