"""A driven transmon that leaks into its second excited state."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from qtml.physics.model import RATE, DeviceModel, Operators, Parameter, Values
from qtml.physics.operators import LOWER, SIGMA_X, SIGMA_Z, operator

LEAKED = 2  # The outcome of a readout that finds |2⟩.
_TOP = operator([[0, 0, 0], [0, 0, 0], [0, 0, 1]])
_LEAK = operator([[0, 0, 0], [0, 0, 0], [0, 1, 0]])


def _embed(matrix: Tensor) -> Tensor:
    return pad(matrix, (0, 1, 0, 1))


class QutritModel(DeviceModel):
    """The paper's qubit with a third level, which it enters and leaves incoherently:

        H = Ω_R σx/2,    L = √(Γ_d/2) (σz + s|2⟩⟨2|),    γ_leak D[|2⟩⟨1|] + γ_seep D[|1⟩⟨2|].

    Every readout has a third outcome, 2. Trajectories are x, y, z and the leaked population.

    Args:
        omega_r: Rabi frequency Ω_R in 1/µs.
        gamma_d: Measurement-induced dephasing rate Γ_d in 1/µs.
        eta: Measurement efficiency η.
        leakage: γ_leak in 1/µs.
        seepage: γ_seep in 1/µs.
        leaked_signal: Re s: the signal of |2⟩ in I, where |0⟩ gives 1 and |1⟩ gives −1.
        leaked_signal_q: Im s: its signal in Q.
        detuning: Of the drive, in 1/µs.
        gamma_down: Relaxation rate from |1⟩ in 1/µs.
        fixed: Parameters that a fit must leave as given.
        free: Further parameters to fit: `leaked_signal_q`, `detuning` or `gamma_down`.
    """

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
        detuning: float = 0.0,
        gamma_down: float = 0.0,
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
            "detuning": Parameter(detuning, free=False, scan="frequency"),
            "gamma_down": Parameter(gamma_down, low=0, free=False),
        }
        super().__init__(parameters, fixed, free)

    def operators(self, p: Values) -> Operators:
        rabi = p["omega_r"] / 2 * _embed(SIGMA_X)
        measured = (p["gamma_d"] / 2).sqrt() * (
            _embed(SIGMA_Z) + (p["leaked_signal"] + 1j * p["leaked_signal_q"]) * _TOP
        )
        jumps = [(p["leakage"], _LEAK), (p["seepage"], _LEAK.T), (p["gamma_down"], _embed(LOWER))]
        return Operators(rabi + p["detuning"] / 2 * _embed(SIGMA_Z), [(measured, p["eta"])], jumps, [rabi])

    def preparations(self, p: Values) -> Mapping[str, Any]:
        return {label: _embed(rho) for label, rho in super().preparations(p).items()}

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        qubit = super().readouts(p)
        return {axis: {k: _embed(e) for k, e in each.items()} | {LEAKED: _TOP} for axis, each in qubit.items()}

    def observables(self) -> Mapping[str, Any]:
        return {name: _embed(matrix) for name, matrix in super().observables().items()} | {"leaked": _TOP}

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        return {"measurement_rate": (p["eta"] * p["gamma_d"], RATE)}
