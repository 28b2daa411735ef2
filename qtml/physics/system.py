"""A device model at given parameter values, as real matrices and vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.labels import STEADY
from qtml.physics.model import DeviceModel, Measurement, Operators, Values, ends_of, tensors_of, terms_of, vector_of
from qtml.physics.operators import operator
from qtml.physics.space import Space

LONG_AGO = 1e4


class System(NamedTuple):
    """All that a filter needs of a device. D is the side of its `Space`.

    Each field may have leading dimensions, one for each value tried.

    Attributes:
        lindbladian: G at ε = 1, (D, D).
        measurement: C_q: ρ → c_q ρ + ρ c_q† for each channel, the efficiency included, (channels, D, D).
        control: ∂G/∂εₖ, (controls, D, D).
        initial: The state of each preparation, (preparations, D).
        effects: For each axis and outcome, the e whose e·v is its probability, (readouts, D).
        dephasing: The part of G that the measurement causes, (D, D).
        relaxation: The part of G that the unmonitored operators cause, (D, D).
    """

    lindbladian: Tensor
    measurement: Tensor
    control: Tensor
    initial: Tensor
    effects: Tensor
    dephasing: Tensor
    relaxation: Tensor

    def member(self, index: Any) -> "System":
        """The system with each field indexed."""
        return System(*(field[index] for field in self))


def detections(terms: Operators, channels: int) -> list[int]:
    """How many of the record's channels each measured operator takes: 1 (homodyne) or 2 (heterodyne)."""
    for auto in (2, 1):
        widths = [{"homodyne": 1, "heterodyne": 2, "auto": auto}[Measurement(*m).detection] for m in terms.measured]
        if sum(widths) == channels:
            return widths
    raise QtmlError(
        f"The records have {channels} channels, which the model's {len(widths)} measured operator(s) cannot fill: "
        "each takes one (homodyne) or two (heterodyne). Use a model that matches, or select channels on import."
    )


def channel_operators(terms: Operators, channels: int) -> Tensor:
    """c_q with its efficiency: √η L for homodyne; √(η/2) L and −i √(η/2) L for heterodyne. (channels, d, d)."""
    found = []
    for (measured, eta, *_), width in zip(terms.measured, detections(terms, channels), strict=True):
        c = (torch.as_tensor(eta, dtype=torch.float64) / width).sqrt() * operator(measured)
        found += [c, -1j * c][:width]
    return torch.stack(found)


def build_system(
    model: DeviceModel,
    channels: int,
    values: Tensor | None = None,
    ends: bool = True,
    space: Space | None = None,
    names: Sequence[str] | None = None,
) -> System:
    """The model at `values`: all its parameters in order, (parameters,) or (points, parameters). Differentiable.

    Args:
        ends: Whether to build the initial states and the effects too. If not, they are empty.
        space: By default the whole one.
        names: The parameters that `values` holds, if not all. The others keep the model's, and cost autograd nothing.
    """
    held = {} if names is None else tensors_of(model)
    values = vector_of(model) if values is None else values

    def at(point: Tensor) -> System:
        p = held | dict(zip(model.parameters if names is None else names, point.unbind(), strict=True))
        return _build(model, channels, p, ends, space)

    if values.ndim == 1:
        return at(values)
    if len(values) == 1:
        return at(values[0]).member(None)
    if len(values) > 2 and _is_plain_torch(model):
        return torch.vmap(at)(values)
    return System(*map(torch.stack, zip(*map(at, values), strict=True)))


def _is_plain_torch(model: DeviceModel) -> bool:
    """Whether the model keeps its parameters as tensors throughout, so that `vmap` and autograd see all of it."""
    if "_plain_torch" not in vars(model):

        def touch(point: Tensor) -> Tensor:
            p = tensors_of(model, point)
            model.operators(p), model.preparations(p), model.readouts(p)
            return point

        try:
            torch.vmap(touch)(vector_of(model)[None])
            vars(model)["_plain_torch"] = True
        except (RuntimeError, TypeError, ValueError):  # It hands them to QuTiP, NumPy or `math`, or branches on them.
            vars(model)["_plain_torch"] = False
    return bool(vars(model)["_plain_torch"])


def require_autograd(model: DeviceModel) -> None:
    """Raise unless gradients can flow through the model."""
    if not _is_plain_torch(model):
        raise QtmlError(
            f"{type(model).__name__} uses its parameters outside torch, so Adam cannot differentiate it. "
            "Use `optimizer: fisher`, or wrap each Qobj in `qtml.operator` before multiplying it by a parameter."
        )


def require_controls(system: System, waveforms: Any) -> int:
    """The number of controls of the sampled drives, (waveforms, bins, controls) or None. The model must agree."""
    if waveforms is not None and waveforms.shape[-1] != system.control.shape[-3]:
        raise QtmlError(
            f"The shots have {waveforms.shape[-1]} sampled drive(s), and the model has {system.control.shape[-3]} "
            "`controls`. Give the model one control operator for each drive."
        )
    return 0 if waveforms is None else int(waveforms.shape[-1])


