"""The likelihood of shots under a hypothesis, with each shot's score."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.errors import QtmlError
from qtml.inference.hypothesis import DELAY, Hypothesis
from qtml.kernels.sweep import is_fused, sweep
from qtml.physics.sweep import Filter, Objective, Sweep, effect_gradient, outcome_probability
from qtml.shots.batch import Batch

Target = Literal["outcome", "record", "joint"]

DIFFERENCE_STEP = 1e-5  # Of a number's typical size.
NEGLIGIBLE = 1e-13  # An entry of the maps that stays below this vanishes by symmetry.
GROUP_FLOATS = 2**26  # Bounds the memory of a sweep.


class Totals(NamedTuple):
    """Sums over shots, which add up across batches and ranks."""

    shots: float
    log_likelihood: float
    score: NDArray[np.float64]
    outer: NDArray[np.float64]  # Σ score scoreᵀ

    @classmethod
    def unpack(cls, packed: Tensor) -> "Totals":
        """From Σ r rᵀ, where r = (1, log-likelihood, score) for each shot."""
        gram = packed.cpu().numpy()
        return cls(float(gram[0, 0]), float(gram[0, 1]), gram[0, 2:], gram[2:, 2:])

    @property
    def information(self) -> NDArray[np.float64]:
        """Fisher's information, as the scatter of the shots' scores about their mean."""
        return self.outer - np.outer(self.score, self.score) / (self.shots + 1)


class Outcome(NamedTuple):
    """What a hypothesis says of each shot.

    Attributes:
        states: The filter's own states v, (shots, bins + 1, D), if asked for.
        probability: Of the observed outcome; 1 for a shot with no readout, (shots,).
        record: log p(record), as a density of the recorded samples, (shots,).
        rejected: How many bins were wild, (shots,).
        final: The filter's last state, (shots, D).
    """

    states: Tensor | None
    probability: Tensor
    record: Tensor
    rejected: Tensor
    final: Tensor


def groups(filter: Filter, batch: Batch, initial: Tensor) -> Iterator[slice]:
    """Runs of shots to sweep at once. The batch is sorted, so each run has little padding."""
    first, (terms, side, _) = 0, filter.maps.shape
    floats = GROUP_FLOATS * (1 if initial.device.type == "cpu" else 4)
    while first < max(len(batch), 1):
        size = max(len(batch), 1)
        if len(batch) and not is_fused(filter, initial):
            size = max(1, floats // ((int(batch.shots.length[first]) + side) * terms * side))
        elif side > 4:  # Each shot may have its own gradient of the maps.
            size = 32 * max(torch.get_num_threads(), floats // 32 // int(filter.support.sum()))
        yield slice(first, first + size)
        first += size


class Likelihood:
    """A hypothesis made ready for sweeps, with the derivatives for the numbers in `free`.

    A sweep gives each shot's gradient with respect to the matrices. The matrices' own derivatives are small and the
    same for all shots; they come from central differences in float64, so a model may be written with any library.
    """

    def __init__(self, hypothesis: Hypothesis, free: Sequence[str] = ()) -> None:
        self.hypothesis, self.free, self.unscored = hypothesis, list(free), hypothesis.calibration.unscored
        model, calibration, dt = hypothesis.model, hypothesis.calibration, hypothesis.dt
        self._physical = [i for i, name in enumerate(free) if name in model.parameters or name == DELAY]
        self._electronic = [i for i in range(len(free)) if i not in self._physical]

        names = [*model.parameters, DELAY]
        points, weights = _stencil(hypothesis, names, [free[i] for i in self._physical])
        with torch.no_grad():
            found = hypothesis.ingredients(points[:, :-1], points[:, -1] if DELAY in free else None)
        support = found.maps.abs().amax(0) > NEGLIGIBLE
        self.initial, self.effects, self.advance = found.initial[0], found.effects[0], found.advance[0]
        self._d_maps, self._d_initial, self._d_effects = (
            torch.tensordot(field.movedim(0, -1), weights, 1) for field in (found.maps[:, support], *found[1:3])
        )
        self.ends_vary = any((field - field[0]).abs().max() > NEGLIGIBLE for field in found[1:])
        centre = hypothesis.drive_range and hypothesis.drive_range[0]
        self.filter = Filter(
            hypothesis.scheme, hypothesis.expansion, found.maps[0], support, calibration.as_whitening(dt), centre
        )

        names = [free[i] for i in self._electronic]
        points, weights = _stencil(hypothesis, names, names)
        tried = calibration.with_values(names, points.numpy())
        taps = tried.taps(dt)
        whitening = np.hstack([taps.reshape(len(taps), -1), tried.offset])
        self._d_whitening = torch.from_numpy(whitening.T) @ weights
        self._d_log_jacobian = torch.from_numpy(np.linalg.slogdet(taps[:, 0])[1]) @ weights
        # Of the taps as the sweep rounds them: over 10⁸ bins the difference is several units of log-likelihood.
        log_jacobian = np.linalg.slogdet(taps[0, 0].astype(np.float32).astype(float))[1]
        self._per_bin = float(log_jacobian) - calibration.channels / 2 * math.log(2 * math.pi)

    def rows(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each shot's row of `initial` and of `effects`."""
        labels = self.hypothesis.labels
        preparation = labels.preparation_rows(batch.shots.preparations, batch.preparation)
        return preparation, labels.readout_rows(batch.shots.axes, batch.axis, batch.outcome)

    def ends(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each shot's initial state and effect, (shots, D), in the batch's precision and on its device."""
        preparation, readout = self.rows(batch)
        initial, effects = self.initial.to(batch.samples), self.effects.to(batch.samples)
        return initial.index_select(0, preparation), effects.index_select(0, readout)

    def _observed_bins(self, length: Tensor) -> Tensor:
        return (length.cpu() - self.filter.whitening.skip).clamp(min=0).double()

    def _record(self, found: Sweep, length: Tensor) -> Tensor:
        return found.record.cpu().double() + self._observed_bins(length) * self._per_bin

    def evaluate(self, batch: Batch, keep_states: bool = False) -> Outcome:
        """Filter a batch. All but the states come back on the CPU."""
        found, given = self._evaluate(batch, keep_states), self._given_part(batch)
        return found if given is None else found._replace(record=found.record - self._evaluate(given, False).record)

    def _given_part(self, batch: Batch) -> Batch | None:
        """The leading bins on which the record's likelihood is conditioned, if there are any."""
        return replace(batch, length=batch.length.clamp(max=self.unscored)) if self.unscored else None

    def _evaluate(self, batch: Batch, keep_states: bool) -> Outcome:
        initial, effect = self.ends(batch)
        parts = [
            sweep(self.filter, batch.records[group], initial[group], None, keep_states)
            for group in groups(self.filter, batch, initial)
        ]
        found = parts[0]
        if len(parts) > 1:
            found = Sweep(*(torch.cat(field) for field in zip(*(part[:3] for part in parts), strict=True)))
            if keep_states:
                found = found._replace(states=join_states([p.states for p in parts if p.states is not None]))
        probability = outcome_probability(effect, found.final).clamp(max=1).cpu().double()
        return Outcome(
            found.states, probability, self._record(found, batch.length), found.rejected.cpu(), found.final.cpu()
        )

    def observables(self, states: Tensor) -> Tensor:
        """The trajectories that `evaluate`'s states stand for, (shots, bins + 1, observables)."""
        labels = self.hypothesis.labels
        states = states @ self.advance.T.to(states) if self.hypothesis.calibration.delay.any() else states
        expectation = labels.expectation.T.to(states)
        found = states @ expectation
        if self.hypothesis.scheme == "exact":  # Truncation and rounding leave some states just outside the sphere.
            rows, flat = states.reshape(-1, len(expectation)), found.view(-1, found.shape[-1])
            squared = reduce(torch.add, rows.square().unbind(1)[1:])  # Torch sums slowly along a short axis.
            (outside,) = (squared > labels.dimension - 1).nonzero(as_tuple=True)
            shrink = ((labels.dimension - 1) / squared[outside, None]).sqrt()
            flat[outside] = torch.lerp(expectation[0], flat[outside], shrink)
        return found

    def scores(self, batch: Batch, target: Target) -> Tensor:
        """For each shot: 1, its log-likelihood, and its score for each free number. (shots, 2 + free), float64."""
        rows, given = self._scores(batch, target), self._given_part(batch)
        if given is not None and target != "outcome":
            rows[:, 1:] -= self._scores(given, "record")[:, 1:]
        return rows

    def _scores(self, batch: Batch, target: Target) -> Tensor:
        preparation, readout = self.rows(batch)
        if target == "record":
            readout = torch.full_like(readout, len(self.effects) - 1)
        weight = float(target != "outcome")
        initial, effect = self.initial.to(batch.samples)[preparation], self.effects.to(batch.samples)[readout]
        rows = torch.ones(len(batch), 2 + len(self.free), dtype=torch.float64, device="cpu")
        for group in groups(self.filter, batch, initial):
            records = batch.records[group]
            objective = Objective(weight, effect[group], None, bool(self._electronic), self._d_maps.to(initial))
            found = sweep(self.filter, records, initial[group], objective)
            assert found.d_maps is not None and found.d_initial is not None
            probability = outcome_probability(effect[group], found.final)
            physical = found.d_maps + _by_row(found.d_initial, preparation[group], self._d_initial)
            physical += _by_row(effect_gradient(effect[group], found.final), readout[group], self._d_effects)
            rows[group, 1] = weight * self._record(found, records.length) + probability.cpu().double().log()
            scores = rows[group, 2:]
            scores[:, self._physical] = physical.cpu().double()
            if found.d_whitening is not None:
                jacobian = weight * self._observed_bins(records.length)[:, None] * self._d_log_jacobian
                scores[:, self._electronic] = found.d_whitening.cpu().double() @ self._d_whitening + jacobian
        return rows

    def packed_totals(self, batch: Batch, target: Target) -> Tensor:
        """What `Totals.unpack` takes."""
        rows = self.scores(batch, target)
        return rows.T @ rows

    def totals(self, batches: Iterable[Batch], target: Target) -> Totals:
        return Totals.unpack(torch.stack([self.packed_totals(batch, target) for batch in batches]).sum(0))


def join_states(parts: Sequence[Tensor]) -> Tensor:
    """Groups' states as one tensor, the shorter groups held at their last."""
    time = torch.arange(max(part.shape[1] for part in parts), device=parts[0].device)
    return torch.cat([part[:, time.clamp(max=part.shape[1] - 1)] for part in parts])


def master_equation_probability(likelihood: Likelihood, batch: Batch) -> Tensor:
    """The probability of each observed outcome under the exact filter without its record terms."""
    filter, kept = likelihood.filter, likelihood.filter.expansion.unobserved
    blind = copy.copy(likelihood)
    expansion = replace(filter.expansion, powers=filter.expansion.powers[:kept])
    blind.filter = replace(filter, expansion=expansion, maps=filter.maps[:kept], support=filter.support[:kept])
    return blind.evaluate(batch).probability


def require_readout(target: str, has_readout: bool) -> None:
    if target not in ("outcome", "record", "joint"):
        raise QtmlError(f"`objective` is {target!r}. Choose outcome, record or joint.")
    if target == "outcome" and not has_readout:
        raise QtmlError("The shots have no final readout, which `objective: outcome` needs. Use `objective: record`.")


def _by_row(gradient: Tensor, row: Tensor, derivative: Tensor) -> Tensor:
    """gradient[s] · derivative[row[s]], (shots, D) and (rows, D, free) → (shots, free)."""
    return (
        (gradient.unsqueeze(-1) * derivative.to(gradient)[row]).sum(1) if derivative.any() else gradient.new_zeros(())
    )


def _stencil(hypothesis: Hypothesis, names: Sequence[str], free: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Values of `names` to try, the present ones first, and the weights that give each derivative from them.

    The differences are central, or one-sided of the same order beside a bound.
    """
    centre = hypothesis.vector(names)
    points, weights = np.tile(centre, (1 + 2 * len(free), 1)), np.zeros((1 + 2 * len(free), len(free)))
    for j, (name, low, high, size) in enumerate(zip(free, *hypothesis.limits(free), strict=True)):
        i, h, rows = names.index(name), DIFFERENCE_STEP * size, [0, 1 + 2 * j, 2 + 2 * j]
        if low <= centre[i] - h and centre[i] + h <= high:
            offsets, factors = (0, h, -h), (0.0, 0.5, -0.5)
        else:
            h = h if centre[i] + 2 * h <= high else -h
            offsets, factors = (0, h, 2 * h), (-1.5, 2.0, -0.5)
        points[rows, i] += offsets
        weights[rows, j] = np.array(factors) / h
    return torch.from_numpy(points), torch.from_numpy(weights)
