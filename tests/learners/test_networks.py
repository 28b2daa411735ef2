"""The BBNN, the PINN, their losses and their optimiser."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import qtml
from qtml.cli.main import main
from qtml.learners.networks.bbnn import BBNN
from qtml.learners.networks.losses import positivity_loss, prediction_loss, preparation_loss, record_loss
from qtml.learners.networks.pinn import PINN
from qtml.learners.networks.soap import Soap
from qtml.shipped import CONFIGS
from qtml.trainer.train import train

DEVICE = {"omega_r": 1.395, "gamma_d": 1.176, "eta": 0.8}
RECIPE = {"optimizer": "soap", "initialization": "backaction", "schedule": "one_cycle", "learning_rate": 0.01}
VALID = torch.tensor([[True, True, True], [True, True, False]])


def simulated(shots, channels=2, seed=0):
    protocol = qtml.Protocol(dt=0.1, max_duration=1.5, channels=channels)
    return qtml.simulate(qtml.RabiModel(**DEVICE), shots, protocol, seed=seed, step=0.01)


def built(kind, channels=2, **options):
    torch.manual_seed(0)
    learner = kind(**options)
    learner.build_for(0.1, channels)
    return learner


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A PINN with our recipe's options, on short shots of an efficient detector, and its run."""
    torch.manual_seed(0)
    learner = PINN(0, 1.7, 0.3, "likelihood", **RECIPE)
    data = qtml.ExperimentalDataModule(simulated(60_000), split=(0.9, 0.05, 0.05), batch_size=256)
    root = tmp_path_factory.mktemp("pinn")
    train(learner, data, {"default_root_dir": str(root), "max_epochs": 3, "accelerator": "cpu", "logger": False})
    return learner, root


def test_positivity_loss_counts_only_existing_states_outside_the_sphere():
    bloch = torch.tensor([[[0, 0, 1.0], [0, 2, 0], [0.1, 0, 0]], [[1, 1, 1], [0, 0, 0], [9, 9, 9]]])
    assert positivity_loss(bloch, VALID).item() == pytest.approx((3 + 2) / 5)


def test_preparation_loss_is_the_squared_distance_of_the_first_state():
    bloch = torch.tensor([[[0, 0, 0.5], [7, 7, 7]], [[1, 1, 1], [7, 7, 7]]])
    assert preparation_loss(bloch, torch.tensor([[0, 0, 1], [1, 0, 0]])).item() == pytest.approx((0.25 + 2) / 2)


def test_prediction_loss_is_the_mean_over_existing_bins_and_channels():
    signal, record = torch.ones(2, 2, 2), torch.tensor([[[1.0, 2], [3, 1]], [[0, 1], [0, 0]]])
    assert prediction_loss(signal, record, VALID).item() == pytest.approx((1 + 4 + 1) / 6)


def test_record_loss_is_the_gaussian_log_likelihood_ratio_to_noise():
    torch.manual_seed(0)
    signal, record = torch.randn(2, 2, 2), torch.randn(2, 2, 2) * VALID[:, 1:, None]
    ratio = norm.logpdf(record, 0, 0.5) - norm.logpdf(record, signal, 0.5)
    assert record_loss(signal, record, VALID, 0.25).item() == pytest.approx(ratio[VALID[:, 1:]].sum() / 2, rel=1e-5)


def test_the_defaults_are_the_papers():
    learner = built(PINN)
    optimizer = learner.configure_optimizers()
    assert learner.loss_weights == {"positivity": 0.36, "preparation": 1.7, "prediction": 2.1}
    assert (type(optimizer), optimizer.defaults["lr"], learner.gru.hidden_size) == (torch.optim.Adam, 0.001, 16)


@pytest.mark.parametrize("left_out", ["positivity", "preparation", "prediction"])
@pytest.mark.parametrize("prediction", ["squared_error", "likelihood"])
def test_a_weight_of_zero_removes_one_term_and_leaves_no_tensor_without_a_gradient(left_out, prediction):
    learner, batch = built(PINN, prediction=prediction, **{f"{left_out}_weight": 0}), qtml.Batch.of(simulated(40))
    terms = learner.losses(batch, learner(batch))
    sum(terms.values()).backward()
    assert terms.keys() == {"cross_entropy", "positivity", "preparation", "prediction"} - {left_out}
    assert all(weights.grad is not None for weights in learner.parameters())


