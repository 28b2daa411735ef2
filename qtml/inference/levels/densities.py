"""The densities that a level's samples can have. Each is an exponential family: log p = natural · features + base."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from qtml.errors import QtmlError
from qtml.inference.terms.base import Array

RARE = 1e-5  # The least mean of a count, and the least chance of a symbol.
MOST_SYMBOLS = 4


@dataclass(frozen=True)
class Density(ABC):
    """It reads samples as `values`, (bins, width), of which each level has its own mean."""

    name: ClassVar[str]
    is_continuous: ClassVar[bool] = False  # Whether its values have a noise of their own, and can be filtered.
    limits: ClassVar[tuple[float, float]]  # Of a mean.

    def values(self, samples: NDArray[np.float32]) -> Array:
        """NaN stays NaN."""
        return samples.astype(float)

    def features(self, values: Array) -> Array:
        """They begin with 1 and the values."""
        return np.concatenate([np.ones((*values.shape[:-1], 1)), values], -1)

    @abstractmethod
    def natural(self, mean: Array, covariance: Array) -> Array:
        """The natural parameters for these means, (…, width) → (…, features)."""

    def base(self, values: Array) -> Array | float:
        """What no parameter changes of each sample's log-density."""
        return 0.0

    @abstractmethod
    def covariance(self, mean: Array, fitted: Array) -> Array:
        """Of the values of a level with this mean. Only a continuous density takes the `fitted` one."""

    @abstractmethod
    def draw(self, mean: Array, covariance: Array, count: int, random: np.random.Generator) -> Array:
        """Values of one level, (count, width)."""

    def best_log_density(self, values: Array, means: Array) -> float:
        """The sum over the values of one level, each about a mean of its own, with the noise that suits them best."""
        return float((self.natural(means, means) * self.features(values)).sum())

    def state(self) -> dict[str, Any]:
        return {"name": self.name} | {key: list(entry) for key, entry in vars(self).items()}


@dataclass(frozen=True)
class Gaussian(Density):
    """Voltages. Their values are (sample − centre) / scale, in which a bin's noise is about 1."""

    centre: tuple[float, ...]
    scale: tuple[float, ...]

    name, is_continuous, limits = "Gaussian", True, (-np.inf, np.inf)

    @classmethod
    def like(cls, samples: NDArray[np.float32]) -> "Gaussian":
        samples = samples[~np.isnan(samples[:, 0])]
        steps = np.abs(np.diff(samples.astype(float), axis=0)).mean(0)
        return cls(tuple(samples.mean(0, dtype=float).tolist()), tuple(np.where(steps > 0, steps, 1.0).tolist()))

    def values(self, samples: NDArray[np.float32]) -> Array:
        return (samples - np.array(self.centre)) / self.scale

    def features(self, values: Array) -> Array:
        width = values.shape[-1]
        found = np.empty((*values.shape[:-1], 1 + width + width**2))
        found[..., 0], found[..., 1 : 1 + width] = 1, values
        for k in range(width**2):
            np.multiply(values[..., k // width], values[..., k % width], out=found[..., 1 + width + k])
        return found

    def natural(self, mean: Array, covariance: Array) -> Array:
        precision = np.linalg.inv(covariance)
        linear = (precision @ mean[..., None])[..., 0]
        constant = -((linear * mean).sum(-1) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        return np.concatenate([constant[..., None], linear, -precision.reshape(*mean.shape[:-1], -1) / 2], -1)

    def base(self, values: Array) -> float:
        return -float(np.log(self.scale).sum())

    def covariance(self, mean: Array, fitted: Array) -> Array:
        return fitted

    def draw(self, mean: Array, covariance: Array, count: int, random: np.random.Generator) -> Array:
        return random.multivariate_normal(mean, covariance, count)

    def best_log_density(self, values: Array, means: Array) -> float:
        left = values - means
        return -len(left) * float(np.linalg.slogdet(left.T @ left / len(left) + 1e-12 * np.eye(left.shape[1]))[1]) / 2


@dataclass(frozen=True)
class Poisson(Density):
    """Counts of photons, in each channel by itself."""

    name, limits = "Poisson", (RARE, np.inf)

    def values(self, samples: NDArray[np.float32]) -> Array:
        if (samples < 0).any() or (samples % 1 > 0).any():
            raise QtmlError("This fit is of counts, and these samples are not whole numbers from 0 up. Give counts.")
        return super().values(samples)

    def natural(self, mean: Array, covariance: Array) -> Array:
        mean = mean.clip(RARE / 2)
        return np.concatenate([-mean.sum(-1, keepdims=True), np.log(mean)], -1)

    def base(self, values: Array) -> Array:
        return -gammaln(values + 1).sum(-1)

    def covariance(self, mean: Array, fitted: Array) -> Array:
        return mean.clip(RARE)[..., None] * np.eye(mean.shape[-1])

    def draw(self, mean: Array, covariance: Array, count: int, random: np.random.Generator) -> Array:
        return random.poisson(mean, (count, len(mean))).astype(float)


@dataclass(frozen=True)
class Categorical(Density):
    """States that a controller has assigned. The values say which of the `symbols` after the first a sample is."""

    symbols: tuple[float, ...]

    name, limits = "categorical", (RARE, 1 - RARE)

    def values(self, samples: NDArray[np.float32]) -> Array:
        if not (np.isin(samples, self.symbols) | np.isnan(samples)).all():
            known = ", ".join(f"{symbol:g}" for symbol in self.symbols)
            raise QtmlError(f"This fit is of thresholded states, and knows only the samples {known}. Give those.")
        return np.where(np.isnan(samples), np.nan, samples == np.array(self.symbols[1:]))

    def natural(self, mean: Array, covariance: Array) -> Array:
        chances = np.concatenate([1 - mean.sum(-1, keepdims=True), mean], -1).clip(RARE / 2)
        logs = np.log(chances / chances.sum(-1, keepdims=True))
        return np.concatenate([logs[..., :1], logs[..., 1:] - logs[..., :1]], -1)

    def covariance(self, mean: Array, fitted: Array) -> Array:
        return (mean[..., None] + RARE) * np.eye(mean.shape[-1]) - mean[..., None] * mean[..., None, :]

    def draw(self, mean: Array, covariance: Array, count: int, random: np.random.Generator) -> Array:
        return np.eye(len(mean) + 1)[np.searchsorted(mean.cumsum(), random.random(count)), :-1]


def possible_densities(samples: NDArray[np.float32]) -> list[Density]:
    """Those that samples like these can have, the narrowest first."""
    samples = samples[~np.isnan(samples[:, 0])]
    if samples.shape[1] == 1 and len(np.unique(samples[:1000])) <= MOST_SYMBOLS:
        symbols = np.unique(samples)
        if len(symbols) == 2 or (2 < len(symbols) <= MOST_SYMBOLS and not _tail_off(samples, symbols)):
            return [Categorical(tuple(symbols.tolist()))]
    are_counts = samples.min() >= 0 and not (samples % 1).any()
    return [*[Poisson()] * bool(are_counts), Gaussian.like(samples)]


def _tail_off(samples: NDArray[np.float32], symbols: NDArray[np.float32]) -> bool:
    """Whether they look like sparse counts, of which a larger one may yet come."""
    return np.array_equal(symbols, np.arange(len(symbols))) and (samples == symbols[-1]).mean() < 1e-3


def density_from(state: dict[str, Any]) -> Density:
    kinds: dict[str, Any] = {kind.name: kind for kind in (Gaussian, Poisson, Categorical)}
    return kinds[state["name"]](**{key: tuple(entry) for key, entry in state.items() if key != "name"})
