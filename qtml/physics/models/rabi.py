"""The paper's driven, dispersively monitored qubit, with the further terms that a real one can have."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from qtml.labels import AXES
from qtml.physics.model import RATE, Operators, Parameter, Values, part_parameters
from qtml.physics.models.qubit import QubitModel
from qtml.physics.operators import PAULIS
from qtml.physics.parts import BARE, with_dynamics


class RabiModel(QubitModel):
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
        **QubitModel.groups,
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
            **part_parameters(detuning=detuning),
            "omega_y": Parameter(omega_y, free=False, scan="frequency"),
            "phase": Parameter(phase, unit="rad", free=False),
            "tilt_x": Parameter(tilt_x, unit="", free=False),
            "tilt_y": Parameter(tilt_y, unit="", free=False),
            "tilt_x_imag": Parameter(tilt_x_imag, unit="", free=False),
            "tilt_y_imag": Parameter(tilt_y_imag, unit="", free=False),
        } | part_parameters(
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

    def _pauli_components(self, p: Values) -> tuple[Tensor, Tensor]:
        """The coefficients of σx, σy and σz in H and in L."""
        h = torch.stack([p["omega_r"], p["omega_y"], p["detuning"]]) / 2
        real = torch.stack([p["tilt_x"], p["tilt_y"], torch.ones_like(p["phase"])])
        imaginary = torch.stack([p["tilt_x_imag"], p["tilt_y_imag"], torch.zeros_like(p["phase"])])
        return h, torch.complex(real, imaginary) * ((p["gamma_d"] / 2).sqrt() * (1j * p["phase"]).exp())

    def operators(self, p: Values) -> Operators:
        h, measured = self._pauli_components(p)
        drives = [component * pauli for component, pauli in zip(h[:2], PAULIS, strict=False)]
        terms = Operators(drives[0] + drives[1], [(BARE[0].along(measured), p["eta"])], controls=drives[:1])
        return with_dynamics(terms, BARE, p)

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        quantities = dict(super().derived(p))
        h, measured = self._pauli_components(p)
        quantities |= {f"h_{axis}": (value, RATE) for axis, value in zip(AXES, h, strict=True)}
        quantities |= {f"l_{axis}": (value, "1/√µs") for axis, value in zip(AXES, measured.real, strict=True)}
        return quantities | {f"l_{axis}_imag": (v, "1/√µs") for axis, v in zip(AXES, measured.imag, strict=True)}


def paper_device() -> RabiModel:
    """The device of Genois et al."""
    return RabiModel(omega_r=1.395, gamma_d=1.176, eta=0.1469)
