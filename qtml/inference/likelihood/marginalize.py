"""The likelihood averaged over what differs at random from shot to shot: its own offset, and scattered parameters.

Each random number is integrated out by Gauss and Hermite's rule of three points. The channels' offsets act almost
apart, so their work grows with their count and not with its power: L = L₀ · Π (Σ weight × L at a point / L₀).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.caching import built_once
from qtml.inference.likelihood.filter_pass import FilterPass, Scored, Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.terms.apparatus import acting
from qtml.inference.terms.base import Array, AsVariance, OnTheMean, OnTheStrength
from qtml.inference.terms.drift import constant_offset
from qtml.shots.batch import Batch

REACH = math.sqrt(3)  # The outer points, in standard deviations.
POINTS = torch.tensor([[0.0], [REACH], [-REACH]], dtype=torch.float64)
LOG_WEIGHTS = torch.tensor([[2 / 3], [1 / 6], [1 / 6]], dtype=torch.float64).log()
PROBE = 0.1  # The step for the score of a variance at zero, against the root of that variance's typical size.
IDLE = 0.06  # A spread below this share of the probe's acts to first order in its variance.
STRAIGHT = 3.0  # In a shot's log-likelihood: how far a probe may lead, if it is to be the only one.

Moves = tuple[tuple[str, float], ...]  # What is added to which of the model's parameters.


class Spread(NamedTuple):
    """One random number: the name of its variance, its own, that variance, and the step that probes it at zero."""

    name: str
    varied: str
    variance: float
    probe: float

    @property
    def is_idle(self) -> bool:
        return self.variance < (IDLE * self.probe) ** 2


class Marginal:
    """Filters as `centre` does, but averaged, and with the scores of the variances filled in."""

    def __init__(self, centre: FilterPass) -> None:
        self.centre, hypothesis = centre, centre.hypothesis
        spreads, self._plain = self._spreads(), _without_idle_shapes(hypothesis)
        self.scatters = [spread for spread in spreads if spread.varied in hypothesis.model.parameters]
        self.offsets = [spread for spread in spreads if spread not in self.scatters]
        channels = range(hypothesis.calibration.channels)
        self._response = torch.from_numpy(hypothesis.calibration.response(hypothesis.dt))
        self._variances = torch.zeros(len(channels), 1, dtype=torch.float64)
        for spread in self.offsets:
            self._variances[_channel(spread)] = 0.0 if spread.is_idle else spread.variance
        if self._variances.any():
            self._locator = FilterPass(hypothesis, [constant_offset(c) for c in channels], for_sums=centre.for_sums)

    def _spreads(self) -> list[Spread]:
        hypothesis = self.centre.hypothesis
        apparatus, spreads = hypothesis.apparatus, []
        for name, kind in acting(AsVariance, apparatus.numbers).items():
            size = hypothesis.with_vector([name], [0.0]).limits([name])[2, 0]
            spreads.append(Spread(name, kind.varied(name), apparatus.numbers[name], PROBE * size**0.5))
        return [spread for spread in spreads if spread.variance or spread.name in self.centre.free]

    def run(self, batch: Batch, target: Target, scores: bool) -> Scored:
        """As `FilterPass.run`. The outcome's likelihood is the joint one over the record's."""
        if not (self.offsets or self.scatters):
            return self.centre.run(batch, target, scores)
        if target == "outcome":
            joint, record = self.run(batch, "joint", scores), self.run(batch, "record", scores)
            return Scored(joint.log - record.log, joint.values - record.values, joint.rejected)
        likeliest = self._likeliest_offsets(batch, target)

        def at(moved: Moves, scores: bool) -> Scored:
            return self._over_offsets(moved, batch, likeliest, target, scores)

        wide = [spread for spread in self.scatters if not spread.is_idle]
        total = _Total(self._over_scatters(at, wide, (), scores), self.centre.free if scores else [])
        for spread in self.scatters:
            if spread.is_idle:
                moves = (((spread.varied, step),) for step in (spread.probe, -spread.probe))
                total.add_idle(spread, (self._over_scatters(at, wide, move, False) for move in moves))
        return total.scored

    @built_once
    def _filter_pass(self, moved: Moves, scores: bool) -> FilterPass:
        if scores and not moved:
            return self.centre
        hypothesis = self.centre.hypothesis if scores else self._plain
        return FilterPass(hypothesis, self.centre.free * scores, dict(moved), self.centre.for_sums)

    def _over_scatters(
        self, at: Callable[[Moves, bool], Scored], spreads: list[Spread], moved: Moves, scores: bool
    ) -> Scored:
        if not spreads:
            return at(moved, scores)
        spread, parameter = spreads[0], spreads[0].varied
        reach = REACH * spread.variance**0.5
        moves = moved, (*moved, (parameter, reach)), (*moved, (parameter, -reach))
        centre, above, below = (self._over_scatters(at, spreads[1:], move, scores) for move in moves)
        total = _Total(centre, self.centre.free if scores else [])
        posterior = total.add([above, below], LOG_WEIGHTS)
        if spread.name in total.names:  # The points move with the variance.
            row = total.names.index(parameter)
            slope = posterior[1] * above.values[row] - posterior[2] * below.values[row]
            total.set_score(spread.name, slope * reach / (2 * spread.variance))
        return total.scored

    def _width(self, batch: Batch) -> Tensor:
        """The variance of each shot's offset given its record, (channels, shots)."""
        return self._variances / (1 + self._variances * self.centre.observed_bins(batch))

    def _likeliest_offsets(self, batch: Batch, target: Target) -> Tensor:
        """One Newton step from zero, (channels, shots). The points are laid about it, where the integrand lies."""
        if not self._variances.any():
            return self._variances.expand(-1, len(batch))
        return self._width(batch) * self._locator.run(batch, target, scores=True).values

    def _over_offsets(self, moved: Moves, batch: Batch, likeliest: Tensor, target: Target, scores: bool) -> Scored:
        def at(offsets: Tensor, scores: bool) -> Scored:
            return self._filter_pass(moved, scores).run(self._shifted(batch, offsets), target, scores)

        total = _Total(at(likeliest, scores), self.centre.free if scores else [])
        for spread in sorted(self.offsets, key=lambda spread: spread.is_idle):
            if spread.is_idle and not (spread.variance or spread.name in total.names):
                continue
            self._add_offset(total, spread, at, likeliest, self._width(batch)[_channel(spread)])
        return total.scored

    def _add_offset(
        self, total: "_Total", spread: Spread, at: Callable[[Tensor, bool], Scored], likeliest: Tensor, width: Tensor
    ) -> None:
        unit = torch.eye(len(likeliest), dtype=torch.float64)[_channel(spread), :, None]
        if spread.is_idle:
            probes = (at(likeliest + step * unit, False) for step in (spread.probe, -spread.probe))
            total.add_idle(spread, probes)
            return
        steps, squares, log_weights = _offset_points(spread, likeliest, width)
        outer = [at(likeliest + step * unit, bool(total.names)) for step in steps[1:]]
        posterior = total.add(outer, log_weights)
        total.set_score(spread.name, ((posterior * squares).sum(0) - 1) / (2 * spread.variance))

    def with_drawn_offsets(self, batch: Batch, target: Target, uniform: Array) -> Batch:
        """Less an offset that is drawn from each shot's posterior, given random numbers, (channels, shots)."""
        if not self._variances.any():
            return batch
        offsets = self._likeliest_offsets(batch, target)
        for spread in (spread for spread in self.offsets if not spread.is_idle):
            channel = _channel(spread)
            steps, _, log_weights = _offset_points(spread, offsets, self._width(batch)[channel])
            tried = offsets + steps.unsqueeze(1) * torch.eye(len(offsets), dtype=torch.float64)[channel, :, None]
            logs = torch.stack([self.centre.run(self._shifted(batch, each), target, False).log for each in tried])
            offsets = tried[draw(logs + log_weights, uniform[channel]), :, np.arange(len(batch))].T
        return self._shifted(batch, offsets)

    def _shifted(self, batch: Batch, offsets: Tensor) -> Batch:
        """With these further offsets, (channels, shots), in units of the noise."""
        if not offsets.any():
            return batch
        shift = (self._response @ offsets).to(batch.samples)
        if batch.mixing is not None:
            shift = (batch.mixing.permute(1, 2, 0) * shift).sum(1)
        return replace(batch, shift=shift.T if batch.shift is None else batch.shift + shift.T)


