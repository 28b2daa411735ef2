"""What the model did not predict, times features of all that was known before. If it is right, each has the mean 0."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.inference.likelihood.conditions import gathered
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import innovations_and_states
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.marginalize import LOG_WEIGHTS, POINTS, draw
from qtml.inference.terms.apparatus import acting
from qtml.inference.terms.base import Array, AsVariance
from qtml.kernels.features import feature_sums
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots, channel_names

MOST_OBSERVABLES = 6
AXES = 3  # Further readout axes share these sets of features.
READOUTS = "the readouts"


class Feature(NamedTuple):
    """What it is made of (`state`, `time`, `start`, `end`, `response`, `memory` or `noise`), and what it multiplies."""

    kind: str
    residual: str


def features_of(hypothesis: Hypothesis, shots: Shots) -> list[Feature]:
    """In the order of `Features.of`."""
    residuals = *channel_names(shots), *[READOUTS] * AXES
    return [Feature(kind, residual) for residual in residuals for kind in _kinds(hypothesis)]


def _kinds(hypothesis: Hypothesis) -> list[str]:
    """In the order of `feature_sums`."""
    size, channels = 1 + min(len(hypothesis.labels.observables), MOST_OBSERVABLES), hypothesis.calibration.channels
    kinds = [kind for kind in ("state", "time", "time", "start", "end") for _ in range(size)]
    kinds += (["start"] * size + ["response"] * channels * size) * 3
    return kinds + (["memory"] * (size + 1) + ["noise"]) * channels


class Features:
    """For one hypothesis, and under one objective."""

    def __init__(self, likelihood: Likelihood, target: Target) -> None:
        self.likelihood, self.target = likelihood, target
        self._conditions: dict[Likelihood, Features] = {}
        if not likelihood.is_swept:
            self._points, self._log_weights = _scatter_points(likelihood.hypothesis)
            self._keep = _memories(likelihood.hypothesis)

    def of(self, batch: Batch, uniform: Array) -> Tensor:
        """Each shot's sums, (shots, features).

        What is random in a shot is drawn from its posterior. Given that draw, the innovations are exactly as
        unpredictable as they are given the true values.

        Args:
            uniform: Random numbers for the outcome, the scatters and each channel's offset, (shots, 2 + channels).
        """
        if self.likelihood.is_swept:
            found = []
            for own, _, rows, part in self.likelihood.parts(batch):
                if own not in self._conditions:
                    self._conditions[own] = Features(own, self.target)
                found.append((rows, self._conditions[own].of(part, uniform[rows])))
            return gathered(found)
        if len(self._points) == 1:
            return self._sums(self._points[0], batch, uniform)
        logs = torch.stack([point.averaged.scores(batch, self.target)[:, 1] for point in self._points])
        drawn = draw(logs + self._log_weights, uniform[:, 1])
        groups = {k: np.flatnonzero(drawn == k) for k in np.unique(drawn)}
        return gathered([(i, self._sums(self._points[k], batch.select(i), uniform[i])) for k, i in groups.items()])

    def _sums(self, point: "_Point", batch: Batch, uniform: Array) -> Tensor:
        likelihood, hypothesis = point.definite, point.definite.hypothesis
        labels, channels = hypothesis.labels, batch.shots.channels
        batch = point.averaged.marginal.with_drawn_offsets(hypothesis.prepared(batch), self.target, uniform[:, 2:].T)
        residuals, _, states = innovations_and_states(likelihood, batch)
        shown = torch.cat([torch.eye(len(labels.space))[:1], labels.expectation[:MOST_OBSERVABLES].float()])
        arrays = (x.contiguous().numpy() for x in (residuals.float(), states.float() @ shown.T, batch.length))
        sums = torch.zeros(len(batch), channels + AXES, len(_kinds(hypothesis)))
        feature_sums(*arrays, self._keep, float(hypothesis.apparatus.bins), sums.numpy())
        sums[:, channels:] = sums[:, -1:] * self._surprise(likelihood, batch, states, uniform[:, 0]).unsqueeze(-1)
        return sums.flatten(1)

    def _surprise(self, likelihood: Likelihood, batch: Batch, states: Tensor, uniform: Array) -> Tensor:
        """±1 for the outcome, in the column of its axis, (shots, AXES).

        The likelier outcome counts only as often as the other one should come. The plain difference from the
        prediction is skewed, and gives false alarms among few shots.
        """
        if self.target == "record":
            return torch.zeros(len(batch), AXES)
        first, came_first = likelihood.filter_pass.first_outcomes(batch)
        predicted = (likelihood.filter_pass.effects[first] * states[torch.arange(len(batch)), batch.length]).sum(1)
        chance = torch.where(came_first, predicted, 1 - predicted)
        counts = (batch.axis >= 0) & (torch.from_numpy(uniform) * chance < 1 - chance)
        is_own = batch.axis[:, None] % AXES == torch.arange(AXES)
        return is_own * (counts * (2 * came_first.float() - 1))[:, None]


class _Point:
    """One device, `averaged` over the shots' own offsets, and `definite` with none."""

    def __init__(self, hypothesis: Hypothesis) -> None:
        self.averaged = self.definite = Likelihood(hypothesis)
        if variances := hypothesis.apparatus.names(AsVariance):
            self.definite = Likelihood(hypothesis.without(variances))


def _scatter_points(hypothesis: Hypothesis) -> tuple[list[_Point], Tensor]:
    """The definite devices over which `Marginal` averages, and their weights, (points, 1)."""
    numbers = hypothesis.apparatus.numbers
    varied = {name: kind.varied(name) for name, kind in acting(AsVariance, numbers).items() if numbers[name]}
    varied = {name: parameter for name, parameter in varied.items() if parameter in hypothesis.model.parameters}
    names, definite, spread = list(varied.values()), hypothesis.without(varied), hypothesis.vector(list(varied)) ** 0.5
    nodes = [list(each) for each in itertools.product(range(len(POINTS)), repeat=len(names))]
    values = (definite.vector(names) + spread * POINTS.numpy()[each, 0] for each in nodes)
    weights = torch.stack([LOG_WEIGHTS[each].sum(0) for each in nodes])
    return [_Point(definite.with_vector(names, vector)) for vector in values], weights


def _memories(hypothesis: Hypothesis) -> NDArray[np.float32]:
    """As `feature_sums` takes them. They fade and ring as the slowest parts of the device's own state do."""
    rates = np.linalg.eigvals(hypothesis.system().lindbladian.numpy()) * hypothesis.dt
    slowest, bins = rates[np.argsort(-rates.real)[1:4]], hypothesis.apparatus.bins
    decay = min(max(-slowest.real.mean(), 1 / bins), 0.5)
    turn, short = max(np.abs(slowest.imag).max(), decay), min(max(6 * decay, 15 / bins), 0.7)
    long = math.exp(-decay)
    return np.array([math.exp(-short), long, long * math.cos(turn), long * math.sin(turn)], np.float32)
