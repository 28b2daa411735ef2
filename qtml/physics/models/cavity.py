"""A driven qubit with its readout cavity."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.physics.model import (
    DeviceModel,
    Operators,
    Parameter,
    Values,
    part_parameters,
    shown_parameters,
    tensors_of,
    with_free,
)
from qtml.physics.models.qubit import QubitModel, recast
from qtml.physics.models.rabi import RabiModel
from qtml.physics.operators import IDENTITY, PAULIS, annihilation
from qtml.physics.parts import Qubit, with_dynamics

TRUNCATION = 2e-4  # Population of the first Fock state left out. The Bloch vector then errs by under 0.01.
USUAL_FOCK_STATES = 4
SLOWEST = 1e-9  # In 1/µs: the bound of |χ| and of κ.


class Field(NamedTuple):
    """The cavity's drive ε, and its steady amplitudes beside the qubit's two states."""

    drive: Tensor
    ground: Tensor
    excited: Tensor


class CavityModel(QubitModel):
    """A driven qubit in a dispersive cavity whose output is monitored:

        H = (Ω_R σx + Ω_y σy + Δ σz)/2 + χ (a†a − s) σz/2 + δ a†a + ε (a + a†),        L = √κ a.

    The cavity starts empty and rings up, to the amplitudes α± = −2iε/(κ + i(2δ ± χ)). Its drive ε is given through
    the dephasing that it then causes, Γ_d = κ|α₊ − α₋|²/2, and s = Re α₊α₋* is the Stark shift, so that Δ = 0 is
    resonant once the cavity has rung up.

    The field is displaced to the middle of its way, so that it stays near the vacuum throughout and a few Fock
    states do. The constant that this takes off the signal is the detector's offset. The ring-up shows in Q.

    Args:
        omega_r: Rabi frequency Ω_R in 1/µs.
        gamma_d: Γ_d in 1/µs.
        eta: Efficiency with which the cavity's output is detected.
        chi: χ in 1/µs; the cavity's frequency differs by χ between the qubit's states. A fit tries both signs.
        kappa: Linewidth κ in 1/µs.
        detuning: Δ in 1/µs.
        omega_y: Ω_y in 1/µs.
        cavity_detuning: δ in 1/µs: how far the cavity's centre lies above the tone.
        rung_up: The field at t = 0, as a fraction of α₊. It is 1 if the tone is on long before the preparation.
        gamma_up: Excitation rate in 1/µs.
        gamma_down: Relaxation rate in 1/µs.
        gamma_phi: Dephasing that the measurement does not cause, in 1/µs.
        preparation_error: This and the next four are the SPAM of `RabiModel`.
        preparation_rotation: Fraction by which the preparation pulses turn too far.
        readout_error_plus: Probability of reading −1 when the answer is +1.
        readout_error_minus: Probability of reading +1 when the answer is −1.
        readout_rotation: Fraction by which the pulses before an x or y readout turn too far.
        fock_states: How many are kept. If it is not given, a fit chooses them, and until then they are 4.
        fixed: Parameters that a fit must leave as given.
        free: Further parameters to fit: any that is held above, or the groups `relaxation` and `spam`.
    """

    def __init__(
        self,
        omega_r: float = 1.395,
        gamma_d: float = 1.176,
        eta: float = 0.1469,
        chi: float = -2 * math.pi * 0.47,
        kappa: float = 2 * math.pi * 1.56,
        *,
        detuning: float = 0.0,
        omega_y: float = 0.0,
        cavity_detuning: float = 0.0,
        rung_up: float = 0.0,
        gamma_up: float = 0.0,
        gamma_down: float = 0.0,
        gamma_phi: float = 0.0,
        preparation_error: float = 0.0,
        preparation_rotation: float = 0.0,
        readout_error_plus: float = 0.0,
        readout_error_minus: float = 0.0,
        readout_rotation: float = 0.0,
        fock_states: int | None = None,
        fixed: Sequence[str] = (),
        free: Sequence[str] = (),
    ) -> None:
        if (fock_states is not None and fock_states < 2) or chi == 0:
            raise QtmlError("CavityModel needs `fock_states` of at least 2, and a `chi` other than 0.")
        self.fock_states, self.given_fock_states = fock_states or USUAL_FOCK_STATES, fock_states
        parameters = {
            "omega_r": Parameter(omega_r, scan="frequency"),
            "gamma_d": Parameter(gamma_d, low=0),
            "eta": Parameter(eta, low=0, high=1, unit=""),
            "chi": _of_one_sign(Parameter(chi), chi),
            "kappa": Parameter(kappa, low=SLOWEST),
            "omega_y": Parameter(omega_y, free=False, scan="frequency"),
            "cavity_detuning": Parameter(cavity_detuning, free=False),
            "rung_up": Parameter(rung_up, 0, 1, unit="", free=False),
        } | part_parameters(
            detuning=detuning,
            gamma_up=gamma_up,
            gamma_down=gamma_down,
            gamma_phi=gamma_phi,
            preparation_error=preparation_error,
            preparation_rotation=preparation_rotation,
            readout_error_plus=readout_error_plus,
            readout_error_minus=readout_error_minus,
            readout_rotation=readout_rotation,
        )
        super().__init__(parameters, fixed, free)

    def with_values(self, **values: float) -> Self:
        """A copy with these parameter values. χ may change its sign."""
        model = copy.copy(self)
        model.parameters = self.parameters | {"chi": _of_one_sign(self.parameters["chi"], values.get("chi"))}
        return super(CavityModel, model).with_values(**values)

    def _on_qubit(self, matrix: Tensor) -> Tensor:
        return torch.kron(matrix.contiguous(), torch.eye(self.fock_states, dtype=torch.complex128))

    def operators(self, p: Values) -> Operators:
        field, alpha = field_of(p), _displacement(p)
        x, y, z = paulis = self._on_qubit(PAULIS)
        b, one = torch.kron(IDENTITY, annihilation(self.fock_states)), self._on_qubit(IDENTITY)
        photons, shift = (b + alpha * one).mH @ (b + alpha * one), (field.ground * field.excited.conj()).real
        dispersive = p["chi"] / 2 * (photons - shift * one) @ z + p["cavity_detuning"] * photons
        # D[√κ (b + α)] is D[√κ b] and a drive.
        cavity_drive = (field.drive + 0.5j * p["kappa"] * alpha.conj()) * b
        rabi = p["omega_r"] / 2 * x
        hamiltonian = rabi + p["omega_y"] / 2 * y + dispersive + cavity_drive + cavity_drive.mH
        # The phase puts the signal of the ground state at positive I.
        ground, excited = _responses(p)
        output = (ground - excited).conj() / (ground - excited).abs() * p["kappa"].sqrt() * b
        return with_dynamics(Operators(hamiltonian, [(output, p["eta"])], controls=[rabi]), [Qubit(paulis)], p)

    def preparations(self, p: Values) -> Mapping[str, Any]:
        alpha = p["rung_up"] * field_of(p).ground - _displacement(p)
        amplitudes = [torch.ones((), dtype=torch.complex128)]
        for n in range(1, self.fock_states):
            amplitudes.append(amplitudes[-1] * alpha / math.sqrt(n))
        ket = torch.stack(amplitudes)
        coherent = torch.outer(ket, ket.conj()) / ket.abs().square().sum()
        return {label: torch.kron(rho.contiguous(), coherent) for label, rho in super().preparations(p).items()}

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        return {axis: {k: self._on_qubit(e) for k, e in each.items()} for axis, each in super().readouts(p).items()}

    def observables(self) -> Mapping[str, Any]:
        return {name: self._on_qubit(matrix) for name, matrix in super().observables().items()}

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        _, ground, excited = field_of(p)
        return {**super().derived(p), "photons": ((ground.abs().square() + excited.abs().square()) / 2, "")}

    def checks(self, states: Tensor) -> Mapping[str, tuple[bool, str, str]]:
        populations = states.diagonal(dim1=-2, dim2=-1).real.unflatten(-1, (2, self.fock_states)).sum(-2)
        mean = populations @ torch.arange(self.fock_states, dtype=populations.dtype)
        beyond = float((populations[:, -1] * mean / self.fock_states).max())  # Poisson's ratio to the next state.
        finding = f"about {beyond:.1e} of the population would lie past the last of {self.fock_states} Fock states"
        advice = f"Raise `fock_states`: --model.device_model.fock_states {self.fock_states + 2}"
        return {"truncation": (beyond < TRUNCATION, finding, advice)}


def _of_one_sign(chi: Parameter, value: float | None) -> Parameter:
    """χ = 0 would take an infinite drive, so a climb keeps to its side."""
    if value is None:
        return chi
    return replace(chi, low=SLOWEST, high=math.inf) if value > 0 else replace(chi, low=-math.inf, high=-SLOWEST)


def _responses(p: Values) -> tuple[Tensor, Tensor]:
    """α₊ and α₋ for ε = 1."""
    centre = p["kappa"] + 2j * p["cavity_detuning"]
    return -2j / (centre + 1j * p["chi"]), -2j / (centre - 1j * p["chi"])


def field_of(p: Values) -> Field:
    ground, excited = _responses(p)
    drive = (2 * p["gamma_d"] / p["kappa"]).sqrt() / (ground - excited).abs()
    return Field(drive, drive * ground, drive * excited)


def _displacement(p: Values) -> Tensor:
    _, ground, excited = field_of(p)
    return (1 + p["rung_up"]) * (ground + excited) / 4


def needed_fock_states(model: CavityModel, margin: float) -> int:
    """Enough for `margin` times the photons of the displaced field, at its furthest on the way to either state."""
    p = tensors_of(model)
    (_, *steady), first = field_of(p), p["rung_up"] * field_of(p).ground
    time = torch.linspace(0, 12, 60, dtype=torch.float64) / p["kappa"]
    decays = [(-(p["kappa"] + 1j * (2 * p["cavity_detuning"] + sign * p["chi"])) * time / 2).exp() for sign in (1, -1)]
    paths = torch.cat([last + (first - last) * decay for last, decay in zip(steady, decays, strict=True)])
    photons = max(margin * float((paths - _displacement(p)).abs().square().max()), 1e-9)
    count = max(2, math.ceil(photons))
    while count * math.log(photons) - photons - math.lgamma(count + 1) > math.log(TRUNCATION):
        count += 1
    return count


def takes_a_cavity(model: DeviceModel) -> bool:
    """Whether it is the plain, driven qubit, with no term in use that `CavityModel` lacks.

    For one that is not driven, a cavity changes nothing that an onset and a mean record do not describe.
    """
    own = ("phase", "tilt_x", "tilt_y", "tilt_x_imag", "tilt_y_imag")
    used = shown_parameters(model).keys()
    return type(model) is RabiModel and "omega_r" in used and used.isdisjoint(own)


def with_cavity(model: DeviceModel, fock_states: int | None = None) -> CavityModel:
    """A `RabiModel` put into a cavity, or a `CavityModel` with another number of Fock states."""
    cavity = copy.copy(model) if isinstance(model, CavityModel) else recast(model, CavityModel)
    cavity.fock_states = fock_states or cavity.fock_states
    return cavity


def without_cavity(model: CavityModel) -> RabiModel:
    """The plain qubit. It sees other values of Γ_d and η than the cavity has, so those are free."""
    return with_free(recast(model, RabiModel), ["gamma_d", "eta"])