def _offset_points(spread: Spread, likeliest: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The steps from the likeliest offset, each point's square over the variance, and its weight, each (3, shots)."""
    steps = POINTS * width.sqrt()
    squares = (likeliest[_channel(spread)] + steps).square() / spread.variance
    prior_over_rule = (POINTS.square() - squares + (width / spread.variance).log()) / 2
    return steps, squares, LOG_WEIGHTS + prior_over_rule


def draw(log_weights: Tensor, uniform: Array) -> NDArray[np.int64]:
    """One of the points for each shot, (points, shots) → (shots,)."""
    return (log_weights.softmax(0).cumsum(0).numpy() < uniform)[:-1].sum(0)


def _without_idle_shapes(hypothesis: Hypothesis) -> Hypothesis:
    """A mean record or an onset that is all zeros is there only for its scores, and slows a pass."""
    apparatus = hypothesis.apparatus
    for names in (apparatus.names(OnTheMean), apparatus.names(OnTheStrength)):
        if not any(apparatus.numbers[name] for name in names) and not hypothesis.expansion.nodes:
            apparatus = apparatus.without(names)
    return hypothesis if apparatus == hypothesis.apparatus else replace(hypothesis, apparatus=apparatus)


def _channel(spread: Spread) -> int:
    return int(spread.varied.rpartition(".")[2])


class _Total:
    """The average so far. `names` are those of the scores; with none, the values are the last states."""

    def __init__(self, centre: Scored, names: list[str]) -> None:
        self.centre, self.scored, self.names = centre, centre, names

    def add(self, outer: list[Scored], log_weights: Tensor) -> Tensor:
        """Integrate out one more number, and return the posterior weights of its points, (3, shots)."""
        logs = torch.stack([point.log for point in (self.centre, *outer)]) - self.centre.log + log_weights
        posterior = logs.softmax(0)
        values = self.scored.values.addcmul((posterior[0] - 1).to(self.centre.values), self.centre.values)
        for weight, point in zip(posterior[1:].to(values), outer, strict=True):
            values.addcmul_(weight, point.values)
        self.scored = self.scored._replace(log=self.scored.log + logs.logsumexp(0), values=values)
        return posterior

    def add_idle(self, spread: Spread, probes: Iterator[Scored]) -> None:
        """At zero, the score of a variance is L″/2L = (ℓ′² + ℓ″)/2.

        Args:
            probes: At a step above and at one below. If ℓ′ is among the scores, the first is enough:
                a ratio of likelihoods has the mean 1, so what is left of L‴ biases nothing.
        """
        above = next(probes).log - self.centre.log
        if spread.varied in self.names and not spread.variance and not (above.abs() > STRAIGHT).any():
            slope = self.centre.values[self.names.index(spread.varied)]
            score = (above.expm1() - spread.probe * slope) / spread.probe**2
        else:
            below = next(probes).log - self.centre.log
            score = ((above - below).square() / 4 + above + below) / (2 * spread.probe**2)
        self.scored = self.scored._replace(log=self.scored.log + spread.variance * score)
        self.set_score(spread.name, score)

    def set_score(self, name: str, score: Tensor) -> None:
        """In place, and so in the centre's own values until something was added. Idle numbers must come last."""
        if name in self.names:
            self.scored.values[self.names.index(name)] = score
