"""What a Lightning user does by habit: a stock Trainer, loading, resuming, refitting and fine-tuning."""

import importlib.machinery
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer, callbacks
from lightning.pytorch.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qtml
from qtml.analysis.reporting import read_curves
from qtml.cli.main import name_main_module
from qtml.trainer.train import train

FIXTURES = Path(__file__).parent / "fixtures"
TINY = "--data.shots 360 --data.protocol.max_duration 0.4 --data.batch_size 40 --trainer.default_root_dir run"
NETWORK = f"fit --config configs/bbnn.yaml {TINY} --model.units 4"


class Linear(qtml.Learner):
    """Its layer is made in the constructor."""

    def __init__(self, learning_rate: float = 0.05):
        super().__init__(learning_rate)
        self.table = torch.nn.Embedding(6, 3)

    def forward(self, batch):
        return self.table(batch.preparation).tanh()[:, None].expand(-1, batch.valid.shape[1], -1)


def stock(folder, **options):
    return Trainer(default_root_dir=folder, accelerator="cpu", enable_progress_bar=False, **options)


def test_one_learner_fitted_to_other_shots_gives_their_parameters(tmp_path):
    learner = qtml.SDELearner()
    for omega_r, dt in ((2.0, 0.05), (5.0, 0.05), (3.5, 0.1)):
        shots = qtml.simulate(qtml.RabiModel(omega_r, 1.2, 0.5), 600, qtml.Protocol(dt, 1.5), step=0.01)
        entry = qtml.fit(shots, learner, root=tmp_path).results["parameters"]["omega_r"]
        assert abs(entry["value"] - omega_r) < 3.5 * entry["stderr"] < 0.7


def test_a_loaded_network_is_calibrated_for_new_shots_and_trains_in_training_mode(runs, tmp_path):
    device, defects = qtml.RabiModel(3.0, 1.2, 0.5), qtml.Defects(gain=40.0, offset=7.0)
    raw, modes = qtml.simulate(device, 1200, qtml.Protocol(max_duration=1.0), defects=defects), []
    note = callbacks.LambdaCallback(on_train_batch_start=lambda _, learner, *rest: modes.append(learner.gru.training))
    run = qtml.fit(raw, qtml.load_learner(runs["network"]), root=tmp_path, max_epochs=1, callbacks=[note])
    assert run.results["detector"]["gain"] == pytest.approx([40, 40], rel=0.1)
    assert modes == [True]
    assert Path(run.results["training"]["started_from"]).is_relative_to(runs["network"].folder)


@pytest.mark.parametrize(
    "make",
    [lambda: qtml.BBNN(5), lambda: qtml.SDELearner(qtml.RabiModel(3.0, 1.2, 0.5), scheme="milstein", search=False)],
)
def test_a_stock_trainer_fits_saves_scores_and_predicts(make, data, few, tmp_path):
    learner, trainer = make(), stock(tmp_path, max_epochs=2, callbacks=[qtml.EarlyStopping(), qtml.MultiDevice()])
    trainer.fit(learner, data())
    expected, path = learner.trajectories(few), trainer.checkpoint_callback.best_model_path
    for kind in (type(learner), qtml.Learner):
        np.testing.assert_array_equal(kind.load_from_checkpoint(path).trajectories(few), expected)
    with pytest.raises(qtml.QtmlError, match="not a GreyBoxLearner"):
        qtml.GreyBoxLearner.load_from_checkpoint(path)
    module = data()
    (scores,) = trainer.test(make(), module, ckpt_path=path, verbose=False)
    shots = module.test
    final = learner.trajectories(shots)[np.arange(len(shots)), shots.length, shots.axis_index]
    assert scores["test/cross_entropy"] == pytest.approx(
        -np.log(((1 + shots.outcome * final) / 2).clip(1e-6, 1)).mean(), abs=1e-5
    )
    assert "val/cross_entropy" in trainer.validate(learner, module, verbose=False)[0]
    np.testing.assert_array_equal(np.concatenate(trainer.predict(learner, module)), expected)


def test_the_tuners_learning_rate_is_the_one_saved(data, tmp_path):
    learner, trainer = qtml.BBNN(4), stock(tmp_path, max_epochs=5)
    rate = Tuner(trainer).lr_find(learner, data(), num_training=25, early_stop_threshold=None).suggestion()
    trainer.fit(learner, data())
    assert qtml.BBNN.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).learning_rate == rate != 1e-3


