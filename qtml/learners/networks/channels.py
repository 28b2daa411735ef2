"""Operators of a qubit with a memory, and quantum channels as real matrices, for the Kraus cell."""

import torch
from torch import Tensor

from qtml.physics.operators import PAULIS

SQUARINGS = 5  # A channel is that of a step 2⁵ times shorter, squared so often.


def operator_basis(memory: int) -> Tensor:
    """Hermitian operators m ⊗ σ, for σ = 1, σx, σy, σz within each m, (levels², levels, levels).

    The first m is 1, so the first four act on the qubit alone. The others go through the memory's matrix row by row: a
    level's projector on the diagonal, a σy above it and a σx below it.
    """
    entries = torch.eye(memory**2, dtype=torch.complex64).view(memory, memory, memory, memory)
    factors = [torch.eye(memory, dtype=torch.complex64)]
    for index in range(1, memory**2):
        i, j = divmod(index, memory)
        entry = entries[i, j] * (0.5 if i == j else -1j if i < j else 1)
        factors.append((entry + entry.mH).contiguous())
    qubit = [torch.eye(2), *PAULIS]
    return torch.stack([torch.kron(m, sigma.to(m)) for m in factors for sigma in qubit])


def as_real(hermitian: Tensor) -> Tensor:
    """Re + Im, flat. The dot product of two such vectors is the trace of the operators' product."""
    return (hermitian.real + hermitian.imag).flatten(-2)


def lindblad_channel(hamiltonian: Tensor, jumps: Tensor, time: float) -> Tensor:
    """exp(time × Lindbladian), for states that are held `as_real`. It is completely positive for any operators.

    The short step has the Kraus operators 1 + A and the jumps. Only its difference from the identity is carried, which
    rounding would otherwise swamp.
    """
    step, levels = time / 2**SQUARINGS, len(hamiltonian)
    drift = (-1j * hamiltonian - (jumps.mH @ jumps).sum(0) / 2) * step
    one, a = torch.eye(levels).to(drift).view(1, -1), (drift + drift @ drift / 2).view(1, -1)
    kraus = torch.cat([a, jumps.flatten(1) * step**0.5])
    # The state's entry (b, d) goes to (a, c) with the factor Σ K_ab conj(K_cd).
    factors = (kraus.T @ kraus.conj() + a.T @ one + one.T @ a.conj()).view(levels, levels, levels, levels)
    change = (factors.real.permute(0, 2, 1, 3) + factors.imag.permute(0, 2, 3, 1)).reshape(levels**2, levels**2)
    for _ in range(SQUARINGS):
        change = torch.addmm(change, change, change, beta=2)
    return torch.eye(levels**2).to(change) + change
