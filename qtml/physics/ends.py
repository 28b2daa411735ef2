"""What may act on any device between its preparation and the record, and between the record and its readout."""

import torch
from torch import Tensor

from qtml.physics.model import DeviceModel, tensors_of
from qtml.physics.operators import operator
from qtml.physics.space import Space


def z_operators(model: DeviceModel) -> list[Tensor]:
    """Each qubit's σz: the observables whose names start with z.

    A model that has none gets the Hermitian parts of its measured operators, scaled so that their levels span 2.
    """
    named = [operator(matrix) for name, matrix in model.observables().items() if name.lower().startswith("z")]
    if named:
        return named
    measured = [operator(m[0]) for m in model.operators(tensors_of(model)).measured]
    hermitian = [c + c.mH for c in measured]
    spans = [float(levels[-1] - levels[0]) for levels in map(torch.linalg.eigvalsh, hermitian)]
    return [2 * matrix / span for matrix, span in zip(hermitian, spans, strict=True) if span > 0]


def turn_generator(space: Space, z: Tensor) -> Tensor:
    """Its exponential, times an angle, turns the state about z by that angle."""
    return space.action(-0.5j * z)


def loss_generator(space: Space, z: Tensor) -> Tensor:
    """Its exponential, times λ, shrinks the coherence by exp(−λ)."""
    return space.dissipator(z) / 2
