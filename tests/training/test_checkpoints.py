import errno
import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import qtml
from qtml.analysis.reporting import read_curves

FIXTURES = Path(__file__).parent / "fixtures"
SMALL = "--data.shots 1500 --data.protocol.max_duration 1.0 --data.batch_size 64"


class Payload:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


@pytest.fixture
def copied(runs, tmp_path):
    return Path(shutil.copytree(runs["detuned"].folder, tmp_path / "theirs"))


def test_a_pickled_object_in_a_checkpoint_is_not_run(copied, tmp_path):
    path = copied / "checkpoints" / "best.ckpt"
    torch.save(torch.load(path, weights_only=True) | {"extra": Payload(tmp_path / "ran")}, path)
    with pytest.raises(qtml.QtmlError, match="more than tensors"):
        qtml.load_learner(copied)
    assert not (tmp_path / "ran").exists()


def test_classes_that_a_run_folder_names_are_not_imported(cli, copied, runs, tmp_path):
    (tmp_path / "stranger.py").write_text("open('ran', 'w').close()\nclass Model: pass\n")
    path = copied / "checkpoints" / "best.ckpt"
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["qtml"]["learner"]["arguments"]["device_model"]["class"] = "stranger.Model"
    torch.save(checkpoint | {"hyper_parameters": {"_class_path": "stranger.Model"}}, path)
    (copied / "config.yaml").write_text("model: {class_path: stranger.Model}\n")
    assert "Wrote" in cli("report", copied)
    assert "Prefer" in cli("compare", copied, runs["plain"].folder)
    with pytest.raises(qtml.QtmlError, match="import its module yourself"):
        qtml.load_learner(copied)
    assert "stranger" not in sys.modules
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["checkpoints/best.ckpt", "results.json", "evaluation.h5"])
def test_a_truncated_file_is_named(copied, name):
    (copied / name).write_bytes((copied / name).read_bytes()[:700])
    with pytest.raises(qtml.QtmlError, match=Path(name).name):
        qtml.load_learner(copied) if name.endswith("ckpt") else qtml.report(copied)


def test_a_newer_format_asks_for_an_upgrade(copied):
    (copied / "results.json").write_text(json.dumps(qtml.Run(copied).results | {"format": 99}))
    with pytest.raises(qtml.QtmlError, match="Upgrade"):
        qtml.Run(copied)


