"""The flaws that act on the simulated device itself: both ends of the record, and the onset of the measurement."""

import copy
import math

import torch
from torch import Tensor

from qtml.detector.defects import Defects
from qtml.physics.ends import loss_generator, turn_generator, z_operators
from qtml.physics.model import DeviceModel, Operators, Values
from qtml.physics.operators import operator
from qtml.physics.space import Space
from qtml.physics.system import System

SETTLED = 7.0  # Time constants, after which the amplitude is within 0.1% of its last value.
MOST_STRETCHES = 60


def end_maps(device: DeviceModel, system: System, space: Space, defects: Defects) -> tuple[Tensor, Tensor]:
    """What acts on the state before the record, and after it. Every qubit gets the same turn and loss."""

    def kick(turn: float, loss: float) -> Tensor:
        qubits = z_operators(device) if turn or loss else []
        generators = (turn * turn_generator(space, z) + loss * loss_generator(space, z) for z in qubits)
        return torch.linalg.matrix_exp(sum(generators, torch.zeros_like(system.lindbladian)).contiguous())

    lead, tail = (torch.linalg.matrix_exp((system.lindbladian * t).contiguous()) for t in (defects.lead, defects.tail))
    return lead @ kick(defects.start_turn, defects.start_loss), kick(defects.end_turn, defects.end_loss) @ tail


def stretches(device: DeviceModel, defects: Defects, dt: float, bins: int) -> list[tuple[int, int, DeviceModel]]:
    """Runs of bins, (first, stop), over which the measurement's strength is taken as constant, each with its device."""
    rising = math.ceil(SETTLED * defects.onset / dt)
    width, parts = max(1, math.ceil(rising / MOST_STRETCHES)), []
    for first in range(0, min(rising, bins), width):
        amplitude = -math.expm1(-(first + width / 2) * dt / defects.onset)
        parts.append((first, first + width, _weakened(device, amplitude)))
    settled = parts[-1][1] if parts else 0
    return parts if parts and settled >= bins else [*parts, (settled, bins, device)]


def _weakened(device: DeviceModel, amplitude: float) -> DeviceModel:
    def operators(p: Values) -> Operators:
        terms = device.operators(p)
        return terms._replace(measured=[(amplitude * operator(c), *rest) for c, *rest in terms.measured])

    weak = copy.copy(device)
    vars(weak)["operators"] = operators
    return weak
