"""A qubit in its readout cavity, simulated as a ket with no code of qtml's. Loss is added to the record as noise."""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PREPARATIONS = {"+z": (2, 1), "-z": (2, 0), "+x": (0, 1), "-x": (0, 0), "+y": (1, 1), "-y": (1, 0)}
STEP = 0.004  # µs


@numba.njit(fastmath=True)
def _heterodyne(kets, length, half, lower, fine, bins, seed):
    """exp(dy a), between half steps of the rest. `lower` holds a's entries, each of which takes n + 1 to n."""
    np.random.seed(seed)
    record, whole = np.zeros((len(kets), bins), np.complex128), half @ half
    for shot in range(len(kets)):
        psi = kets[shot]
        for t in range(length[shot] * fine):
            psi = (whole if t else half) @ psi
            psi /= np.linalg.norm(psi)
            mean = (np.conj(psi[:-1]) * lower * psi[1:]).sum()
            dy = 2 * STEP * mean + np.sqrt(STEP) * (np.random.randn() + 1j * np.random.randn())
            term = psi.copy()
            for order in range(1, 4):
                for n in range(len(lower)):
                    term[n] = lower[n] * term[n + 1] * np.conj(dy) / order
                term[-1] = 0
                psi += term
            record[shot, t // fine] += dy
        psi = half @ psi if length[shot] else psi
        kets[shot] = psi / np.linalg.norm(psi)
    return record


@dataclass
class CavityLab:
    """By default the paper's device. The drive is on the qubit's Stark-shifted line."""

    omega_r: float = 1.395
    gamma_d: float = 1.176
    eta: float = 0.1469
    chi: float = -math.tau * 0.47
    kappa: float = math.tau * 1.56
    cavity_detuning: float = 0.0
    rung_up: bool = False
    dt: float = 0.04
    duration: float = 4.0
    readout_errors: tuple = (0.0, 0.0)
    pole: float = 0.0  # Of the amplifier, which gives the noise this autocorrelation at lag 1.
    mirrored: bool = False
    fock_states: int | None = None

    def operators(self):
        """H, a, and the cavity's first state."""
        ground, excited = (-2j / (self.kappa + 1j * (2 * self.cavity_detuning + s * self.chi)) for s in (1, -1))
        drive = math.sqrt(2 * self.gamma_d / self.kappa) / abs(ground - excited)
        photons = (drive * max(abs(ground), abs(excited))) ** 2
        fock = self.fock_states or int(5 + photons + 3.5 * photons**0.5)
        a = np.kron(np.eye(2), np.diag(np.sqrt(np.arange(1, fock)), 1))
        x, _, z = (np.kron(pauli, np.eye(fock)) for pauli in PAULIS)
        shifted = a.T @ a - (drive**2 * ground * np.conj(excited)).real * np.eye(2 * fock)
        h = self.omega_r / 2 * x + self.chi / 2 * shifted @ z + self.cavity_detuning * a.T @ a + drive * (a + a.T)
        field = np.array([(drive * ground * self.rung_up) ** n / math.factorial(n) ** 0.5 for n in range(fock)])
        return h, a, field / np.linalg.norm(field)

    def shots(self, count, seed=0):
        """Raw records in qtml's plain layout."""
        rng, bins, (h, a, field) = np.random.default_rng(seed), round(self.duration / self.dt), self.operators()
        preparation, axis = rng.choice(list(PREPARATIONS), count), rng.integers(3, size=count)
        length = rng.integers(bins + 1, size=count)
        states = {p: np.kron(np.linalg.eigh(PAULIS[i])[1][:, j], field) for p, (i, j) in PREPARATIONS.items()}
        kets, half = np.array([states[p] for p in preparation]), expm((-1j * h - self.kappa * a.T @ a / 2) * STEP / 2)
        kets_before = np.kron([1, 0], field)  # The amplifier has seen the field that was there before the preparation.
        lower = math.sqrt(self.kappa / 2) * a.diagonal(1)
        iq = _heterodyne(kets, length, half, lower, round(self.dt / STEP), bins, seed) * math.sqrt(self.eta)
        noise = rng.normal(size=(count, 30 + bins, 2)).view(complex)[..., 0] * math.sqrt(self.dt)
        noise[:, 30:] = iq + math.sqrt(1 - self.eta) * noise[:, 30:]
        noise[:, :30] += math.sqrt(2 * self.kappa * self.eta) * self.dt * (kets_before.conj() @ a @ kets_before)
        iq = lfilter([1 - self.pole], [1, -self.pole], noise, axis=1)[:, 30:] * 250 * np.exp(0.7j) + (12 - 7j)
        kets = kets.reshape(count, 2, -1)
        plus = (1 + np.einsum("nik,nij,njk->n", kets.conj(), PAULIS[axis], kets).real) / 2
        plus = plus * (1 - self.readout_errors[0]) + (1 - plus) * self.readout_errors[1]
        settings = {"preparation": preparation, "axis": np.array(list("xyz"))[axis], "length": length, "dt": self.dt}
        record = (iq.conj() if self.mirrored else iq).astype(np.complex64)
        return settings | {"record": record, "outcome": np.where(rng.random(count) < plus, 1, -1)}
