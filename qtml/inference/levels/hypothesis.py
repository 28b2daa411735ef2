"""`ChainHypothesis`: a chain where a fit, its journal and its checkpoints expect a `Hypothesis`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qtml.detector.calibration import Calibration
from qtml.inference.levels.chain import Chain
from qtml.inference.levels.densities import Gaussian
from qtml.inference.levels.parameters import Number, numbers_of, values_of, with_values
from qtml.inference.levels.quantities import measurement_factors, quantities_of
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.terms.base import Array
from qtml.physics.models.swept import SweptModel
from qtml.shots.shots import Shots

STEP = 1e-7  # Of a number's typical size, for differences.


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainHypothesis(Hypothesis):
    """Its numbers are the chain's. Its `model` and its `calibration` only mirror those of the two lowest levels."""

    chain: Chain

    @classmethod
    def of(cls, chain: Chain, blank: Hypothesis) -> "ChainHypothesis":
        """`blank` has the model as it was given, and what is known."""
        model, values = blank.model, {name: each.value for name, each in quantities_of(chain).items()}
        if chain.conditions and not isinstance(model, SweptModel):
            model = SweptModel(model, chain.vary, chain.conditions)
        values |= measurement_factors(model, blank.known, values)
        own = {n: np.clip(values[n], p.low, p.high) for n, p in model.parameters.items() if p.free and n in values}
        model = model.with_values(**own)
        return cls(model, _calibration(chain, blank.calibration.channels), chain.dt, known=blank.known, chain=chain)

    @cached_property
    def layout(self) -> dict[str, Number]:
        return numbers_of(self.chain)

    def numbers(self) -> dict[str, float]:
        return values_of(self.chain, self.layout)

    def limits(self, names: Sequence[str]) -> Array:
        return np.array([self.layout[name].limits for name in names]).reshape(-1, 3).T

    def with_vector(self, names: Sequence[str], vector: Any) -> "ChainHypothesis":
        return self.of(with_values(self.chain, [self.layout[name] for name in names], vector), self)

    def neighbours(self, names: Sequence[str]) -> Iterator[tuple[Chain, float]]:
        """For each number, the chain a small step along it, and that step."""
        for name, value, (_, high, size) in zip(names, self.vector(names), self.limits(names).T, strict=True):
            step = STEP * size * (1 if value + STEP * size < high else -1)
            yield with_values(self.chain, [self.layout[name]], [value + step]), step

    def for_shots(self, shots: Shots) -> "ChainHypothesis":
        return self

    def state(self) -> dict[str, Any]:
        return {"chain": self.chain.state()}


def _calibration(chain: Chain, channels: int) -> Calibration:
    """The middle of the two lowest levels, their direction and their noise. Counts and bits have none."""
    calibration = replace(Calibration.identity(channels, (2,) if channels == 2 else ()), skip=len(chain.lags))
    if not isinstance(density := chain.density, Gaussian):
        return calibration
    signals, unfiltered = chain.signals[0, :2] * density.scale, np.linalg.inv(chain.response(0).real)
    noise = np.sqrt((unfiltered @ chain.covariances[0, :2].mean(0) @ unfiltered.T).diagonal())
    calibration = replace(
        calibration, offset=density.centre + signals.mean(0), gain=noise * density.scale / chain.dt**0.5
    )
    return calibration.turned(np.angle([complex(*(signals[0] - signals[-1]))])) if channels <= 2 else calibration
