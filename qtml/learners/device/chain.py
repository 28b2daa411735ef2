"""A fitted chain as a learner gives it out: its predictions for a batch, and its stream."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qtml.errors import QtmlError
from qtml.inference.levels.chain import LEVELS, Chain
from qtml.inference.levels.decoding import observables, states_of
from qtml.inference.levels.posterior import Posterior
from qtml.inference.terms.base import Array
from qtml.kernels.markov import forward, weigh
from qtml.labels import AXES, SECOND_EXCITED, STEADY
from qtml.learners.device.stream import given_state
from qtml.learners.metrics import Prediction
from qtml.learners.stream import Floats, Stream
from qtml.readers.settings import standard_preparation, text
from qtml.shots.batch import Batch


def chain_prediction(chain: Chain, batch: Batch, with_states: bool) -> Prediction:
    """A readout along z gives +1 for g, and one along x or y either outcome."""
    shots, posterior = batch.shots, Posterior(chain, chain.traces(batch.shots))
    ground = posterior.initial[:, 0].copy()
    ground[shots.length > 0] = posterior.filtered[posterior.traces.edges[1:][shots.length > 0] - 1, 0]
    along_z = np.where(shots.outcome == 1, ground, 1 - ground)
    probability = np.select([shots.axis == "", shots.axis == AXES[2]], [1.0, along_z], 0.5)
    states = torch.from_numpy(np.nan_to_num(states_of(posterior))).to(batch.length.device) if with_states else None
    return Prediction(states, torch.from_numpy(probability), torch.from_numpy(posterior.log_likelihoods))


class ChainStream(Stream):
    """Carries each level's chance and the last few samples. See `SDELearner.stream` for the arguments."""

    takes_gaps = True

    def __init__(self, chain: Chain, channels: int, preparation: Any, condition: Any) -> None:
        if chain.conditions and text(condition) not in chain.conditions:
            raise QtmlError(f"This fit is of a sweep. Give `condition`: {', '.join(chain.conditions)}.")
        self._group = np.array([chain.conditions.index(text(condition)) if chain.conditions else 0])
        self._chain = replace(chain, ring_up=chain.ring_up[:0]) if _is_steady(preparation) else chain
        self._chances = _initial(chain, preparation, int(self._group[0]))
        self._past, self._time = np.full((len(chain.lags), chain.width), np.nan), 0
        super().__init__(observables(self._chances), channels)

    def advance(self, samples: Floats, drive: Floats | None) -> Floats:
        chain, order = self._chain, len(self._past)
        x = np.concatenate([self._past, chain.density.values(samples)])
        y = x[order:] - sum(x[order - k : len(x) - k] @ matrix.T for k, matrix in enumerate(chain.lags, start=1))
        values = np.repeat(y[:, None], chain.size, axis=1)
        ring_up = chain.ring_up[self._time : self._time + len(y)]
        values[: len(ring_up)] -= ring_up
        features, edges = chain.density.features(values), np.array([0, len(y)])
        features[np.isnan(y).any(1)] = 0
        weights, _ = weigh(features, chain.natural, chain.transitions, chain.floor, edges, self._group)
        filtered, _ = forward(weights, edges, self._chances[None])
        self._chances, self._past, self._time = filtered[-1], x[len(x) - order :], self._time + len(y)
        return observables(filtered)


def _is_steady(preparation: Any) -> bool:
    return isinstance(preparation, str) and preparation == STEADY


def _initial(chain: Chain, preparation: Any, group: int) -> Array:
    if not isinstance(preparation, str):
        return np.r_[given_state(preparation, 2).diagonal().real.numpy(), np.zeros(len(LEVELS))][: chain.size] + 1e-12
    label = preparation if preparation in (STEADY, SECOND_EXCITED) else standard_preparation(preparation)
    if label is None or (label == SECOND_EXCITED and chain.size < 3):
        raise QtmlError(f"The fit has no preparation `{preparation}`. Give {STEADY}, or one of its levels, such as g.")
    return chain.start_of(label)[group].copy()
