"""The callback that ends a fit: it scores the result, and writes `best.ckpt`, `evaluation.h5` and `results.json`."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from lightning.pytorch import Callback, Trainer

from qtml.callbacks.best_weights import BestWeights
from qtml.callbacks.charts import log_result
from qtml.callbacks.checkpoints import Checkpoints
from qtml.callbacks.multi_device import devices_of
from qtml.callbacks.run_folder import RunFolder
from qtml.datamodules.base import ShotsDataModule
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.device.limits import is_out_of_time
from qtml.learners.held_out import baselines, device_model_distance, evaluate, own_scores, sample_trajectories
from qtml.learners.interface import data_of
from qtml.progress import working_on
from qtml.recipe import class_name
from qtml.runs.evaluation import HeldOut, write_evaluation
from qtml.runs.folder import EVALUATION, RESULTS
from qtml.runs.results import TOO_GOOD, Data, Mean, Results, Training, as_json, write_results
from qtml.runs.verdict import verdict
from qtml.shots.shots import Shots

DIVERGED = 3 * math.log(2)  # A cross entropy far worse than guessing.

# A study trains many learners on one data set.
_fingerprints: WeakKeyDictionary[Shots, Future[str]] = WeakKeyDictionary()


class WriteResults(Callback):
    """Rank 0 scores the held-out shots once more with the final weights. `results.json` is written last."""

    def __init__(self, folder: RunFolder, chosen: BestWeights, checkpoints: Checkpoints | None) -> None:
        self.folder, self.chosen, self.checkpoints = folder, chosen, checkpoints

    def setup(self, trainer: Trainer, learner: Any, stage: str) -> None:
        learner.has_run = True

    def teardown(self, trainer: Trainer, learner: Any, stage: str) -> None:
        learner.has_run = False

    def on_fit_start(self, trainer: Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            _fingerprint(data_of(learner).all)

    def on_fit_end(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        working_on("Scoring the result")
        if self.checkpoints:
            self.checkpoints.write_result(trainer)
        learner.eval().to(trainer.strategy.root_device)
        data = data_of(learner)
        results, held_out = _score(learner, data, _training(trainer, learner, self.chosen))
        extra = learner.extra_results(data)
        if "parameters" not in as_json(extra or {}):
            results = replace(results, verdict=verdict(results))
        samples = sample_trajectories(learner, next(s for s in (data.test, data.val, data.train) if len(s)))
        log_result(trainer, learner, results, samples)
        write_evaluation(self.folder.path / EVALUATION, held_out, samples)
        write_results(self.folder.path / RESULTS, results, extra)
        learner.cpu()


def _score(learner: Learner, data: ShotsDataModule, training: Training) -> tuple[Results, dict[str, HeldOut]]:
    splits = {"val": data.val, "test": data.test}
    held_out, trajectory_error = {}, None
    surprises: dict[str, dict[str, Any]] = {}  # −log p of each readout: for the learner and each baseline, by split.
    for split, shots in splits.items():
        held_out[split], error = evaluate(learner, shots)
        trajectory_error = error or trajectory_error
        if shots.has_readout:
            for name, each in ({"cross_entropy": held_out[split].surprise()} | baselines(learner, data, shots)).items():
                surprises.setdefault(name, {})[split] = each
    means = {name: {split: Mean.of(each) for split, each in parts.items()} for name, parts in surprises.items()}
    values = {name: {split: mean.value for split, mean in parts.items()} for name, parts in means.items()}
    stderr = {name: {split: mean.stderr for split, mean in parts.items()} for name, parts in means.items()}
    cross_entropy, own = values.pop("cross_entropy", {}), surprises.pop("cross_entropy", {})
    if learner.automatic_optimization and not cross_entropy.get("val", 0) < DIVERGED:
        raise QtmlError(
            f"The fit diverged: its validation cross entropy is {cross_entropy['val']:.3g}, and guessing gives 0.693. "
            "Lower `learning_rate`."
        )
    excess = {name: _excess(own, theirs) for name, theirs in surprises.items()}
    results = Results(
        learner=class_name(type(learner)),
        smooths=True if learner.smooths else None,
        checks=_failed_checks(learner, data, excess),
        cross_entropy=cross_entropy,
        trajectory_mse=trajectory_error.value if trajectory_error else None,
        device_model_distance=device_model_distance(learner, data.val if len(data.val) else data.test),
        baselines=values,
        stderr=stderr | ({"trajectory_mse": trajectory_error.stderr} if trajectory_error else {}),
        excess=excess,
        scores=own_scores(learner, list(splits.values())),
        detector=None if data.detector is None else learner.calibration_for(data.train).state(),
        epochs=learner.trainer.current_epoch,
        training=training,
        devices=devices_of(learner.trainer),
        data=_data(data),
    )
    return results, held_out


def _excess(own: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Mean]:
    differences = {split: own[split] - theirs[split] for split in own}
    differences["held_out"] = np.concatenate(list(differences.values()))
    return {split: Mean.of(each) for split, each in differences.items()}


def _failed_checks(learner: Learner, data: ShotsDataModule, excess: dict[str, dict[str, Mean]]) -> dict[str, Any]:
    """Whether the trained learner has seen what it is scored on."""
    failed = {}
    if leak := learner.probe_for_leak(data.train):
        failed["causal and blind"] = {"passed": False, "finding": "a state uses what it must not", "advice": leak}
    gap = excess.get("true_states", {}).get("held_out")
    if gap and gap.stderr and gap.value < -TOO_GOOD * gap.stderr:
        failed["no better than the truth"] = {
            "passed": False,
            "finding": f"its cross entropy beats that of the true states by {-gap.value / gap.stderr:.1f} σ",
            "advice": "Nothing predicts a readout better than the true state. Look for a way in which the learner has "
            "seen the held-out outcomes, such as shots that are in the data twice.",
        }
    return failed


def _training(trainer: Trainer, learner: Learner, chosen: BestWeights) -> Training:
    rate = trainer.optimizers[0].defaults.get("lr") if trainer.optimizers else None
    best = chosen.best
    return Training(
        trainer.global_step,
        _why_stopped(trainer, learner),
        rate,
        best.get("epoch"),
        best.get("step"),
        learner.loaded_from,
    )


def _why_stopped(trainer: Trainer, learner: Learner) -> str:
    if reason := learner.why_stopped():
        return reason
    if trainer.should_stop:
        for stopper in trainer.early_stopping_callbacks:
            if stopper.stopping_reason_message:
                return stopper.stopping_reason_message.removesuffix(". Signaling Trainer to stop.")
        if is_out_of_time(trainer):
            return "it reached `max_time`"
        return "a callback asked for it"
    return "it reached `max_steps`" if trainer.global_step == trainer.max_steps else "it reached `max_epochs`"


def _fingerprint(shots: Shots) -> Future[str]:
    """A hash cannot be shared among cores, so it is taken beside the fit's start, which leaves most of them idle."""
    if shots not in _fingerprints:
        pool = ThreadPoolExecutor(1, thread_name_prefix="qtml-fingerprint")
        _fingerprints[shots] = pool.submit(shots.fingerprint)
        pool.shutdown(wait=False)
    return _fingerprints[shots]


def _data(data: ShotsDataModule) -> Data:
    shots, sizes = data.all, {"train": len(data.train), "val": len(data.val), "test": len(data.test)}
    fingerprint = _fingerprint(shots).result()
    return Data(fingerprint, shots.summary(), shots.truth is not None, sizes, data.seed, shots.provenance)
