"""Another day's file. The expected trajectories are those of the same shots before the detector was changed."""

import logging
from dataclasses import replace

import h5py
import numpy as np
import pytest

import qtml
from benchmarks.lab import Lab

LAB = Lab(duration=2.0)
STEADY = Lab(duration=1000.0, one_duration=True, preparations=("+z",), axes="")


def turned(shots, angle=0.0, gain=1.0, offset=0.0, mirrored=False):
    centre = shots["record"].mean()
    iq = (shots["record"] - centre) * gain * np.exp(1j * angle)
    return shots | {"record": (iq.conj() if mirrored else iq) + centre + offset * iq.std()}


def error(learner, shots, right):
    return np.nanmean(((learner.trajectories(qtml.load_shots(shots)) - right) ** 2).sum(-1))


def warnings_in(caplog):
    return " ".join(record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return qtml.fit(LAB.shots(6000), qtml.RabiModel(), root=tmp_path_factory.mktemp("monday"))


@pytest.fixture(scope="module")
def tuesday():
    return LAB.shots(3000, seed=1)


@pytest.mark.parametrize(
    "change",
    [{"angle": 0.5, "offset": 0.3}, {"angle": np.pi}, {"mirrored": True}, {"angle": 2.0, "gain": 1e-3}],
    ids=str,
)
def test_a_changed_detector_is_noticed_and_mended(change, run, tuesday, caplog):
    right, changed = run.learner.trajectories(qtml.load_shots(tuesday)), turned(tuesday, **change)
    assert not warnings_in(caplog)
    assert error(run.learner, changed, right) > 0.03
    assert "recalibrated" in warnings_in(caplog)
    caplog.clear()
    mended = run.learner.recalibrated(qtml.load_shots(changed))
    assert error(mended, changed, right) < 3e-3
    assert mended.device_model.values == run.learner.device_model.values
    assert error(run.learner, tuesday, right) == 0
    assert not warnings_in(caplog)


def test_a_network_keeps_its_weights_and_the_sign_of_z(tuesday, tmp_path, caplog):
    network = qtml.fit(LAB.shots(2000), qtml.PINN(learning_rate=0.02), root=tmp_path, max_epochs=8).learner
    right, changed = network.trajectories(qtml.load_shots(tuesday)), turned(tuesday, np.pi)
    stale = error(network, changed, right)
    assert "no longer fits" in warnings_in(caplog)
    assert error(network.recalibrated(qtml.load_shots(changed)), changed, right) < stale / 30


def test_records_with_no_preparation_cannot_tell_the_sign_of_z_and_say_so(tmp_path, caplog):
    learner = qtml.fit(STEADY.shots(1), qtml.SDELearner(objective="record"), root=tmp_path).learner
    learner.recalibrated(qtml.load_shots(turned(STEADY.shots(1, seed=1), 1.0)))
    assert "cannot tell the sign of z" in warnings_in(caplog)


def test_a_changed_device_is_not_taken_for_the_detector(run, caplog):
    run.learner.recalibrated(qtml.load_shots(replace(LAB, omega_r=3.8).shots(3000, seed=2)))
    assert "another omega_r" in warnings_in(caplog)


def test_shots_that_cannot_give_a_calibration_are_refused(run, tuesday):
    with pytest.raises(qtml.QtmlError, match="too few"):
        run.learner.recalibrated(qtml.load_shots(tuesday)[:20])
    noise = np.random.default_rng(0).normal(size=(*tuesday["record"].shape, 2))
    with pytest.raises(qtml.QtmlError, match="do not follow"):
        run.learner.recalibrated(qtml.load_shots(tuesday | {"record": noise}))


def test_predict_warns_and_its_flag_mends(run, tuesday, cli, caplog):
    np.savez("tuesday.npz", **turned(tuesday, 2.0))
    command = f"predict --ckpt_path {run.folder} --data.path tuesday.npz --out out.h5 --overwrite"
    cli(command)
    assert "--recalibrate" in warnings_in(caplog)
    caplog.clear()
    cli(command, "--recalibrate")
    assert not warnings_in(caplog)
    with h5py.File("out.h5") as file:
        assert error(run.learner, tuesday, file["trajectories"][()]) < 3e-3
