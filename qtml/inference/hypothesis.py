"""`Hypothesis`: a device model and a calibration, which together give every shot a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.detector.calibration import Calibration
from qtml.errors import QtmlError
from qtml.physics.expansion import LEAST_ORDER, Expansion, choose_expansion, exact_maps
from qtml.physics.model import DeviceModel
from qtml.physics.sweep import Scheme
from qtml.physics.system import Labels, System, build_system, require_controls

DELAY = "detector.delay.0"


class Ingredients(NamedTuple):
    """What a sweep needs of the device, with a leading dimension for the values tried.

    The record lags the qubit by the delay δ, so the filter's state is that of δ earlier: it starts from exp(−Gδ)v,
    and what is read from it goes through exp(Gδ).

    Attributes:
        maps: (points, terms, D, D).
        initial: (points, preparations, D).
        effects: (points, readouts + 1, D). The last is the trace, for shots with no readout.
        advance: exp(Gδ), (points, D, D).
    """

    maps: Tensor
    initial: Tensor
    effects: Tensor
    advance: Tensor


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A device model and a calibration, for shots with this bin width and these drives.

    Its numbers go by name: the model's own, and the calibration's, which start with `detector.`.
    """

    model: DeviceModel
    calibration: Calibration
    dt: float
    scheme: Scheme = "exact"
    waveforms: NDArray[np.float32] | None = None
    least_order: int = LEAST_ORDER  # Near its end a fit never lowers the order, lest its likelihood jump to and fro.

    def __post_init__(self) -> None:
        if self.scheme not in ("exact", "milstein"):
            raise QtmlError(f"`scheme` is {self.scheme!r}. Choose exact or milstein.")
        if self.waveforms is not None and self.scheme == "milstein":
            raise QtmlError("The Milstein scheme takes no sampled drives. Use `scheme: exact`.")
        if self.waveforms is not None and self.calibration.delay.any():
            raise QtmlError(
                "Sampled drives must be aligned with the record. Shift them by the delay, and leave it out."
            )

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.model)

    @cached_property
    def drive_range(self) -> tuple[Tensor, Tensor] | None:
        """Each control's centre, and how far it strays from there."""
        if self.waveforms is None:
            return None
        low, high = (torch.from_numpy(f(self.waveforms, axis=(0, 1))).double() for f in (np.min, np.max))
        return (low + high) / 2, (high - low) / 2

    @cached_property
    def expansion(self) -> Expansion:
        system = build_system(self.model, self.calibration.channels)
        require_controls(system, self.waveforms)
        return choose_expansion(system, self.dt, self.drive_range and self.drive_range[1], self.least_order)

    def maps(self, system: System) -> Tensor:
        """The filter's matrices for a system with one leading dimension, (points, terms, D, D). Differentiable."""
        generator, couplings = system.lindbladian * self.dt, system.measurement * self.dt**0.5
        if self.drive_range is not None:
            generator = generator + ((self.drive_range[0] - 1)[:, None, None] * system.control).sum(1) * self.dt
            couplings = torch.cat([couplings, system.control * self.dt], dim=1)
        if self.scheme == "exact":
            return exact_maps(self.expansion, generator, couplings)
        return torch.cat([generator.unsqueeze(1), couplings], dim=1)

    def ingredients(self, values: Tensor, delay: Tensor | None = None) -> Ingredients:
        """At the model's parameters `values`, (points, parameters), and the delays, (points,). Differentiable."""
        system, calibration = build_system(self.model, self.calibration.channels, values), self.calibration
        advance = torch.eye(system.initial.shape[-1], dtype=values.dtype).expand_as(system.lindbladian)
        initial, effects = system.initial, torch.cat([system.effects, advance[:, :1]], dim=1)
        if delay is not None or calibration.delay.any() or calibration.dead_time:
            delay = (torch.from_numpy(calibration.delay) if delay is None else delay)[:, None, None]
            advance = torch.linalg.matrix_exp((system.lindbladian * delay).contiguous())
            lead = torch.linalg.matrix_exp((system.lindbladian * (calibration.dead_time - delay)).contiguous())
            initial, effects = initial @ lead.mT, effects @ advance
        return Ingredients(self.maps(system), initial, effects, advance)

    def vector(self, names: Sequence[str]) -> NDArray[np.float64]:
        values = self.model.values | self.calibration.values()
        return np.array([values[name] for name in names], float)

    def with_vector(self, names: Sequence[str], vector: Any) -> "Hypothesis":
        values = dict(zip(names, map(float, vector), strict=True))
        own = {name: values.pop(name) for name in names if name in self.model.parameters}
        calibration = self.calibration.with_values(list(values), np.array(list(values.values())))
        return replace(self, model=self.model.with_values(**own), calibration=calibration)

    def limits(self, names: Sequence[str]) -> NDArray[np.float64]:
        """Rows: each number's least value, its greatest, and its typical size."""
        own = {
            n: (p.low, p.high, max(abs(p.value), min(p.high - p.low, 1.0))) for n, p in self.model.parameters.items()
        }
        return np.array([own.get(name) or self.calibration.limits(name, self.dt) for name in names]).reshape(-1, 3).T

    def state(self) -> dict[str, Any]:
        """The numbers, as JSON values."""
        return {"values": self.model.values, "calibration": self.calibration.state()}

    def with_state(self, state: Mapping[str, Any]) -> "Hypothesis":
        model = self.model.with_values(**state["values"])
        return replace(self, model=model, calibration=Calibration.from_state(state["calibration"]))
