"""Cavities from a simulator that shares no code with qtml, and the reduced filter against the whole one."""

from dataclasses import replace

import numpy as np
import pytest
import qutip

import qtml
from benchmarks.cavity_lab import CavityLab
from benchmarks.lab import Lab
from qtml.physics.system import Labels, build_system, master_equation

LAB = CavityLab(3.0, 1.5, 0.6, chi=6.0, kappa=7.0, duration=2.0, readout_errors=(0.02, 0.05), mirrored=True)
NAMES = ("omega_r", "gamma_d", "eta", "chi", "kappa")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    shots = qtml.load_shots(LAB.shots(5000), time_unit="us")
    return shots, qtml.fit(shots, root=tmp_path_factory.mktemp("cavity"), logger=False)


def test_the_default_fit_finds_the_cavity_and_nothing_else(found):
    results = found[1].results
    assert (results["model"], list(results["added"])) == ("qtml.CavityModel", ["cavity"])
    assert all(check["passed"] for check in results["checks"].values())
    for name in NAMES:
        entry = results["parameters"][name]
        assert abs(entry["value"] - getattr(LAB, name)) < 3 * np.hypot(entry["stderr"], entry["systematic"]), name


def test_a_saved_cavity_follows_the_whole_filter_and_streams(found):
    shots, run = found[0][np.argsort(-found[0].length)[:20]], found[1]
    learner = qtml.load_learner(run.folder)
    assert run.results["reduction"]["kept"] <= run.results["reduction"]["of"] / 2
    states = learner.trajectories(shots)
    np.testing.assert_array_equal(states, run.learner.trajectories(shots))
    streamed = learner.stream(str(shots.preparation[0])).update(shots.record[0])
    np.testing.assert_allclose(streamed, states[0, 1:], atol=1e-4)
    learner.fitter.members[0] = replace(learner.fitter.members[0], space=None)
    assert np.square(learner.trajectories(shots) - states).sum(-1).mean() < 1e-4


def test_a_cavity_that_does_no_better_than_a_plain_qubit_stops():
    shots = qtml.load_shots(Lab(4.0, 1.5, 0.7, duration=1.2).shots(3000), time_unit="us")
    model = qtml.CavityModel(fock_states=2)
    with pytest.raises(qtml.QtmlError, match="no better than a plain qubit"):
        qtml.fit(shots, model, fast_dev_run=True)


def test_a_rung_up_cavity_off_its_centre_is_qutips():
    lab, fock = replace(LAB, cavity_detuning=2.5, rung_up=True, fock_states=10), 10
    hamiltonian, lower, field = lab.operators()
    start, times = qutip.Qobj(np.kron([1, 1], field) / 2**0.5), np.arange(11) * 0.1
    paulis = [qutip.Qobj(np.kron(p.full(), np.eye(fock))) for p in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
    expected = qutip.mesolve(qutip.Qobj(hamiltonian), start, times, [lab.kappa**0.5 * qutip.Qobj(lower)], e_ops=paulis)
    model = qtml.CavityModel(*(getattr(lab, n) for n in NAMES), cavity_detuning=2.5, rung_up=1.0, fock_states=6)
    states = master_equation(build_system(model, 2), 0.1, 10)[:, 2] @ Labels(model).expectation.T
    np.testing.assert_allclose(states.T, expected.expect, atol=2e-4)


def test_a_large_system_is_simulated_in_a_few_numbers():
    model, protocol = qtml.CavityModel(3.0, 1.2, 0.4, fock_states=5), qtml.Protocol(0.04, 1.0, 1.0, preparations=["+x"])
    shots = qtml.simulate(model, 1500, protocol, step=0.01)
    states = shots.truth.states.reshape(1500, 26, 3)
    start = qutip.Qobj(model.preparations({n: qtml.operator(x).real for n, x in model.values.items()})["+x"].numpy())
    terms, paulis = model.to_qutip(), [qutip.Qobj(matrix.numpy()) for matrix in model.observables().values()]
    expected = qutip.mesolve(terms["H"], start, [0, 1], terms["c_ops"] + terms["sc_ops"], e_ops=paulis).expect
    assert (np.abs(states[:, -1].mean(0) - np.array(expected)[:, -1]) < 3.5 * states[:, -1].std(0) / 1500**0.5).all()
    assert np.square(qtml.filter_shots(model, shots[:50]) - states[:50]).sum(-1).mean() < 2e-3


def test_a_sweep_through_a_cavity_is_reduced_and_opens_again(tmp_path):
    parts = [replace(LAB, gamma_d=rate, duration=1.6).shots(2000, seed) for seed, rate in enumerate((0.7, 1.5))]
    arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0] if np.ndim(parts[0][key])}
    shots = qtml.load_shots(parts[0] | arrays | {"condition": np.repeat([0.7, 1.5], 2000)}, time_unit="us")
    learner = qtml.SDELearner(qtml.CavityModel(free=["spam"]), vary=["gamma_d"])
    run = qtml.fit(shots, learner, root=tmp_path, logger=False)
    assert run.results["reduction"]["kept"] <= run.results["reduction"]["of"] / 2
    for name, true in {"gamma_d[0.7]": 0.7, "gamma_d[1.5]": 1.5, "chi": LAB.chi, "kappa": LAB.kappa}.items():
        assert abs(run.results["parameters"][name]["value"] - true) < 3 * run.results["parameters"][name]["error"], name
    some = shots[::400]
    np.testing.assert_array_equal(qtml.load_learner(run.folder).trajectories(some), learner.trajectories(some))
