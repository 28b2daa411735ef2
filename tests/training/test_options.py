"""Every argument of the Trainer, and every stock callback, does what Lightning's manual says or is refused."""

import inspect
import logging
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch import Callback, Trainer, callbacks
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy

import qtml
from qtml.analysis.reporting import read_curves
from qtml.trainer.options import build_trainer


class Watcher(Callback):
    """Notes what happens in a fit."""

    def __init__(self):
        self.batches, self.validations, self.gradients, self.loaders, self.sanity = [], [], [], [], 0

    def on_train_batch_start(self, trainer, learner, batch, batch_idx):
        self.batches.append(sorted(batch.index))
        self.loaders.append(trainer.train_dataloader)
        self.anomaly, self.benchmark = torch.is_anomaly_enabled(), torch.backends.cudnn.benchmark
        self.deterministic = torch.are_deterministic_algorithms_enabled()

    def on_train_batch_end(self, trainer, learner, *_):
        self.gradients.append(torch.cat([weights.grad.flatten() for weights in learner.parameters()]))
        self.last = {name: tensor.clone() for name, tensor in learner.state_dict().items()}

    def on_validation_end(self, trainer, learner):
        self.sanity += trainer.sanity_checking
        self.validations += [trainer.global_step] * (not trainer.sanity_checking)


class StopAtOnce(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = True


class CountingIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint, path, storage_options=None):
        Path("through_the_plugin").touch()


