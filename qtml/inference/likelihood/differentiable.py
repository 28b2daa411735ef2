"""The filters as autograd functions, for Adam and for losses on trajectories."""

from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from qtml.inference.likelihood.filter_matrices import FilterMatrices, filter_maps, filter_matrices
from qtml.inference.likelihood.filter_pass import FilterPass, Target, groups
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.states import join_states
from qtml.kernels.sweep import sweep, sweep_members
from qtml.labels import AXES, STEADY
from qtml.physics.model import vector_of
from qtml.physics.sweep import Filter, Objective, Records, effect_gradient, outcome_probability
from qtml.physics.system import build_system, require_autograd
from qtml.shots.batch import Batch


def _like(tensor: Tensor, other: Tensor) -> Tensor:
    """In two moves: on MPS, one that changes both device and dtype gives an error or no gradient."""
    return tensor.to(other.dtype).to(other.device)


def _as_maps(filter: Filter, d_maps: Tensor | None) -> Tensor:
    """From the entries of the support, (…, entries), to (…, terms, D, D)."""
    assert d_maps is not None
    return filter.maps.new_zeros(*d_maps.shape[:-1], *filter.support.shape).masked_scatter_(
        filter.support, d_maps.cpu().double()
    )


class _LogLikelihood(torch.autograd.Function):
    """Each member's summed log-likelihood. One sweep gives the values and the gradients."""

    @staticmethod
    def forward(
        ctx: Any, maps: Tensor, initial: Tensor, effect: Tensor, filter: Filter, records: Records, weight: float
    ) -> Tensor:
        objective = Objective(weight, effect) if any(ctx.needs_input_grad) else None
        found = sweep_members(replace(filter, maps=maps), records, initial, objective)
        if objective is not None:
            ends_vary = any(ctx.needs_input_grad[1:3])
            ends = (found.d_initial, effect_gradient(effect, found.final)) if ends_vary else (None, None)
            ctx.gradients = (_as_maps(filter, found.d_maps), *ends)
        return (weight * found.record + outcome_probability(effect, found.final).log()).sum(1)

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Any, ...]:
        scaled = (g if g is None else scale.to(g.device).view(-1, *[1] * (g.ndim - 1)) * g for g in ctx.gradients)
        return *scaled, None, None, None


class _States(torch.autograd.Function):
    """All the states. The backward pass sweeps again, so nothing of their size is kept."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor, initial: Tensor, filter: Filter, records: Records) -> Tensor | None:
        filter = replace(filter, maps=maps.detach())
        ctx.task = (filter, records, initial.detach())
        return sweep(filter, records, initial, keep_states=True).states

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        filter, records, initial = ctx.task
        trace = torch.zeros_like(initial).index_fill_(1, initial.new_zeros(1, dtype=torch.long), 1)
        found = sweep(filter, records, initial, Objective(0.0, trace, cotangent))
        assert found.d_maps is not None
        return _as_maps(filter, found.d_maps.sum(0)), found.d_initial, None, None


class Differentiable:
    """Losses of several sets of values of a model's free parameters at once, each of shape (members, free)."""

    def __init__(self, hypothesis: Hypothesis, free: list[str]) -> None:
        require_autograd(hypothesis.model)
        self._fixed = vector_of(hypothesis.model)
        self._columns = torch.tensor([list(hypothesis.model.parameters).index(name) for name in free], dtype=torch.long)
        # The support must hold for any values, so it is taken where no free parameter is at a special one.
        point, (low, high, size) = hypothesis.vector(free), hypothesis.limits(free)
        inward = torch.linspace(0.011, 0.019, len(free)).numpy() * size * (1 - 2 * (high - point < point - low))
        self.hypothesis = hypothesis.with_vector(free, point + inward)
        self._generic = FilterPass(self.hypothesis, free)
        self._filter = self._generic.filter

    def _members(self, values: Tensor, batch: Batch) -> FilterMatrices:
        generic, hypothesis, values = self._generic, self.hypothesis, values.cpu().double()
        if generic.ends_vary or STEADY in batch.shots.preparations:
            return filter_matrices(hypothesis, self._fixed.repeat(len(values), 1).index_copy(1, self._columns, values))
        # Building the ends would cost more than the sweep of a small batch.
        channels = hypothesis.calibration.channels
        system = build_system(hypothesis.model, channels, values, False, hypothesis.space, generic.free)
        maps = filter_maps(hypothesis, system)
        ends = generic.initial, generic.effects, generic.advance, generic.substeps
        return FilterMatrices(maps, *(end.expand(len(values), *end.shape) for end in ends))

    def log_likelihood(self, values: Tensor, batch: Batch, target: Target) -> Tensor:
        """Each member's log-likelihood of the batch, up to a constant, (members,)."""
        batch = self.hypothesis.prepared(batch)
        records, weight, members = batch.records, float(target != "outcome"), self._members(values, batch)
        initial, effect = (
            _like(table, batch.samples).mT.gather(2, rows.expand(len(table), table.shape[-1], -1)).mT  # Shots last.
            for table, rows in zip(members[1:3], self._generic.rows(batch, target), strict=True)
        )
        totals = [
            _LogLikelihood.apply(members.maps, initial[:, g], effect[:, g], self._filter, records[g], weight)
            for g in groups(self._filter, batch, initial)
        ]
        return reduce(torch.add, totals)

    def trajectories(self, values: Tensor, batch: Batch, as_read: bool = False) -> Tensor:
        """Each member's trajectories, (members, shots, bins + 1, observables).

        Args:
            as_read: Give the mean outcome of a readout on x, y and z instead, its errors included.
        """
        batch = self.hypothesis.prepared(batch)
        found, labels, preparation = [], self.hypothesis.labels, self._generic.rows(batch)[0]
        signs = [[(axis == a) * (1.0 if outcome == 1 else -1.0) for axis, outcome in labels.readouts] for a in AXES]
        for maps, prepared, effects, advance in zip(*self._members(values, batch)[:4], strict=True):
            initial = _like(prepared, batch.samples).index_select(0, preparation)
            parts = groups(self._filter, batch, initial)
            states = join_states([_States.apply(maps, initial[g], self._filter, batch.records[g]) for g in parts])
            read = effects.new_tensor(signs) @ effects[:-1] if as_read else labels.expectation @ advance
            found.append(states @ _like(read.T, states))
        return torch.stack(found)
