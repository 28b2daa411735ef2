"""A driven transmon that leaks into its second excited state."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from qtml.physics.model import DeviceModel, Operators, Parameter, Values, part_parameters, shown_parameters
from qtml.physics.models.qubit import QubitModel, recast
from qtml.physics.models.rabi import RabiModel
from qtml.physics.operators import SIGMA_X, SIGMA_Y, SIGMA_Z, operator
from qtml.physics.parts import qubits_in, with_dynamics

LEAKED = 2  # The outcome of a readout that finds |2⟩.
_TOP = operator([[0, 0, 0], [0, 0, 0], [0, 0, 1]])
_LEAK = operator([[0, 0, 0], [0, 0, 0], [0, 1, 0]])


def _embed(matrix: Tensor) -> Tensor:
    return pad(matrix, (0, 1, 0, 1))


class QutritModel(QubitModel):
    """The paper's qubit with a third level, which it enters and leaves incoherently:

        H = Ω_R σx/2,    L = √(Γ_d/2) (σz + s|2⟩⟨2|),    γ_leak D[|2⟩⟨1|] + γ_seep D[|1⟩⟨2|].

    Every readout has a third outcome, 2, and trajectories are x, y, z and the leaked population. Without
    `third_outcome`, |2⟩ is read as |1⟩ is, and trajectories are x, y and z.

    Args:
        omega_r: Rabi frequency Ω_R in 1/µs.
        gamma_d: Measurement-induced dephasing rate Γ_d in 1/µs.
        eta: Measurement efficiency η.
        leakage: γ_leak in 1/µs.
        seepage: γ_seep in 1/µs.
        leaked_signal: Re s: the signal of |2⟩ in I, where |0⟩ gives 1 and |1⟩ gives −1.
        leaked_signal_q: Im s: its signal in Q.
        third_outcome: Whether the readout tells |2⟩ from the qubit's levels.
        leaked_as_ground: If it does not: the probability that it takes |2⟩ for |0⟩ and not for |1⟩.
        detuning: Of the drive, in 1/µs.
        omega_y: The drive's part along y, in 1/µs.
        phase: Of L, in radians.
        gamma_down: Relaxation rate from |1⟩ in 1/µs.
        gamma_up: Excitation rate from |0⟩ in 1/µs.
        gamma_phi: Dephasing that the measurement does not cause, in 1/µs.
        preparation_error: This and the next four are the SPAM of `RabiModel`.
        preparation_rotation: Fraction by which the preparation pulses turn too far.
        readout_error_plus: Probability of reading −1 when the answer is +1.
        readout_error_minus: Probability of reading +1 when the answer is −1.
        readout_rotation: Fraction by which the pulses before an x or y readout turn too far.
        fixed: Parameters that a fit must leave as given.
        free: Further parameters to fit: any that is held above, or the groups `relaxation` and `spam`.
    """

    iq_phase = "phase"

    def __init__(
        self,
        omega_r: float = 5.0,
        gamma_d: float = 0.3,
        eta: float = 0.5,
        leakage: float = 0.1,
        seepage: float = 0.1,
        leaked_signal: float = -1.0,
        *,
        leaked_signal_q: float = 0.0,
        third_outcome: bool = True,
        leaked_as_ground: float = 0.0,
        detuning: float = 0.0,
        omega_y: float = 0.0,
        phase: float = 0.0,
        gamma_down: float = 0.0,
        gamma_up: float = 0.0,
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
            "leakage": Parameter(leakage, low=0),
            "seepage": Parameter(seepage, low=0),
            "leaked_signal": Parameter(leaked_signal, unit=""),
            "leaked_signal_q": Parameter(leaked_signal_q, unit="", free=False),
            "omega_y": Parameter(omega_y, free=False, scan="frequency"),
            "phase": Parameter(phase, unit="rad", free=False),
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
        self.third_outcome = third_outcome
        if not third_outcome:
            parameters["leaked_as_ground"] = Parameter(leaked_as_ground, 0, 1, unit="", free=False)
        super().__init__(parameters, fixed, free)

    def operators(self, p: Values) -> Operators:
        rabi = p["omega_r"] / 2 * _embed(SIGMA_X)
        levels = _embed(SIGMA_Z) + (p["leaked_signal"] + 1j * p["leaked_signal_q"]) * _TOP
        measured = (p["gamma_d"] / 2).sqrt() * (1j * p["phase"]).exp() * levels
        jumps = [(p["leakage"], _LEAK), (p["seepage"], _LEAK.T)]
        terms = Operators(rabi + p["omega_y"] / 2 * _embed(SIGMA_Y), [(measured, p["eta"])], jumps, [rabi])
        return with_dynamics(terms, qubits_in(self.observables()), p)

    def preparations(self, p: Values) -> Mapping[str, Any]:
        return {label: _embed(rho) for label, rho in super().preparations(p).items()}

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        qubit = {axis: {k: _embed(e) for k, e in each.items()} for axis, each in super().readouts(p).items()}
        if self.third_outcome:
            return {axis: each | {LEAKED: _TOP} for axis, each in qubit.items()}
        ground = p["leaked_as_ground"]
        plus = ground * (1 - p["readout_error_plus"]) + (1 - ground) * p["readout_error_minus"]
        return {axis: {1: each[1] + plus * _TOP, -1: each[-1] + (1 - plus) * _TOP} for axis, each in qubit.items()}

    def observables(self) -> Mapping[str, Any]:
        bloch = {name: _embed(matrix) for name, matrix in super().observables().items()}
        return bloch | ({"leaked": _TOP} if self.third_outcome else {})


def takes_a_third_level(model: DeviceModel) -> bool:
    """Whether it is the plain, driven qubit, with no term in use that `QutritModel` lacks."""
    used = shown_parameters(model).keys()
    return type(model) is RabiModel and "omega_r" in used and not any(name.startswith("tilt") for name in used)


def with_third_level(model: DeviceModel) -> QutritModel:
    """A `RabiModel` that leaks, with the same readouts and trajectories."""
    return recast(model, QutritModel, third_outcome=False)
