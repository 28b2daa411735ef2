from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import qtml
from qtml.inference.device_fit import maximize
from qtml.inference.plan import Plan
from qtml.shots.joining import concatenate

SHORT = qtml.Protocol(max_duration=3.0)


@pytest.mark.parametrize(("omega_r", "eta"), [(0.3, 0.05), (0.3, 0.9), (15.0, 0.05), (15.0, 0.9), (-4.0, 0.3)])
def test_distant_devices_are_found_from_the_default_start(fit, omega_r, eta):
    device = qtml.RabiModel(omega_r, 1.176, eta)
    fit(qtml.simulate(device, 6000, SHORT, seed=10)).assert_recovers(device)


@pytest.mark.parametrize(("target", "bound"), [("joint", (1.8, 4.7, 5.2)), ("outcome", (2.4, 6.2, 10.0))])
def test_errors_reach_the_cramer_rao_bound(fit, device, shots, target, bound):
    found = fit(shots, target=target)
    found.assert_recovers(device)
    np.testing.assert_allclose(found.column("stderr") / found.column("value") * len(shots) ** 0.5, bound, rtol=0.15)
    assert not found.failed


def test_optimum_and_errors_on_an_independent_simulation_are_the_prototypes(fit, outside_data):
    found = fit(replace(qtml.load_shots(outside_data / "dynamiqs_shots.npz"), calibrated=True))
    np.testing.assert_allclose(found.column("value"), (1.423, 1.251, 0.1418), rtol=1e-3)
    np.testing.assert_allclose(found.column("stderr"), (0.020, 0.045, 0.0055), rtol=0.07)


def test_wide_bins_bias_milstein_as_in_the_prototype_and_not_the_exact_filter(fit, device):
    shots = qtml.simulate(device, 60_000, qtml.Protocol(dt=0.2), step=0.01, seed=11, trajectories=0)
    exact = fit(shots, target="outcome")
    exact.assert_recovers(device)
    milstein = maximize(device, shots, Plan(None, "outcome", "milstein", search=False)).vector(device.free)
    np.testing.assert_allclose(100 * (milstein / exact.column("value") - 1), (-2.5, 21, -37), atol=4)


def test_homodyne_records_without_a_readout_are_enough(fit):
    device = qtml.RabiModel(3.0, 1.0, 0.6)
    shots = qtml.simulate(device, 4000, replace(SHORT, channels=1, axes=[]), seed=12)
    fit(shots, target="record").assert_recovers(device)


def test_free_operators_relaxation_and_spam_are_all_recovered(fit):
    flaws = {"detuning": 0.6, "tilt_y": 0.2, "tilt_x_imag": -0.2, "gamma_down": 0.3, "gamma_up": 0.15}
    spam = {"preparation_error": 0.04, "readout_error_plus": 0.05, "readout_error_minus": 0.1, "readout_rotation": 0.08}
    device = qtml.RabiModel(3.0, 1.2, 0.6, **flaws, **spam)
    found = fit(qtml.simulate(device, 12_000, SHORT, seed=13), qtml.RabiModel(free=["operators", "relaxation", "spam"]))
    found.assert_recovers(device)
    t1, h_z = found.results["derived"]["t1"], found.results["derived"]["h_z"]
    rates, covariance = [found.parameters[name] for name in ("gamma_up", "gamma_down")], found.results["covariance"]
    (a, b), at = (rate["stderr"] for rate in rates), covariance["names"].index("gamma_up")
    reach = 1.96 * np.sqrt(a**2 + b**2 + 2 * covariance["statistical"][at][at + 1]) * np.array([1, -1])
    total = sum(rate["value"] for rate in rates)
    reach = np.hypot(reach, 1.96 * t1["systematic"] * total**2) * np.sign(reach)
    assert t1["interval"] == pytest.approx(1 / (total + reach), rel=1e-3)
    assert h_z["stderr"] == pytest.approx(found.parameters["detuning"]["stderr"] / 2, rel=1e-3)


def test_amplitude_sweep_and_modulated_drive_are_fitted_as_one_set(fit):
    device = qtml.RabiModel(4.0, 1.0, 0.4)
    drives = [0.0, 0.5, 1.5, (1 + np.cos(np.arange(75) / 5)).tolist()]
    found = fit(qtml.simulate(device, 4000, replace(SHORT, drives=drives), seed=14))
    found.assert_recovers(device)
    assert not found.failed


