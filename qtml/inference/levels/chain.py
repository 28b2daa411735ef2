"""`Chain`: levels between which a system jumps, and how each of them looks in the record.

    y_t = (x − b)_t − Σ Φ_k (x − b)_(t−k)  ~  the density of level j,  with the mean (1 − Σ Φ_k) μ_j + r_j(t)

x is the record, b its baseline, Φ the amplifier's memory, μ_j the level's signal and r_j its ring-up. In a bin with a
jump from i to j, the mean lies the share `blur` of the way back to level i, and scatters along that way by `smear`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from qtml.errors import QtmlError
from qtml.inference.levels.baseline import Baseline, Complex, Rows
from qtml.inference.levels.densities import Density, density_from
from qtml.inference.levels.traces import CONTINUED, Traces
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.labels import LEVEL_OF, STEADY
from qtml.shots.shots import Shots

LEVELS = "gefh"
NEVER = 1e-12  # The least chance of a transition or of a start.
MOST_BLUR, MOST_SMEAR = (-20.0, 0.5), 0.25  # Noise that is coloured apart from the signal gives a blur below zero.


def rate_name(i: int, j: int) -> str:
    return {(0, 1): "gamma_up", (1, 0): "gamma_down"}.get((i, j), f"gamma_{LEVELS[i]}{LEVELS[j]}")


@dataclass(frozen=True, eq=False)
class Chain:
    """Arrays have a leading axis for the conditions of a sweep, or of length 1. Means are in the density's values.

    Attributes:
        rates: In 1/µs, (conditions, from, to), with zeros on the diagonal.
        signals: (conditions, levels, width), less the `offsets`, which are (conditions, width).
        noise: The Cholesky factor of each level's covariance, (conditions, levels, width, width).
        lags: Φ, (lags, width, width).
        jump: The blur and the smear.
        starts: For each of the `preparations`, each level's chance, (preparations, levels).
        ring_up: (bins, levels, width). Only prepared shots have one. It is held by the last climb, as the baseline is.
        vary: The parameters of the device model that have a value for each condition.
        evidence: For each level but the first, what it gained in log-likelihood over noise in its place.
    """

    density: Density
    dt: float
    rates: Array
    signals: Array
    offsets: Array
    noise: Array
    lags: Array
    jump: Array
    starts: Array
    ring_up: Array
    baseline: Baseline = field(default_factory=Baseline)
    preparations: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    vary: tuple[str, ...] = ()
    evidence: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        """The number of levels."""
        return self.rates.shape[1]

    @property
    def width(self) -> int:
        return self.signals.shape[2]

    @property
    def varies_signals(self) -> bool:
        return bool({"gamma_d", "eta"} & set(self.vary))

    @cached_property
    def generator(self) -> Array:
        return self.rates - self.rates.sum(-1)[..., None] * np.eye(self.size)

    @cached_property
    def transitions(self) -> Array:
        """The chance to go from one level to another within a bin, (conditions, from, to)."""
        return expm(self.generator * self.dt).clip(0) + NEVER

    @cached_property
    def populations(self) -> Array:
        """In the steady state, (conditions, levels)."""
        flows = (self.rates * self.dt + NEVER).transpose(0, 2, 1)
        balance = flows - flows.sum(1)[:, None] * np.eye(self.size)
        balance[:, 0] = 1
        return np.linalg.inv(balance)[..., 0].clip(0)

    def response(self, frequency: float) -> Complex:
        """Of y to x, at this many radians a bin."""
        turns = np.exp(-1j * frequency * np.arange(1, len(self.lags) + 1))
        return np.eye(self.width) - np.tensordot(turns, self.lags, 1)

    @cached_property
    def means(self) -> Array:
        """Of y in each level, (conditions, levels, width)."""
        return (self.signals + self.offsets[:, None]) @ self.response(0).real.T

    @cached_property
    def covariances(self) -> Array:
        return self.density.covariance(self.means, self.noise @ self.noise.swapaxes(-1, -2))

    @cached_property
    def steps(self) -> Array:
        """The mean of level i less that of level j, (conditions, i, j, width)."""
        return self.means[:, :, None] - self.means[:, None]

    @cached_property
    def distances(self) -> Array:
        """Between two levels, in a bin's noise, (conditions, i, j)."""
        shared = (self.covariances[:, :, None] + self.covariances[:, None]) / 2
        return np.sqrt((self.steps * np.linalg.solve(shared, self.steps[..., None])[..., 0]).sum(-1))

    @property
    def decision_bins(self) -> float:
        """About how many bins tell the closest two levels apart."""
        closest = self.distances[:, ~np.eye(self.size, dtype=bool)].min(initial=np.inf)
        return float(THRESHOLDS.seen_stay**2 / max(closest**2, 1e-6))

    @cached_property
    def natural(self) -> Array:
        """The natural parameters of y's density, (conditions, from, to, features)."""
        (blur, smear), steps = self.jump, self.steps
        covariance = self.covariances[:, None] + smear * steps[..., None] * steps[..., None, :]
        return self.density.natural(self.means[:, None] + blur * steps, covariance)

    @cached_property
    def floor(self) -> Array:
        """The log-density below which a sample is wild, for each condition."""
        if not self.density.is_continuous:
            return np.full(len(self.rates), -np.inf)
        return np.full(len(self.rates), -(THRESHOLDS.wild_sample**2) / 2 - 2.0 * self.width)

    def group_of(self, shots: Shots) -> Rows:
        """Each shot's index into the conditions."""
        if not self.conditions:
            return np.zeros(len(shots), np.int64)
        used = [] if shots.condition_index is None else [shots.conditions[i] for i in np.unique(shots.condition_index)]
        if shots.condition_index is None or set(used) - set(self.conditions):
            raise QtmlError(f"The fit is of a sweep. Give each shot a `condition` of: {', '.join(self.conditions)}.")
        places = [self.conditions.index(label) if label in used else 0 for label in shots.conditions]
        return np.array(places, np.int64)[shots.condition_index]

    def traces(self, shots: Shots) -> Traces:
        return Traces.of(shots, self.density, self.group_of(shots))

    def sorted_traces(self, shots: Shots) -> Traces:
        """Condition by condition, for sums in which the order does not matter."""
        return self.traces(shots[np.argsort(self.group_of(shots), kind="stable")])

    def start_of(self, label: str) -> Array:
        """Each level's chance after a preparation, (conditions, levels)."""
        if label in (STEADY, CONTINUED) or self.size == 1:
            return self.populations + NEVER
        if label in self.preparations:
            chances = self.starts[self.preparations.index(label)]
        else:  # The fit had no such shots.
            chances = np.eye(len(LEVELS))[[LEVEL_OF[label]] if label in LEVEL_OF else [0, 1], : self.size].mean(0)
        return np.broadcast_to(chances + NEVER, self.populations.shape)

    def initial(self, traces: Traces) -> Array:
        """(shots, levels)."""
        table = np.array([self.start_of(label) for label in traces.shots.preparations])
        return table[traces.shots.preparation_index, traces.group]

    def whitened(self, traces: Traces) -> Array:
        """y, (bins, width). It means nothing in the bins that `scored` leaves out."""
        x = traces.corrected(self.baseline)
        y = x.copy() if len(self.lags) else x
        for lag, matrix in enumerate(self.lags, start=1):
            y[lag:] -= np.dot(x[:-lag], matrix.T)
        return y

    def scored(self, traces: Traces) -> NDArray[np.bool_]:
        """The bins that were observed, and so were all their lags."""
        return traces.history >= len(self.lags) if len(self.lags) else traces.observed

    def less_ring_up(self, y: Array, traces: Traces) -> Array:
        """(bins, levels, width); or (bins, 1, width) if there is none."""
        if not len(self.ring_up):
            return y[:, None]
        early = np.flatnonzero((traces.time < len(self.ring_up)) & traces.each_bin(traces.is_prepared))
        each = np.repeat(y[:, None], self.size, axis=1)
        each[early] -= self.ring_up[traces.time[early]]
        return each

    def with_order(self, order: int) -> "Chain":
        return replace(self, lags=np.pad(self.lags, ((0, order - len(self.lags)), (0, 0), (0, 0))))

    def reordered(self, order: Any) -> "Chain":
        """With these of its levels, in this order."""
        arrays: dict[str, Any] = {q: getattr(self, q)[:, order] for q in ("signals", "noise", "starts", "ring_up")}
        return replace(self, rates=self.rates[:, order][:, :, order], **arrays)

    def state(self) -> dict[str, Any]:
        """As JSON values."""
        arrays = {name: x for name, x in self._fields().items() if isinstance(x, np.ndarray)}
        state = {name: list(x) for name, x in self._fields().items() if isinstance(x, tuple)}
        state |= {name: [list(x.shape), x.ravel().tolist()] for name, x in arrays.items()}
        return state | {"density": self.density.state(), "baseline": self.baseline.state(), "dt": self.dt}

    def _fields(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Chain":
        found: dict[str, Any] = {
            name: tuple(state[name]) for name in ("preparations", "conditions", "vary", "evidence")
        }
        found |= {"density": density_from(state["density"]), "baseline": Baseline.from_state(state["baseline"])}
        arrays: dict[str, Any] = {n: np.reshape(state[n][1], state[n][0]) for n in state.keys() - {*found, "dt"}}
        return cls(dt=state["dt"], **found, **arrays)