@pytest.fixture
def fit(data, tmp_path, monkeypatch, capsys, caplog):
    """Fits for 2 epochs of 6 steps, and returns all that could be seen of that."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", "")
    caplog.set_level(logging.INFO)

    def run(learner=None, **options):
        seen, learner = Watcher(), learner or qtml.BBNN(4, 0.01)
        options = {"max_epochs": 2} | options | {"callbacks": [*options.get("callbacks", []), seen]}
        done = qtml.fit(data(), learner, **options)
        said = caplog.text + capsys.readouterr().out
        return SimpleNamespace(run=done, seen=seen, said=said, learner=learner, steps=learner.trainer.global_step)

    yield run
    torch.use_deterministic_algorithms(False)


def has_hyperparameters(run):
    return any(b"_hparams_/session_start_info" in path.read_bytes() for path in run.folder.glob("events.*"))


def same_weights(first, second):
    return all(torch.allclose(first[name], second[name], atol=1e-6) for name in first)


# For each argument: settings that use it, and what must then be so, or else words of the refusal.
FITTING = {
    "accelerator": ({"accelerator": "auto"}, lambda x: torch.cuda.is_available() or "No GPU was found" in x.said),
    "strategy": ({"strategy": SingleDeviceStrategy()}, lambda x: x.run.results["devices"]["ranks"] == 1),
    "devices": ({"devices": 0}, "devices"),
    "num_nodes": ({"num_nodes": 0}, "num_nodes"),
    "precision": ({"precision": "bf16-mixed"}, "float32"),
    "logger": ({"logger": CSVLogger("csv")}, lambda x: "val/cross_entropy" in next(Path().rglob("*.csv")).read_text()),
    "callbacks": ({"callbacks": [StopAtOnce()]}, lambda x: x.steps == 1 and "a callback asked" in repr(x.run)),
    "fast_dev_run": ({"fast_dev_run": 2}, lambda x: x.steps == 2 and not list(Path().iterdir())),
    "max_epochs": ({"max_epochs": 3}, lambda x: x.steps == 18 and has_hyperparameters(x.run)),
    "min_epochs": ({"min_epochs": 1, "callbacks": [StopAtOnce()]}, lambda x: x.steps == 6),
    "max_steps": (
        {"max_steps": 53, "max_epochs": None, "limit_train_batches": 1, "limit_val_batches": 0},
        lambda x: x.steps == 53,
    ),
    "min_steps": ({"min_steps": 8, "callbacks": [StopAtOnce()]}, lambda x: x.steps == 8),
    "max_time": ({"max_time": timedelta(microseconds=1)}, lambda x: x.steps <= 1 and "max_time" in repr(x.run)),
    "limit_train_batches": ({"limit_train_batches": 2}, lambda x: x.steps == 4),
    "limit_val_batches": (
        {"limit_val_batches": 0},
        lambda x: not x.seen.validations and same_weights(x.seen.last, x.run.learner.state_dict()),
    ),
    "overfit_batches": ({"overfit_batches": 2}, lambda x: x.steps == 4 and x.seen.batches[:2] == x.seen.batches[2:]),
    "val_check_interval": ({"val_check_interval": 3}, lambda x: x.seen.validations == [3, 6, 9, 12]),
    "check_val_every_n_epoch": ({"check_val_every_n_epoch": 2}, lambda x: x.seen.validations == [12]),
    "num_sanity_val_steps": ({"num_sanity_val_steps": 1}, lambda x: x.seen.sanity == 1),
    "log_every_n_steps": (
        {"log_every_n_steps": 4},
        lambda x: read_curves(x.run.folder)["train/cross_entropy"][0] == [3, 7, 11],
    ),
    "enable_checkpointing": (
        {"enable_checkpointing": False},
        lambda x: not list(Path().rglob("*.ckpt")) and x.run.learner.dt == 0.1,
    ),
    "enable_progress_bar": ({"enable_progress_bar": True}, lambda x: "6/6" in x.said),
    "enable_model_summary": ({"enable_model_summary": True}, lambda x: "GRU" in x.said),
    "accumulate_grad_batches": ({"accumulate_grad_batches": 3}, lambda x: x.steps == 4),
    "gradient_clip_val": ({"gradient_clip_val": 1e-3}, lambda x: abs(x.seen.gradients[0].norm() - 1e-3) < 1e-6),
    "gradient_clip_algorithm": (
        {"gradient_clip_val": 1e-3, "gradient_clip_algorithm": "value"},
        lambda x: x.seen.gradients[0].abs().max() == 1e-3,
    ),
    "deterministic": ({"deterministic": True}, lambda x: x.seen.deterministic),
    "benchmark": ({"benchmark": True}, lambda x: x.seen.benchmark),
    "use_distributed_sampler": (  # qtml shares out the shots itself, each once.
        {"use_distributed_sampler": False},
        lambda x: sorted(np.concatenate(x.seen.batches[:6])) == list(range(240)),
    ),
    "profiler": ({"profiler": "simple"}, lambda x: "run_training_batch" in x.said),
    "detect_anomaly": ({"detect_anomaly": True}, lambda x: x.seen.anomaly),
    "barebones": ({"barebones": True}, "early stopping"),
    "plugins": (
        {"plugins": [CountingIO()], "callbacks": [callbacks.ModelCheckpoint(save_top_k=-1)]},
        lambda x: Path("through_the_plugin").exists(),
    ),
    "sync_batchnorm": (
        {"sync_batchnorm": True},
        lambda x: x.learner.trainer.strategy.world_size == 1 and x.steps == 12,
    ),
    "reload_dataloaders_every_n_epochs": (
        {"reload_dataloaders_every_n_epochs": 1},
        lambda x: x.seen.loaders[0] is not x.seen.loaders[6] and x.seen.batches[0] != x.seen.batches[6],
    ),
    "default_root_dir": ({"default_root_dir": "there"}, lambda x: x.run.folder == Path("there/version_0")),
    "enable_autolog_hparams": ({"enable_autolog_hparams": False}, lambda x: not has_hyperparameters(x.run)),
    "model_registry": ({"model_registry": "name"}, "local files"),
}
AFTER_FITTING = {"limit_test_batches", "limit_predict_batches", "inference_mode"}


@pytest.mark.parametrize("name", list(inspect.signature(Trainer).parameters))
def test_each_argument_of_the_trainer_acts_or_is_refused(name, fit, data):
    if name in AFTER_FITTING:
        learner, modes = qtml.BBNN(4), []
        note = callbacks.LambdaCallback(on_test_batch_end=lambda *_: modes.append(torch.is_inference_mode_enabled()))
        trainer = build_trainer({name: True if name == "inference_mode" else 0, "logger": False}, [], [note])
        tested, predicted = trainer.test(learner, data(), verbose=False), trainer.predict(learner, data())
        assert (not tested, not predicted, any(modes)) == tuple(
            name == other for other in ("limit_test_batches", "limit_predict_batches", "inference_mode")
        )
        return
    options, expected = FITTING[name]
    if isinstance(expected, str):
        with pytest.raises(qtml.QtmlError, match=expected):
            fit(**options)
    else:
        assert expected(fit(**options))


class Freeze(callbacks.BaseFinetuning):
    def freeze_before_training(self, learner):
        self.freeze(learner.decode)
        self.before = learner.decode.weight.clone()

    def finetune_function(self, learner, epoch, optimizer):
        """It stays frozen."""

    def on_train_end(self, trainer, learner):
        self.kept = torch.equal(self.before, learner.decode.weight)


def recorded(x, section, key):
    return yaml.safe_load((x.run.folder / "config.yaml").read_text(encoding="utf-8"))[section]["init_args"][key]


def found_rate_is_used_and_recorded(x, finder):
    rate = finder.optimal_lr.suggestion()
    peak = x.learner.trainer.optimizers[0].param_groups[0]["max_lr"]
    return (
        rate
        == peak
        == x.run.results["training"]["learning_rate"]
        == recorded(x, "model", "learning_rate")
        == (x.run.learner.learning_rate)
    )


def is_average(x, _):
    return not same_weights(x.seen.last, x.run.learner.state_dict())


def shows(text):
    return lambda x, _: text in x.said


def logs(tag):
    return lambda x, _: any(tag in name for name in read_curves(x.run.folder))


STOCK = {
    "BackboneFinetuning": ({}, "backbone"),
    "BatchSizeFinder": (
        {"max_trials": 2, "init_val": 30},
        lambda x, c: len(x.seen.batches[0]) <= recorded(x, "data", "batch_size") == c.optimal_batch_size != 40,
    ),
    "DeviceStatsMonitor": ({"cpu_stats": False}, lambda x, _: x.steps == 12),
    "EarlyStopping": (
        {"monitor": "train/loss", "stopping_threshold": 10.0},
        lambda x, _: x.steps == 6 and "train/loss" in x.run.results["training"]["stopped"],
    ),
    "EMAWeightAveraging": ({"decay": 0.5}, is_average),
    "GradientAccumulationScheduler": ({"scheduling": {1: 3}}, lambda x, _: x.steps == 8),
    "LambdaCallback": ({"on_train_end": lambda *_: print("the end")}, shows("the end")),
    "LearningRateFinder": ({"num_training_steps": 25, "early_stop_threshold": None}, found_rate_is_used_and_recorded),
    "LearningRateMonitor": ({}, logs("lr-Adam")),
    "ModelCheckpoint": (
        {"monitor": "val/cross_entropy", "filename": "best", "save_last": True},
        lambda x, c: same_weights(qtml.load_learner(c.best_model_path).state_dict(), x.run.learner.state_dict()),
    ),
    "ModelPruning": ({"pruning_fn": "l1_unstructured"}, "fewer `units`"),
    "ModelSummary": ({}, shows("GRU")),
    "OnExceptionCheckpoint": ({"dirpath": "."}, lambda x, c: not Path(c.ckpt_path).exists() and x.steps == 12),
    "RichModelSummary": ({}, shows("GRU")),
    "RichProgressBar": ({}, shows("6/6")),
    "SpikeDetection": ({"window": 2, "warmup": 1, "rtol": 100.0}, lambda x, c: c.running_mean.compute() > 0),
    "StochasticWeightAveraging": ({"swa_lrs": 0.01, "swa_epoch_start": 1}, is_average),
    "ThroughputMonitor": ({"batch_size_fn": len, "window_size": 2}, logs("train/samples")),
    "Timer": ({}, lambda x, c: c.time_elapsed("train") > 0),
    "TQDMProgressBar": ({}, shows("6/6")),
    "WeightAveraging": ({}, is_average),
}
BASES = {"Callback", "Checkpoint", "ProgressBar", "BaseFinetuning", "BasePredictionWriter"}


@pytest.mark.parametrize("name", sorted(set(callbacks.__all__) - BASES))
def test_each_stock_callback_acts_or_is_refused(name, fit):
    if name.startswith("Rich"):
        pytest.importorskip("rich")
    arguments, expected = STOCK[name]
    callback, learner = getattr(callbacks, name)(**arguments), qtml.BBNN(4, 0.01, "one_cycle")
    if isinstance(expected, str):
        with pytest.raises(qtml.QtmlError, match=expected):
            fit(learner, callbacks=[callback])
    else:
        epochs = 5 if name == "LearningRateFinder" else 2  # Its trial ends with the last epoch too.
        assert expected(fit(learner, callbacks=[callback], max_epochs=epochs), callback)


def test_the_result_of_averaging_is_the_average_that_was_scored(fit):
    x = fit(callbacks=[callbacks.EMAWeightAveraging(decay=0.8)], max_epochs=4)
    scores = read_curves(x.run.folder)["val/cross_entropy"][1]
    assert x.run.results["cross_entropy"]["val"] == pytest.approx(min(scores), abs=1e-6)
    assert same_weights(x.learner.state_dict(), x.run.learner.state_dict())


def test_layers_that_build_makes_can_be_frozen(data, tmp_path):
    freeze = Freeze()
    qtml.fit(data(), qtml.BBNN(4), root=tmp_path, max_epochs=1, callbacks=[freeze])
    assert freeze.kept


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"limit_train_batches": 0.5}, "train_shots"),
        ({"overfit_batches": 1}, "train_shots"),
        ({"gradient_clip_val": 1.0}, "clipping"),
        ({"callbacks": [callbacks.EMAWeightAveraging()]}, "optimizer: adam"),
        ({"callbacks": [callbacks.LearningRateFinder()]}, "optimizer: adam"),
        ({"callbacks": [callbacks.StochasticWeightAveraging(0.1)]}, "optimizer: adam"),
        ({"strategy": "ddp_spawn", "devices": 2}, "strategy: ddp"),
        ({"strategy": "fsdp"}, "shards"),
        ({"max_epoch": 3}, "max_epoch"),
    ],
)
def test_what_fisher_scoring_cannot_do_is_refused(options, reason, data, tmp_path):
    with pytest.raises(qtml.QtmlError, match=reason):
        qtml.fit(data(), qtml.SDELearner(), root=tmp_path, **options)


def test_ranks_wait_long_for_the_first_and_need_no_nccl(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: False)
    started = []
    monkeypatch.setattr(
        "lightning.pytorch.strategies.ddp._init_dist_connection", lambda _, b, **k: started.append((b, k))
    )
    monkeypatch.setattr("lightning.pytorch.strategies.DDPStrategy.set_world_ranks", lambda _: None)
    for strategy in ("auto", "ddp", "ddp_find_unused_parameters_true"):
        build_trainer({"devices": 2, "strategy": strategy}, [], []).strategy.setup_distributed()
    assert [(backend, options["timeout"]) for backend, options in started] == [("gloo", timedelta(days=1))] * 3
