"""`Calibration`: all of the detection chain, once it is learned."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.physics.sweep import Whitening

SETTLING = 4  # Bins.
_CONTINUOUS = ("offset", "gain", "angle", "skew", "delay", "whitening")


@dataclass(frozen=True, eq=False)
class Calibration:
    """From recorded samples x to increments ΔM:

        z = (skew · gain)⁻¹ (x − offset),        ΔMₜ = mirror · rotation⁻¹ · (1 − Σ Φₖ)⁻¹ (zₜ − Σ Φₖ zₜ₋ₖ)

    The fields are those of `Detector`, as arrays: `whitening` is Φ, (lags, channels, channels), `angle` and `skew`
    have one entry for each IQ pair (none for homodyne channels), and `mirrored` one for each pair or lone channel.
    `widths` says which those are, by their 2 or 1 channels. Each x is the sum of `rebin` recorded samples.
    """

    offset: NDArray[np.float64]
    gain: NDArray[np.float64]
    angle: NDArray[np.float64]
    skew: NDArray[np.float64]
    mirrored: NDArray[np.bool_]
    delay: NDArray[np.float64]
    whitening: NDArray[np.float64]
    skip: int = 0
    dead_time: float = 0.0
    rebin: int = 1
    widths: tuple[int, ...] = ()

    @classmethod
    def identity(cls, channels: int, widths: Sequence[int] = ()) -> "Calibration":
        """For records that are increments already. By default each channel is a lone one."""
        widths = tuple(widths) or (1,) * channels
        pairs = widths.count(2)
        return cls(
            offset=np.zeros(channels),
            gain=np.ones(channels),
            angle=np.zeros(pairs),
            skew=np.zeros(pairs),
            mirrored=np.zeros(len(widths), bool),
            delay=np.zeros(1),
            whitening=np.zeros((0, channels, channels)),
            widths=widths,
        )

    @property
    def channels(self) -> int:
        return self.offset.shape[-1]

    @property
    def order(self) -> int:
        return len(self.whitening)

    @property
    def unscored(self) -> int:
        """How many leading bins the record's likelihood takes as given. Those past `skip` still move the state.

        The skipped samples hold signal that the state has not seen. Scored on the bins just after them, the filter
        would take that for colour, and bias Γ_d and η.
        """
        return self.skip + SETTLING if self.skip and self.order else 0

    def _identities(self) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        """Unit matrices, one for each calibration of a stack, and the channels of each pair's I and Q."""
        q = (np.cumsum(self.widths) - 1)[np.equal(self.widths, 2)]
        return np.eye(self.channels) * np.ones_like(self.gain)[..., None], q - 1, q

    def mixing(self) -> NDArray[np.float64]:
        """skew · gain: from z to x − offset."""
        matrix, i, q = self._identities()
        matrix[..., q, i], matrix[..., q, q] = np.sin(self.skew), np.cos(self.skew)
        return self.gain[..., None] * matrix

    def taps(self, dt: float) -> NDArray[np.float64]:
        """The whole chain as one causal filter from x − offset to u = ΔM/√Δt, (lags + 1, channels, channels)."""
        orientation, i, q = self._identities()
        lags = np.concatenate([orientation[..., None, :, :], -self.whitening], axis=-3)
        orientation[..., i, i] = orientation[..., q, q] = np.cos(self.angle)
        orientation[..., i, q], orientation[..., q, i] = np.sin(self.angle), -np.sin(self.angle)
        orientation[..., np.cumsum(self.widths) - 1, :] *= np.where(self.mirrored, -1, 1)[:, None]
        after, before = orientation @ np.linalg.inv(lags.sum(-3)), np.linalg.inv(self.mixing())
        return after[..., None, :, :] @ lags @ before[..., None, :, :] / math.sqrt(dt)

    def response(self, dt: float) -> NDArray[np.float64]:
        """From a constant u to the constant x − offset that gives it, (channels, channels)."""
        return np.linalg.inv(self.taps(dt).sum(0))

    def as_whitening(self, dt: float) -> Whitening:
        return Whitening(torch.from_numpy(self.taps(dt)), torch.from_numpy(self.offset), self.skip)

    def turned(self, angles: NDArray[np.float64]) -> "Calibration":
        """A copy in which a signal that lay at these angles lies along I. A lone channel can only change its sign."""
        is_pair = np.equal(self.widths, 2)
        angle = self.angle + (angles * np.where(self.mirrored, -1, 1))[is_pair]
        return replace(self, angle=angle, mirrored=self.mirrored ^ (~is_pair & (np.cos(angles) < 0)))

    def with_order(self, order: int) -> "Calibration":
        """A copy whose whitening filter is cut, or filled up with zeros."""
        return replace(
            self, whitening=np.pad(self.whitening, ((0, max(0, order - self.order)), (0, 0), (0, 0)))[:order]
        )

    def with_given(self, detector: Detector) -> "Calibration":
        """A copy with all that the user has given."""
        changes: dict[str, Any] = {"dead_time": detector.dead_time}
        changes["skip"] = self.skip if detector.skip is None else detector.skip
        if not detector.learns("whitening"):
            changes["whitening"] = np.array(detector.whitening, float).reshape(-1, 1, 1) * np.eye(self.channels)
        for name in ("offset", "gain", "angle", "skew", "mirrored", "delay"):
            given, own = getattr(detector, name), getattr(self, name)
            if given is not None:
                if np.size(given) not in (1, len(own)) or (not len(own) and np.any(given)):
                    raise QtmlError(f"These records take {len(own)} value(s) of the detector's `{name}`, not {given}.")
                changes[name] = np.resize(np.asarray(given, own.dtype), own.shape)
        return replace(self, **changes)

    def values(self) -> dict[str, float]:
        """Every continuous number by name, such as `detector.offset.1`.

        The gain is given as its inverse, which the data tie to Φ along a straight line, so a fit converges fast.
        """
        arrays = {quantity: getattr(self, quantity) for quantity in _CONTINUOUS} | {"gain": 1 / self.gain}
        return {f"detector.{q}.{i}": x for q, array in arrays.items() for i, x in enumerate(array.ravel().tolist())}

    def with_values(self, names: Sequence[str], values: NDArray[np.float64]) -> "Calibration":
        """A copy with these numbers, (names,). With (points, names) it is a stack, which `taps` takes in one go."""
        stack = values.shape[:-1]
        arrays: dict[str, Any] = {
            q: np.broadcast_to(a := getattr(self, q), stack + a.shape).copy() for q in _CONTINUOUS
        }
        for name, value in zip(names, values.T, strict=True):
            _, quantity, index = name.split(".")
            arrays[quantity].reshape(*stack, -1)[..., int(index)] = 1 / value if quantity == "gain" else value
        return replace(self, **arrays)

    def learned(self, detector: Detector) -> list[str]:
        """The names of the numbers that a fit should learn."""
        return [name for name in self.values() if detector.learns(name.split(".")[1])]

    def limits(self, name: str, dt: float) -> tuple[float, float, float]:
        """The least value of a number, its greatest, and its typical size."""
        _, quantity, index = name.split(".")
        if quantity in ("offset", "gain"):
            gain = float(self.gain[int(index)])
            return (-math.inf, math.inf, gain * dt**0.5) if quantity == "offset" else (0.01 / gain, math.inf, 1 / gain)
        return {"skew": (-1.5, 1.5, 1.0), "delay": (-dt, 64 * dt, dt)}.get(quantity, (-math.inf, math.inf, 1.0))

    def state(self) -> dict[str, Any]:
        """As JSON values."""
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Calibration":
        arrays: dict[str, Any] = {quantity: np.array(state[quantity], float) for quantity in _CONTINUOUS}
        arrays["whitening"] = arrays["whitening"].reshape(-1, len(state["offset"]), len(state["offset"]))
        mirrored = np.array(state["mirrored"], bool)
        counts: dict[str, Any] = {"skip": int(state["skip"]), "rebin": int(state.get("rebin", 1))}
        widths = state.get("widths") or [2 if len(arrays["angle"]) else 1] * len(mirrored)  # Format 1 has one kind.
        return cls(
            mirrored=mirrored, widths=tuple(map(int, widths)), dead_time=float(state["dead_time"]), **counts, **arrays
        )
