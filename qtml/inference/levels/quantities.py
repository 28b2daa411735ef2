"""What is reported of a chain: its rates, and what follows from them and from its levels."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations, product
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from qtml.inference.levels.chain import LEVELS, Chain, rate_name
from qtml.inference.levels.densities import Categorical, Gaussian
from qtml.inference.levels.parameters import RELAXATION, home_of, named, rate_varies
from qtml.inference.likelihood.priors import Known
from qtml.inference.terms.base import Array
from qtml.labels import LEVEL_OF, SECOND_EXCITED
from qtml.physics.model import RATE, DeviceModel
from qtml.physics.models.meanings import meanings_of

Kind = Literal["rate", "chance", "positive", "any"]

OF_A_LEVEL = {
    "population": "share of the time that is spent in {level}",
    "signal": "mean sample in {level}, as recorded",
    "noise": "standard deviation of a sample in {level}, as recorded",
    "count": "mean count of a bin in {level}",
    "chance": "chance that a bin in {level} reads {symbol}",
}


class Reported(NamedTuple):
    """`kind` sets the range of its interval. A rate also has the condition and the level that it leads `out_of`."""

    value: float
    unit: str
    kind: Kind
    out_of: tuple[int, int] | None = None


def quantities_of(chain: Chain) -> dict[str, Reported]:
    """By the names that the results give them. Those of one kind stand together."""
    found: dict[str, Reported] = {}
    if chain.size == 1:
        return found

    def add(name: str, values: Array, varies: bool, unit: str, kind: Kind, level: int | None = None) -> None:
        for g in range(len(values) if varies else 1):
            out_of = None if level is None else (g, level)
            found[named(chain, name, g, varies)] = Reported(float(values[g]), unit, kind, out_of)

    for i, j in sorted(permutations(range(chain.size), 2), key=lambda pair: (max(pair), -min(pair), pair)):
        add(rate_name(i, j), chain.rates[:, i, j], rate_varies(chain, rate_name(i, j)), RATE, "rate", i)
    for name, labels in (("preparation_error", ("+z", "-z")), ("preparation_error_f", (SECOND_EXCITED,))):
        meant = [
            each[home_of(chain, p)] for p, each in zip(chain.preparations, chain.starts, strict=True) if p in labels
        ]
        if meant and LEVEL_OF[labels[0]] < chain.size:
            add(name, np.array([1 - np.mean(meant)]), False, "", "chance")

    moves = bool(RELAXATION & set(chain.vary))
    if chain.density.is_continuous:  # The levels are ±√(2ηΓ_d Δt) in one channel, and ±√(ηΓ_d Δt) in I and Q.
        rates = chain.distances[:, 0, 1] ** 2 / (chain.dt * (4 if chain.width == 2 else 8))
        add("measurement_rate", rates, chain.varies_signals, RATE, "positive")
    add("t1", 1 / (chain.rates[:, 0, 1] + chain.rates[:, 1, 0] + 1e-300), moves, "µs", "positive")
    add("excited_population", chain.populations[:, 1], moves, "", "chance")
    for k in (0, *range(2, chain.size)) if chain.size > 2 else ():
        add(f"population_{LEVELS[k]}", chain.populations[:, k], moves, "", "chance")
    for stem, (values, kind) in _appearance(chain).items():
        for k, (c, ending) in product(range(chain.size), enumerate(_endings(chain))):
            add(f"{stem}_{LEVELS[k]}{ending}", values[:, k, c], chain.varies_signals, "", kind)
    return found


def meanings_of_chain(model: DeviceModel, names: Iterable[str]) -> dict[str, str]:
    """What these names stand for, in a few words."""
    words = {rate_name(i, j): f"rate from {LEVELS[i]} to {LEVELS[j]}" for i, j in permutations(range(len(LEVELS)), 2)}
    words |= meanings_of(model) | {
        "excited_population": "share of the time that is spent in e",
        "preparation_error": "chance that a shot meant for g or e began in another level",
        "preparation_error_f": "chance that a shot meant for f began in another level",
    }
    found = {}
    for name in dict.fromkeys(name.partition("[")[0] for name in names):
        stem, _, rest = name.partition("_")
        found[name] = words.get(name) or OF_A_LEVEL[stem].format(level=rest[0], symbol=rest.rpartition("_")[2])
    return found


def _endings(chain: Chain) -> list[str]:
    if isinstance(chain.density, Categorical):
        return [f"_reads_{symbol:g}" for symbol in chain.density.symbols[1:]]
    return {1: [""], 2: ["_i", "_q"]}.get(chain.width) or [f"_{c + 1}" for c in range(chain.width)]


def _appearance(chain: Chain) -> dict[str, tuple[Array, Kind]]:
    """How each level looks in one sample as recorded, (conditions, levels, width)."""
    density = chain.density
    if isinstance(density, Categorical):
        return {"chance": (chain.signals, "chance")}
    if not isinstance(density, Gaussian):
        return {"count": (chain.signals, "positive")}
    covariances = chain.covariances if chain.varies_signals else chain.covariances[:1]
    noise = np.array([[_filtered_noise(chain, each) for each in own] for own in covariances])
    return {
        "signal": (density.centre + chain.signals * density.scale, "any"),
        "noise": (noise * density.scale, "positive"),
    }


def _filtered_noise(chain: Chain, covariance: Array) -> Array:
    """The standard deviation of x, if that is the covariance of y."""
    width, size = chain.width, chain.width * len(chain.lags)
    if not size:
        return np.sqrt(covariance.diagonal())
    companion = np.r_[np.concatenate(list(chain.lags), 1), np.eye(size - width, size)]
    stationary = solve_discrete_lyapunov(companion, np.pad(covariance, (0, size - width)), "bilinear")
    return np.sqrt(np.abs(stationary.diagonal()[:width]))


def pinned_factor(model: DeviceModel, known: Sequence[Known]) -> tuple[str, float, float] | None:
    """The records give only ηΓ_d. If one of the two is held or known: its name, its value and its error."""
    for name in ("eta", "gamma_d"):
        if given := next((each for each in known if each.name == name), None):
            return name, given.value, given.stderr
        if name in model.parameters and not model.parameters[name].free:
            return name, model.values[name], 0.0
    return None


def measurement_factors(model: DeviceModel, known: Sequence[Known], values: Mapping[str, float]) -> dict[str, float]:
    """Values of η and Γ_d that have the right product."""
    shared = "eta" if "eta" in model.parameters or "gamma_d" not in model.parameters else "gamma_d"
    name, value, _ = pinned_factor(model, known) or (shared, model.values.get(shared, 0.5), 0.0)
    other = "gamma_d" if name == "eta" else "eta"
    rates = {key: rate for key, rate in values.items() if key.startswith("measurement_rate")}
    return {name: value} | {key.replace("measurement_rate", other): x / max(value, 1e-9) for key, x in rates.items()}
