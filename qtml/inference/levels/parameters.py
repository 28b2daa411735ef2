"""A chain's numbers by name. Entries of its arrays that share a name are one number, as conditions share a rate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from qtml.inference.levels.chain import MOST_BLUR, MOST_SMEAR, Chain, rate_name
from qtml.inference.terms.base import Array
from qtml.labels import LEVEL_OF
from qtml.physics.models.swept import at_condition

RELAXATION = {"gamma_up", "gamma_down"}
FASTEST = 3.0  # Rate times bin width. The levels of neighbouring bins are then all but independent.


class Number(NamedTuple):
    """Where it stands, in which of the chain's arrays, and its least value, its greatest and its typical size."""

    array: str
    places: list[tuple[int, ...]]
    limits: tuple[float, float, float]


def named(chain: Chain, name: str, group: int, varies: bool) -> str:
    return at_condition(name, chain.conditions[group]) if varies else name


def rate_varies(chain: Chain, name: str) -> bool:
    """The rates of further levels vary if one of the qubit's does."""
    return name in chain.vary if name in RELAXATION else bool(RELAXATION & set(chain.vary))


def numbers_of(chain: Chain) -> dict[str, Number]:
    found: dict[str, Number] = {}
    for name, array, place, limits in _entries(chain):
        found.setdefault(name, Number(array, [], limits)).places.append(place)
    return found


def _entries(chain: Chain) -> Iterator[tuple[str, str, tuple[int, ...], tuple[float, float, float]]]:
    density, free = chain.density, (-np.inf, np.inf, 1.0)
    for g, i, j in np.ndindex(chain.rates.shape):
        if i != j:
            size = max(float(chain.rates[g, i, j]), 0.1 * float(chain.rates.max()), 1e-9 / chain.dt)
            name = named(chain, rate_name(i, j), g, rate_varies(chain, rate_name(i, j)))
            yield name, "rates", (g, i, j), (0.0, FASTEST / chain.dt, size)
    for g, k, c in np.ndindex(chain.signals.shape):
        size = 1.0 if density.is_continuous else max(float(np.ptp(chain.signals)), 1e-3)
        yield named(chain, f"signal.{k}.{c}", g, chain.varies_signals), "signals", (g, k, c), (*density.limits, size)
    for p, label in enumerate(chain.preparations):
        for k in set(range(chain.size)) - {home_of(chain, label)}:
            yield f"start.{label}.{k}", "starts", (p, k), (0.0, 1.0, 0.3)
    if not density.is_continuous:
        return
    for g, c in product(range(1, len(chain.offsets) * (not chain.varies_signals)), range(chain.width)):
        yield named(chain, f"offset.{c}", g, True), "offsets", (g, c), free
    typical = float(np.einsum("gkcc->gkc", chain.noise).mean())
    for g, k, c, d in np.ndindex(chain.noise.shape):
        if d <= c:
            limits = (typical / 20 if c == d else -np.inf, np.inf, typical)
            yield named(chain, f"noise.{k}.{c}.{d}", g, chain.varies_signals), "noise", (g, k, c, d), limits
    for place in np.ndindex(chain.lags.shape):
        yield "lag.{}.{}.{}".format(*place), "lags", place, free
    if chain.size > 1:
        yield "blur", "jump", (0,), (*MOST_BLUR, 0.5)
        yield "smear", "jump", (1,), (0.0, MOST_SMEAR, 0.1)


def home_of(chain: Chain, label: str) -> int:
    """The level that a preparation is meant to give. Its chance is what the others leave."""
    return min(LEVEL_OF.get(label, 0), chain.size - 1)


def values_of(chain: Chain, numbers: dict[str, Number]) -> dict[str, float]:
    return {name: float(getattr(chain, number.array)[number.places[0]]) for name, number in numbers.items()}


def with_values(chain: Chain, numbers: Sequence[Number], values: Sequence[float] | Array) -> Chain:
    arrays = {name: getattr(chain, name).copy() for name in {number.array for number in numbers}}
    for number, value in zip(numbers, values, strict=True):
        arrays[number.array][tuple(zip(*number.places, strict=True))] = value
    for label, chances in zip(chain.preparations, arrays.get("starts", ()), strict=False):
        home = home_of(chain, label)
        chances[home] = max(1 - chances.sum() + chances[home], 0)
        chances /= chances.sum()
    return replace(chain, **arrays)


def tied(chain: Chain) -> Chain:
    """With the mean in all the entries that are one number, within its limits."""
    numbers = list(numbers_of(chain).values())
    means = [np.mean([getattr(chain, each.array)[place] for place in each.places]) for each in numbers]
    return with_values(chain, numbers, [np.clip(x, *each.limits[:2]) for x, each in zip(means, numbers, strict=True)])
