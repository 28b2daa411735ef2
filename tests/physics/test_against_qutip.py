"""Each model's simulator and filter against QuTiP, which is given the operators written out independently."""

import numpy as np
import pytest
import qutip
from qutip import basis, qeye, sigmax, sigmay, sigmaz, tensor

import qtml

LOWER = qutip.destroy(2)
PAULIS = [sigmax(), sigmay(), sigmaz()]
PLUS_Y = (basis(2, 0) + 1j * basis(2, 1)).unit()


def general_qubit():
    """A detuning, relaxation, and an L that is not Hermitian."""
    extras = {"detuning": 0.7, "omega_y": -0.4, "phase": 0.3, "tilt_x": 0.3, "tilt_y_imag": 0.5}
    model = qtml.RabiModel(2.0, 1.2, 0.4, gamma_up=0.05, gamma_down=0.2, **extras)
    hamiltonian = (2.0 * sigmax() - 0.4 * sigmay() + 0.7 * sigmaz()) / 2
    measured = np.sqrt(0.6) * np.exp(0.3j) * (sigmaz() + 0.3 * sigmax() + 0.5j * sigmay())
    lost = [np.sqrt(0.05) * LOWER.dag(), np.sqrt(0.2) * LOWER]
    return model, hamiltonian, [(measured, 0.4)], lost, ("+y", PLUS_Y), PAULIS


def qutrit():
    def level(i, j):
        return basis(3, i) * basis(3, j).dag()

    x, y, z = level(0, 1) + level(1, 0), 1j * (level(1, 0) - level(0, 1)), level(0, 0) - level(1, 1)
    model = qtml.QutritModel(2.0, 1.2, 0.4, leakage=0.6, seepage=0.3, leaked_signal=-1.8, leaked_signal_q=0.4)
    measured = np.sqrt(0.6) * (z + (-1.8 + 0.4j) * level(2, 2))
    lost = [np.sqrt(0.6) * level(2, 1), np.sqrt(0.3) * level(1, 2)]
    return model, x, [(measured, 0.4)], lost, ("-z", basis(3, 1)), [x, y, z, level(2, 2)]


def two_qubits():
    model = qtml.SumModel(
        {"omega": 2.0, "zz": 1.5, "gamma": 1.2, "crosstalk": 0.2},
        "omega/2 * XI + 0.4 * IX + zz/4 * ZZ",
        [
            {"operator": "sqrt(gamma/2) * ZI + sqrt(gamma/2) * crosstalk * IZ", "efficiency": 0.3},
            {"operator": "0.6 * IZ", "efficiency": 0.2},
        ],
        [{"operator": "IM", "rate": 0.2}],
        qubits=2,
    )
    first, second = [tensor(p, qeye(2)) for p in PAULIS], [tensor(qeye(2), p) for p in PAULIS]
    hamiltonian = first[0] + 0.4 * second[0] + 1.5 / 4 * first[2] * second[2]
    measured = [(np.sqrt(0.6) * (first[2] + 0.2 * second[2]), 0.3), (0.6 * second[2], 0.2)]
    start = ("+y-z", tensor(PLUS_Y, basis(2, 1)))
    return model, hamiltonian, measured, [np.sqrt(0.2) * tensor(qeye(2), LOWER)], start, first + second


def solver_for(hamiltonian, measured, lost, channels, step):
    width = channels // len(measured)
    monitored = [np.sqrt(eta / width) * phase * c for c, eta in measured for phase in (1, -1j)[:width]]
    lost = lost + [np.sqrt(1 - eta) * c for c, eta in measured]
    options = {"method": "milstein", "dt": step, "progress_bar": ""}
    return qutip.SMESolver(hamiltonian, monitored, False, c_ops=lost, options=options)


def qutip_trajectory(solver, ket, record, dt, observables):
    times = np.arange(len(record) + 1) * dt
    result = solver.run_from_experiment(qutip.ket2dm(ket), times, record.T / dt, e_ops=observables, measurement=True)
    return np.real(result.expect).T


CASES = [(general_qubit, 2), (general_qubit, 1), (qutrit, 2), (two_qubits, 2), (two_qubits, 4)]


@pytest.mark.parametrize(("case", "channels"), CASES)
def test_simulator_and_exact_filter_follow_qutip_on_the_same_record(case, channels):
    model, hamiltonian, measured, lost, (label, ket), observables = case()
    shot = qtml.simulate(model, 1, qtml.Protocol(0.0005, 1.0, 1.0, channels, [label]), seed=3)
    solver = solver_for(hamiltonian, measured, lost, channels, shot.dt)
    expected = qutip_trajectory(solver, ket, shot.record[0].astype(float), shot.dt, observables)
    assert np.ptp(expected, axis=0).max() > 0.4
    # QuTiP's own steps are of first order: 0.0005 µs times rates of a few 1/µs.
    np.testing.assert_allclose(shot.truth.states, expected, atol=3e-3)
    np.testing.assert_allclose(qtml.filter_shots(model, shot)[0], expected, atol=3e-3)


