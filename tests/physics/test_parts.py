"""SPAM, relaxation, detuning and dephasing, as any model gets them."""

from pathlib import Path

import numpy as np
import pytest
import qutip

import qtml
from benchmarks.lab import Lab
from qtml.physics.optional_parts import with_optional_parts
from qtml.physics.system import Labels, build_system, master_equation

ERRORS = {"preparation_error": 0.1, "readout_error_plus": 0.02, "readout_error_minus": 0.05}


class Fluorescence(qtml.DeviceModel):
    def __init__(self, gamma: float = 0.0):
        super().__init__({"gamma": qtml.Parameter(gamma, low=0)})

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


def test_a_fit_offers_the_parts_that_a_model_does_not_have_under_other_names():
    parameters = {"omega": 3.0, "delta": 0.0, "gamma": {"value": 0.8, "low": 0}}
    parameters["eta"] = {"value": 0.4, "low": 0, "high": 1, "unit": ""}
    measured = [{"operator": "sqrt(gamma) * M", "efficiency": "eta"}]
    offered = with_optional_parts(qtml.SumModel(parameters, "omega/2 * X + delta * Z", measured))
    assert {"gamma_up", *ERRORS} <= offered.values.keys() - set(offered.free)
    assert not {"detuning", "gamma_down"} & offered.values.keys()  # Unseen decay is a lower efficiency.


def test_a_users_model_gets_its_detuning_from_the_fit_and_keeps_its_parts_in_the_run(cli):
    Path("own_model.py").write_text(
        "import qtml\n"
        "class Dispersive(qtml.DeviceModel):\n"
        "    def __init__(self, omega: float = 1.0):\n"
        "        super().__init__({'omega': qtml.Parameter(omega, scan='frequency')})\n"
        "    def operators(self, p):\n"
        "        x, z = qtml.operator([[0, 1], [1, 0]]), qtml.operator([[1, 0], [0, -1]])\n"
        "        return qtml.Operators(p['omega'] / 2 * x, [(0.588**0.5 * z, 0.4)])\n"
    )
    np.savez("shots.npz", **Lab(duration=2.0, detuning=0.8).shots(4000))
    model = "--model.device_model own_model.Dispersive --model.device_model.free [spam]"
    cli(f"fit --config configs/lab.yaml --data.path shots.npz {model}")
    run = qtml.Run("runs/lab")
    found = run.results["parameters"]["detuning"]
    assert list(run.results["added"]) == ["detuning"]
    assert abs(found["value"] - 0.8) < 3 * found["error"]
    assert "relaxation" in run.results["budget"]
    assert {"detuning", *ERRORS} <= set(run.learner.device_model.free)
