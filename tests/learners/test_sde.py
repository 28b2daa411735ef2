import re

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qtml
from qtml.learners.readout import cross_entropy_loss, initial_states
from qtml.shots.batch import Batch
from qtml.trainer.train import train

NAMES = ("omega_r", "gamma_d", "eta")


def column(run, key):
    return np.array([run.results["parameters"][name][key] for name in NAMES])


def block_of(page, language, containing):
    blocks = re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return next(block for block in blocks if containing in block)


def test_fisher_scoring_ends_on_the_truth_and_the_run_folder_has_it_all(runs):
    run = runs["detuned"]
    assert (np.abs(column(run, "value") - (3.0, 1.2, 0.5)) < 3.5 * column(run, "stderr")).all()
    assert run.results["checks"]["converged"]["distance"] < 0.1
    assert run.learner.device_model.values["eta"] == run.results["parameters"]["eta"]["value"]
    baselines = run.results["baselines"]
    assert run.results["cross_entropy"]["val"] == pytest.approx(baselines["true_states"]["val"], abs=0.003)
    assert baselines["master_equation"]["val"] > baselines["true_states"]["val"] + 0.02
    tags = EventAccumulator(str(run.folder)).Reload().Tags()
    assert {"parameters/detuning", "train/loss", "val/cross_entropy_of_true_states", "val/trajectory_mse"} <= set(
        tags["scalars"]
    )
    assert tags["images"] == ["trajectories"]


def test_a_loaded_learner_takes_raw_shots(tmp_path):
    device, protocol = qtml.RabiModel(3.0, 1.2, 0.5), qtml.Protocol(max_duration=2.0)
    raw = qtml.simulate(device, 5000, protocol, defects=qtml.Defects(angle=2.0, gain=50.0, offset=9.0, mirrored=True))
    learner = qtml.load_learner(qtml.fit(raw, root=tmp_path))
    for shots in (raw[:300], qtml.simulate(device, 300, protocol)):
        found = learner.trajectories(shots)
        assert (
            np.square(found[np.isfinite(found[..., 0])] - raw.truth.states[: 300 + shots.length.sum()]).sum(1).mean()
            < 3e-3
        )
    assert np.isfinite(learner.trajectories(raw[:5], smooth=True)[:, 0]).all()
    with pytest.raises(qtml.QtmlError, match=r"trained on dt = 0\.04"):
        learner.trajectories(qtml.load_shots(raw[:50], rebin=2, remainder="trim"))


def test_adam_reaches_the_optimum_of_fisher_scoring(runs, tmp_path):
    model = qtml.RabiModel(2.5, 1.0, 0.4, detuning=0.5, free=["detuning"])
    learner = qtml.SDELearner(model, optimizer="adam", search=False, learning_rate=0.08, schedule="one_cycle")
    learner.keeps_best_weights = False
    run = qtml.fit(runs["shots"], learner, root=tmp_path, max_epochs=14)
    assert (np.abs(column(run, "value") - column(runs["detuned"], "value")) < column(runs["detuned"], "stderr")).all()


@pytest.mark.parametrize("optimizer", ["adam", "fisher"])
def test_an_ensemble_reports_its_best_member_and_its_spread(runs, tmp_path, optimizer):
    learner = qtml.SDELearner(
        qtml.RabiModel(2.0, 1.0, 0.3), "outcome", "milstein", optimizer, ensemble=5, learning_rate=0.05
    )
    run = qtml.fit(runs["shots"][:2000], learner, root=tmp_path, max_epochs=2)
    ensemble = run.results["ensemble"]
    assert len(set(ensemble["val_loss"])) == 5
    assert ensemble["chosen"] == np.argmin(ensemble["val_loss"])
    assert ensemble["std"]["omega_r"] > 0
    assert run.learner.device_model.values["omega_r"] == pytest.approx(run.results["parameters"]["omega_r"]["value"])
    if optimizer == "adam":
        assert min(ensemble["val_loss"]) == pytest.approx(run.results["cross_entropy"]["val"], abs=1e-6)


def test_distilling_recovers_the_model_behind_the_teachers_trajectories(runs, tmp_path):
    learner = qtml.DistilledLearner(str(runs["detuned"].folder), qtml.RabiModel(free=["detuning"]))
    run = qtml.fit(runs["shots"], learner, root=tmp_path, max_epochs=10)
    np.testing.assert_allclose(column(run, "value"), column(runs["detuned"], "value"), rtol=0.005)
    assert "stderr" not in run.results["parameters"]["eta"]


