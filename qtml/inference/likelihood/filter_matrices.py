"""From a hypothesis's numbers to what the filter needs of the device: its matrices and both ends of the record."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from qtml.inference.likelihood.hypothesis import DELAY, Hypothesis
from qtml.inference.terms.apparatus import acting
from qtml.inference.terms.base import AtTheEnds, InTheMatrices
from qtml.inference.terms.sharpness import SHARPNESS
from qtml.inference.terms.unrecorded_time import LEAD, TAIL
from qtml.kernels.series import differentiable_maps
from qtml.physics.expansion import exact_maps
from qtml.physics.reduction import LARGE_SIDE
from qtml.physics.strong import strong_maps
from qtml.physics.system import System, steady_state

MOMENTS = 2  # The `most_order` of a filter that only predicts the mean and the variance of a strong signal.


class FilterMatrices(NamedTuple):
    """With a leading dimension for the values tried.

    The record lags the qubit by the delay δ, so the filter's state is that of δ earlier: it starts from exp(−Gδ)v,
    and what is read from it goes through exp(Gδ).

    Attributes:
        maps: (points, terms, D, D).
        initial: (points, preparations + 1, D). The last is the steady state.
        effects: (points, rebin × (readouts + 1), D): one set for each number of samples after the last whole bin.
            The last of a set is the trace, for shots with no readout.
        advance: exp(Gδ), (points, D, D).
        substeps: The master equation's step over 0 … rebin − 1 samples, (points, rebin, D, D).
    """

    maps: Tensor
    initial: Tensor
    effects: Tensor
    advance: Tensor
    substeps: Tensor


def names_in_matrices(hypothesis: Hypothesis) -> list[str]:
    """The numbers, beside the model's, that `filter_matrices` depends on."""
    return [DELAY, *hypothesis.apparatus.names(InTheMatrices)]


def filter_maps(hypothesis: Hypothesis, system: System, numbers: Mapping[str, Tensor] = {}) -> Tensor:
    """The filter's matrices for a system with one leading dimension, (points, terms, D, D). Differentiable.

    Args:
        numbers: Those of `names_in_matrices` at each point, if they are not the hypothesis's own.
    """
    dt = hypothesis.dt
    generator, couplings = system.lindbladian * dt, [hypothesis.detected(system.measurement, numbers) * dt**0.5]
    if hypothesis.drive_range is not None:
        generator = generator + ((hypothesis.drive_range[0] - 1)[:, None, None] * system.control).sum(1) * dt
        couplings.append(system.control * dt)
    if hypothesis.expansion.onset:
        couplings.append(system.dephasing.unsqueeze(1) * dt)
    matrices = torch.cat([generator.unsqueeze(1), *couplings], dim=1)
    if hypothesis.scheme == "milstein":
        return matrices
    if matrices.requires_grad and not hypothesis.expansion.nodes and matrices.shape[-1] <= LARGE_SIDE:
        return differentiable_maps(hypothesis.expansion, matrices)
    if len(matrices) == 1 and matrices.shape[-1] > LARGE_SIDE:  # The kernel rounds them to float32 anyway.
        return exact_maps(hypothesis.expansion, matrices[:, 0].float(), matrices[:, 1:].float()).double()
    distinct, index = _distinct(matrices)
    task = hypothesis.expansion, distinct[:, 0], distinct[:, 1:]
    maps = (strong_maps if hypothesis.expansion.nodes else exact_maps)(*task)
    if SHARPNESS not in hypothesis.apparatus.numbers:
        return maps[index]
    sharp = maps
    if hypothesis.expansion.nodes:
        sharp = strong_maps(*task, sharp=True)
    elif hypothesis.most_order == MOMENTS:  # An instant leaves the state no time to change.
        sharp = exact_maps(hypothesis.expansion, 0 * distinct[:, 0], distinct[:, 1:])
    share = numbers[SHARPNESS].unsqueeze(-1) if numbers else hypothesis.apparatus.numbers[SHARPNESS]
    return (1 - share) * maps[index] + share * sharp[index]


def filter_matrices(hypothesis: Hypothesis, values: Tensor, ends: Tensor | None = None) -> FilterMatrices:
    """Differentiable.

    Args:
        values: The model's parameters, (points, parameters).
        ends: The numbers of `names_in_matrices`, (points, those); by default the hypothesis's own.
    """
    names, calibration = names_in_matrices(hypothesis), hypothesis.calibration
    if ends is None:
        ends = torch.from_numpy(hypothesis.vector(names)).expand(len(values), -1)
    numbers = dict(zip(names, ends.T[..., None, None], strict=True))
    distinct, index = _distinct(values)
    system = hypothesis.system(distinct).member(index)

    def evolution(time: Tensor | float) -> Tensor:
        return _exponential(system.lindbladian * time)

    delay, lead, tail = numbers[DELAY], numbers.get(LEAD, 0.0), numbers.get(TAIL, 0.0)
    before = evolution(calibration.dead_time + lead - delay) @ _kick(hypothesis, system, numbers, "start")
    after = _kick(hypothesis, system, numbers, "end") @ evolution(delay + tail)
    substeps = torch.stack([evolution(hypothesis.dt * n / calibration.rebin) for n in range(calibration.rebin)], dim=1)
    effects = torch.cat([system.effects @ after, substeps[:, 0, :1]], dim=1)
    effects = (effects.unsqueeze(1) @ substeps).flatten(1, 2)
    advance = evolution(hypothesis.timing.delay)
    initial = torch.cat([system.initial @ before.mT, steady_state(system, hypothesis.rate).unsqueeze(1)], dim=1)
    return FilterMatrices(filter_maps(hypothesis, system, numbers), initial, effects, advance, substeps)


def _kick(hypothesis: Hypothesis, system: System, numbers: Mapping[str, Tensor], end: str) -> Tensor:
    """What the terms at the `start` or at the `end` do to the state, (points, D, D)."""
    generator = torch.zeros_like(system.lindbladian)
    for name, kind in acting(AtTheEnds, numbers).items():
        if kind.end in (end, "both"):
            generator = generator + numbers[name] * kind.generator(name, hypothesis, system)
    return _exponential(generator)


def _exponential(generators: Tensor) -> Tensor:
    distinct, index = _distinct(generators)
    return torch.linalg.matrix_exp(distinct.contiguous())[index]


def _distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The first point and those that differ from it, and where each point is among these.

    Most numbers leave most of the work as it is. Under autograd, equal values still need their own gradients.
    """
    kept = (points != points[:1]).flatten(1).any(1) | points.requires_grad
    kept[0] = True
    return points[kept], (kept.cumsum(0) - 1) * kept