def _build(model: DeviceModel, channels: int, p: Values, ends: bool, space: Space | None) -> System:
    terms = terms_of(model, p)
    coherent = -1j * torch.stack([operator(h) for h in (terms.hamiltonian, *terms.controls)])
    space = space or Space.whole(coherent.shape[-1])
    actions = space.action(torch.cat([channel_operators(terms, channels), coherent]))
    dephasing = space.dissipator(torch.stack([operator(m[0]) for m in terms.measured])).sum(0)
    relaxation = torch.zeros_like(dephasing)
    if terms.unmonitored:  # Their operators are mostly constants, which `vmap` then works on only once.
        rates = torch.stack([torch.as_tensor(rate, dtype=torch.float64) for rate, _ in terms.unmonitored])
        jumps = space.dissipator(torch.stack([operator(c) for _, c in terms.unmonitored]))
        relaxation = torch.tensordot(rates, jumps, 1)
    coupling, drift, control = actions.split([channels, 1, len(terms.controls)])
    initial = effects = dephasing.new_empty(0)
    if ends:
        states, readouts = ends_of(model, p)
        initial, effects = space.vector(states), space.covector(readouts)
    return System(drift[0] + dephasing + relaxation, coupling, control, initial, effects, dephasing, relaxation)


class Labels:
    """A model's preparations, readouts and observables, in the order of `System`'s rows."""

    def __init__(self, model: DeviceModel, space: Space | None = None) -> None:
        p = tensors_of(model)
        self.model_name = type(model).__name__
        self.preparations = list(model.preparations(p))
        self.readouts = [(axis, outcome) for axis, outcomes in model.readouts(p).items() for outcome in outcomes]
        self.axes = list(dict.fromkeys(axis for axis, _ in self.readouts))
        self.observables = list(model.observables())
        matrices = torch.stack([operator(matrix) for matrix in model.observables().values()])
        self.dimension = matrices.shape[-1]
        self.space = space or Space.whole(self.dimension)
        self.expectation = self.space.covector(matrices)  # (observables, D)

    def preparation_rows(self, labels: Sequence[str], index: Tensor) -> Tensor:
        """Each shot's row of `System.initial`; one past the last for a shot that starts in the steady state."""
        known = [*self.preparations, STEADY]
        table = [known.index(label) if label in known else -1 for label in labels]
        rows = torch.tensor(table, device=index.device).index_select(0, index)
        if (rows < 0).any():
            raise QtmlError(
                f"The shots use the preparation `{labels[int(index[rows < 0][0])]}`, which {self.model_name} does not "
                f"define. It has: {', '.join(self.preparations)}."
            )
        return rows

    def readout_rows(self, axes: Sequence[str], index: Tensor, outcome: Tensor) -> Tensor:
        """Each shot's row of `System.effects`; one past the last for a shot with no readout."""
        table = np.full((len(axes) + 1, 256), -1, np.int64)
        table[-1] = len(self.readouts)
        for row, (axis, value) in enumerate(self.readouts):
            if axis in axes:
                table[axes.index(axis), value] = row
        places = index * 256 + (outcome & 255)  # No readout is −1, and so the last row.
        rows = torch.from_numpy(table).to(index.device).take(places)
        if (rows < 0).any():
            shot = int(rows.argmin())
            raise QtmlError(
                f"The shots hold the outcome {int(outcome[shot])} on the axis `{axes[int(index[shot])]}`, "
                f"which {self.model_name} does not define. Use a model that does, or drop those shots on import."
            )
        return rows


def steady_state(system: System, rate: float) -> Tensor:
    """Where the mean of the preparations ends, (…, D). What is `LONG_AGO` times slower than `rate` has not relaxed."""
    start, generator = system.initial.mean(-2), system.lindbladian
    damped = torch.eye(start.shape[-1] - 1, dtype=start.dtype) * (rate / LONG_AGO) - generator[..., 1:, 1:]
    rest = torch.linalg.solve(damped, generator[..., 1:, 0] + start[..., 1:] * (rate / LONG_AGO))
    return torch.cat([start[..., :1], rest], dim=-1)


def master_equation(system: System, dt: float, bins: int, drive: Tensor | None = None) -> Tensor:
    """The mean state of each preparation after 0 … `bins` bins: dv/dt = Gv. (…, bins + 1, preparations, D).

    Args:
        drive: ε in each bin, (bins, controls).
    """
    step = torch.linalg.matrix_exp(system.lindbladian.mT.contiguous() * dt)
    if drive is None and step.shape[-1] <= bins:  # Each product doubles the time that is covered.
        known, preparations = system.initial, system.initial.shape[-2]
        while (lacking := (bins + 1) * preparations - known.shape[-2]) > 0:
            known, step = torch.cat([known, known[..., :lacking, :] @ step], dim=-2), step @ step
        return known.unflatten(-2, (bins + 1, preparations))
    states = [system.initial]
    for t in range(bins):
        if drive is not None and (t == 0 or not torch.equal(drive[t], drive[t - 1])):
            generator = system.lindbladian + ((drive[t] - 1)[:, None, None] * system.control).sum(-3)
            step = torch.linalg.matrix_exp(generator.mT.contiguous() * dt)
        states.append(states[-1] @ step)
    return torch.stack(states, dim=-3)