def test_all_shots_can_train_and_a_missing_readout_is_no_obstacle(tmp_path):
    protocol = qtml.Protocol(max_duration=2.0, channels=1, axes=[])
    shots = qtml.simulate(qtml.RabiModel(3.0, 1.2, 0.5), 3000, protocol, defects=qtml.Defects(gain=2.0))
    run = qtml.fit(shots, split=(1, 0, 0), root=tmp_path)
    assert (np.abs(column(run, "value") - (3.0, 1.2, 0.5)) < 3.5 * column(run, "stderr")).all()
    assert run.results["fit"]["shots"] == 3000
    assert "cross_entropy" not in run.results
    assert ["readout_rotation"] in run.results["undetermined"]
    assert "not determined" in qtml.report(run).read_text(encoding="utf-8")


def test_with_everything_fixed_a_run_scores_the_calibrated_model(runs, tmp_path):
    run = qtml.fit(runs["shots"], qtml.RabiModel(3.6, 1.2, 0.5, detuning=0.8, fixed=NAMES), root=tmp_path)
    assert column(run, "value").tolist() == [3.6, 1.2, 0.5]
    assert "`omega_r`" in run.results["checks"]["no term left out"]["advice"]


def test_the_grey_box_finds_what_the_physics_leaves_out_and_nothing_else(tmp_path):
    shots = qtml.simulate(qtml.RabiModel(3.0, 1.2, 0.5, phase=1.0), 8000, qtml.Protocol(max_duration=1.5))
    gains = []
    for free in ([], ["phase"]):
        learner, data = (
            qtml.GreyBoxLearner(qtml.RabiModel(free=free), 8, 0.04),
            qtml.ExperimentalDataModule(shots, split=(0.5, 0.25, 0.25), batch_size=128),
        )
        run = train(learner, data, {"default_root_dir": str(tmp_path), "max_epochs": 4})
        gains.append(run.results["scores"]["unexplained"]["value"] / run.results["scores"]["unexplained"]["stderr"])
        assert np.nanmax(np.linalg.norm(run.learner.trajectories(shots[:200]), axis=-1)) <= 1 + 1e-6
    assert gains[0] > 4
    assert gains[1] < 3


def test_the_learner_in_contributing_trains_from_yaml(cli, root, tmp_path):
    source = block_of(root / "CONTRIBUTING.md", "python", "qtml.Learner")
    assert len([line for line in source.splitlines() if line.strip()]) <= 22
    (tmp_path / "my_learner.py").write_text(source, encoding="utf-8")
    (tmp_path / "lstm.yaml").write_text(block_of(root / "CONTRIBUTING.md", "yaml", "my_learner"), encoding="utf-8")
    cli("fit --config lstm.yaml --data.shots 6000 --data.protocol.max_duration 0.6 --data.batch_size 128")
    run = qtml.Run("runs")
    assert run.results["cross_entropy"]["test"] < np.log(2) - 0.1
    assert type(run.learner).__module__ == "my_learner"
    assert "train/smoothness" in EventAccumulator(str(run.folder)).Reload().Tags()["scalars"]


def test_the_model_in_the_manual_is_fitted_with_qutip_operators(root, tmp_path):
    space = {"__name__": "my_model"}
    exec(block_of(root / "docs" / "models.md", "python", "qtml.DeviceModel"), space)
    truth = space["Fluorescence"](omega=3.0, gamma=2.0, eta=0.4)
    run = qtml.fit(qtml.simulate(truth, 3000, qtml.Protocol(max_duration=2.0)), space["Fluorescence"](), root=tmp_path)
    for name, entry in run.results["parameters"].items():
        assert abs(entry["value"] - truth.values[name]) < 3.5 * entry["stderr"] < 0.3 * truth.values[name]
    assert run.learner.device_model.values["eta"] == run.results["parameters"]["eta"]["value"]


def test_a_prediction_outside_zero_to_one_is_pulled_back(shots):
    batch = Batch.of(shots[:2])
    bloch = torch.zeros(2, batch.longest + 1, 3)
    where = (torch.arange(2), batch.length, batch.axis)
    bloch[where] = torch.tensor([1.5, -1.5]) * batch.outcome
    (gradient,) = torch.autograd.grad(cross_entropy_loss(bloch.requires_grad_(), batch), bloch)
    assert (gradient[where] * bloch[where] > 0).all()


def test_tomography_at_time_zero_shows_spam():
    device = qtml.RabiModel(preparation_error=0.05, readout_error_minus=0.2)
    found = initial_states(qtml.simulate(device, 200_000, qtml.Protocol(max_duration=0.0), trajectories=0))
    ideal = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    np.testing.assert_allclose(found, 0.8 * 0.9 * ideal + 0.2, atol=0.035)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("name", ["detuned", "network"])
def test_a_fit_on_a_gpu_scores_as_on_the_cpu(runs, tmp_path, name):
    learner = qtml.PINN(learning_rate=0.02) if name == "network" else qtml.RabiModel(free=["detuning"])
    run = qtml.fit(runs["shots"], learner, root=tmp_path, accelerator="cuda", max_epochs=runs[name].results["epochs"])
    assert run.results["cross_entropy"] == pytest.approx(runs[name].results["cross_entropy"], abs=2e-3)