def test_every_validation_counts_for_patience_and_for_the_best_weights(data, tmp_path):
    stopping = qtml.EarlyStopping(patience=3)
    run = qtml.fit(data(), qtml.BBNN(4, 0.3), root=tmp_path, val_check_interval=1, callbacks=[stopping])
    scores = read_curves(run.folder)["val/cross_entropy"][1]
    assert run.results["training"]["best_step"] == np.argmin(scores) + 1 == len(scores) - 3
    assert run.results["cross_entropy"]["val"] == pytest.approx(min(scores), abs=1e-6)
    assert f"did not improve on {min(scores):.5f} in 3 validations" in " ".join(repr(run).split())


def test_steps_after_the_last_validation_count(data, tmp_path):
    whole, more = (qtml.fit(data(), Linear(), root=tmp_path, max_steps=steps).results for steps in (6, 9))
    assert more["training"]["best_step"] == 9
    assert more["cross_entropy"]["val"] < whole["cross_entropy"]["val"]


def test_the_seed_reaches_the_constructors_layers_but_not_weights_that_were_set(data, tmp_path):
    def start(learner, seed):
        return qtml.fit(data(), learner, root=tmp_path, seed=seed, max_epochs=0).learner.table.weight

    first, second, third, given = (Linear() for _ in range(4))
    assert torch.equal(start(first, 1), start(second, 1))
    assert not torch.equal(first.table.weight, start(third, 2))
    torch.nn.init.constant_(given.table.weight, 0.25)
    assert (start(given, 1) == 0.25).all()


def test_a_compiled_learner_trains_as_the_plain_one(data, tmp_path):
    plain = qtml.fit(data(), qtml.BBNN(4), root=tmp_path, max_epochs=1)
    compiled = qtml.fit(data(), torch.compile(qtml.BBNN(4), backend="eager"), root=tmp_path, max_epochs=1)
    assert compiled.results["cross_entropy"] == pytest.approx(plain.results["cross_entropy"], abs=1e-6)


@pytest.mark.parametrize("end", [{"max_steps": 16}, {"max_epochs": 3}])
def test_a_run_that_is_extended_ends_as_one_that_was_not(data, tmp_path, end):
    whole, begun = (qtml.fit(data(), Linear(0.01), root=tmp_path, **length) for length in (end, {"max_steps": 6}))
    assert whole.results["training"]["best_step"] > 12
    assert qtml.fit(data(), Linear(0.01), root=tmp_path, ckpt_path=begun, **end).results == whole.results


@pytest.mark.parametrize("name", ["pinn", "sde"])
def test_a_checkpoint_of_the_first_release_resumes(name, tmp_path):
    folder = FIXTURES / f"run_v1_{name}"
    learner, before = qtml.load_learner(folder), qtml.Run(folder).results
    made = before["data"]["provenance"]["simulated"]
    device, protocol = qtml.RabiModel().with_values(**made["device"]["values"]), qtml.Protocol(**made["protocol"])
    shots = qtml.simulate(device, made["shots"], protocol, defects=qtml.Defects(**made["defects"]), seed=made["seed"])
    settings = {"default_root_dir": str(tmp_path), "max_epochs": before["epochs"] + 1}
    checkpoint = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)
    with pytest.raises(qtml.QtmlError, match="other shots"):
        train(learner, qtml.ExperimentalDataModule(shots, seed=1), settings, resume=folder / "checkpoints/last.ckpt")
    checkpoint["callbacks"]["Checkpoints"]["data"] = []  # Any shots: another processor rounds the simulation otherwise.
    torch.save(checkpoint, tmp_path / "last.ckpt")
    data = qtml.ExperimentalDataModule(shots, split=[n / len(shots) for n in before["data"]["split"].values()])
    after = train(learner, data, settings, resume=tmp_path / "last.ckpt").results
    assert after["epochs"] == before["epochs"] + (name == "pinn")  # The device model had converged.
    assert after["cross_entropy"]["val"] < before["cross_entropy"]["val"] + 1e-4
    assert after["detector"] == before["detector"] | {"rebin": 1, "widths": [2]}


