"""The parts that a fit offers to any model of qubits, so that `extend` tries them and the budget counts them."""

import copy

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.physics.model import (
    DeviceModel,
    borrow_parts,
    ends_of,
    is_optional,
    tensors_of,
    terms_of,
    without_borrowed,
)
from qtml.physics.operators import operator
from qtml.physics.parts import SPAM, qubits_in

OFFERED = ("detuning", "relaxation", SPAM)  # Further dephasing cannot be told from the measurement's.
STEP, ROUNDING = 1e-6, 1e-4


def with_optional_parts(model: DeviceModel) -> DeviceModel:
    """A copy with those parts held at zero, but for the ones that its own parameters stand for under other names.

    A second detuning beside the model's own `delta` could take any value, and so would ruin the error of that one.
    """
    whole = copy.copy(model)
    borrow_parts(whole, OFFERED if qubits_in(model.observables()) else ())
    offered = [name for name in whole.parameters if name not in model.parameters]
    if not offered:
        return model
    slopes = _slopes(whole)
    movable = [name for name in model.parameters if name in model.free or is_optional(model, name)]
    needless = []
    for name in offered:
        rivals = [movable, *([own] for own in model.parameters)]
        if any(_is_spanned(slopes[name], [slopes[own] for own in each]) for each in rivals):
            needless.append(name)
        else:
            movable.append(name)
    return without_borrowed(whole, needless)


def _is_spanned(vector: NDArray[np.float64], others: list[NDArray[np.float64]]) -> bool:
    basis = np.reshape(others, (-1, len(vector))).T
    left = vector - basis @ np.linalg.lstsq(basis, vector, rcond=STEP)[0]
    return bool(np.linalg.norm(left) <= ROUNDING)


def _slopes(model: DeviceModel) -> dict[str, NDArray[np.float64]]:
    """The direction in which each parameter changes the model, at a point near its values that is not special."""
    point, steps, generator = {}, {}, np.random.default_rng(0)
    for name, p in model.parameters.items():
        room = max(p.high - p.value, p.low - p.value, key=abs)
        shift = np.sign(room) * min(abs(room), abs(p.value) or 1.0) * generator.uniform(0.05, 0.1)
        point[name], steps[name] = p.value + shift, shift * STEP * 100
    slopes = {}
    for name, step in steps.items():
        up, down = (_effect(model, point | {name: point[name] + change}) for change in (step, -step))
        slopes[name] = (up - down) / (np.linalg.norm(up - down) or 1.0)
    return slopes


def _effect(model: DeviceModel, values: dict[str, float]) -> NDArray[np.float64]:
    """All that data can show of a model: its Lindbladian on a random matrix, each √η L, its states and its effects."""
    p = tensors_of(model, torch.tensor(list(values.values()), dtype=torch.float64))
    terms = terms_of(model, p)
    hamiltonian = operator(terms.hamiltonian)
    rho = torch.randn(3, *hamiltonian.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    change = -1j * (hamiltonian @ rho - rho @ hamiltonian)
    for rate, jump in [*((1.0, m[0]) for m in terms.measured), *terms.unmonitored]:
        c = operator(jump)
        change = change + float(rate) * (c @ rho @ c.mH - (c.mH @ c @ rho + rho @ c.mH @ c) / 2)
    signals = [float(m[1]) ** 0.5 * operator(m[0]) for m in terms.measured]
    flat = torch.cat([part.flatten() for part in (change, *signals, *ends_of(model, p))])
    return torch.view_as_real(flat).flatten().numpy()
