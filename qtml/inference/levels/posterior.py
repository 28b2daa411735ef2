"""`Posterior`: what some traces say of a chain's levels, by the forward and backward recursions."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.inference.levels.baseline import Rows
from qtml.inference.levels.chain import Chain
from qtml.inference.levels.traces import Traces
from qtml.inference.terms.base import Array
from qtml.kernels import markov


class Posterior:
    """Each part is computed when it is first asked for.

    Args:
        initial: Each shot's chances of the levels before its first bin, if they are not those of its preparation.

    Attributes:
        values: y less each level's ring-up, as `Chain.less_ring_up`.
        counted: The bins whose samples have a say: those that are scored and not wild.
    """

    def __init__(self, chain: Chain, traces: Traces, initial: Array | None = None) -> None:
        self.chain, self.traces = chain, traces
        self.initial = chain.initial(traces) if initial is None else initial
        self.y, self.scored = chain.whitened(traces), chain.scored(traces)
        self.values = chain.less_ring_up(self.y, traces)
        self.features = chain.density.features(self.values)
        self.features[~self.scored] = 0
        self.weights, self._scales = markov.weigh(
            self.features, chain.natural, chain.transitions, chain.floor, traces.edges, traces.group
        )
        self.counted: NDArray[np.bool_] = self.features[:, 0, 0] > 0

    @cached_property
    def _forward(self) -> tuple[Array, Array]:
        return markov.forward(self.weights, self.traces.edges, self.initial)

    @property
    def filtered(self) -> Array:
        """Each level's probability after each bin, given the bins so far, (bins, levels)."""
        return self._forward[0]

    @cached_property
    def log_likelihoods(self) -> Array:
        """Of each shot's samples as recorded, given the bins that it shares with the piece before it."""
        traces = self.traces
        logs = np.log(self._forward[1]) + self._scales + self.scored * self.chain.density.base(self.y)
        return traces.by_shot(logs * (traces.time >= traces.each_bin(traces.given)) if traces.given.any() else logs)

    @cached_property
    def pairs(self) -> NDArray[np.float32]:
        """The probability that a bin began in one level and ended in another, given its whole shot, (bins, from, to).

        For a piece, what its overlap alone would say is taken off. Sums over these are then those of its own bins.
        """
        traces, pairs = self.traces, np.zeros_like(self.weights)
        for bins, sign in ((traces.shots.length, 1.0), (traces.given, -1.0)):
            markov.backward(self.weights, *self._forward, traces.edges, self.initial, bins, sign, pairs)
        return pairs

    @cached_property
    def sums(self) -> tuple[Array, Array]:
        """For each shot: the expected transitions, (shots, from, to), and the features summed over each kind."""
        return markov.add_up(self.pairs, self.features, self.traces.edges)

    @property
    def firsts(self) -> Array:
        """Each level's probability before a shot's first bin, given all of it, (shots, levels); 0 if it has none."""
        found, filled = np.zeros_like(self.initial), self.traces.shots.length > 0
        found[filled] = self.pairs[self.traces.edges[:-1][filled]].sum(-1)
        return found

    @cached_property
    def stays(self) -> Array:
        """The probability that a bin which counts was spent in each level, (bins, levels)."""
        return np.einsum("tii->ti", self.pairs) * self.counted[:, None].astype(float)

    @cached_property
    def drawn(self) -> tuple[Rows, Rows]:
        """One path from the posterior, as the levels before and after each bin.

        If the chain is right, this path leaves white noise, which the likeliest path does not.
        """
        uniform = np.random.default_rng(0).random(len(self.y))
        return markov.draw_path(self.pairs, self.traces.edges, uniform)

    @cached_property
    def likeliest(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The same of the likeliest path."""
        return markov.likeliest_path(self.weights, self.traces.edges, self.initial)

    def expected(self, level: Rows) -> Array:
        """The mean of y in each bin if it was spent in this level, (bins, width)."""
        means = self.chain.means.reshape(-1, self.chain.width)
        mean = np.take(means, self.traces.each_bin(self.traces.group) * self.chain.size + level, axis=0)
        return mean + self.y - self.values[np.arange(len(level)), level] if len(self.chain.ring_up) else mean
