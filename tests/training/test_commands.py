"""The commands, as a Lightning user types them."""

import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks

import qtml
from qtml.analysis.reporting import read_curves

TINY = "--data.shots 360 --data.protocol.max_duration 0.4 --data.batch_size 40 --trainer.default_root_dir run"
NETWORK = f"fit --config configs/bbnn.yaml {TINY} --model.units 4"


class Writer(callbacks.BasePredictionWriter):
    def write_on_batch_end(self, trainer, learner, prediction, batch_indices, *_):
        np.savez("written.npz", states=prediction, index=batch_indices)


def test_the_config_that_fit_writes_repeats_the_run(cli, few):
    qtml.save_shots(few, "few.h5")
    run = qtml.fit("few.h5", qtml.PINN(units=4), seed=3, max_epochs=2, callbacks=[qtml.EarlyStopping(1)])
    cli("fit --config", run.folder / "config.yaml", "--trainer.default_root_dir", "again")
    assert qtml.Run("again").results == run.results


def test_a_cycle_is_extended_and_its_rate_changed_from_the_checkpoint_alone(cli):
    cli(NETWORK, "--trainer.max_epochs", 8, "--trainer.log_every_n_steps", 1, "--early_stopping.patience", 16)
    cli("fit --ckpt_path run --trainer.max_epochs 16 --model.learning_rate 0.003")
    steps, rates = read_curves(Path("run/version_1"))["learning_rate"]
    falling = 0.003 * (95 - np.array(steps)) / (95 - 3.8)  # From the peak at 5% of 96 steps, in a straight line.
    np.testing.assert_allclose(rates[1:], falling[1:], atol=1e-7)
    assert (steps[0], qtml.Run("run/version_1").results["training"]["learning_rate"]) == (48, 0.003)


def test_a_checkpoint_alone_imports_nothing_that_its_config_names(cli):
    cli(NETWORK, "--trainer.max_epochs", 1)
    Path("stranger.py").write_text("open('ran', 'w').close()")
    config = Path("run/version_0/config.yaml")
    text = config.read_text(encoding="utf-8")
    assert "val/cross_entropy" in cli("validate --ckpt_path run")
    for own, foreign in (
        ("qtml.SimulatedDataModule", "stranger.Data"),
        ("device: null", "device: stranger.Model"),
        ("callbacks: null", "callbacks: [{class_path: lightning.pytorch.callbacks.LambdaCallback}]"),
    ):
        config.write_text(text.replace(own, foreign), encoding="utf-8")
        assert "If you trust that file" in cli("fit --ckpt_path run", fails=True)
    assert not Path("ran").exists()


def test_lightnings_optimizer_options_replace_the_learners_own(cli):
    stepped = "--lr_scheduler StepLR --lr_scheduler.step_size 1 --lr_scheduler.gamma 0.5 --trainer.max_epochs 2"
    cli(f"{NETWORK} --optimizer SGD --optimizer.lr 0.1 {stepped} --trainer.limit_train_batches 1")
    assert read_curves(Path("run/version_0"))["learning_rate"] == ([0, 1], pytest.approx([0.1, 0.05]))
    assert "another --optimizer" in cli("fit --ckpt_path run --optimizer.lr 0.2", fails=True)
    cli(f"{NETWORK} {stepped}")
    assert read_curves(Path("run/version_1"))["learning_rate"][1][:2] == pytest.approx([0.03, 0.015])
    assert "optimizer: adam" in cli(f"fit --config configs/sde.yaml {TINY} --optimizer Adam", fails=True)


def test_validate_test_and_predict_heed_their_options(cli):
    own = "--trainer.callbacks+ ModelCheckpoint --trainer.callbacks+ qtml.MultiDevice --trainer.max_epochs 1"
    cli(f"{NETWORK} {own} --trainer.callbacks+ qtml.EarlyStopping --trainer.callbacks.patience 2")
    run, config = qtml.Run("run"), "--config run/version_0/config.yaml"
    assert f"{run.results['cross_entropy']['test']:.6g}" in cli(f"test {config}")
    cli(f"validate {config} --trainer.logger CSVLogger --trainer.logger.save_dir csv")
    assert "val/cross_entropy" in next(Path("csv").rglob("metrics.csv")).read_text()
    assert "--model describes another" in cli(f"validate {config} --model.units 8", fails=True)
    sys.modules["writers"] = SimpleNamespace(Writer=Writer)
    try:
        cli(f"predict {config} --trainer.callbacks+ writers.Writer")
    finally:
        del sys.modules["writers"]
    with h5py.File(run.folder / "trajectories.h5") as file, np.load("written.npz") as written:
        np.testing.assert_array_equal(written["states"], file["trajectories"])
        assert written["index"].tolist() == list(range(360))


def test_a_bare_early_stopping_is_lightnings(cli):
    cli(f"{NETWORK} --trainer.callbacks+ EarlyStopping --trainer.callbacks.monitor train/loss --trainer.max_epochs 1")
    assert "lightning.pytorch.callbacks.EarlyStopping" in Path("run/version_0/config.yaml").read_text(encoding="utf-8")
    assert "`val/cross_entropy`" in cli(
        f"{NETWORK} --trainer.callbacks+ EarlyStopping --trainer.callbacks.monitor val_loss", fails=True
    )


def test_a_new_fit_starts_from_a_runs_weights(cli, runs, tmp_path):
    shutil.copytree(runs["network"].folder, "theirs")
    qtml.save_shots(runs["shots"][:400], "other.h5")
    line = "fit --init_from theirs --data qtml.ExperimentalDataModule --data.path other.h5 --trainer.max_epochs 0"
    cli(line)
    assert torch.equal(qtml.load_learner("runs").gru.weight_hh_l0, runs["network"].learner.gru.weight_hh_l0)
    assert "do not fit this learner" in cli(line, "--model", "qtml.BBNN", fails=True)


def test_pretraining_gives_a_network_what_few_shots_cannot(cli):
    cli("simulate --out lab.h5 --shots 1500 --protocol.dt 0.1 --protocol.max_duration 1.2 --defects.gain 30")
    line = "fit --config configs/finetune.yaml --data.path lab.h5 --trainer.max_epochs 2"
    cli(line, "--pretrain.shots", "3e4", "--pretrain.batch_size", 128, "--pretrain.max_epochs", 2)
    cli(line, "--pretrain.shots", 0, "--model.learning_rate", 0.006, "--trainer.default_root_dir", "alone")
    tuned = qtml.Run("runs/finetune").results
    assert tuned["trajectory_mse"] < 0.1 * qtml.Run("alone").results["trajectory_mse"]
    assert (tuned["data"]["split"]["train"], tuned["training"]["learning_rate"]) == (1125, 0.0005)
    assert "pretraining" in tuned["training"]["started_from"]


def test_the_datamodule_in_the_manual_trains_from_yaml(cli, root, few):
    page = (root / "docs" / "lightning.md").read_text(encoding="utf-8")
    source = next(b for b in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "qtml.ShotsDataModule" in b)
    Path("my_data.py").write_text(source, encoding="utf-8")
    qtml.save_shots(few, "few.h5")
    cli("fit --model qtml.BBNN --trainer.max_epochs 1 --data my_data.ShortShots --data.path few.h5 --data.longest 0.45")
    assert sum(qtml.Run("runs").results["data"]["split"].values()) == (few.length <= 4).sum()
