"""SPAM, relaxation, detuning and dephasing, as any model gets them."""

import numpy as np
import pytest
import qutip

import qtml
from qtml.physics.system import Labels, build_system, master_equation

ERRORS = {"preparation_error": 0.1, "readout_error_plus": 0.02, "readout_error_minus": 0.05}


class Fluorescence(qtml.DeviceModel):
    def __init__(self, free=()):
        super().__init__({"gamma": qtml.Parameter(0.0, low=0)}, free=free)

    def operators(self, p):
        return qtml.Operators(0 * qutip.sigmax(), [(p["gamma"] ** 0.5 * qutip.destroy(2), 0.5)])


def two_qubits(free):
    return qtml.SumModel({}, "0 * XI", [{"operator": "0 * ZI", "efficiency": 0.5}], qubits=2, free=free)


def probability(model, preparation, axis, outcome):
    system, labels = build_system(model, 2), Labels(model)
    state, effect = system.initial[labels.preparations.index(preparation)], labels.readouts.index((axis, outcome))
    return float(state @ system.effects[effect])


@pytest.mark.parametrize("kind", [qtml.RabiModel, qtml.CavityModel, qtml.QutritModel, Fluorescence])
def test_every_model_of_one_qubit_gets_the_same_spam_by_naming_it(kind):
    model = kind(free=["spam"])
    assert {*ERRORS, "preparation_rotation", "readout_rotation"} <= set(model.free)
    assert probability(model.with_values(**ERRORS), "+x", "x", 1) == pytest.approx(0.9 * 0.98 + 0.1 * 0.05)
    assert probability(model.with_values(preparation_rotation=0.1), "-z", "y", 1) == pytest.approx(
        (1 - np.sin(1.1 * np.pi)) / 2
    )
    assert probability(model.with_values(readout_rotation=0.1), "+z", "y", 1) == pytest.approx(
        (1 + np.cos(0.55 * np.pi)) / 2
    )


def test_each_of_several_qubits_has_its_own_spam():
    model = two_qubits(["spam"]).with_values(preparation_error_1=0.1, readout_error_minus_2=0.05)
    assert probability(model, "+z-x", "zx", 1) == pytest.approx(0.9 * 0.05)
    assert probability(model, "+z-x", "zx", 4) == pytest.approx(0.1 * 0.95)


def test_each_of_several_qubits_relaxes_turns_and_dephases_by_itself():
    model = two_qubits(["relaxation", "detuning_2", "gamma_phi"])
    model = model.with_values(gamma_down_1=0.3, gamma_up_1=0.1, detuning_2=2.0, gamma_phi_2=0.5)
    labels = Labels(model)
    final = master_equation(build_system(model, 2), 1.0, 1)[1, labels.preparations.index("-z+x")] @ labels.expectation.T
    expected = [0, 0, 0.5 - 1.5 * np.exp(-0.4), np.exp(-0.5) * np.cos(2), np.exp(-0.5) * np.sin(2), 0]
    np.testing.assert_allclose(final, expected, atol=1e-12)
    assert "detuning_1" not in model.free
    assert len(model.to_qutip()["c_ops"]) == 4


def test_a_model_with_no_qubit_is_told_how_to_get_a_part():
    matrices = {"n": np.diag([0, 1, 2]).tolist()}
    with pytest.raises(qtml.QtmlError, match="Name them x, y and z"):
        qtml.SumModel(
            {}, "n", [{"operator": "n", "efficiency": 1}], matrices=matrices, observables={"n": "n"}, free=["spam"]
        )
