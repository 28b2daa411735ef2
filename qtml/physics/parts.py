"""The parts that any qubit can have, whatever it is coupled to: a detuning, relaxation, dephasing and SPAM.

A qubit is found by its observables x, y and z; one of several by x1, y1, z1 and so on.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtml.physics.operators import PAULIS, density_matrix, operator

SPAM = "spam"
LEAST_CONTRAST = 0.3
_RATE, _CHANCE, _FRACTION = {"low": 0}, {"low": 0, "high": 0.5, "unit": ""}, {"low": -0.5, "high": 0.5, "unit": ""}

# For each part, its parameters with their arguments for `Parameter`.
PARTS: dict[str, dict[str, dict[str, Any]]] = {
    "detuning": {"detuning": {"scan": "frequency"}},
    "relaxation": {"gamma_up": _RATE, "gamma_down": _RATE},
    "gamma_phi": {"gamma_phi": _RATE},
    SPAM: {
        "preparation_error": _CHANCE,
        "preparation_rotation": _FRACTION,
        "readout_error_plus": _CHANCE,
        "readout_error_minus": _CHANCE,
        "readout_rotation": _FRACTION,
    },
}


class Qubit(NamedTuple):
    """Its σx, σy and σz in the device's Hilbert space, (3, d, d), and the ending of its parameters' names."""

    paulis: Tensor
    suffix: str = ""

    def along(self, direction: Tensor) -> Tensor:
        """n·σ, (…, 3) → (…, d, d)."""
        return (direction[..., None, None] * self.paulis).sum(-3)

    def direction_of(self, matrices: Tensor) -> Tensor:
        """The unit vector along Tr(Mσ), or zero. No gradient flows through it. (…, d, d) → (…, 3)."""
        vector = (matrices.detach().unsqueeze(-3) * self.paulis.conj()).sum((-2, -1)).real
        return vector / vector.norm(dim=-1, keepdim=True).clamp(min=1e-9)

    def over_rotated(self, matrices: Tensor, direction: Tensor, fraction: Tensor) -> Tensor:
        """Each matrix as it is if the pulse that takes +z to its direction turns too far by `fraction`."""
        x, y, z = direction.unbind(-1)
        sideways = torch.hypot(x, y)
        axis = torch.stack([-y + (sideways < 1e-9), x, 0 * z], dim=-1)  # The pulse to −z turns about x.
        half = (torch.atan2(sideways, z) * fraction / 2)[..., None, None]
        spin = self.along(axis / axis.norm(dim=-1, keepdim=True))
        turn = torch.eye(spin.shape[-1]) + (half.cos() - 1) * (spin @ spin) - 1j * half.sin() * spin
        return turn @ matrices @ turn.mH

    def flip(self, matrices: Tensor) -> Tensor:
        """What reversing the qubit's Bloch vector adds to each matrix."""
        inside = self.paulis[2] @ self.paulis[2]
        return ((self.paulis @ matrices.unsqueeze(-3) @ self.paulis).sum(-3) - 3 * inside @ matrices @ inside) / 2


BARE = [Qubit(PAULIS)]


def qubits_in(observables: Mapping[str, Any]) -> list[Qubit]:
    """The qubits of a model with these observables. A model of dimension 2 is one, whatever its observables."""
    matrices = {name.lower(): operator(matrix) for name, matrix in observables.items()}
    if any(matrix.shape == (2, 2) for matrix in matrices.values()):
        return BARE
    endings = [name[1:] for name in matrices if name[:1] == "z" and {"x" + name[1:], "y" + name[1:]} <= matrices.keys()]
    return [
        Qubit(torch.stack([matrices[axis + end] for axis in "xyz"]), f"_{end.lstrip('_')}" * (len(endings) > 1))
        for end in endings
    ]


def with_dynamics(terms: Any, qubits: Sequence[Qubit], p: Mapping[str, Tensor]) -> Any:
    """`Operators` with Δσz/2, γ↑ D[|1⟩⟨0|], γ↓ D[|0⟩⟨1|] and γ_φ D[σz]/2, for those of these parameters in `p`."""
    hamiltonian, unmonitored = operator(terms.hamiltonian), list(terms.unmonitored)
    for (x, y, z), suffix in qubits:
        if "detuning" + suffix in p:
            hamiltonian = hamiltonian + p["detuning" + suffix] / 2 * z
        jumps = {"gamma_up": (x - 1j * y) / 2, "gamma_down": (x + 1j * y) / 2, "gamma_phi": z / math.sqrt(2)}
        unmonitored += [(p[name + suffix], jump) for name, jump in jumps.items() if name + suffix in p]
    return terms._replace(hamiltonian=hamiltonian, unmonitored=unmonitored)


def prepared(states: Mapping[str, Any], qubits: Sequence[Qubit], p: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The states if each qubit is sometimes excited before its pulse, and that pulse turns too far."""
    ideal = rho = torch.stack([density_matrix(state) for state in states.values()])
    for qubit in qubits:
        if (error := p.get("preparation_error" + qubit.suffix)) is not None:
            rho = rho + error * qubit.flip(rho)
        if (rotation := p.get("preparation_rotation" + qubit.suffix)) is not None:
            rho = qubit.over_rotated(rho, qubit.direction_of(ideal), rotation)
    return dict(zip(states, rho, strict=True))


def read_out(
    readouts: Mapping[str, Mapping[int, Any]], qubits: Sequence[Qubit], p: Mapping[str, Tensor]
) -> dict[str, dict[int, Tensor]]:
    """The effects if each qubit is sometimes misread, and the pulse before its readout turns too far.

    An axis measures a qubit along the direction of its first outcome, which counts as +1.
    """
    effects = torch.stack([operator(effect) for each in readouts.values() for effect in each.values()])
    firsts = torch.stack([operator(next(iter(each.values()))) for each in readouts.values() for _ in each])
    for qubit in qubits:
        direction = qubit.direction_of(firsts)
        measured, change = qubit.along(direction), qubit.flip(effects)
        for name, sign in (("readout_error_plus", 1), ("readout_error_minus", -1)):
            if name + qubit.suffix in p:
                projector = (measured @ measured + sign * measured) / 2
                effects = effects + p[name + qubit.suffix] * projector @ change @ projector
        if (rotation := p.get("readout_rotation" + qubit.suffix)) is not None:
            effects = qubit.over_rotated(effects, direction, rotation)
    rows = iter(effects)
    return {axis: {outcome: next(rows) for outcome in each} for axis, each in readouts.items()}


def spam_check(values: Mapping[str, float], qubits: Sequence[Qubit]) -> tuple[bool, str, str]:
    """With SPAM free, a fit explains swapped labels as a useless readout, and no other check would notice."""

    def contrast(suffix: str) -> float:
        names = ("preparation_error", "readout_error_plus", "readout_error_minus")
        error, plus, minus = (values.get(name + suffix, 0.0) for name in names)
        return (1 - 2 * error) * (1 - plus - minus)

    least = min(contrast(qubit.suffix) for qubit in qubits)
    advice = "The readouts hardly follow the preparations. Check both sets of labels with `qtml inspect`."
    return least > LEAST_CONTRAST, f"contrast {least:.2f} at T = 0", advice
