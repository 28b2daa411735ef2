"""Networks on shots with a sampled drive, and on shots with no readout."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import qtml
from qtml.shots.batch import Batch

DEVICE = qtml.RabiModel(omega_r=2.0, gamma_d=1.0, eta=0.9)
PROTOCOL = qtml.Protocol(dt=0.1, max_duration=1.2)
RECIPE = {"optimizer": "soap", "initialization": "backaction", "schedule": "one_cycle", "learning_rate": 0.02}


def fit(learner, root, shots, epochs, **protocol):
    data = qtml.SimulatedDataModule(DEVICE, shots, replace(PROTOCOL, **protocol), step=0.02, batch_size=256)
    return qtml.fit(data, learner, root=root, max_epochs=epochs, logger=False), data


@pytest.fixture(scope="module", params=["gru", "bilinear", "kraus"])
def driven(tmp_path_factory, request):
    learner = qtml.BBNN(**RECIPE, cell=request.param, units=7 if request.param == "bilinear" else 16)
    return fit(learner, tmp_path_factory.mktemp("driven"), 45_000, 3, drives=[-1.0, 0.0, 1.0])


def test_a_batch_gives_each_shots_own_drive_with_zeros_past_its_end():
    arrays = {"record": np.ones((2, 3)), "dt": 0.1, "preparation": "g", "length": [1, 3]}
    assert Batch.of(qtml.load_shots(arrays)).drive is None
    batch = Batch.of(qtml.load_shots(arrays, drive=[[1, 2, 3], [4, 5, 6]]))
    assert batch.drive.tolist() == [[[4], [5], [6]], [[1], [0], [0]]]


def test_a_network_that_sees_the_drive_beats_the_master_equation(driven):
    """The master equation is the true device's, and knows each shot's amplitude."""
    excess = driven[0].results["excess"]["master_equation"]["held_out"]
    assert excess["value"] < -4 * excess["stderr"]


def test_a_loaded_network_needs_the_drive_that_it_was_trained_with(driven):
    learner, shots = qtml.load_learner(driven[0]), driven[1].test[:50]
    assert (learner.channels, learner.controls) == (2, 1)
    with pytest.raises(qtml.QtmlError, match=r"0 sampled drive.*built for 1"):
        learner.trajectories(replace(shots, waveforms=None, waveform=None))


def test_an_exported_network_takes_the_drive(driven, tmp_path):
    shots = driven[1].test[:50]
    program = torch.export.load(qtml.export(driven[0], tmp_path / "network.pt2")).module()
    inputs = shots.record, shots.preparation_index.astype(np.int64), shots.waveforms[shots.waveform, : shots.longest]
    states = program(*map(torch.from_numpy, inputs)).detach()
    np.testing.assert_allclose(states, driven[0].learner.trajectories(shots), atol=1e-4)


def test_the_grey_box_filters_with_the_drives_of_the_shots_at_hand(tmp_path):
    learner = fit(qtml.GreyBoxLearner(), tmp_path, 600, 1, drives=[0.9, 1.1])[0].learner
    other = qtml.simulate(DEVICE, 20, replace(PROTOCOL, drives=[-3.0, 3.0]), step=0.02)
    learner.trajectories(qtml.simulate(DEVICE, 20, replace(PROTOCOL, drives=[1.0]), step=0.02))
    batch = Batch.of(other)
    expected = qtml.filter_shots(learner.device_model, other)[batch.index]
    np.testing.assert_allclose(learner.physics(batch)[0][batch.valid], expected[batch.valid], atol=1e-5)


def test_with_no_readout_a_pinn_learns_most_of_what_the_record_holds(tmp_path):
    run, data = fit(qtml.PINN(0, 1.7, 1, "likelihood", **RECIPE), tmp_path, 12_000, 3, axes=[])
    # A signal s, in units of the noise, gains s²/2 in each bin; here s = √(η Γ_d Δt) z.
    z = qtml.filter_shots(DEVICE, data.val)[:, :-1, 2] * ~np.isnan(data.val.record[..., 0])
    possible, gain = np.nansum(0.9 * 1.0 * 0.1 * z**2 / 2) / len(z), run.results["scores"]["record_gain"]
    assert 0.6 * possible < gain["value"] < possible + 3 * gain["stderr"]
    assert "no readout" in run.results["remarks"][0]
    with pytest.raises(qtml.QtmlError, match="prediction_weight: 0"):
        fit(qtml.PINN(prediction_weight=0), tmp_path / "idle", 60, 1, axes=[])


class Worsening(qtml.BBNN):
    def losses(self, batch, states):
        return {"epoch": 0 * states.sum() + 1 + self.current_epoch}


def test_with_no_readout_a_learner_is_stopped_by_its_own_loss(tmp_path):
    data = qtml.SimulatedDataModule(DEVICE, 60, replace(PROTOCOL, axes=[]), step=0.02)
    run = qtml.fit(data, Worsening(), root=tmp_path, max_epochs=9, callbacks=[qtml.EarlyStopping(2)], logger=False)
    assert (run.results["epochs"], run.results["training"]["best_epoch"]) == (3, 1)
    assert "did not improve on 1.00000" in run.results["training"]["stopped"]
