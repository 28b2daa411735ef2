"""What the model did not predict, times features of all that was known before. If it is right, each has the mean 0."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from qtml.caching import built_once
from qtml.inference.likelihood.conditions import gathered
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.marginalize import LOG_WEIGHTS, POINTS, draw
from qtml.inference.terms.apparatus import acting
from qtml.inference.terms.base import Array, AsVariance
from qtml.kernels.features import feature_sums
from qtml.kernels.simd import LANES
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

    @built_once
    def _of_condition(self, own: Likelihood) -> "Features":
        return Features(own, self.target)

    @built_once
    def _built(self) -> tuple[list["_Point"], Tensor, NDArray[np.float32]]:
        return *_scatter_points(self.likelihood.hypothesis), _memories(self.likelihood.hypothesis)

    def of(self, batch: Batch, uniform: Array) -> Tensor:
        """Each shot's sums, (shots, features).

        What is random in a shot is drawn from its posterior. Given that draw, the innovations are exactly as
        unpredictable as they are given the true values.

        Args:
            uniform: Random numbers for the outcome, the scatters and each channel's offset, (shots, 2 + channels).
        """
        if self.likelihood.is_swept:
            parts = self.likelihood.parts(batch)
            return gathered([(i, self._of_condition(own).of(part, uniform[i])) for own, _, i, part in parts])
        points, log_weights, _ = self._built()
        if len(points) == 1:
            return self._sums(points[0], batch, uniform)
        logs = torch.stack([point.averaged.scores(batch, self.target)[:, 1] for point in points])
        drawn = draw(logs + log_weights, uniform[:, 1])
        groups = {k: np.flatnonzero(drawn == k) for k in np.unique(drawn)}
        return gathered([(i, self._sums(points[k], batch.select(i), uniform[i])) for k, i in groups.items()])

    def _sums(self, point: "_Point", batch: Batch, uniform: Array) -> Tensor:
        likelihood, hypothesis = point.definite, point.definite.hypothesis
        labels, shots = hypothesis.labels, len(batch)
        batch = point.averaged.marginal.with_drawn_offsets(hypothesis.prepared(batch), self.target, uniform[:, 2:].T)
        shown = torch.cat([torch.eye(len(labels.space))[:1], labels.expectation[:MOST_OBSERVABLES].float()])
        residuals, _, states, final = innovations(likelihood, batch, shown)
        arrays = [_in_whole_blocks(x) for x in (residuals, states, batch.length)]
        sums = torch.empty(len(residuals) + 1, len(_kinds(hypothesis)), len(arrays[-1]))
        feature_sums(*arrays, self._built()[2], float(hypothesis.apparatus.bins), sums.numpy())
        of_readouts = sums[-1, :, :shots] * self._surprise(likelihood, batch, final.T, uniform[:, 0]).T.unsqueeze(1)
        return torch.cat([sums[:-1, :, :shots], of_readouts]).flatten(0, 1).T

    def _surprise(self, likelihood: Likelihood, batch: Batch, final: Tensor, uniform: Array) -> Tensor:
        """±1 for the outcome, in the column of its axis, (shots, AXES).

        The likelier outcome counts only as often as the other one should come. The plain difference from the
        prediction is skewed, and gives false alarms among few shots.
        """
        if self.target == "record":
            return torch.zeros(len(batch), AXES)
        first, came_first = likelihood.filter_pass.first_outcomes(batch)
        predicted = (likelihood.filter_pass.effects[first] * final).sum(1)
        chance = torch.where(came_first, predicted, 1 - predicted)
        counts = (batch.axis >= 0) & (torch.from_numpy(uniform) * chance < 1 - chance)
        is_own = batch.axis[:, None] % AXES == torch.arange(AXES)
        return is_own * (counts * (2 * came_first.float() - 1))[:, None]


def _in_whole_blocks(rows: Tensor) -> NDArray[np.float32]:
    lacking = -rows.shape[-1] % LANES
    return (pad(rows, (0, lacking)) if lacking else rows).float().contiguous().numpy()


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
