"""A driven qubit with its readout cavity."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.physics.model import RATE, DeviceModel, Operators, Parameter, Values
from qtml.physics.operators import IDENTITY, LOWER, RAISE, SIGMA_X, SIGMA_Z, annihilation

TRUNCATION = 2e-4  # Population of the first Fock state left out. The Bloch vector then errs by under 0.01.


class CavityModel(DeviceModel):
    """A driven qubit in a dispersive cavity whose output is monitored:

        H = (Ω_R σx + Δ σz)/2 + χ (a†a − s) σz/2 + ε (a + a†),        L = √κ a.

    The cavity starts empty and rings up. Its drive ε is given through the dephasing that it causes once rung up,
    Γ_d = 2χ²κn̄/(κ² + χ²) with n̄ = 4ε²/(κ² + χ²),
    and s = n̄(κ² − χ²)/(κ² + χ²) is the Stark shift, so that Δ = 0 is resonant once the cavity has rung up.

    The field is displaced by half its final amplitude, so that it stays near the vacuum throughout and a few Fock
    states do. The constant that this takes off the signal is the detector's offset. The ring-up shows in Q.

    Args:
        omega_r: Rabi frequency Ω_R in 1/µs.
        gamma_d: Γ_d in 1/µs.
        eta: Efficiency with which the cavity's output is detected.
        chi: χ in 1/µs; the cavity's frequency differs by χ between the qubit's states. Give its sign.
        kappa: Linewidth κ in 1/µs.
        detuning: Δ in 1/µs.
        gamma_up: Excitation rate in 1/µs.
        gamma_down: Relaxation rate in 1/µs.
        fock_states: How many are kept. A fit checks that they are enough.
        fixed: Parameters that a fit must leave as given.
        free: Further parameters to fit: `detuning`, or the group `relaxation`.
    """

    groups: ClassVar = {"relaxation": ("gamma_up", "gamma_down")}

    def __init__(
        self,
        omega_r: float = 1.395,
        gamma_d: float = 1.176,
        eta: float = 0.1469,
        chi: float = -2 * math.pi * 0.47,
        kappa: float = 2 * math.pi * 1.56,
        *,
        detuning: float = 0.0,
        gamma_up: float = 0.0,
        gamma_down: float = 0.0,
        fock_states: int = 4,
        fixed: Sequence[str] = (),
        free: Sequence[str] = (),
    ) -> None:
        if fock_states < 2 or chi == 0:
            raise QtmlError("CavityModel needs `fock_states` of at least 2, and a `chi` other than 0.")
        self.fock_states = fock_states
        parameters = {
            "omega_r": Parameter(omega_r, scan="frequency"),
            "gamma_d": Parameter(gamma_d, low=0),
            "eta": Parameter(eta, low=0, high=1, unit=""),
            "chi": Parameter(chi, low=1e-3) if chi > 0 else Parameter(chi, high=-1e-3),
            "kappa": Parameter(kappa, low=1e-3),
            "detuning": Parameter(detuning, free=False),
            "gamma_up": Parameter(gamma_up, low=0, free=False),
            "gamma_down": Parameter(gamma_down, low=0, free=False),
        }
        super().__init__(parameters, fixed, free)

    def _on_qubit(self, matrix: Tensor) -> Tensor:
        return torch.kron(matrix.contiguous(), torch.eye(self.fock_states, dtype=torch.complex128))

    def _field(self, p: Values) -> tuple[Tensor, Tensor, Tensor]:
        """n̄, ε, and the displacement: half the mean of the two steady states' amplitudes."""
        width = p["kappa"] ** 2 + p["chi"] ** 2
        photons = p["gamma_d"] * width / (2 * p["chi"] ** 2 * p["kappa"])
        drive = (photons * width).sqrt() / 2
        return photons, drive, -1j * drive * p["kappa"] / width

    def operators(self, p: Values) -> Operators:
        photons, drive, alpha = self._field(p)
        b, one = torch.kron(IDENTITY, annihilation(self.fock_states)), self._on_qubit(IDENTITY)
        a, rabi = b + alpha * one, p["omega_r"] / 2 * self._on_qubit(SIGMA_X)
        shift = photons * (p["kappa"] ** 2 - p["chi"] ** 2) / (p["kappa"] ** 2 + p["chi"] ** 2)
        dispersive = (p["chi"] * (a.mH @ a - shift * one) + p["detuning"] * one) @ self._on_qubit(SIGMA_Z) / 2
        # D[√κ (b + α)] is D[√κ b] and a drive.
        cavity_drive = (drive + 0.5j * p["kappa"] * alpha.conj()) * b
        # The phase puts the signal of the ground state at positive I.
        output = -p["chi"].sign() * p["kappa"].sqrt() * b
        relaxation = [(p["gamma_up"], self._on_qubit(RAISE)), (p["gamma_down"], self._on_qubit(LOWER))]
        return Operators(rabi + dispersive + cavity_drive + cavity_drive.mH, [(output, p["eta"])], relaxation, [rabi])

    def preparations(self, p: Values) -> Mapping[str, Any]:
        alpha, amplitudes = self._field(p)[2], [torch.ones((), dtype=torch.complex128)]
        for n in range(1, self.fock_states):  # The vacuum is the coherent state −α of the displaced field.
            amplitudes.append(amplitudes[-1] * -alpha / math.sqrt(n))
        ket = torch.stack(amplitudes)
        vacuum = torch.outer(ket, ket.conj()) / ket.abs().square().sum()
        return {label: torch.kron(rho.contiguous(), vacuum) for label, rho in super().preparations(p).items()}

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        return {axis: {k: self._on_qubit(e) for k, e in each.items()} for axis, each in super().readouts(p).items()}

    def observables(self) -> Mapping[str, Any]:
        return {name: self._on_qubit(matrix) for name, matrix in super().observables().items()}

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        return {"measurement_rate": (p["eta"] * p["gamma_d"], RATE), "photons": (self._field(p)[0], "")}

    def checks(self, states: Tensor) -> Mapping[str, tuple[bool, str, str]]:
        populations = states.diagonal(dim1=-2, dim2=-1).real.unflatten(-1, (2, self.fock_states)).sum(-2)
        mean = populations @ torch.arange(self.fock_states, dtype=populations.dtype)
        beyond = float((populations[:, -1] * mean / self.fock_states).max())  # Poisson's ratio to the next state.
        finding = f"about {beyond:.1e} of the population would lie past the last Fock state"
        advice = f"Raise `fock_states`: --model.device_model.fock_states {self.fock_states + 2}"
        return {"truncation": (beyond < TRUNCATION, finding, advice)}