@pytest.mark.parametrize("channels", [1, 2])
def test_milstein_filter_is_qutips_milstein_step_with_its_cross_terms(channels):
    model, hamiltonian, measured, lost, (label, ket), observables = general_qubit()
    shot = qtml.simulate(model, 1, qtml.Protocol(0.04, 2.0, 2.0, channels, [label]), seed=4)
    solver = solver_for(hamiltonian, measured, lost, channels, 0.04)
    expected = qutip_trajectory(solver, ket, shot.record[0].astype(float), 0.04, observables)
    np.testing.assert_allclose(qtml.filter_shots(model, shot, scheme="milstein")[0], expected, atol=1e-5)


def test_displaced_cavity_follows_the_undisplaced_one_as_it_rings_up():
    chi, kappa, gamma_d, eta = -2 * np.pi * 0.47, 2 * np.pi * 1.56, 1.176, 0.3
    photons = gamma_d * (kappa**2 + chi**2) / (2 * chi**2 * kappa)  # Gambetta et al., Phys. Rev. A 77, 012112.
    drive, stark = np.sqrt(photons * (kappa**2 + chi**2)) / 2, photons * (kappa**2 - chi**2) / (kappa**2 + chi**2)
    a, paulis = tensor(qeye(2), qutip.destroy(9)), [tensor(p, qeye(9)) for p in PAULIS]
    hamiltonian = 1.395 / 2 * paulis[0] + chi / 2 * (a.dag() * a - stark) * paulis[2] + drive * (a + a.dag())
    model = qtml.CavityModel(eta=eta, fock_states=4)
    shot = qtml.simulate(model, 1, qtml.Protocol(0.0005, 0.8, 0.8, 2, ["+y"]), seed=5)
    # The record of the undisplaced field has the displacement's constant in it.
    alpha = -1j * drive * kappa / (kappa**2 + chi**2)
    record = shot.record[0] + 2 * np.sqrt(eta * kappa / 2) * np.array([alpha.real, alpha.imag]) * shot.dt
    solver = solver_for(hamiltonian, [(np.sqrt(kappa) * a, eta)], [], 2, shot.dt)
    expected = qutip_trajectory(solver, tensor(PLUS_Y, basis(9, 0)), record, shot.dt, paulis)
    # Four Fock states are good to 0.01, which is what the model's own check promises.
    np.testing.assert_allclose(shot.truth.states, expected, atol=0.01)
    np.testing.assert_allclose(qtml.filter_shots(model, shot)[0], expected, atol=0.01)


def test_shaped_drive_follows_qutips_time_dependent_master_equation():
    drive = 1 + np.sin(np.arange(50) / 4)
    model = qtml.RabiModel(6.0, 1.0, 0.0, detuning=1.0)
    shot = qtml.simulate(model, 1, qtml.Protocol(0.04, 2.0, 2.0, 2, ["+z"], drives=[drive.tolist()]))
    state, expected = qutip.ket2dm(basis(2, 0)), [[0, 0, 1]]
    for amplitude in drive:
        state = qutip.mesolve(
            3 * amplitude * sigmax() + sigmaz() / 2, state, [0, 0.04], [sigmaz() / 2**0.5]
        ).final_state
        expected.append(qutip.expect(PAULIS, state))
    np.testing.assert_allclose(shot.truth.states, expected, atol=1e-3)
    np.testing.assert_allclose(qtml.filter_shots(model, shot)[0], expected, atol=1e-4)


@pytest.mark.parametrize("drives", [None, [[0.5] * 10 + [1.5] * 15]])
def test_exact_filter_recovers_the_states_of_the_qutip_backend_from_bins(drives):
    model = general_qubit()[0]
    shots = qtml.simulate(model, 4, qtml.Protocol(0.04, 1.0, 1.0, drives=drives), backend="qutip", step=0.002)
    error = np.square(qtml.filter_shots(model, shots).reshape(-1, 3) - shots.truth.states).sum(1).mean()
    blind = (
        np.square(qtml.filter_shots(model.with_values(eta=0), shots).reshape(-1, 3) - shots.truth.states).sum(1).mean()
    )
    assert error < 0.01 * blind


def test_exported_operators_give_qutip_the_same_lindbladian():
    model, hamiltonian, ((measured, eta),), lost, *_ = general_qubit()
    exported = model.to_qutip()
    found = qutip.liouvillian(exported["H"], exported["c_ops"] + exported["sc_ops"])
    assert (found - qutip.liouvillian(hamiltonian, [measured, *lost])).norm() < 1e-12
    assert (exported["sc_ops"][0] - np.sqrt(eta) * measured).norm() < 1e-12
