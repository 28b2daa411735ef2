import logging

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import qtml
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.physics.expansion import choose_expansion, exact_maps
from qtml.physics.system import build_system, master_equation
from qtml.shots.batch import Batch


def error_of(trajectories, shots):
    return np.square(trajectories[np.isfinite(trajectories[..., 0])] - shots.truth.states).sum(1).mean()


@pytest.mark.parametrize("channels", [1, 2])
def test_undriven_qubit_follows_bayes_rule(channels):
    gamma_d, eta = 1.5, 0.6
    model = qtml.RabiModel(0.0, gamma_d, eta)
    shots = qtml.simulate(model, 20, qtml.Protocol(0.05, 2.0, 2.0, channels, ["+x"]))
    strength, sums = np.sqrt(2 * eta * gamma_d / channels), shots.record.astype(float).cumsum(1)
    time, kick = 0.05 * np.arange(1, 41), strength * sums[..., 0]
    coherence = np.exp(-(1 - eta) * gamma_d * time + 1j * (strength * sums[..., 1] if channels == 2 else 0)) / np.cosh(
        kick
    )
    expected = np.stack([coherence.real, coherence.imag, np.tanh(kick)], axis=-1)
    np.testing.assert_allclose(qtml.filter_shots(model, shots)[:, 1:], expected, atol=5e-3)


def test_record_likelihood_of_an_undriven_qubit_is_a_mixture_of_two_gaussians():
    model, dt = qtml.RabiModel(0.0, 1.5, 0.6), 0.05
    shots = qtml.simulate(model, 20, qtml.Protocol(dt, 2.0, 2.0, 1, ["+x"]))
    mean, record = np.sqrt(2 * 0.6 * 1.5) * dt, shots.record[..., 0].astype(float)
    each = [(-((record - sign * mean) ** 2) / (2 * dt) - np.log(2 * np.pi * dt) / 2).sum(1) for sign in (1, -1)]
    found = Likelihood(Hypothesis(model, Calibration.identity(1), dt)).evaluate(Batch.of(shots)).record
    np.testing.assert_allclose(found, np.logaddexp(*each) - np.log(2), atol=0.01)


@pytest.mark.parametrize(("dt", "floor", "milstein"), [(0.04, 2.9e-5, 5.6e-4), (0.2, 7.1e-4, 2.1e-2)])
def test_errors_are_those_of_the_independent_prototype(device, dt, floor, milstein):
    shots = qtml.simulate(device, 3000, qtml.Protocol(dt=dt), seed=6)
    assert error_of(qtml.filter_shots(device, shots), shots) == pytest.approx(floor, rel=0.1)
    assert error_of(qtml.filter_shots(device, shots, scheme="milstein"), shots) == pytest.approx(milstein, rel=0.15)


def test_filter_ends_on_the_states_of_an_independent_simulation(device, outside_data):
    shots, arrays = qtml.load_shots(outside_data / "dynamiqs_shots.npz"), np.load(outside_data / "dynamiqs_shots.npz")
    final = qtml.filter_shots(device, shots)[np.arange(len(shots)), shots.length]
    assert np.square(final - arrays["true_final_state"]).sum(1).mean() == pytest.approx(3.2e-5, rel=0.02)
    component = final[np.arange(len(shots)), shots.axis_index].astype(float)
    assert -np.log((1 + shots.outcome * component) / 2).mean() == pytest.approx(0.64510, abs=1e-5)


def test_maps_are_the_taylor_coefficients_of_the_tilted_propagator():
    system, dt = build_system(qtml.RabiModel(9.0, 3.0, 0.8, detuning=2.0, tilt_x_imag=0.4), 2), 0.3
    expansion = choose_expansion(system, dt, least_order=8)
    maps = exact_maps(expansion, system.lindbladian * dt, system.measurement * dt**0.5).numpy()
    s, t = 0.2, -0.15
    expected = expm(
        (system.lindbladian * dt + dt**0.5 * (s * system.measurement[0] + t * system.measurement[1])).numpy()
    )
    np.testing.assert_allclose(
        sum(s**a * t**b * m for (a, b), m in zip(expansion.powers, maps, strict=True)), expected, atol=1e-10
    )


def test_order_grows_with_the_strength_of_the_measurement(device):
    assert choose_expansion(build_system(device, 2), 0.2).order == 3
    assert choose_expansion(build_system(device.with_values(eta=0.9, gamma_d=10), 2), 0.04).order > 4


def test_master_equation_relaxes_toward_the_ground_state_and_dephases():
    system = build_system(qtml.RabiModel(0.0, 0.8, 0.5, gamma_down=0.3, detuning=2.0), 2)
    states, time = master_equation(system, 0.1, 20).numpy(), 0.1 * np.arange(21)
    np.testing.assert_allclose(states[:, 1, 3], 1 - 2 * np.exp(-0.3 * time), atol=1e-12)
    np.testing.assert_allclose(states[:, 2, 1] + 1j * states[:, 2, 2], np.exp((2j - 0.8 - 0.15) * time), atol=1e-12)


@given(
    st.floats(-20, 20), st.floats(0.01, 10), st.floats(0, 1), st.sampled_from([0.0, 5.0, 1e3, 1e30]), st.integers(0, 99)
)
def test_states_stay_physical_whatever_the_samples(omega_r, gamma_d, eta, wild, seed):
    rng = np.random.default_rng(seed)
    record = rng.normal(0, 0.2, (9, 30, 2)) + wild * rng.normal(size=(9, 30, 2)) * (rng.random((9, 30, 1)) < 0.1)
    shots = qtml.load_shots({"record": record, "dt": 0.04, "preparation": "+y"})
    assert np.linalg.norm(qtml.filter_shots(qtml.RabiModel(omega_r, gamma_d, eta), shots), axis=-1).max() <= 1 + 1e-6


def test_a_wild_bin_is_counted_and_takes_the_master_equations_step(device, caplog):
    record = np.zeros((1, 1, 2))
    record[0, 0, 0] = -1e3
    with caplog.at_level(logging.WARNING, "qtml"):
        found = qtml.filter_shots(
            device, qtml.load_shots({"record": record, "dt": 0.04, "preparation": "+z"}, length=1)
        )
    assert "1 wild bins" in caplog.text
    np.testing.assert_allclose(
        found[0, 1, 1:], expm(np.array([[-1.176, -1.395], [1.395, 0]]) * 0.04) @ [0, 1], atol=1e-6
    )


def test_trajectories_are_nan_exactly_past_each_end(device, shots):
    found = qtml.filter_shots(device, shots[:500])
    assert (shots.length[:500] == 0).any()
    assert found.shape == (500, shots[:500].longest + 1, 3)
    np.testing.assert_array_equal(np.isnan(found).all(-1), np.arange(found.shape[1]) > shots.length[:500, None])
    assert torch.isfinite(torch.from_numpy(found[:, 0])).all()