@pytest.mark.parametrize("name", ["sde", "pinn"])
def test_run_folders_of_format_1_still_open(name, tmp_path):
    folder, shots = FIXTURES / f"run_v1_{name}", qtml.load_shots(FIXTURES / "run_v1_shots.h5")
    expected = np.load(FIXTURES / "run_v1_trajectories.npz")[name]
    np.testing.assert_allclose(qtml.load_learner(folder).trajectories(shots), expected, atol=1e-4)
    assert "Sample trajectories" in qtml.report(folder, tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_checkpoint_of_format_2_filters_with_its_apparatus():
    shots, expected = qtml.load_shots(FIXTURES / "run_v1_shots.h5"), np.load(FIXTURES / "v2_trajectories.npy")
    learner = qtml.load_learner(FIXTURES / "v2_sde.ckpt")
    assert learner.device_model.free[3] == "detuning"
    np.testing.assert_allclose(learner.trajectories(shots), expected, atol=1e-4)


@pytest.mark.parametrize("name", ["v2_gru", "v2_bilinear", "v3_kraus"])
def test_a_stored_network_gives_the_states_and_the_signal_that_it_gave(name):
    """Their bins are 0.1 µs wide. In format 2 a cell ran in the data's time, and not in its own."""
    stored, learner = np.load(FIXTURES / "network_trajectories.npz"), qtml.load_learner(FIXTURES / f"{name}.ckpt")
    shots = replace(qtml.load_shots(FIXTURES / "run_v1_shots.h5"), samples=stored["samples"], dt=0.1, calibrated=True)
    np.testing.assert_allclose(learner.trajectories(shots), stored[name], atol=1e-4)
    np.testing.assert_allclose(learner.predicted_signal(shots), stored[f"{name}_signal"], atol=1e-5)
    heir = qtml.PINN(**learner.saved_recipe()["arguments"])
    heir.take_weights(learner)
    if name != "v3_kraus":  # That one takes its apparatus from the next fit's shots.
        np.testing.assert_allclose(heir.trajectories(shots), stored[name], atol=1e-4)


def test_early_stopping_waits_its_patience_and_keeps_the_best_epoch(cli):
    cli(f"fit --config configs/paper/bbnn.yaml {SMALL} --model.learning_rate 0.1 --early_stopping.patience 2")
    run = qtml.Run("runs/paper/bbnn")
    scores = read_curves(run.folder)["val/cross_entropy"][1]
    assert len(scores) == np.argmin(scores) + 3 < 120
    assert run.results["cross_entropy"]["val"] == pytest.approx(min(scores), abs=1e-6)
    assert f"{min(scores):.5f}"[:6] in cli("validate --config", run.folder / "config.yaml")


def test_a_full_disk_is_a_clear_error_and_the_run_resumes_to_the_same_end(cli, monkeypatch):
    line = f"fit --config configs/paper/pinn.yaml {SMALL} --trainer.max_epochs 4 --model.schedule one_cycle"
    cli(line, "--trainer.default_root_dir", "whole")
    written, write_bytes = [], Path.write_bytes

    def fill_up(path, data):
        written.append(path)
        if len(written) > 4:
            write_bytes(path, data[:100])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_bytes(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        assert "No space left" in cli(line, "--trainer.default_root_dir", "broken", fails=True)
    assert sorted(path.name for path in Path("broken/version_0/checkpoints").iterdir()) == ["best.ckpt", "last.ckpt"]
    cli("fit --config broken/version_0/config.yaml --ckpt_path broken/version_0/checkpoints/last.ckpt")
    assert qtml.Run("broken").results == qtml.Run("whole").results


@pytest.mark.parametrize("config", ["sde", "paper/bbnn"])
def test_a_run_killed_after_its_last_epoch_only_writes_its_results(cli, config):
    stopping = "--model.learning_rate 0.1 --early_stopping.patience 1"
    cli(f"fit --config configs/{config}.yaml {SMALL} {stopping} --trainer.default_root_dir run")
    whole = qtml.Run("run").results
    Path("run/version_0/results.json").unlink()
    cli("fit --config run/version_0/config.yaml --ckpt_path run")
    assert qtml.Run("run").results == whole


def test_resuming_with_other_settings_is_refused_and_a_finished_run_is_left_alone(cli):
    line = f"fit --config configs/paper/bbnn.yaml {SMALL} --trainer.default_root_dir run --trainer.max_epochs"
    cli(line, 1)
    before, last = qtml.Run("run").results, "run/version_0/checkpoints/last.ckpt"
    assert "other arguments" in cli(line, 2, "--ckpt_path", last, "--model.units", 8, fails=True)
    cli(line, 2, "--ckpt_path", last)
    assert (qtml.Run("run/version_0").results, qtml.Run("run/version_1").results["epochs"]) == (before, 2)
    assert "other shots" in cli(line, 2, "--ckpt_path", last, "--data.seed", 1, fails=True)


def test_a_folder_that_cannot_be_written_is_named(cli, monkeypatch):
    mkdir = Path.mkdir

    def read_only(path, *args, **kwargs):
        if "locked" in path.parts:  # File modes do not bind root, so the refusal is made here.
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return mkdir(path, *args, **kwargs)

    monkeypatch.setattr(Path, "mkdir", read_only)
    for option in ("--trainer.default_root_dir", "--data.cache_dir"):
        message = cli(f"fit --config configs/sde.yaml {SMALL} {option} locked/x", fails=True)
        assert "Read-only file system" in message
        assert option in message
