import numpy as np
import pytest
import qutip
import torch

import qtml
from qtml.physics.operators import to_matrix
from qtml.physics.system import Labels, build_system, master_equation

X, Z = qtml.operator(qutip.sigmax()), qtml.operator(qutip.sigmaz())


def model_with(operators, **methods):
    members = {"operators": lambda self, p: operators(p)} | methods
    return type("Mine", (qtml.DeviceModel,), members)({"a": qtml.Parameter(0.0)})


@pytest.mark.parametrize(
    ("operators", "message"),
    [
        (lambda p: qtml.Operators(p["a"] * qtml.operator(qutip.sigmam()), [(Z, 0.5)]), "not Hermitian"),
        (lambda p: qtml.Operators(X, [(qutip.num(3), 0.5)]), r"shape \(3, 3\), not \(2, 2\)"),
        (lambda p: qtml.Operators(X, [(Z, 0.5)], [(-0.1, X)]), "negative rate"),
        (lambda p: qtml.Operators(X, [(Z, 1.5)]), "efficiency 1.5"),
        (lambda p: qtml.Operators(qutip.num(3), [(qutip.num(3), 0.5)]), "define `preparations`"),
        (lambda p: qtml.Operators(qutip.num(40), [(qutip.num(40), 0.5)]), "dimension is 40"),
        (lambda p: qtml.Operators(X, [Z]), "list of pairs"),
        (lambda p: (X, Z), "Return `qtml.Operators"),
    ],
)
def test_mistakes_are_caught_when_the_model_is_built(operators, message):
    with pytest.raises(qtml.QtmlError, match=message):
        model_with(operators)


def test_readouts_must_cover_every_outcome():
    with pytest.raises(qtml.QtmlError, match="add up to the identity"):
        model_with(lambda p: qtml.Operators(X, [(Z, 0.5)]), readouts=lambda self, p: {"z": {1: qutip.fock_dm(2, 0)}})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"eta": 1.2}, "`eta` is 1.2"), ({"gamma_d": -1}, "from 0 to inf"), ({"free": ["detunning"]}, "mean `detuning`")],
)
def test_unphysical_values_and_unknown_names_are_refused(arguments, message):
    with pytest.raises(qtml.QtmlError, match=message):
        qtml.RabiModel(**arguments)


def test_fixed_wins_over_a_freed_group():
    assert qtml.RabiModel(free=["relaxation"], fixed=["gamma_up", "eta"]).free == ["omega_r", "gamma_d", "gamma_down"]


def test_spam_changes_the_probabilities_at_time_zero_as_stated():
    errors = {"preparation_error": 0.1, "readout_error_plus": 0.02, "readout_error_minus": 0.05}
    system = build_system(qtml.RabiModel(**errors), 2)
    plus_z = system.initial[:2] @ system.effects[4]
    np.testing.assert_allclose(plus_z, [0.9 * 0.98 + 0.1 * 0.05, 0.1 * 0.98 + 0.9 * 0.05])
    over = build_system(qtml.RabiModel(preparation_rotation=0.1), 2).initial[2]
    np.testing.assert_allclose(over, [1, np.sin(0.55 * np.pi), 0, np.cos(0.55 * np.pi)], atol=1e-12)


def test_rung_up_cavity_dephases_at_gamma_d_with_no_stark_shift():
    model = qtml.CavityModel(omega_r=0, gamma_d=0.9, fock_states=6)
    x, y, _ = (master_equation(build_system(model, 2), 1.0, 4)[:, 2] @ Labels(model).expectation.T).T.numpy()
    assert (x[4] + 1j * y[4]) / (x[3] + 1j * y[3]) == pytest.approx(np.exp(-0.9), rel=1e-4)


@pytest.mark.parametrize(("fock_states", "enough"), [(2, False), (3, False), (4, True)])
def test_cavity_checks_its_own_truncation(fock_states, enough):
    model = qtml.CavityModel(fock_states=fock_states)
    states = to_matrix(master_equation(build_system(model, 2), 0.1, 20).flatten(0, 1))
    assert model.checks(states)["truncation"][0] == enough


def sum_model(hamiltonian, **more):
    return qtml.SumModel({"a": 3.0, "b": 8.0}, hamiltonian, [{"operator": "Z", "efficiency": 0.5}], **more)


def test_sums_mean_what_they_say():
    model = sum_model(
        "-a/2*X + sqrt(b/2) * Z - 1e-1 * a * b * Y + 2j*M - 2j*P + flip*Z*flip", matrices={"flip": [[0, 1], [1, 0]]}
    )
    expected = -1.5 * qutip.sigmax() + 2 * qutip.sigmaz() - 2.4 * qutip.sigmay() - 2 * qutip.sigmay() - qutip.sigmaz()
    assert (model.to_qutip()["H"] - expected).norm() < 1e-12


@pytest.mark.parametrize(
    "text", ["", "a", "a * Q", "a ** 2 * X", "X / a", "X / 0", "(a + b) * X", "a X", "print('x')", "XX", "X +"]
)
def test_what_is_not_a_sum_of_operators_is_refused(text):
    with pytest.raises(qtml.QtmlError, match="SumModel"):
        sum_model(text)


def test_a_qutrit_can_be_written_as_plain_data():
    matrices = {
        "n": np.diag([0, 1, 2]).tolist(),
        "top": np.diag([0, 0, 1]).tolist(),
        "rest": np.diag([1, 1, 0]).tolist(),
    }
    model = qtml.SumModel(
        {"rate": {"value": 0.5, "low": 0}},
        "0 * n",
        [{"operator": "n", "efficiency": 0}],
        [{"operator": "fall", "rate": "rate"}],
        matrices=matrices | {"fall": [[0, 0, 0], [0, 0, 1], [0, 0, 0]]},
        preparations={"f": [0, 0, 1]},
        readouts={"level": {1: "rest", 2: "top"}},
        observables={"top": "top"},
    )
    shots = qtml.simulate(model, 1, qtml.Protocol(0.1, 1.0, 1.0))
    np.testing.assert_allclose(qtml.filter_shots(model, shots)[0, :, 0], np.exp(-0.05 * np.arange(11)), atol=1e-5)


def test_channels_must_match_the_measured_operators(device):
    with pytest.raises(qtml.QtmlError, match="3 channels"):
        build_system(device, 3)
    assert torch.allclose(build_system(device, 1).measurement[0], build_system(device, 2).measurement[0] * 2**0.5)