@pytest.mark.parametrize("cell", ["gru", "bilinear", "kraus"])
@pytest.mark.parametrize("prediction", ["squared_error", "likelihood"])
def test_shots_of_no_duration_have_finite_losses(prediction, cell):
    shots, learner = simulated(200), built(PINN, prediction=prediction, cell=cell)
    batch = qtml.Batch.of(shots[shots.length == 0])
    terms = learner.losses(batch, learner(batch))
    assert terms["prediction"] == 0
    assert all(term.isfinite() for term in terms.values())


@pytest.mark.parametrize("cell", ["gru", "bilinear", "kraus"])
@pytest.mark.parametrize("channels", [1, 2])
def test_a_sample_changes_only_later_states_and_later_predictions(channels, cell):
    shots, learner = simulated(200, channels), built(PINN, channels, cell=cell)
    shots = shots[shots.length == 15]
    samples = shots.samples.copy()
    samples[shots.start + 6] += 0.3
    for output in (learner.trajectories, learner.predicted_signal):
        changed = (output(shots) != output(replace(shots, samples=samples))).any((0, 2))
        assert changed.tolist() == [t > 6 for t in range(len(changed))]


@pytest.mark.parametrize("cell", ["gru", "bilinear", "kraus"])
@pytest.mark.parametrize("kind", [BBNN, PINN])
def test_float64_gives_the_same_trajectories(kind, cell):
    shots, learner = simulated(50), built(kind, initialization="backaction", cell=cell)
    np.testing.assert_allclose(learner.trajectories(shots), learner.double().trajectories(shots), atol=1e-5)


@pytest.mark.parametrize("cell", ["gru", "bilinear", "kraus"])
@pytest.mark.parametrize("prediction", ["squared_error", "likelihood"])
def test_no_state_and_no_step_depends_on_the_unit_of_time(prediction, cell):
    found, recorded = [], simulated(50)
    for factor in (1e-3, 1e3):
        torch.manual_seed(0)
        learner = PINN(prediction=prediction, cell=cell, initialization="backaction", optimizer="soap")
        learner.build_for(0.1 * factor, 2)
        shots = replace(recorded, samples=recorded.samples * np.float32(factor**0.5), dt=0.1 * factor)
        terms = learner.losses(batch := qtml.Batch.of(shots), states := learner(batch))
        gradients = torch.autograd.grad(sum(terms.values()), list(learner.parameters()))
        units = [group["units"] for group in learner.configure_optimizers().param_groups]
        found.append((states, terms, gradients, units))
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-5)


def test_a_trained_pinn_follows_the_exact_filter_far_better_than_the_mean_evolution(trained):
    shots, device = simulated(2000, seed=1), qtml.RabiModel(**DEVICE)
    exact = qtml.filter_shots(device, shots)
    mean_evolution = qtml.filter_shots(qtml.RabiModel(**DEVICE | {"eta": 1e-9}), shots)
    error = np.nanmean((trained[0].trajectories(shots) - exact) ** 2)
    assert error < 0.25 * np.nanmean((mean_evolution - exact) ** 2)


def test_the_weights_of_another_cell_are_refused_with_the_options_that_fit(trained):
    with pytest.raises(qtml.QtmlError, match=r"--model\.cell gru --model\.units 16"):
        PINN(cell="bilinear").take_weights(trained[0])


def test_the_predicted_signal_is_the_deterministic_part_of_the_record(trained):
    shots = simulated(2000, seed=1)
    z = qtml.filter_shots(qtml.RabiModel(**DEVICE), shots)[:, :-1, 2]
    expected = math.sqrt(DEVICE["eta"] * DEVICE["gamma_d"]) * shots.dt * np.stack([z, 0 * z], axis=-1)
    found = trained[0].predicted_signal(shots)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(shots.record))
    assert np.nanmean((found - expected) ** 2) < 0.1 * np.nanmean(expected**2)


def test_a_loaded_pinn_is_the_trained_one(trained):
    shots, (learner, root) = simulated(30, seed=2), trained
    np.testing.assert_array_equal(qtml.load_learner(root).predicted_signal(shots), learner.predicted_signal(shots))


