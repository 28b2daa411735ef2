"""Fits that extend themselves, on records from a simulator that shares no code with qtml."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import qtml
from benchmarks.lab import Lab
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.plan import Plan
from qtml.inference.starts.start import initial_hypothesis
from qtml.shots.batch import Batch

STRONG = Lab(4.0, 1.5, 0.7, duration=2.4)
SHOTS = 5000
JUMPS = qtml.RabiModel(0.0, gamma_up=0.1, gamma_down=0.1, fixed=["omega_r"], free=["relaxation"])


def recorded(lab, count=SHOTS, **keys):
    return qtml.load_shots(lab.shots(count), time_unit="us", **keys)


@pytest.fixture(scope="module")
def clean(fit):
    return fit(recorded(STRONG), extend=True)


def test_a_clean_experiment_gets_no_term_and_a_modest_budget(clean):
    assert not clean.added
    assert not clean.failed
    assert np.abs(clean.pulls(STRONG)).max() < 3
    assert np.hypot(1, clean.column("systematic") / clean.column("stderr")).max() < 2.5
    shares = [entry["eta"] for entry in clean.results["budget"].values()]
    assert np.linalg.norm(shares) == pytest.approx(clean.parameters["eta"]["systematic"])
    assert "eta is a lower bound" in clean.results["remarks"][0]
    assert "A known T1 would cut" in clean.results["remarks"][1]


@pytest.mark.parametrize(
    ("flaws", "terms"),
    [
        ({"lead": 0.12, "mirrored": True}, {"unrecorded time"}),
        ({"tail": 0.12, "ring_down": 0.5, "stark_phase": -0.5}, {"unrecorded time", "end loss", "end turn"}),
        ({"omega_r": 40.0, "lead": 0.04}, {"unrecorded time"}),
        ({"omega_r": -30.0, "tail": 0.12}, {"unrecorded time"}),
        ({"omega_r": 2.0, "omega_y": 3.5, "detuning": -1.0}, {"omega_y", "detuning"}),
        ({"gamma_down": 0.5, "mean_field": 2.0}, {"gamma_down", "mean record"}),
        ({"rabi_spread": 0.8}, {"scatter of omega_r"}),
        ({"omega_r": 12.0, "edge": 0.08}, {"drive edges"}),
        ({"q_efficiency": 0.0, "amplified_angle": 0.5}, {"amplifier"}),
        ({"q_efficiency": 0.25, "mirrored": True}, {"amplifier"}),
        ({"channels": 1, "amplified_angle": -0.5}, {"phase"}),
    ],
)
def test_each_flaw_is_found_as_itself(fit, flaws, terms):
    lab = replace(STRONG, **flaws)
    found = fit(recorded(lab), extend=True)
    assert found.added.keys() == terms
    assert not found.failed
    assert np.abs(found.pulls(lab)).max() < 3
    assert found.hypothesis.timing.lead == pytest.approx(lab.lead, abs=0.03)
    assert found.hypothesis.apparatus.numbers.get("apparatus.end_turn.0", 0) == pytest.approx(lab.stark_phase, abs=0.15)


@pytest.mark.parametrize(
    ("flaws", "terms"),
    [
        ({"mean_field": 30j, "spur": 5.0, "spur_mhz": -7.0}, {"mean record", "tone at 7.0 MHz"}),
        ({"offset_spread": 1.0, "pink": False}, {"shot offset"}),
    ],
)
def test_a_flaw_of_the_detector_leaves_the_answer_for_the_same_noise(fit, clean, flaws, terms):
    found = fit(recorded(replace(STRONG, **flaws)), extend=True)
    assert {re.sub(r"[\d.]+", lambda mhz: f"{float(mhz[0]):.1f}", name) for name in found.added} == terms
    assert not found.failed
    assert np.abs((found.column("value") - clean.column("value")) / clean.column("stderr")).max() < 1


def test_drift_is_taken_out_of_the_trajectories_of_its_own_data_set_alone(fit, clean):
    arrays, ramp = STRONG.shots(SHOTS), np.cos(np.linspace(0, np.pi, SHOTS))[:, None]
    steady = qtml.load_shots(arrays)
    drifting = qtml.load_shots(
        arrays | {"record": arrays["record"] * (1 + 0.1 * ramp) * np.exp(0.4j * ramp) + 10 * ramp}
    )
    found = fit(drifting, extend=True)
    assert found.added.keys() == {"offset drift", "gain drift", "angle drift"}

    def final(hypothesis, shots):
        return Likelihood(hypothesis).evaluate(Batch.of(shots[:500])).final

    expected = final(clean.hypothesis, steady)
    assert (final(found.hypothesis, drifting) - expected).square().sum(1).mean() < 2e-3
    assert (final(found.hypothesis, steady) - expected).square().sum(1).mean() < 2e-3
    assert (final(clean.hypothesis, drifting) - expected).square().sum(1).mean() > 2e-2


def test_a_networks_record_is_free_of_the_mean_and_the_drift(tmp_path):
    arrays = replace(STRONG, mean_field=10.0, duration=1.0).shots(3000)
    shots = qtml.load_shots(arrays | {"record": arrays["record"] + np.linspace(-30, 30, 3000)[:, None]})
    learner = qtml.fit(shots, qtml.BBNN(), root=tmp_path, max_steps=1, logger=False).learner
    for part in (shots[:1000], shots[2000:]):
        batch = learner.calibrate_batch(Batch.of(part))
        mean = batch.record[:, :15].sum(0) / batch.valid[:, 1:16].sum(0)[:, None] / batch.dt**0.5
        assert mean.abs().max() < 0.2  # Of the noise. The mean field reaches 2, and the drift 0.4.


def test_a_held_term_fails_a_check_only_if_it_moves_a_parameter(fit):
    late = fit(recorded(replace(STRONG, lead=0.12)))
    assert "--model.extend true" in late.results["checks"]["no term left out"]["advice"]
    assert abs(late.pulls(STRONG)[0]) < 3 < abs(late.column("value")[0] - 4) / late.column("stderr")[0]
    wandering = fit(recorded(replace(STRONG, gain_spread=0.02)))
    assert wandering.results["checks"]["no term left out"]["note"]
    assert not wandering.failed


def test_a_known_t1_rho_separates_the_two_kinds_of_dephasing(fit):
    lab = replace(STRONG, gamma_phi=1.0)
    found = fit(recorded(lab), known={"t1_rho": [1.0, 0.02], "t1": [1e4, 1e3]})
    assert np.abs(found.pulls(lab)).max() < 3
    assert found.parameters["gamma_phi"]["stderr"] == pytest.approx(0.02, rel=0.02)
    assert "remarks" not in found.results


def test_a_known_value_that_the_shots_contradict_fails_a_check(fit):
    assert "known values agree" in fit(recorded(STRONG, 2000), known={"omega_r": [4.6, 0.05]}).failed


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"T1": [20, 1]}, "Did you mean `t1`"),
        ({"t1": [20]}, "value, standard error"),
        ({"eta": [3, 0.1]}, "not physical"),
    ],
)
def test_bad_known_values_are_refused(known, words):
    with pytest.raises(qtml.QtmlError, match=words):
        qtml.SDELearner(known=known)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_fit_does_not_depend_on_the_unit_of_time(fit, clean, scale):
    found = fit(qtml.load_shots(STRONG.shots(SHOTS) | {"dt": 0.04 * scale}, time_unit="us"), extend=True)
    for key in ("value", "stderr", "systematic"):
        np.testing.assert_allclose(found.column(key) * [scale, scale, 1], clean.column(key), rtol=0.02)


def test_one_setting_does_not_move_the_delay_by_half_a_period(fit):
    lab = Lab(preparations=("+z",), one_duration=True, duration=2.0)
    found = fit(recorded(lab))
    assert abs(found.calibration.delay[0]) < lab.dt
    assert np.abs(found.pulls(lab)).max() < 3


def telegraph(shots, bins, level, rate, seed):
    """Levels of ±`level` in unit noise, which flip with the chance `rate` in a bin. Then ηΓ_d = level² / 2Δt."""
    rng, first = np.random.default_rng(seed), np.resize([1, -1], shots)
    flips = np.pad(rng.random((shots, bins - 1)) < rate, ((0, 0), (1, 0)))
    return (
        level * first[:, None] * (-1.0) ** flips.cumsum(1),
        rng.normal(size=(shots, bins)),
        np.where(first > 0, "g", "e"),
    )


def test_a_signal_that_rings_up_gives_the_steady_rate(fit):
    signal, noise, preparation = telegraph(600, 192, 0.25, 0.005, 0)
    envelope = 1 - np.exp(-np.maximum(np.arange(192) - 6, 0) / 8)
    record = lfilter([0.4], [1, -0.6], signal * envelope + noise, axis=1)
    shots = qtml.load_shots({"record": record, "dt": 0.03125, "preparation": preparation})
    found = fit(shots, JUMPS, qtml.Detector(delay=0.0), "record", extend=True)
    rate = found.results["derived"]["measurement_rate"]
    assert found.added.keys() == {"onset"}
    assert abs(rate["value"] - 1) < 3 * rate["stderr"] < 0.15


@pytest.mark.parametrize(("dt", "seed"), [(10.0, 0), (10.0, 1), (0.04, 2), (0.04, 3)])
def test_jumps_of_any_speed_give_their_rates_and_never_a_gamma_d(fit, dt, seed):
    signal, noise, preparation = telegraph(400, 100, 0.4, 0.01, seed)
    shots = qtml.load_shots({"record": signal + noise, "dt": dt, "preparation": preparation}, time_unit="us")
    found = fit(shots, JUMPS, qtml.Detector(delay=0.0), "record")
    assert found.parameters["gamma_d"]["determined"] is found.parameters["eta"]["determined"] is False
    for entry, true in ((found.parameters["gamma_down"], 0.01), (found.results["derived"]["measurement_rate"], 0.08)):
        assert abs(entry["value"] * dt - true) < 3.5 * entry["stderr"] * dt < true


def test_a_drive_off_its_axis_beside_a_turn_is_covered_however_it_is_read(fit):
    lab = replace(STRONG, omega_y=2.0, stark_phase=-1.0)
    assert np.abs(fit(recorded(lab), extend=True).pulls(lab)).max() < 3


def test_the_whole_real_recording_gives_the_rate_of_its_steady_part(fit, outside_data):
    shots = [qtml.load_shots(outside_data / f"parity_recording{part}.npz") for part in ("", "_whole")]
    steady, whole = (fit(each, JUMPS, qtml.Detector(delay=0.0), "record", extend=True) for each in shots)
    rates = [found.results["derived"]["measurement_rate"] for found in (steady, whole)]
    assert "onset" in whole.added
    assert abs(rates[1]["value"] - rates[0]["value"]) < 1.5 * rates[1]["stderr"]


def test_the_simulators_flaws_are_learned_for_a_model_of_ones_own(fit):
    rates = {"omega": {"value": 4.0, "scan": "frequency"}, "gamma": {"value": 1.5, "low": 0}}
    parameters = rates | {"eta": {"value": 0.7, "low": 0, "high": 1, "unit": ""}}
    device = qtml.SumModel(parameters, "omega/2 * X", [{"operator": "sqrt(gamma/2) * Z", "efficiency": "eta"}])
    defects = qtml.Defects(start_turn=0.6, start_loss=0.4, onset=0.2, mean_signal=[0, 3.0], gain_drift=0.1)
    defects = replace(defects, offset_drift=0.5, angle_drift=0.5)
    found = fit(qtml.simulate(device, 10_000, qtml.Protocol(max_duration=2.4), defects=defects), device, extend=True)
    found.assert_recovers(device)
    apparatus = found.hypothesis.apparatus
    drifts = {"offset drift", "gain drift", "angle drift"}
    assert found.added.keys() == {"start turn", "start loss", "onset", "mean record"} | drifts
    assert apparatus.numbers["apparatus.start_turn.0"] == pytest.approx(0.6, abs=0.1)
    assert apparatus.numbers["apparatus.start_loss.0"] == pytest.approx(0.4, abs=0.1)
    np.testing.assert_allclose(apparatus.strength()[:8], 1 - np.exp(-np.arange(0.5, 8) / 5), atol=0.15)


@pytest.mark.parametrize("model", [qtml.RabiModel(2.0, 3.0, 0.5, gamma_down=0.3), qtml.QutritModel(2.0, 1.0, 0.4)])
def test_the_score_of_every_kind_of_term_is_the_slope_of_the_log_likelihood(model):
    shots = qtml.simulate(model, 12, qtml.Protocol(min_duration=0.4, max_duration=1.5))
    numbers = {"lead": 0.05, "tail": 0.1, "idle": 0.2, "start_turn.0": 0.2, "end_loss.0": 0.3, "scatter.omega_r": 0.2}
    numbers |= {"onset.0": -0.6, "onset.1": -0.3, "mean.1.0": 0.1, "mean.2.1": -0.1, "tone.700000.3.1": 0.1}
    numbers |= {"drift_offset.1.1": 0.2, "drift_gain.2.0": 0.1, "drift_angle.1.0": 0.3, "shot_offset.0": 0.01}
    plain = initial_hypothesis(model, shots, Plan())
    calibration = replace(Calibration.identity(2, [2]), whitening=np.array([[[0.3, 0.1], [0.0, 0.2]]]), skip=1, rebin=2)
    apparatus = plain.apparatus.with_numbers({f"apparatus.{name}": x for name, x in numbers.items()})
    hypothesis = Hypothesis(model, calibration, 0.08, apparatus=apparatus)
    names = ["omega_r", "eta", "detector.offset.0", "detector.whitening.1", *apparatus.numbers]
    names.remove("apparatus.shot_offset.0")  # Its quadrature's points move with it; a fit above tries that score.
    batch, point = Batch.of(shots), hypothesis.vector(names)
    precise = replace(batch, samples=batch.samples.double())

    def log_likelihood(vector):
        return Likelihood(hypothesis.with_vector(names, vector)).scores(precise, "joint")[:, 1]

    slopes = [(log_likelihood(point + h) - log_likelihood(point - h)) / 2e-4 for h in 1e-4 * np.eye(len(names))]
    likelihood = Likelihood(hypothesis, names)
    kernel, twin = (likelihood.scores(each, "joint") for each in (batch, precise))
    np.testing.assert_allclose(kernel, twin, atol=5e-3, rtol=2e-3)
    # The scores are averaged at fixed points of the offset's quadrature.
    np.testing.assert_allclose(twin[:, 2:], torch.stack(slopes, 1), atol=0.02, rtol=0.02)
