"""The Kraus cell, and the recipes that use it on files of any device."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
import torch

import qtml
from qtml.analysis.reporting import read_curves
from qtml.learners.networks.channels import as_real, lindblad_channel, operator_basis
from qtml.learners.networks.kraus import Kraus, Scales
from qtml.shots.batch import Batch

DEVICE = qtml.RabiModel(omega_r=4.0, gamma_d=1.5, eta=0.7)
PROTOCOL = qtml.Protocol(dt=0.1, max_duration=1.5)
RAW = qtml.Defects(gain=300.0, offset=[12.0, -7.0], angle=0.7, mirrored=True)


def fit(shots, root, steps, batch_size=256, **trainer):
    learner, data = qtml.PINN.recommended(), qtml.ExperimentalDataModule(shots, batch_size=batch_size)
    learner.planned_steps = steps
    return qtml.fit(data, learner, root=root, enable_checkpointing=False, **{"logger": False} | trainer)


def error_of(learner, shots):
    states = learner.trajectories(shots)
    return np.square(states[np.isfinite(states[..., 0])] - shots.truth.states).sum(1).mean()


def test_a_channel_is_qutips_propagator():
    torch.manual_seed(0)
    hamiltonian, root, *jumps = 0.3 * torch.randn(4, 4, 4, dtype=torch.complex128)
    hamiltonian, state = hamiltonian + hamiltonian.mH, root @ root.mH
    step = qutip.propagator(qutip.Qobj(hamiltonian.numpy()), 0.5, [qutip.Qobj(jump.numpy()) for jump in jumps])
    expected = torch.from_numpy(step(qutip.Qobj(state.numpy())).full())
    found = lindblad_channel(hamiltonian, torch.stack(jumps), 0.5) @ as_real(state)
    torch.testing.assert_close(found, as_real(expected), rtol=0, atol=5e-3)


@pytest.mark.parametrize("memory", [1, 2, 3])
def test_the_basis_spans_every_operator(memory):
    assert torch.linalg.matrix_rank(as_real(operator_basis(memory))) == 4 * memory**2


@pytest.mark.parametrize("channels", [1, 2])
def test_with_a_qubits_own_operators_the_cell_is_its_exact_filter(channels):
    cell, dephasing = Kraus(4, channels, 0, 0.1).eval().requires_grad_(False), 1.5 * 0.1
    cell.adapt(Scales([4.0 * 0.1, 0, 0], dephasing, 0.7 * dephasing, bins=15))
    turn = cell.qubit[0, 1].item()
    cell.qubit.zero_(), cell.memory.zero_(), cell.prepared.mul_(np.pi / 2 / 1.3)
    cell.qubit[0, 1], cell.qubit[1, 3], cell.qubit[1 + channels, 3] = turn, 1, (1 - 0.7) ** 0.5
    shots = qtml.simulate(DEVICE, 200, replace(PROTOCOL, channels=channels), step=0.01)
    batch = Batch.of(shots)
    found = cell.decoded(batch.preparation, batch.record, batch.length)[..., :3]
    assert np.nanmean(np.square(found.numpy() - qtml.filter_shots(DEVICE, shots)[batch.index]).sum(-1)) < 1e-3


def test_any_weights_give_physical_states():
    torch.manual_seed(0)
    learner, shots = qtml.PINN.recommended(), qtml.simulate(DEVICE, 100, PROTOCOL, step=0.02)
    shots.samples[::17] *= 30
    learner.build_for(0.1, 2)
    for weights in learner.parameters():
        weights.data.normal_(0, 1.5)
    assert np.nanmax(np.linalg.norm(learner.trajectories(shots), axis=-1)) <= 1
    learner.kraus.decode.data.zero_()  # Now the hidden state itself shows: in training nothing is projected.
    assert learner.train()(Batch.of(shots))[..., :3].norm(dim=-1).max() <= 1 + 1e-5


def test_the_recipe_learns_the_states_behind_a_raw_detector_and_a_poor_readout(tmp_path):
    """States as this readout sees them would have an error of 0.04."""
    device = DEVICE.with_values(readout_error_plus=0.05, readout_error_minus=0.13)
    run = fit(qtml.simulate(device, 12_000, PROTOCOL, defects=RAW, step=0.02), tmp_path, 400, logger=None)
    assert error_of(run.learner, qtml.simulate(device, 500, PROTOCOL, defects=RAW, step=0.02, seed=1)) < 0.01
    assert 400 <= run.results["training"]["steps"] < 500
    assert "cannot tell it from the fitted device model" in run.results["verdict"]
    curve = read_curves(run.folder)["val/cross_entropy_of_device_model"][1]
    assert curve[-1] == pytest.approx(run.results["baselines"]["device_model"]["val"], rel=1e-6)


def test_the_unit_of_time_does_not_change_the_states(tmp_path):
    shots = qtml.simulate(DEVICE, 2000, PROTOCOL, defects=RAW, step=0.02)
    relabelled = [replace(shots, dt=0.1 * factor, truth=None) for factor in (1e-3, 1e3)]
    states = [fit(each, tmp_path, 1, max_steps=30).learner.trajectories(each[:200]) for each in relabelled]
    assert np.nanmean(np.square(states[0] - states[1]).sum(-1)) < 1e-4


def test_a_network_that_learns_what_the_device_model_lacks_says_so(tmp_path):
    """For increments, the fitted qubit has no detuning."""
    shots = qtml.simulate(DEVICE.with_values(detuning=1.5), 8000, PROTOCOL, step=0.02)
    run = fit(shots, tmp_path, 350)
    assert "the device model lacks something" in run.results["verdict"]
    assert run.results["trajectory_mse"] < 0.02 < run.results["device_model_distance"]


class Idle(qtml.Learner):
    def __init__(self):
        super().__init__()
        self.length = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, batch):
        return self.length * self.initial_states[batch.preparation, None].expand(-1, batch.longest + 1, -1)


def test_a_users_learner_that_is_worse_than_the_device_model_is_told_so(tmp_path):
    run = qtml.fit(qtml.simulate(DEVICE, 2000, PROTOCOL, step=0.02), Idle(), root=tmp_path, max_epochs=1, logger=False)
    assert "worse than the fitted device model" in run.results["verdict"]
    gap = run.results["baselines"]["device_model"]["val"] - run.results["baselines"]["true_states"]["val"]
    assert abs(gap) < 0.01


def test_a_users_learner_is_told_who_takes_a_long_record(tmp_path):
    with pytest.raises(qtml.QtmlError, match="Idle takes many prepared shots"):
        qtml.fit(qtml.load_shots(np.arange(2000.0).reshape(1, -1, 2), dt=0.1, preparation="+z"), Idle(), root=tmp_path)


def test_one_long_record_is_cut_into_pieces_and_its_steady_start_is_learned(tmp_path):
    protocol = qtml.Protocol(0.1, 4000.0, 4000.0, preparations=["+z"], axes=[])
    simulated = qtml.simulate(DEVICE, 1, protocol, step=0.02)
    shots = replace(simulated, preparations=("steady",), preparation_index=np.zeros(1, np.int16))
    run = fit(shots, tmp_path, 300, batch_size=32)
    assert run.results["data"]["split"]["train"] > 100
    ignoring_the_record = np.square(shots.truth.states).sum(1).mean()  # The steady state is r = 0.
    assert error_of(run.learner, shots) < 0.1 * ignoring_the_record
    assert "fitted device model" in run.results["verdict"]
    stream = run.learner.stream("steady")
    np.testing.assert_allclose(stream.update(shots.record[0, :50]), run.learner.trajectories(shots)[0, 1:51], atol=1e-5)


@pytest.mark.parametrize(
    ("preparations", "axes", "expected"),
    [(["+z", "-z"], ["z"], [True, True, False]), (["+x"], [], [False, True, True]), (["+z"], ["y"], [True] * 3)],
)
def test_a_turn_about_the_only_axis_of_the_shots_is_left_to_convention(preparations, axes, expected, tmp_path):
    shots = qtml.simulate(DEVICE, 400, replace(PROTOCOL, preparations=preparations, axes=axes), step=0.02)
    learner = fit(shots, tmp_path, 1, max_epochs=0).learner
    assert learner.fitted_state()["scales"]["shows_turn"] == expected


@pytest.mark.parametrize("make", [qtml.GreyBoxLearner, qtml.PINN])
def test_the_other_networks_take_a_long_record_too(make, tmp_path):
    shots = qtml.simulate(DEVICE, 1, qtml.Protocol(0.1, 300.0, 300.0, axes=[]), step=0.02)
    run = qtml.fit(shots, make(), root=tmp_path, max_epochs=1, logger=False)
    assert run.results["data"]["split"]["train"] > 8
    assert np.isfinite(run.learner.trajectories(shots)).all()


def test_a_network_takes_one_condition_and_the_starts_that_it_was_trained_on(tmp_path):
    shots = qtml.simulate(DEVICE, 400, PROTOCOL, step=0.02)
    shots = replace(shots, conditions=("1", "2"), condition_index=np.arange(400, dtype=np.int32) % 2)
    with pytest.raises(qtml.QtmlError, match="of 2 conditions"):
        qtml.fit(shots, qtml.BBNN(), root=tmp_path / "both")
    learner = qtml.fit(shots[shots.condition == 1], qtml.BBNN(), root=tmp_path, max_epochs=0, logger=False).learner
    with pytest.raises(qtml.QtmlError, match=r"condition 2.*trained on 1"):
        learner.trajectories(shots[shots.condition == 2])
    with pytest.raises(qtml.QtmlError, match="start in the steady state"):
        learner.trajectories(qtml.load_shots(np.ones((2, 5, 2)), dt=0.1, preparation="steady"))


def test_pretraining_hands_on_the_weights_with_their_units(cli):
    cli("simulate --out lab.h5 --shots 1000 --protocol.dt 0.1 --protocol.max_duration 1.2")
    line = "fit --config configs/pinn.yaml --data qtml.ExperimentalDataModule --data.path lab.h5 --trainer.max_epochs 0"
    cli(line, "--pretrain.shots", 2000, "--pretrain.max_epochs", 1)
    first, second = (qtml.load_learner(f"runs/pinn/{folder}version_0").state_dict() for folder in ("pretraining/", ""))
    torch.testing.assert_close(first, second)