def test_tensorboard_has_one_chart_for_the_learner_and_its_baselines(runs):
    run = runs["network"]
    curves = read_curves(run.folder)
    for name, values in run.results["baselines"].items():
        assert read_curves(run.folder / name)["val/cross_entropy"][1] == pytest.approx([values["val"]] * 3)
    assert curves["test/cross_entropy"][1] == pytest.approx([run.results["cross_entropy"]["test"]])
    assert curves["result/val_cross_entropy"][1] == pytest.approx([run.results["cross_entropy"]["val"]])
    assert (curves["epoch"][1][-1], curves["learning_rate"][1][0]) == (2, pytest.approx(0.02))
    assert b"prediction_weight" in b"".join(
        EventAccumulator(str(run.folder)).Reload().PluginTagToContent("hparams").values()
    )
    steps, values = read_curves(runs["detuned"].folder)["parameters/omega_r"]
    assert steps == list(range(1, runs["detuned"].results["training"]["steps"] + 1))
    assert values[0] == qtml.RabiModel().values["omega_r"]
    assert values[-1] == pytest.approx(runs["detuned"].results["parameters"]["omega_r"]["value"])


def test_a_networks_run_has_errors_its_best_epoch_and_a_verdict(runs, tmp_path):
    run = runs["network"]
    with h5py.File(run.folder / "evaluation.h5") as file:
        surprise = -np.log(file["val/probability"][()].clip(1e-6, 1))
    assert run.results["stderr"]["cross_entropy"]["val"] == pytest.approx(surprise.std(ddof=1) / len(surprise) ** 0.5)
    gap = run.results["cross_entropy"]["test"] - run.results["baselines"]["true_states"]["test"]
    assert run.results["excess"]["true_states"]["test"]["value"] == pytest.approx(gap)
    best = np.argmin(read_curves(run.folder)["val/cross_entropy"][1]) + 1
    page = qtml.report(run, tmp_path / "page.html").read_text(encoding="utf-8")
    assert f"epoch {best} of 3" in page
    assert "Do not use its trajectories" in page  # It has had only 15 steps.


def test_counts_in_any_notation_and_work_that_cannot_fit(cli, capsys):
    assert "shots: 100000.0" in cli_config(cli, capsys, "--data.shots 1e5")
    assert qtml.SimulatedDataModule(shots=1e5).simulation.shots == 100_000
    assert "whole number" in cli(NETWORK, "--data.shots", 100.5, fails=True)
    assert "48,000.00 GB" in cli("fit --config configs/bbnn.yaml --model.units 1000000", fails=True)
    assert "GB" in cli("fit --config configs/paper/sde.yaml --model.ensemble 1000000000", fails=True)

    class Huge(Linear):
        def build(self, channels):
            self.wide = torch.nn.Linear(10**6, 10**6)

    with pytest.raises(qtml.QtmlError, match=r"16,000\.00 GB"):
        Huge().build_for(0.1, 2)


def cli_config(cli, capsys, options):
    with pytest.raises(SystemExit):
        cli(f"fit --config configs/bbnn.yaml {options} --print_config")
    return capsys.readouterr().out


def test_a_run_names_its_devices_and_never_uses_tf32(data, tmp_path, caplog, monkeypatch):
    def precision():
        return torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32

    class Noting(Linear):
        def forward(self, batch):
            seen.add(precision())
            return super().forward(batch)

    seen = set()
    caplog.set_level("INFO", "qtml")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    torch.set_float32_matmul_precision("high")
    try:
        run = qtml.fit(data(), Noting(), root=tmp_path, max_epochs=1)
        run.learner.trajectories(data().load_shots())
        assert (seen, precision()) == ({("highest", False)}, ("high", True))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert "Running on CPU, 1 rank" in caplog.text
    assert run.results["devices"] == {"accelerator": "cpu", "name": "CPU", "ranks": 1, "nodes": 1}


def test_ranks_that_the_exe_launcher_starts_run_qtml(monkeypatch):
    from lightning.fabric.strategies.launchers.subprocess_script import _basic_subprocess_cmd

    monkeypatch.setattr(sys.modules["__main__"], "__spec__", importlib.machinery.ModuleSpec("__main__", None))
    name_main_module()
    assert _basic_subprocess_cmd()[1:3] == ["-m", "qtml.__main__"]


def test_the_private_names_in_use_exist(data, tmp_path):
    trainer = stock(tmp_path, max_epochs=0)
    trainer.fit(Linear(), data())
    assert "qtml" in trainer._checkpoint_connector.dump_checkpoint(weights_only=False)  # noqa: SLF001
    assert callable(pytest.importorskip("torch.export._patches").register_gru_while_loop_decomposition)
