"""The paper's driven, dispersively monitored qubit, with the further terms that a real one can have."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from qtml.labels import AXES, PREPARATIONS
from qtml.physics.model import RATE, DeviceModel, Operators, Parameter, Values, shown_parameters
from qtml.physics.operators import IDENTITY, LOWER, PAULIS, RAISE, SIGMA_X, SIGMA_Z, bloch_operator

LEAST_CONTRAST = 0.3

# Each setting is reached from +z by one pulse: its angle in quarter turns, and the direction in which +z moves.
_PREPARATION_PULSES = torch.tensor([[0, 0, 0], [2, 0, -1], [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1]]).double()
_READOUT_PULSES = torch.tensor([[1, 1, 0], [1, 0, 1], [0, 0, 0]]).double()


def _pulsed(pulses: Tensor, over_rotation: Tensor) -> Tensor:
    """Where the pulses take +z when each turns too far by the fraction `over_rotation`, (pulses, 3)."""
    angle = pulses[:, :1] * (1 + over_rotation) * (torch.pi / 2)
    return torch.cat([angle.sin() * pulses[:, 1:], angle.cos()], dim=1)


class RabiModel(DeviceModel):
    """A driven qubit whose σz is monitored: H = Ω_R σx/2 and L = √(Γ_d/2) σz, detected with efficiency η.

    Those three are fitted by default. The other terms are held at the values given, until `free` names them or
    their group:

        operators     H = (Ω_R σx + Ω_y σy + Δ σz)/2,    L = √(Γ_d/2) e^{iφ} (σz + t_x σx + t_y σy),  t complex
        relaxation    γ↑ D[|1⟩⟨0|] + γ↓ D[|0⟩⟨1|]
        gamma_phi     γ_φ D[σz]/2, so that coherence decays at Γ_d + γ_φ + (γ↑ + γ↓)/2
        spam          errors of the preparation and of the readout

    `operators` spans every traceless H and L that measures some σz. A sampled drive ε(t) multiplies the term in Ω_R.

    Args:
        omega_r: Rabi frequency Ω_R in 1/µs. The defaults of these three are a rough start for a fit.
        gamma_d: Measurement-induced dephasing rate Γ_d in 1/µs.
        eta: Measurement efficiency η.
        detuning: Δ in 1/µs.
        omega_y: Ω_y in 1/µs.
        phase: φ in radians.
        tilt_x: Real part of t_x.
        tilt_y: Real part of t_y.
        tilt_x_imag: Imaginary part of t_x.
        tilt_y_imag: Imaginary part of t_y.
        gamma_up: Excitation rate γ↑ in 1/µs.
        gamma_down: Relaxation rate γ↓ in 1/µs.
        gamma_phi: Dephasing γ_φ that the measurement does not cause, in 1/µs. Only a `known` value can fix it.
        preparation_error: Probability of starting from the excited state, before the preparation pulse.
        preparation_rotation: Fraction by which the preparation pulses turn too far.
        readout_error_plus: Probability of reading −1 when the answer is +1.
        readout_error_minus: Probability of reading +1 when the answer is −1.
        readout_rotation: Fraction by which the pulses before an x or y readout turn too far.
        fixed: Parameters or groups that a fit must leave as given.
        free: Further parameters or groups to fit.
    """

    groups: ClassVar = {
        "operators": ("detuning", "omega_y", "phase", "tilt_x", "tilt_y", "tilt_x_imag", "tilt_y_imag"),
        "relaxation": ("gamma_up", "gamma_down"),
        "spam": (
            "preparation_error",
            "preparation_rotation",
            "readout_error_plus",
            "readout_error_minus",
            "readout_rotation",
        ),
    }
    iq_phase = "phase"

    def __init__(
        self,
        omega_r: float = 5.0,
        gamma_d: float = 0.3,
        eta: float = 0.5,
        *,
        detuning: float = 0.0,
        omega_y: float = 0.0,
        phase: float = 0.0,
        tilt_x: float = 0.0,
        tilt_y: float = 0.0,
        tilt_x_imag: float = 0.0,
        tilt_y_imag: float = 0.0,
        gamma_up: float = 0.0,
        gamma_down: float = 0.0,
        gamma_phi: float = 0.0,
        preparation_error: float = 0.0,
        preparation_rotation: float = 0.0,
        readout_error_plus: float = 0.0,
        readout_error_minus: float = 0.0,
        readout_rotation: float = 0.0,
        fixed: Sequence[str] = (),
        free: Sequence[str] = (),
    ) -> None:
        parameters = {
            "omega_r": Parameter(omega_r, scan="frequency"),
            "gamma_d": Parameter(gamma_d, low=0, scan="rate"),
            "eta": Parameter(eta, low=0, high=1, unit=""),
            "detuning": Parameter(detuning, free=False, scan="frequency"),
            "omega_y": Parameter(omega_y, free=False, scan="frequency"),
            "phase": Parameter(phase, unit="rad", free=False),
            "tilt_x": Parameter(tilt_x, unit="", free=False),
            "tilt_y": Parameter(tilt_y, unit="", free=False),
            "tilt_x_imag": Parameter(tilt_x_imag, unit="", free=False),
            "tilt_y_imag": Parameter(tilt_y_imag, unit="", free=False),
            "gamma_up": Parameter(gamma_up, low=0, free=False),
            "gamma_down": Parameter(gamma_down, low=0, free=False),
            "gamma_phi": Parameter(gamma_phi, low=0, free=False),
            "preparation_error": Parameter(preparation_error, 0, 0.5, unit="", free=False),
            "preparation_rotation": Parameter(preparation_rotation, -0.5, 0.5, unit="", free=False),
            "readout_error_plus": Parameter(readout_error_plus, 0, 0.5, unit="", free=False),
            "readout_error_minus": Parameter(readout_error_minus, 0, 0.5, unit="", free=False),
            "readout_rotation": Parameter(readout_rotation, -0.5, 0.5, unit="", free=False),
        }
        super().__init__(parameters, fixed, free)

    def _pauli_components(self, p: Values) -> tuple[Tensor, Tensor]:
        """The coefficients of σx, σy and σz in H and in L."""
        h = torch.stack([p["omega_r"], p["omega_y"], p["detuning"]]) / 2
        real = torch.stack([p["tilt_x"], p["tilt_y"], torch.ones_like(p["phase"])])
        imaginary = torch.stack([p["tilt_x_imag"], p["tilt_y_imag"], torch.zeros_like(p["phase"])])
        return h, torch.complex(real, imaginary) * ((p["gamma_d"] / 2).sqrt() * (1j * p["phase"]).exp())

    def operators(self, p: Values) -> Operators:
        hamiltonian, measured = ((c[:, None, None] * PAULIS).sum(0) for c in self._pauli_components(p))
        relaxation = [(p["gamma_up"], RAISE), (p["gamma_down"], LOWER), (p["gamma_phi"] / 2, SIGMA_Z)]
        drive = p["omega_r"] / 2 * SIGMA_X
        return Operators(hamiltonian, [(measured, p["eta"])], relaxation, controls=[drive])

    def preparations(self, p: Values) -> Mapping[str, Any]:
        r = (1 - 2 * p["preparation_error"]) * _pulsed(_PREPARATION_PULSES, p["preparation_rotation"])
        return dict(zip(PREPARATIONS, bloch_operator(r), strict=True))

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        ideal = bloch_operator(_pulsed(_READOUT_PULSES, p["readout_rotation"]))
        plus = (1 - p["readout_error_plus"]) * ideal + p["readout_error_minus"] * (IDENTITY - ideal)
        return {axis: {1: effect, -1: IDENTITY - effect} for axis, effect in zip(AXES, plus, strict=True)}

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        shown = shown_parameters(self).keys()
        quantities = {"measurement_rate": (p["eta"] * p["gamma_d"], RATE)}
        if shown & set(self.groups["relaxation"]):
            quantities["t1"] = (1 / (p["gamma_up"] + p["gamma_down"]), "µs")
        h, measured = self._pauli_components(p)
        quantities |= {f"h_{axis}": (value, RATE) for axis, value in zip(AXES, h, strict=True)}
        quantities |= {f"l_{axis}": (value, "1/√µs") for axis, value in zip(AXES, measured.real, strict=True)}
        return quantities | {f"l_{axis}_imag": (v, "1/√µs") for axis, v in zip(AXES, measured.imag, strict=True)}

    def checks(self, states: Tensor) -> Mapping[str, tuple[bool, str, str]]:
        """With SPAM free, a fit explains swapped labels as a useless readout, and no other check would notice."""
        if not set(self.free) & set(self.groups["spam"]):
            return {}
        p = self.values
        contrast = (1 - 2 * p["preparation_error"]) * (1 - p["readout_error_plus"] - p["readout_error_minus"])
        advice = "The readouts hardly follow the preparations. Check both sets of labels with `qtml inspect`."
        return {"plausible SPAM": (contrast > LEAST_CONTRAST, f"contrast {contrast:.2f} at T = 0", advice)}


def paper_device() -> RabiModel:
    """The device of Genois et al."""
    return RabiModel(omega_r=1.395, gamma_d=1.176, eta=0.1469)
