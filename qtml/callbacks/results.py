"""The callback that ends a fit: TensorBoard's baselines and figure, `results.json`, and the printed table."""

import json
import logging
import math
import platform
import time
from dataclasses import replace
from importlib.metadata import version
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

import qtml
from qtml.atomic import write_text
from qtml.callbacks.checkpoints import Checkpoints
from qtml.callbacks.run_folder import run_folder
from qtml.datamodules.modules import ShotsDataModule
from qtml.errors import QtmlError
from qtml.inference.assessment import assess
from qtml.inference.summary import summarize_values
from qtml.learners.base import Learner
from qtml.learners.held_out import baselines, evaluate, own_scores, sample_trajectories
from qtml.learners.sde import SDELearner
from qtml.physics.model import DeviceModel, structure_of, tensors_of
from qtml.physics.operators import operator
from qtml.recipe import class_name, describe
from qtml.runs.evaluation import write_evaluation
from qtml.runs.folder import EVALUATION, RESULTS
from qtml.runs.plots import Samples, trajectory_figure
from qtml.runs.run import RESULTS_FORMAT
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

DRAW_EVERY = 30.0  # Seconds.
DIVERGED = 3 * math.log(2)  # A cross entropy far worse than guessing.

_fingerprints: WeakKeyDictionary[Shots, str] = WeakKeyDictionary()  # A study trains many learners on one data set.


class Results(Callback):
    """Rank 0 scores the held-out shots once more with the final weights, and assesses a device model's fit."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self.checkpoints = checkpoints
        self._drawn = time.monotonic()
        self._baselines: dict[str, float] | None = None

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero or not trainer.loggers or not len((data := learner._datamodule).val):
            return
        if self._baselines is None:
            self._baselines = baselines(learner, data, data.val)
        learner._log_scalars({f"val/cross_entropy_of_{name}": value for name, value in self._baselines.items()})
        if time.monotonic() > self._drawn + DRAW_EVERY:
            self._drawn = time.monotonic()
            _draw(trainer, learner, sample_trajectories(learner, data.val))

    def on_fit_end(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        data, folder = learner._datamodule, run_folder(trainer)
        self.checkpoints.keep_result(trainer, learner.eval())
        learner.to(trainer.strategy.root_device)
        splits = {"val": data.val, "test": data.test}
        scored = {split: evaluate(learner, shots) for split, shots in splits.items()}
        scores = {split: float(held.surprise().mean()) for split, (held, _) in scored.items() if held.outcome.any()}
        if learner.automatic_optimization and not scores.get("val", 0) < DIVERGED:
            raise QtmlError(
                f"The fit diverged: its validation cross entropy is {scores['val']:.3g}, and guessing gives 0.693. "
                "Lower `learning_rate`."
            )

        results: dict[str, Any] = {"format": RESULTS_FORMAT, "learner": class_name(type(learner))}
        results |= _device(learner, data) if isinstance(learner, SDELearner) else {}
        results |= {"cross_entropy": scores, "trajectory_mse": scored["test"][1] or scored["val"][1], "baselines": {}}
        for split, shots in splits.items():
            for name, value in baselines(learner, data, shots).items():
                results["baselines"].setdefault(name, {})[split] = value
        results["scores"] = own_scores(learner, list(splits.values()))
        if data.detector is not None:
            results["detector"] = learner._calibration(data.train).state()
        results |= {"epochs": trainer.current_epoch, "data": _data(data), "versions": _versions()}

        samples = sample_trajectories(learner, next(s for s in (data.test, data.val, data.train) if len(s)))
        _draw(trainer, learner, samples)
        write_evaluation(folder / EVALUATION, {split: held for split, (held, _) in scored.items()}, samples)
        applicable = {key: value for key, value in results.items() if value is not None and value != {}}
        write_text(folder / RESULTS, json.dumps(_finite(applicable), indent=1, ensure_ascii=False) + "\n")
        learner.cpu()


def _draw(trainer: Trainer, learner: Learner, samples: Samples) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            canvas = FigureCanvasAgg(trajectory_figure(samples))
            canvas.draw()
            image = np.asarray(canvas.buffer_rgba())[..., :3]
            logger.experiment.add_image("trajectories", image, learner._logging_step(), dataformats="HWC")
            logger.experiment.flush()


def _device(learner: SDELearner, data: ShotsDataModule) -> dict[str, Any]:
    hypothesis = replace(learner._hypothesis(), waveforms=data.train.waveforms)
    if learner._has_errors:
        log.info("Estimating the errors and checking the fit")
        found = assess(
            hypothesis, data.train, learner.objective, data.detector, learner._learns_detector, learner.device
        )
        found["fit"] |= {"objective": learner.objective, "scheme": learner.scheme}
        found["fit"]["structure"] = structure_of(hypothesis.model)
    else:
        found = summarize_values(hypothesis.model, data.train.truth.parameters if data.train.truth else {})
    if len(learner.values) > 1:
        members = [learner._hypothesis(i).model.values for i in range(len(learner.values))]
        quartiles = {n: np.percentile([m[n] for m in members], [0, 25, 50, 75, 100]) for n in hypothesis.model.free}
        spread = {name: float(np.std([m[name] for m in members], ddof=1)) for name in hypothesis.model.free}
        found["ensemble"] = {"chosen": learner._chosen, "val_loss": learner._member_scores, "std": spread}
        found["ensemble"]["quartiles"] = describe(quartiles)
    found["operators"] = {"fitted": operators_entry(hypothesis.model)} | (
        {"true": operators_entry(data.device)} if data.device else {}
    )
    return {"model": class_name(type(hypothesis.model))} | found


def operators_entry(model: DeviceModel) -> dict[str, Any]:
    """H and each L as nested lists, with (real, imaginary) innermost."""
    terms = model.operators(tensors_of(model))
    named = {f"L{i + 1 if len(terms.measured) > 1 else ''}": m[0] for i, m in enumerate(terms.measured)}
    return {
        n: torch.view_as_real(operator(m).resolve_conj()).tolist()
        for n, m in ({"H": terms.hamiltonian} | named).items()
    }


def _data(data: ShotsDataModule) -> dict[str, Any]:
    sizes = {"train": len(data.train), "val": len(data.val), "test": len(data.test)}
    about = {"sha256": _fingerprint(data.all), "summary": data.all.summary(), "simulated": data.all.truth is not None}
    return about | {"split": sizes, "seed": data.seed, "provenance": data.all.provenance}


def _fingerprint(shots: Shots) -> str:
    if shots not in _fingerprints:
        _fingerprints[shots] = shots.fingerprint()
    return _fingerprints[shots]


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "lightning", "numba", "numpy")}
    return {"qtml": qtml.__version__, "python": platform.python_version()} | libraries


def _finite(value: Any) -> Any:
    """Strict JSON has no infinity and no NaN. They become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