@pytest.mark.parametrize(("kind", "score"), [("grey box", "unexplained_record"), ("PINN", "record_gain")])
def test_nothing_is_gained_on_the_bins_that_the_calibration_skips(kind, score, tmp_path):
    """The first two samples are off by five times their noise. To predict that would gain 50 nats a shot."""
    protocol = qtml.Protocol(0.1, 0.8, 0.8, axes=[])
    shots = qtml.simulate(qtml.RabiModel(**DEVICE), 1500, protocol, step=0.02)
    shots.samples[np.r_[shots.start, shots.start + 1]] += 5 * 0.1**0.5
    detector = qtml.Detector(offset=0, gain=1, angle=0, skew=0, mirrored=False, delay=0, whitening=0, skip=2)
    learner = PINN(0, 1.7, 1, "likelihood", **RECIPE) if kind == "PINN" else qtml.GreyBoxLearner(learning_rate=0.05)
    data = qtml.ExperimentalDataModule(shots, detector=detector, batch_size=32)
    run = qtml.fit(data, learner, root=tmp_path, max_epochs=1, logger=False)
    most = DEVICE["eta"] * DEVICE["gamma_d"] * 0.6 / 2  # What the six other bins hold if |z| is 1 throughout.
    assert abs(run.results["scores"][score]["value"]) < most


def test_soap_turns_a_steady_gradient_into_equal_steps_along_its_singular_vectors():
    torch.manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, 4, 4, dtype=torch.float64)).Q
    weights = torch.zeros(4, 4, dtype=torch.float64, requires_grad=True)
    weights.grad = left * torch.tensor([1, 0.5, 0.2, 0.1]) @ right.T
    optimizer = Soap([weights], lr=1)
    for _ in range(1500):  # Until the squares of the first basis have faded, as 0.99¹⁵⁰⁰ = 3e-7.
        before = weights.detach().clone()
        optimizer.step()
    torch.testing.assert_close(before - weights.detach(), left @ right.T, rtol=0, atol=1e-4)


def test_soap_begins_as_adam_in_the_units_of_each_row():
    weights = torch.zeros(2, 2, requires_grad=True)
    weights.grad = torch.tensor([[3.0, -0.1], [-2, 7]])
    Soap([{"params": [weights], "units": [1.0, 10.0]}], lr=0.1).step()
    torch.testing.assert_close(weights.detach(), torch.tensor([[-0.1, 0.1], [1, -1]]))


@pytest.mark.parametrize("name", ["bbnn", "pinn"])
def test_a_recipe_trains_on_one_channel_and_resumes_its_optimiser(name, tmp_path):
    config = CONFIGS / f"{name}.yaml"
    small = ["--data.shots=900", "--data.batch_size=24", f"--data.cache_dir={tmp_path}", "--trainer.max_epochs=1"]
    protocol = "--data.protocol={channels: 1, max_duration: 0.4}"
    main(["fit", f"--config={config}", *small, protocol, f"--trainer.default_root_dir={tmp_path / 'run'}"])
    learner = qtml.load_learner(tmp_path / "run")
    assert type(learner).__name__ == name.upper()
    assert learner.channels == 1
    saved = torch.load(next(tmp_path.rglob("last.ckpt")), weights_only=True)["optimizer_states"][0]
    learner.schedule = "constant"
    optimizer = learner.configure_optimizers()
    optimizer.load_state_dict(saved)
    assert {state["step"] for state in optimizer.state.values()} == {600 // 24}


def test_shots_without_a_readout_are_refused(tmp_path):
    shots = qtml.simulate(qtml.RabiModel(**DEVICE), 50, qtml.Protocol(max_duration=0.4, axes=[]))
    with pytest.raises(qtml.QtmlError, match="learns from final readouts"):
        qtml.fit(shots, BBNN(), root=tmp_path)


@pytest.mark.parametrize(
    "option",
    [
        {"units": 0},
        {"units": 2, "cell": "bilinear"},
        {"cell": "lstm"},
        {"optimizer": "sgd"},
        {"initialization": "zero"},
        {"prediction": "linear"},
        {"positivity_weight": -1},
        {"prediction_weight": math.nan},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(qtml.QtmlError, match=f"`{next(iter(option))}` is"):
        PINN(**option)
