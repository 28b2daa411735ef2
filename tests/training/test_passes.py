"""Each pass of a device fit is a step of the Trainer."""

import logging
import shutil
import signal
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

import qtml
from benchmarks.lab import Lab
from qtml import progress
from qtml.analysis.reporting import read_curves

FIXTURES = Path(__file__).parent / "fixtures"
LAB = Lab(duration=1.0, detuning=1.5)


class Watch(Callback):
    """Notes the step that `last.ckpt` holds as each step begins, and stops the fit after `steps`."""

    def __init__(self, steps=None):
        self.steps, self.saved = steps, []

    def on_train_batch_start(self, trainer, *_):
        path = trainer.checkpoint_callback.last_model_path
        self.saved.append((trainer.global_step, torch.load(path, weights_only=True)["global_step"]))

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop |= trainer.global_step == self.steps


@pytest.fixture(scope="module")
def raw():
    return qtml.load_shots(LAB.shots(2000))


@pytest.fixture(scope="module")
def whole(raw, tmp_path_factory):
    watch = Watch()
    return qtml.fit(raw, root=tmp_path_factory.mktemp("whole"), callbacks=[watch]), watch


def outcome_of(run):
    return {key: run.results[key] for key in ("parameters", "checks", "budget", "added", "fit", "epochs")}


def test_each_pass_has_its_point_in_tensorboard_and_its_checkpoint(whole):
    run, watch = whole
    passes = run.results["training"]["steps"]
    assert passes > 20
    assert read_curves(run.folder)["parameters/omega_r"][0] == list(range(1, passes + 1))
    assert all(step == saved for step, saved in watch.saved)
    assert {step for step, _ in watch.saved} == set(range(passes))
    assert "Dropping: mean record" in run.results["fit"]["decisions"]  # Every start has one.


@pytest.mark.parametrize("share", [0.0, 0.5, 0.9])
def test_a_callback_stops_it_at_once_and_it_resumes_to_the_same_result(raw, whole, tmp_path, caplog, share):
    passes = whole[0].results["training"]["steps"]
    steps = 1 + int(share * passes)
    begun = qtml.fit(raw, root=tmp_path, callbacks=[Watch(steps)])
    assert begun.results["training"]["steps"] == steps
    assert not begun.results["checks"]["converged"]["passed"]
    assert not any("stderr" in entry for entry in begun.results["parameters"].values())
    assert "--ckpt_path" in repr(begun) and qtml.report(begun).exists()
    with caplog.at_level(logging.INFO, "qtml"):
        resumed = qtml.fit(raw, root=tmp_path, ckpt_path=begun, enable_progress_bar=False)
    assert outcome_of(resumed) == outcome_of(whole[0])
    assert sum(message.startswith("Pass ") for message in caplog.messages) == passes - steps


def test_max_time_ends_it_within_a_pass_and_its_learner_warns(raw, tmp_path, caplog):
    run = qtml.fit(raw, root=tmp_path, max_time=timedelta(microseconds=1))
    assert (run.results["training"]["steps"], run.results["training"]["stopped"]) == (1, "it reached `max_time`")
    qtml.load_learner(run)
    assert "do not trust its trajectories" in caplog.text


@pytest.mark.parametrize("limit", ["max_epochs", "max_steps"])
def test_limits_count_the_passes_of_the_last_climb_alone(raw, tmp_path, limit):
    def fit(passes, **options):
        learner = qtml.SDELearner(qtml.RabiModel(2.5, 1.0, 0.3, detuning=1.5), search=False)
        return qtml.fit(raw, learner, root=tmp_path, logger=False, **{limit: passes}, **options)

    short, unbroken = fit(1), fit(30)
    assert (short.results["epochs"], short.results["training"]["stopped"]) == (1, f"it reached `{limit}`")
    assert "stderr" in short.results["parameters"]["omega_r"]
    longer = fit(30, ckpt_path=short)
    assert longer.results["parameters"] == unbroken.results["parameters"]
    assert longer.results["epochs"] == unbroken.results["epochs"] > 1


def test_a_stock_trainer_reaches_the_same_optimum_and_can_go_on(raw, whole, tmp_path):
    learner = qtml.SDELearner(qtml.RabiModel(free=["spam"]), extend=True)
    trainer = Trainer(default_root_dir=tmp_path, min_steps=60, max_epochs=99, logger=False, enable_progress_bar=False)
    trainer.fit(learner, qtml.ExperimentalDataModule(raw))
    assert trainer.global_step >= 60
    assert learner.device_model.values == whole[0].results["fit"]["values"]
    assert (
        qtml.load_learner(trainer.checkpoint_callback.best_model_path).device_model.values
        == learner.device_model.values
    )