def test_an_undriven_record_fixes_only_the_product_of_eta_and_gamma_d(fit):
    protocol = replace(SHORT, preparations=["+z", "-z"], axes=[])
    shots = qtml.simulate(qtml.RabiModel(0.0, 2.0, 0.3), 2000, protocol, seed=15)
    found = fit(shots, qtml.RabiModel(0.0, fixed=["omega_r"]), target="record")
    assert found.results["undetermined"] == [["gamma_d", "eta"]]
    assert not any("stderr" in entry for entry in (found.parameters["eta"], found.results["derived"]["l_z"]))
    rate = found.results["derived"]["measurement_rate"]
    # The signal √(ηΓ_d) is a mean over the total time, in unit noise.
    assert rate["stderr"] == pytest.approx(2 * np.sqrt(0.6 / (shots.length.sum() * 0.04)), rel=0.1)
    assert abs(rate["value"] - 0.6) < 3.5 * rate["stderr"]


def test_an_error_that_never_happened_gets_the_rule_of_three(fit):
    protocol = qtml.Protocol(max_duration=0.0, preparations=["+z"], axes=["z"])
    model = qtml.RabiModel(fixed=["omega_r", "gamma_d", "eta"], free=["readout_error_plus"])
    entry = fit(qtml.simulate(model, 1000, protocol), model, target="outcome").parameters["readout_error_plus"]
    assert entry["at_bound"]
    assert entry["interval"] == pytest.approx([0, 3 / 1000], rel=0.03)


def test_errors_stay_honest_when_the_noise_is_not_the_models(fit):
    """With noise twice as large as the model says, the signal's mean is twice as uncertain, not half.

    The bins are narrow, so that the filter's series also holds for samples this large.
    """
    record = np.random.default_rng(0).normal(np.sqrt(2 * 0.5) * 0.0025, 2 * 0.05, (4000, 400))
    shots = replace(qtml.load_shots({"record": record, "dt": 0.0025, "preparation": "+z"}), calibrated=True)
    found = fit(shots, qtml.RabiModel(0.0, 1.0, 0.5, fixed=["omega_r", "gamma_d"]), target="record")
    assert found.parameters["eta"]["stderr"] == pytest.approx(2 / np.sqrt(4000), rel=0.1)
    eta = found.parameters["eta"]
    assert eta["interval"][1] - eta["value"] == pytest.approx(
        norm.isf(0.025) * np.hypot(eta["stderr"], eta["systematic"])
    )
    assert "unit variance" in found.failed


@pytest.fixture(scope="module")
def strong():
    return qtml.RabiModel(3.0, 1.2, 0.6)


def test_a_detuning_left_out_is_named(fit, strong):
    found = fit(qtml.simulate(strong.with_values(detuning=0.5), 8000, SHORT, seed=16))
    assert "`detuning`" in found.results["checks"]["no term left out"]["advice"]


def test_a_step_in_the_rabi_frequency_is_seen_as_drift(fit, strong):
    halves = [
        qtml.simulate(strong.with_values(omega_r=omega_r), 4000, SHORT, seed=17 + i)
        for i, omega_r in enumerate((3.0, 3.3))
    ]
    check = fit(concatenate(halves)).results["checks"]["no drift"]
    assert "`omega_r`" in check["advice"]
    assert np.mean(check["blocks"]["omega_r"]["value"][5:]) == pytest.approx(3.3, abs=0.07)


def test_unwhitened_colour_is_seen_and_both_fits_are_given(fit, strong):
    shots = qtml.simulate(strong, 8000, SHORT, defects=qtml.Defects(bandwidth=25.0), seed=19)
    found = fit(shots, detector=qtml.Detector(whitening=0))
    assert {"white innovations", "outcome and joint fits agree"} <= found.failed
    assert found.results["checks"]["outcome and joint fits agree"]["fits"].keys() == {"outcome", "joint"}


def test_readout_errors_left_out_spoil_the_predictions(fit, strong):
    flawed = strong.with_values(readout_error_plus=0.1, readout_error_minus=0.1)
    assert "calibrated predictions" in fit(qtml.simulate(flawed, 6000, SHORT, seed=20)).failed


def test_swapped_outcome_labels_are_not_passed_off_as_readout_errors(fit, shots):
    model = qtml.RabiModel(free=["spam"])
    assert "plausible SPAM" in fit(replace(shots, outcome=-shots.outcome), model).failed
    assert "plausible SPAM" not in fit(shots, model).failed


def test_a_few_shots_do_not_give_errors_to_trust(fit, device):
    few = qtml.simulate(device, 12, qtml.Protocol(min_duration=16.0, max_duration=16.0), step=0.01)
    assert "enough shots" in fit(few).failed
