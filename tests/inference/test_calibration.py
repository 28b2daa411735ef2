from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import qtml
from qtml.inference.device_fit import maximize
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.plan import Plan
from qtml.shots.batch import Batch

DEVICE, PROTOCOL = qtml.RabiModel(3.0, 1.2, 0.5), qtml.Protocol(max_duration=4.0)


@pytest.fixture(scope="module")
def clean():
    return qtml.simulate(DEVICE, 8000, PROTOCOL, seed=30)


def recorded(clean, record):
    arrays = {name: getattr(clean, name) for name in ("dt", "length", "preparation", "axis", "outcome")}
    return qtml.load_shots(arrays | {"record": record})


@pytest.mark.parametrize(("pole", "scale"), [(0.03, 1e-9), (0.6, 3000.0)])
def test_raw_records_give_the_answer_of_the_clean_ones(fit, clean, pole, scale):
    """The defects are made here, not by qtml's simulator."""
    z = np.nan_to_num(clean.record[..., 0] - 1j * clean.record[..., 1]) * np.exp(2.5j)
    raw = fit(recorded(clean, scale * (lfilter([1 - pole], [1, -pole], z) + 0.7 - 0.2j)))
    reference, calibration = fit(clean), raw.calibration
    assert np.abs((raw.column("value") - reference.column("value")) / reference.column("stderr")).max() < 1.5
    assert (raw.column("stderr") / reference.column("stderr")).max() < 1.3
    assert not raw.failed
    assert calibration.mirrored.all()
    assert np.exp(1j * calibration.angle[0]) == pytest.approx(np.exp(2.5j), abs=0.06)
    np.testing.assert_allclose(calibration.gain / scale, 1, atol=0.02)
    np.testing.assert_allclose(calibration.offset / scale, (0.7, -0.2), atol=0.002)
    np.testing.assert_allclose(calibration.whitening[0], pole * np.eye(2), atol=0.01)


def test_the_qubits_own_fluctuations_are_not_taken_for_noise(fit, clean):
    assert np.nanvar(clean.record[..., 0]) / 0.04 > 1.005
    calibration = fit(recorded(clean, clean.record)).calibration
    assert calibration.order == calibration.skip == 0
    np.testing.assert_allclose(calibration.gain, 1, atol=3.5 / np.sqrt(2 * clean.length.sum()))


@pytest.mark.parametrize(
    ("channels", "defects"),
    [
        (2, qtml.Defects(0.13, 6.0, True, -1.0, 0.2, [40.0, 25.0], [3.0, -8.0], 8)),
        (1, qtml.Defects(0.02, None, True, gain=7.0, offset=-2.0)),
    ],
)
def test_every_defect_of_the_simulator_is_undone(fit, channels, defects):
    device = DEVICE.with_values(omega_r=6.0)
    found = fit(qtml.simulate(device, 8000, replace(PROTOCOL, channels=channels), defects=defects, seed=31))
    found.assert_recovers(device)
    assert found.calibration.delay[0] == pytest.approx(defects.delay, abs=0.01)
    assert found.calibration.mirrored.all()
    np.testing.assert_allclose(found.calibration.gain, defects.gain, rtol=0.02)
    np.testing.assert_allclose(found.calibration.skew, [defects.skew][: channels - 1], atol=0.03)


def test_what_is_given_is_kept(fit, clean):
    detector = qtml.Detector(
        offset=0.0, gain=[2.0, 2.0], angle=0.0, skew=0.0, mirrored=False, delay=0.0, whitening=[0.5], skip=0
    )
    found = fit(recorded(clean, 2 * lfilter([0.5], [1, -0.5], np.nan_to_num(clean.record), axis=1)), detector=detector)
    assert found.results["fit"]["detector_numbers"] == 0
    np.testing.assert_allclose(found.column("value"), fit(clean).column("value"), rtol=2e-3)


def test_dead_time_stands_for_bins_that_were_never_recorded(fit, clean):
    long = clean[clean.length >= 5]
    late = replace(long, start=long.start + 5, length=long.length - 5, calibrated=False, truth=None)
    fit(late, detector=qtml.Detector(dead_time=0.2, delay=0.0)).assert_recovers(DEVICE)


def test_the_outcome_objective_carries_the_calibrations_uncertainty(fit, clean):
    raw, reference = fit(recorded(clean, clean.record), target="outcome"), fit(clean, target="outcome")
    raw.assert_recovers(DEVICE)
    np.testing.assert_allclose(raw.column("stderr"), reference.column("stderr"), rtol=0.1)


def test_whitening_does_not_absorb_the_cavitys_dynamics(fit):
    cavity = qtml.CavityModel(eta=0.8, fock_states=2, fixed=["chi", "kappa", "omega_r"])
    shots = qtml.simulate(
        cavity, 1000, qtml.Protocol(max_duration=1.5), defects=qtml.Defects(angle=1.0, gain=3.0), seed=32
    )
    found = fit(shots, cavity.with_values(eta=0.5))
    found.assert_recovers(cavity)
    assert found.calibration.order == 0


def test_the_signal_in_skipped_bins_is_not_taken_for_colour():
    """The records are white, so a filter and skipped bins must leave the answer of the plain fit nearly as it is."""
    device, protocol = qtml.RabiModel(9.0, 4.0, 0.55), qtml.Protocol(dt=0.016, max_duration=2.0)
    shots = qtml.simulate(device, 60_000, protocol, seed=33, step=0.004, trajectories=0)
    plain, filtered = (
        maximize(
            device, shots, Plan(qtml.Detector(mirrored=False, delay=0.0, whitening=n, skip=n), search=False)
        ).model.values
        for n in (0, 6)
    )
    assert filtered["eta"] * filtered["gamma_d"] == pytest.approx(plain["eta"] * plain["gamma_d"], rel=0.025)


def test_a_constant_channel_is_refused(fit, clean):
    with pytest.raises(qtml.QtmlError, match="constant"):
        fit(recorded(clean, clean.record * [1, 0]))


def test_real_parity_records_are_whitened_and_end_on_the_right_sign(cli, outside_data):
    path = outside_data / "parity_recording.npz"
    assert "cannot tell gamma_d and eta apart" in cli("fit --config configs/jumps.yaml --data.path", path)
    learner, shots = qtml.load_learner("runs/jumps"), qtml.load_shots(path)
    assert (np.sign(learner.trajectories(shots)[:, -1, 2]) == np.load(path)["nominal_final_z"]).mean() >= 0.88
    fitted = learner.fitted_hypothesis()
    left = innovations(Likelihood(fitted), fitted.prepared(Batch.of(shots))).u[0, 20:].T.numpy()
    assert max(abs((left[:, lag:] * left[:, :-lag]).mean()) for lag in range(1, 11)) < 0.02
