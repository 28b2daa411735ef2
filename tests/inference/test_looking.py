"""What is seen in the records before a fit: a carrier, bins that are too narrow, or no qubit at all."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

import qtml
from benchmarks.lab import Lab
from qtml.analysis.inspection import inspect
from qtml.inference.passes import numerical_failures
from qtml.inference.plan import Plan
from qtml.inference.starts.first_look import carrier_of, rebin_factor

FINE = Lab(4.0, 1.5, 0.7, dt=0.004, duration=1.6)
RAW = Plan(qtml.Detector())


@pytest.fixture(scope="module")
def fine():
    arrays = FINE.shots(3000)
    return arrays | {"record": arrays["record"] - (12 - 7j)}


def on_a_carrier(arrays, mhz, one_adc, mean_field):
    record = (arrays["record"] + mean_field) * np.exp(2j * np.pi * mhz * FINE.dt * np.arange(400))
    return arrays | {"record": (record.real if one_adc else record) + 5}


@pytest.mark.parametrize("mean_field", [0, 4j])
@pytest.mark.parametrize(("mhz", "one_adc"), [(50, True), (31.3, True), (-80, False), (12.5, False)])
def test_a_carrier_is_found_with_its_frequency(fine, mhz, one_adc, mean_field):
    shots = qtml.load_shots(on_a_carrier(fine, mhz, one_adc, mean_field))
    assert carrier_of(qtml.RabiModel(), shots) == pytest.approx(mhz, abs=0.02 if mean_field else 0.11)


@pytest.mark.parametrize("preparations", [("+z",), ("+z", "-z"), ("+z", "-z", "+y", "-y")])
def test_a_fast_drive_and_a_spur_are_no_carrier(preparations):
    arrays = Lab(40.0, 1.0, 0.8, duration=2.0, preparations=preparations, spur=3.0, spur_mhz=9.0).shots(2000)
    one_adc = arrays | {"record": (arrays["record"] * np.exp(-0.7j)).real}
    assert [carrier_of(qtml.RabiModel(), qtml.load_shots(each)) for each in (arrays, one_adc)] == [None, None]


def test_the_refusal_of_a_carrier_names_a_flag_that_gives_the_device(cli, fine):
    np.savez("if.npz", **on_a_carrier(fine, 50, True, 4j))
    command = "fit --config configs/lab.yaml --data.path if.npz"
    assert "--demodulate 50" in " ".join(cli("inspect if.npz").split())
    cli(command, *re.search(r"--data.mapping.demodulate \S+", cli(command, fails=True))[0].split())
    parameters = qtml.Run("runs/lab").results["parameters"]
    for name, true in {"omega_r": 4.0, "gamma_d": 1.5, "eta": 0.35}.items():  # One ADC keeps half of the information.
        assert abs(parameters[name]["value"] - true) < 3.5 * parameters[name]["stderr"]


@pytest.mark.parametrize("low_pass", [("butterworth", 7.5, 10), ("fir", 7.5, 2), ("boxcar", 7.5, 2)])
def test_oversampled_records_are_rebinned_and_keep_their_own_times(low_pass, tmp_path):
    lab = Lab(4.0, 1.5, 0.7, duration=3.0, low_pass=low_pass)
    shots = qtml.load_shots(lab.shots(2500))
    run = qtml.fit(shots, qtml.RabiModel(), root=tmp_path, logger=False)
    assert f"rebinned them by {run.results['detector']['rebin']}" in run.results["remarks"][0]
    for name in ("omega_r", "gamma_d", "eta"):
        entry = run.results["parameters"][name]
        assert abs(entry["value"] - getattr(lab, name)) < 3.5 * entry["stderr"]
    for smooth in (False, True):
        states = run.learner.trajectories(shots[:20], smooth=smooth)
        np.testing.assert_array_equal(np.isfinite(states).all(-1).sum(1), shots.length[:20] + 1)


def test_a_network_is_told_how_to_rebin():
    shots = qtml.load_shots(Lab(low_pass=("butterworth", 7.5, 10)).shots(400))
    with pytest.raises(qtml.QtmlError, match=r"--data\.mapping\.rebin 10$"):
        rebin_factor(qtml.RabiModel(), shots, replace(RAW, rebin=False))


def test_a_strong_signal_and_a_mild_amplifier_are_left_alone():
    strong = Lab(0.0, 100.0, 1.0, gamma_up=0.2, gamma_down=0.5, preparations=("+z", "-z"), one_duration=True)
    for lab in (strong, Lab(low_pass=("butterworth", 7.5, 1))):
        assert rebin_factor(qtml.RabiModel(), qtml.load_shots(lab.shots(400)), RAW) == 1


def test_records_with_no_qubit_fail_a_check_and_give_no_efficiency(fit):
    shots = qtml.load_shots(Lab(eta=0.0, duration=2.0).shots(3000))
    found = fit(shots)
    assert "qubit signal" in found.failed
    assert "interval" not in found.parameters["eta"]
    assert "interval" not in found.results["derived"]["measurement_rate"]
    assert any("No qubit signal" in warning for warning in inspect(shots).warnings)


def test_a_failed_checks_advice_can_be_pasted(cli):
    np.savez("late.npz", **Lab(4.0, 1.5, 0.7, duration=2.0, lead=0.16).shots(3000))
    printed = cli("fit --config configs/lab.yaml --data.path late.npz --model.extend false --model.known.t1 [1e3,1e2]")
    (command, *_) = re.findall(r"^    lightning (.*)$", printed, re.MULTILINE)
    assert "All 13 checks pass" in cli("", *shlex.split(command))
    assert list(qtml.Run("runs/lab/version_1").results["added"]) == ["unrecorded time"]


def test_a_numerical_breakdown_is_a_clear_error():
    with pytest.raises(qtml.QtmlError, match="qtml inspect"), numerical_failures():
        np.linalg.inv(np.zeros((2, 2)))
