"""The filters as autograd functions, for Adam and for losses on trajectories."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qtml.inference.hypothesis import Hypothesis
from qtml.inference.ingredients import Ingredients, filter_maps, ingredients
from qtml.inference.states import join_states
from qtml.inference.sweeper import Sweeper, Target, groups
from qtml.kernels.sweep import sweep
from qtml.labels import AXES, STEADY
from qtml.physics.model import vector_of
from qtml.physics.sweep import Filter, Objective, Records, Sweep, effect_gradient, outcome_probability
from qtml.physics.system import require_autograd
from qtml.shots.batch import Batch


def _like(tensor: Tensor, other: Tensor) -> Tensor:
    """In two moves: on MPS, one that changes both device and dtype gives an error or no gradient."""
    return tensor.to(other.dtype).to(other.device)


def _summed_d_maps(filter: Filter, found: Sweep) -> Tensor:
    assert found.d_maps is not None
    return torch.zeros_like(filter.maps).masked_scatter_(filter.support, found.d_maps.sum(0).cpu().double())


class _LogLikelihood(torch.autograd.Function):
    """The summed log-likelihood. One sweep gives the value and the gradient."""

    @staticmethod
    def forward(
        ctx: Any, maps: Tensor, initial: Tensor, effect: Tensor, filter: Filter, records: Records, weight: float
    ) -> Tensor:
        found = sweep(replace(filter, maps=maps), records, initial, Objective(weight, effect))
        ends = (
            (found.d_initial, effect_gradient(effect, found.final)) if any(ctx.needs_input_grad[1:3]) else (None, None)
        )
        ctx.gradients = (_summed_d_maps(filter, found), *ends)
        return (weight * found.record + outcome_probability(effect, found.final).log()).sum()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Any, ...]:
        return *(None if g is None else scale.to(g.device) * g for g in ctx.gradients), None, None, None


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
        return _summed_d_maps(filter, found), found.d_initial, None, None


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
        self._generic = Sweeper(self.hypothesis, free)
        self._filter = self._generic.filter

    def _members(self, values: Tensor, is_steady: bool) -> Iterator[Ingredients]:
        points, generic = (
            self._fixed.repeat(len(values), 1).index_copy(1, self._columns, values.cpu().double()),
            self._generic,
        )
        if generic.ends_vary or is_steady:
            return map(Ingredients._make, zip(*(f.unbind() for f in ingredients(self.hypothesis, points)), strict=True))
        # Building the ends would cost more than the sweep of a small batch.
        maps = filter_maps(self.hypothesis, self.hypothesis.system(points, ends=False))
        ends = generic.initial, generic.effects, generic.advance, generic.substeps
        return (Ingredients(member, *ends) for member in maps.unbind())

    def log_likelihood(self, values: Tensor, batch: Batch, target: Target) -> Tensor:
        """Each member's log-likelihood of the batch, up to a constant, (members,)."""
        totals: list[Any] = []
        batch = self.hypothesis.prepared(batch)
        records, weight = batch.records, float(target != "outcome")
        preparation, readout = self._generic.rows(batch, target)
        for maps, states, effects, *_ in self._members(values, STEADY in batch.shots.preparations):
            initial = _like(states, batch.samples).index_select(0, preparation)
            effect = _like(effects, batch.samples).index_select(0, readout)
            parts = groups(self._filter, batch, initial)
            totals.append(
                sum(_LogLikelihood.apply(maps, initial[g], effect[g], self._filter, records[g], weight) for g in parts)
            )
        return torch.stack(totals)

    def trajectories(self, values: Tensor, batch: Batch, as_read: bool = False) -> Tensor:
        """Each member's trajectories, (members, shots, bins + 1, observables).

        Args:
            as_read: Give the mean outcome of a readout on x, y and z instead, its errors included.
        """
        batch = self.hypothesis.prepared(batch)
        found, labels, preparation = [], self.hypothesis.labels, self._generic.rows(batch)[0]
        signs = [[(axis == a) * (1.0 if outcome == 1 else -1.0) for axis, outcome in labels.readouts] for a in AXES]
        for maps, prepared, effects, advance, _ in self._members(values, STEADY in batch.shots.preparations):
            initial = _like(prepared, batch.samples).index_select(0, preparation)
            parts = groups(self._filter, batch, initial)
            states = join_states([_States.apply(maps, initial[g], self._filter, batch.records[g]) for g in parts])
            read = effects.new_tensor(signs) @ effects[:-1] if as_read else labels.expectation @ advance
            found.append(states @ _like(read.T, states))
        return torch.stack(found)
