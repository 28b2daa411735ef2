"""What the names of the shipped parameters stand for, in a few words. The results show these beside the names."""

from qtml.physics.model import DeviceModel, borrowed_names
from qtml.physics.models.qubit import QubitModel
from qtml.physics.models.swept import SweptModel

OF_THE_PARTS = {
    "detuning": "the qubit's frequency less the drive's, Δ",
    "gamma_up": "rate of excitation, γ↑",
    "gamma_down": "rate of relaxation, γ↓",
    "gamma_phi": "dephasing that the measurement does not cause, γ_φ",
    "preparation_error": "chance of being excited before the preparation pulse",
    "preparation_rotation": "fraction by which the preparation pulses turn too far",
    "readout_error_plus": "chance of reading −1 when the answer is +1",
    "readout_error_minus": "chance of reading +1 when the answer is −1",
    "readout_rotation": "fraction by which the tomography pulses turn too far",
}
OF_THE_SHIPPED = {
    "omega_r": "Rabi frequency, Ω_R",
    "gamma_d": "measurement-induced dephasing rate, Γ_d",
    "eta": "measurement efficiency, η",
    "omega_y": "the part of the drive that lies along y",
    "phase": "phase of the measured operator",
    "tilt_x": "tilt of the measured axis from z toward x",
    "tilt_y": "tilt of the measured axis from z toward y",
    "tilt_x_imag": "σx in the other quadrature of the signal",
    "tilt_y_imag": "σy in the other quadrature of the signal",
    "chi": "shift of the cavity's frequency between the qubit's states, χ",
    "kappa": "linewidth of the cavity, κ",
    "cavity_detuning": "the cavity's centre less the tone's frequency",
    "rung_up": "the cavity's field at the start, as a share of its last",
    "leakage": "rate of leaking into the third level",
    "seepage": "rate of returning from the third level",
    "leaked_signal": "signal of the third level in I",
    "leaked_signal_q": "signal of the third level in Q",
    "leaked_as_ground": "chance that the readout takes the third level for the ground state",
    "measurement_rate": "η Γ_d: how fast the record tells the two states apart",
    "t1": "relaxation time, 1/(γ↑ + γ↓)",
    "excited_population": "γ↑/(γ↑ + γ↓)",
    "photons": "mean number in the cavity",
    **{f"h_{axis}": f"coefficient of σ{axis} in H" for axis in "xyz"},
    **{f"l_{axis}": f"coefficient of σ{axis} in L" for axis in "xyz"},
    **{f"l_{axis}_imag": f"coefficient of iσ{axis} in L" for axis in "xyz"},
}


def meanings_of(model: DeviceModel) -> dict[str, str]:
    """A user's model may mean anything by `phase` or `kappa`, so it gets only those of the parts."""
    plain = model.model if isinstance(model, SweptModel) else model
    if isinstance(plain, QubitModel):
        return OF_THE_SHIPPED | OF_THE_PARTS
    found: dict[str, str] = {}
    for part, meaning in OF_THE_PARTS.items():
        found |= {name: meaning for name in plain.groups.get(part, (part,)) if name in borrowed_names(plain)}
    return found
