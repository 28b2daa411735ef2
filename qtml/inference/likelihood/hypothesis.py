"""`Hypothesis`: a device model, a calibration and an apparatus, which together give every shot a likelihood."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.detector.calibration import Calibration
from qtml.detector.rebinning import coarse_batch
from qtml.errors import QtmlError
from qtml.inference.likelihood.priors import Known
from qtml.inference.terms.apparatus import Apparatus, acting
from qtml.inference.terms.base import BetweenConditions, OnTheChannels, OnTheStrength
from qtml.inference.terms.kinds import kind_of
from qtml.inference.terms.unrecorded_time import LEAD, TAIL
from qtml.physics.expansion import LEAST_ORDER, STRONG, Expansion, choose_expansion
from qtml.physics.model import DeviceModel, typical_size, with_free
from qtml.physics.models.cavity import CavityModel, with_cavity
from qtml.physics.models.qutrit import with_third_level
from qtml.physics.models.swept import SweptModel, at_condition, plain_model
from qtml.physics.reduction import drive_range_of
from qtml.physics.space import Space
from qtml.physics.sweep import Scheme, Whitening
from qtml.physics.system import Labels, System, build_system, require_controls
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

DELAY = "detector.delay.0"
LONGEST_SCALE = 1000  # Bins. A longer record says nothing more about how fast a device is.


class Timing(NamedTuple):
    """In µs: the unrecorded evolution before the record, how far the record lags, and the evolution after it."""

    lead: float
    delay: float
    tail: float


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """All that the likelihood depends on, for shots with these drives.

    Its numbers go by name: the model's own, the calibration's (`detector.…`) and the apparatus's (`apparatus.…`).

    Attributes:
        dt: The width of the filter's bins, each of which holds `calibration.rebin` samples.
        least_order: Near its end a fit never lowers the series' order, lest its likelihood jump to and fro.
        known: What was measured elsewhere.
        added: The model's parameters that are free because the data asked for them.
        space: The few numbers that carry the filter of a large system, near these values; None for all of them.
        model_gain: If the fit has put the qubit into a cavity or given it a third level, what that gained in χ².
        most_order: Where the series is cut at the latest. At 0 the filter is the master equation.
    """

    model: DeviceModel
    calibration: Calibration
    dt: float
    scheme: Scheme = "exact"
    waveforms: NDArray[np.float32] | None = None
    least_order: int = LEAST_ORDER
    apparatus: Apparatus = field(default_factory=Apparatus)
    known: tuple[Known, ...] = ()
    added: tuple[str, ...] = ()
    space: Space | None = None
    model_gain: float | None = None
    most_order: int = STRONG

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
        return Labels(self.model, self.space)

    def system(self, values: Tensor | None = None) -> System:
        """As `build_system`."""
        return build_system(self.model, self.calibration.channels, values, space=self.space)

    def detected(self, measurement: Tensor, numbers: Mapping[str, Tensor] = {}) -> Tensor:
        """A system's `measurement`, (points, channels, D, D), as the amplifier passes it on.

        Args:
            numbers: The apparatus's at each point, if they are not its own.
        """
        kinds = acting(OnTheChannels, self.apparatus.numbers)
        for kind in dict.fromkeys(kinds.values()):
            names = [name for name in kinds if kinds[name] is kind]
            own = {name: numbers.get(name, torch.from_numpy(self.vector([name]))).flatten() for name in names}
            mixed = kind.mixing(own, self.calibration.widths) @ measurement.flatten(2)
            measurement = mixed.unflatten(2, measurement.shape[2:])
        return measurement

    @property
    def is_driven(self) -> bool:
        """Whether the model has a frequency that is free or not zero."""
        return any(p.scan == "frequency" and (p.free or p.value) for p in self.model.parameters.values())

    @cached_property
    def drive_range(self) -> tuple[Tensor, Tensor] | None:
        """Each control's centre, and how far it strays from there."""
        return None if self.waveforms is None else drive_range_of(torch.from_numpy(self.waveforms))

    @cached_property
    def expansion(self) -> Expansion:
        system = self.system()
        system = system._replace(measurement=self.detected(system.measurement[None])[0])
        require_controls(system, self.waveforms)
        swing, onset = self.drive_range and self.drive_range[1], bool(self.apparatus.names(OnTheStrength))
        strong = self.scheme == "exact" and self.most_order == STRONG
        expansion = choose_expansion(system, self.dt, swing, self.least_order, onset, self.space is not None, strong)
        return expansion.up_to(self.most_order)

    @cached_property
    def whitening(self) -> Whitening:
        mean = self.apparatus.mean(self.calibration.channels)
        return self.calibration.as_whitening(self.dt)._replace(mean=None if mean is None else torch.from_numpy(mean))

    @property
    def rate(self) -> float:
        """The size of a typical rate: one that acts a few times in a shot. It keeps a fit free of the unit of time."""
        return 4 / (min(self.apparatus.bins, LONGEST_SCALE) * self.dt)

    @property
    def arrival(self) -> int:
        """The bins that were mostly recorded before the signal arrived.

        The filter starts from a state that was run backward through them at full strength, so no onset acts there.
        """
        return max(0, math.ceil(self.calibration.delay[0] / self.dt - 0.5))

    @property
    def timing(self) -> Timing:
        """The delay and the unrecorded times at both ends are three times of which the data fix two.

        So a fit that learns the delay learns only a `tail`, and what is left of a negative delay is the lead.
        """
        lead, tail = (self.apparatus.numbers.get(name, 0.0) for name in (LEAD, TAIL))
        delay = float(self.calibration.delay[0])
        early = min(max(-delay, 0.0), tail)
        return Timing(lead + early, delay + early, tail - early)

    def at(self, condition: int) -> "Hypothesis":
        """That of one condition of a sweep."""
        assert isinstance(self.model, SweptModel)
        numbers = self.apparatus.numbers
        targets = {name: kind.target(name) for name, kind in acting(BetweenConditions, numbers).items()}
        changes = {other: numbers[name] for name, (k, other) in targets.items() if k == condition}
        plain = replace(self, model=self.model.at(self.model.conditions[condition]), least_order=LEAST_ORDER, known=())
        plain = plain.without(targets).with_zeros(filter(kind_of, changes))
        return plain.with_vector(list(changes), plain.vector(list(changes)) + list(changes.values()))

    def prepared(self, batch: Batch) -> Batch:
        """The batch as the filter takes it: rebinned, with its drift undone, and with a calibrated `record`."""
        batch = self.apparatus.without_drift(coarse_batch(batch, self.calibration.rebin), self.calibration)
        return replace(batch, whitening=self.whitening)

    def corrected(self, batch: Batch) -> Batch:
        """The same for a learner, which keeps the samples' own times. If they must be rebinned, only the filter can."""
        return batch if self.calibration.rebin > 1 else self.prepared(batch)

    def for_shots(self, shots: Shots) -> "Hypothesis":
        """For shots that need not be those of the fit. Increments that never met the detector skip all its terms."""
        hypothesis = self
        if shots.calibrated:
            apparatus = self.apparatus.without(filter(Apparatus.of_detector, self.apparatus.numbers))
            hypothesis = replace(self, calibration=Calibration.identity(shots.channels), apparatus=apparatus)
        return replace(hypothesis, dt=shots.dt * hypothesis.calibration.rebin, waveforms=shots.waveforms)

    def with_calibration(self, **changes: Any) -> "Hypothesis":
        return replace(self, calibration=replace(self.calibration, **changes))

    def with_zeros(self, names: Iterable[str]) -> "Hypothesis":
        """With these parameters of the apparatus switched on. Those that are new start at zero."""
        zeros = {name: 0.0 for name in names if name not in self.apparatus.numbers}
        return replace(self, apparatus=self.apparatus.with_numbers(zeros))

    def without(self, names: Iterable[str]) -> "Hypothesis":
        """With these parameters of the apparatus switched off."""
        return replace(self, apparatus=self.apparatus.without(names))

    def with_added(self, added: Sequence[str]) -> "Hypothesis":
        """With these optional parameters free. Those that were added before and are not among them go back to 0."""
        dropped = [name for name in self.added if name not in added]
        model = with_free(self.model.with_values(**dict.fromkeys(dropped, 0.0)), dropped, False)
        return replace(self, model=with_free(model, added), added=tuple(added))

    def numbers(self) -> dict[str, float]:
        return {**self.model.values, **self.calibration.values(), **self.apparatus.numbers}

    def vector(self, names: Sequence[str]) -> NDArray[np.float64]:
        values = self.numbers()
        return np.array([values[name] for name in names], float)

    def with_vector(self, names: Sequence[str], vector: Any) -> "Hypothesis":
        values = dict(zip(names, map(float, vector), strict=True))
        model = self.model.with_values(**{name: values.pop(name) for name in names if name in self.model.parameters})
        apparatus = self.apparatus.with_numbers({name: values.pop(name) for name in list(values) if kind_of(name)})
        calibration = self.calibration.with_values(list(values), np.array(list(values.values())))
        moved = replace(self, model=model, calibration=calibration, apparatus=apparatus)
        vars(moved)["labels"] = self.labels  # They do not depend on the values, and are slow to make.
        return moved

    def limits(self, names: Sequence[str]) -> NDArray[np.float64]:
        """Rows: each number's least value, its greatest, and its typical size."""
        return np.array([self._limits(name) for name in names]).reshape(-1, 3).T

    def _limits(self, name: str) -> tuple[float, float, float]:
        if name in self.model.parameters:
            parameter = self.model.parameters[name]
            return parameter.low, parameter.high, typical_size(parameter, self.rate)
        if kind := kind_of(name):
            low, high, size = kind.limits(name, self)
            return low, high, max(size, abs(self.apparatus.numbers.get(name, 0.0)))
        low, high, size = self.calibration.limits(name, self.dt)
        if name == DELAY and TAIL in self.apparatus.numbers:  # Below zero, it stands for a lead.
            low = -self._limits(LEAD)[1]
        return low, high, size

    def state(self) -> dict[str, Any]:
        """What was learned, as JSON values."""
        state: dict[str, Any] = {"values": self.model.values, "calibration": self.calibration.state()}
        state |= {"apparatus": self.apparatus.state(), "added": list(self.added)}
        plain = plain_model(self.model)
        if isinstance(self.model, SweptModel):
            state["sweep"] = {"vary": self.model.vary, "conditions": self.model.conditions, "free": plain.free}
        if isinstance(plain, CavityModel):
            state["cavity"] = {"fock_states": plain.fock_states, "gain": self.model_gain}
        elif self.model_gain is not None:
            state["leakage"] = {"gain": self.model_gain}
        return state | ({"space": self.space.state} if self.space else {})

    def with_state(self, state: Mapping[str, Any]) -> "Hypothesis":
        """The inverse of `state`. Checkpoints of format 1 have no apparatus and no added terms."""
        calibration = Calibration.from_state(state["calibration"])
        hypothesis = replace(self, space=Space.from_state(state["space"]) if "space" in state else None)
        if cavity := state.get("cavity"):
            model = with_cavity(self.model, cavity["fock_states"])
            hypothesis = replace(hypothesis, model=model, model_gain=cavity["gain"])
        if leakage := state.get("leakage"):
            hypothesis = replace(hypothesis, model=with_third_level(self.model), model_gain=leakage["gain"])
        if sweep := state.get("sweep"):
            values, first = state["values"], sweep["conditions"][0]
            of_first = {name: values[at_condition(name, first)] for name in sweep["vary"]}
            own = {name: x for name, x in (values | of_first).items() if name in hypothesis.model.parameters}
            plain = with_free(hypothesis.model.with_values(**own), sweep["free"])  # Its bounds may follow its values.
            swept = SweptModel(plain, sweep["vary"], sweep["conditions"])
            hypothesis = replace(hypothesis, model=swept)
        hypothesis = hypothesis.with_added(state.get("added", ()))
        return replace(
            hypothesis,
            model=hypothesis.model.with_values(**state["values"]),
            calibration=calibration,
            dt=self.dt / self.calibration.rebin * calibration.rebin,
            apparatus=Apparatus.from_state(state["apparatus"]) if "apparatus" in state else Apparatus(),
        )