def test_a_subclass_finds_the_learner_calibrated_after_the_bases_prepare_fit(raw, tmp_path):
    class Curious(qtml.SDELearner):
        def prepare_fit(self, shots, detector):
            super().prepare_fit(shots, detector)
            self.seen = self.device_model.values["omega_r"]

    learner = Curious(qtml.RabiModel(detuning=LAB.detuning))
    run = qtml.fit(raw, learner, root=tmp_path, logger=False)
    assert learner.seen == pytest.approx(LAB.omega_r, rel=0.1)
    assert run.results["checks"]["converged"]["passed"]


def test_a_fit_that_is_killed_while_it_selects_terms_resumes(cli, launch, whole):
    np.savez("shots.npz", **LAB.shots(2000))
    line, resume = ["fit", "--config", "configs/lab.yaml", "--data.path", "shots.npz"], ["--ckpt_path", "runs/lab"]
    for options, number, cue, status in (
        ([], signal.SIGKILL, "select_terms", -9),
        (resume, signal.SIGINT, "Pass", 130),
    ):
        process = launch("-m", "qtml", *line, *options)
        next(text for text in process.stdout if cue in text)
        process.send_signal(number)
        assert "Traceback" not in process.communicate(timeout=60)[0]
        assert process.returncode == status
    cli("fit --ckpt_path runs/lab/version_0")
    resumed, expected = qtml.Run("runs/lab").results, whole[0].results
    assert resumed["fit"]["values"] == pytest.approx(expected["fit"]["values"], abs=1e-4)  # The threads may differ.
    assert resumed["training"] == expected["training"]


def test_a_run_that_had_saved_nothing_starts_again_in_its_folder(cli, caplog):
    cli("fit --config configs/sde.yaml --data.shots 600 --data.protocol.max_duration 1.0")
    whole = qtml.Run("runs/sde").results
    for given in ("runs/sde", "runs/sde/version_0/checkpoints/last.ckpt"):
        shutil.rmtree("runs/sde/version_0/checkpoints")
        Path("runs/sde/version_0/results.json").unlink()
        cli("fit --ckpt_path", given)
        assert qtml.Run("runs/sde").results == whole
    assert "before it had saved anything" in caplog.text


@pytest.mark.parametrize("name", ["v2_begun.ckpt", "v3_begun.ckpt"])
def test_a_stored_fit_that_was_under_way_ends_where_a_new_one_does(name, tmp_path):
    """Format 2 was stopped after one pass of its last climb, and format 3 during its start."""

    def fit(**options):
        learner = qtml.SDELearner(qtml.RabiModel(2.0, 1.0, 0.3), search=False)
        return qtml.fit(FIXTURES / "begun_shots.h5", learner, root=tmp_path, logger=False, **options).results

    resumed, new = fit(ckpt_path=FIXTURES / name), fit()
    assert resumed["training"]["stopped"] == "it reached the optimum"
    for key, entry in new["parameters"].items():
        assert resumed["parameters"][key]["value"] == pytest.approx(entry["value"], abs=0.05 * entry.get("stderr", 1))


def test_long_work_is_not_silent(monkeypatch, caplog):
    monkeypatch.setattr(progress, "SILENCE", 0.01)
    with caplog.at_level(logging.INFO, "qtml"), progress.heartbeat("Reading"):
        progress.working_on("Pass 3")
        for _ in range(3000):
            if sum(message.startswith("Pass 3 (") for message in caplog.messages) >= 2:
                return
            time.sleep(0.01)
    pytest.fail("There was no line of progress.")


def test_two_ranks_that_are_stopped_and_resumed_give_what_one_does(cli, launch, whole):
    np.savez("shots.npz", **LAB.shots(2000))
    process = launch(
        "-m", "qtml", *["fit", "--config", "configs/lab.yaml", "--data.path", "shots.npz", "--trainer.devices", "2"]
    )
    next(text for text in process.stdout if "select_terms" in text)
    process.send_signal(signal.SIGTERM)
    assert "Traceback" not in process.communicate(timeout=60)[0]
    resumed = launch("-m", "qtml", "fit", "--ckpt_path", "runs/lab")
    output = resumed.communicate(timeout=120)[0]
    assert resumed.returncode == 0 and "Pass 1," not in output, output
    two, one = qtml.Run("runs/lab").results, whole[0].results
    assert (two["devices"]["ranks"], list(two["added"])) == (2, list(one["added"]))
    assert {k: c["passed"] for k, c in two["checks"].items()} == {k: c["passed"] for k, c in one["checks"].items()}
    for name in ("omega_r", "gamma_d", "eta"):
        for key in ("value", "stderr", "systematic"):
            entry = one["parameters"][name]
            assert two["parameters"][name][key] == pytest.approx(entry[key], abs=0.02 * entry["stderr"])
