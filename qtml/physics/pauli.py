"""Operators of several qubits by name, such as `ZI`, and their product states and joint readouts."""

from functools import cache, reduce
from itertools import product

import torch
from torch import Tensor

from qtml.labels import AXES, CARDINAL_STATES, PREPARATIONS
from qtml.physics.operators import IDENTITY, LOWER, RAISE, SIGMA_X, SIGMA_Y, SIGMA_Z, bloch_operator

LETTERS = {"I": IDENTITY, "X": SIGMA_X, "Y": SIGMA_Y, "Z": SIGMA_Z, "M": LOWER, "P": RAISE}
_CARDINAL = dict(zip(PREPARATIONS, bloch_operator(torch.tensor(CARDINAL_STATES)), strict=True))


@cache
def pauli_string(letters: str) -> Tensor:
    """One letter for each qubit: I, X, Y, Z, M (toward the ground state) or P (away from it)."""
    return reduce(torch.kron, (LETTERS[letter] for letter in letters))


@cache
def product_states(qubits: int) -> dict[str, Tensor]:
    """Labels such as `+z-x`: the first qubit in +z and the second in −x."""
    return {"".join(s): reduce(torch.kron, map(_CARDINAL.__getitem__, s)) for s in product(PREPARATIONS, repeat=qubits)}


@cache
def joint_readouts(qubits: int) -> dict[str, dict[int, Tensor]]:
    """Axes such as `zx`. One qubit's outcomes are ±1; several qubits' are 1, 2, 3, 4, … for ++, +−, −+, −−, …"""
    states, outcomes = product_states(qubits), (1, -1) if qubits == 1 else range(1, 2**qubits + 1)
    return {
        "".join(axes): {
            outcome: states["".join(sign + axis for sign, axis in zip(signs, axes, strict=True))]
            for outcome, signs in zip(outcomes, product("+-", repeat=qubits), strict=True)
        }
        for axes in product(AXES, repeat=qubits)
    }


def bloch_observables(qubits: int) -> dict[str, Tensor]:
    """Each qubit's Bloch vector: x1, y1, z1, x2, …"""
    return {
        f"{axis}{q + 1 if qubits > 1 else ''}": pauli_string("I" * q + axis.upper() + "I" * (qubits - q - 1))
        for q in range(qubits)
        for axis in AXES
    }
