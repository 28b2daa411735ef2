"""`Bench`: the data, the finished steps and the output folder that the studies share."""

import hashlib
import json
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from lightning.pytorch import seed_everything
from matplotlib.figure import Figure

import qtml
from qtml.analysis.exports import csv_text
from qtml.analysis.figures import consistency_of
from qtml.atomic import atomic_path, write_text
from qtml.callbacks.early_stopping import EarlyStopping
from qtml.datamodules.base import ShotsDataModule
from qtml.datamodules.modules import ExperimentalDataModule, SimulatedDataModule
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.device_fit import maximize
from qtml.inference.fit.quadratic import invert
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.plan import Plan
from qtml.learners.base import Learner
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel, paper_device
from qtml.physics.sweep import Scheme
from qtml.recipe import describe
from qtml.runs.evaluation import HeldOut, read_evaluation
from qtml.runs.folder import EVALUATION, LAST, RESULTS
from qtml.runs.plots import plain
from qtml.runs.run import Run
from qtml.shots.batch import batches
from qtml.shots.shots import Shots
from qtml.simulation.protocol import Protocol
from qtml.tables import text_table
from qtml.trainer.train import train

log = logging.getLogger(__name__)

PAPER_SHOTS, SMALL_SHOTS = 1_750_000, 3000
NAMES = ("omega_r", "gamma_d", "eta")
# The studies are about the paper's networks, so theirs have a GRU, with the best settings that we know for one.
GRU: dict[str, Any] = {
    "initialization": "backaction",
    "optimizer": "soap",
    "learning_rate": 6e-3,
    "schedule": "one_cycle",
}


def imperfect_device() -> RabiModel:
    """What stands in for the paper's experiment: its device with a detuning, a tilted L, relaxation and SPAM."""
    flaws = {"detuning": 0.15, "tilt_y": 0.12, "gamma_up": 0.005, "gamma_down": 0.03}
    return paper_device().with_values(
        **flaws, preparation_error=0.01, readout_error_plus=0.01, readout_error_minus=0.03
    )


def recipe(name: str) -> tuple[Learner, int]:
    """The studies' `pinn` or `bbnn`, and its number of epochs."""
    if name == "pinn":
        return qtml.PINN(positivity_weight=0.0, prediction_weight=0.3, prediction="likelihood", **GRU), 6
    return qtml.BBNN(**GRU), 4


class Source:
    """A data set, opened when first needed, and the words that label it in figures and tables."""

    def __init__(self, data: ShotsDataModule, label: str, identity: Any) -> None:
        self._data, self.label, self.identity = data, label, identity

    @cached_property
    def data(self) -> ShotsDataModule:
        self._data.setup("fit")
        if not self._data.test.has_readout:
            raise QtmlError(
                "The studies score held-out readouts, and these shots have none. Give `axis` and `outcome`."
            )
        return self._data

    def train(self, count: int | None) -> Shots:
        return self.data.train.spread(count or len(self.data.train))


class _Part(ShotsDataModule):
    """A source's own splits, with fewer training shots."""

    def __init__(self, source: Source, train_shots: int | None, batch_size: int) -> None:
        data = source.data
        super().__init__(data.detector, data.split, train_shots, batch_size, data.seed)
        self.all, self.train, self.val, self.test = (
            data.all,
            source.train(train_shots),
            data.val.spread(50_000),
            data.test,
        )
        self.device = data.device

    def _split(self, cut: bool, keeps_gaps: bool) -> None:
        """The source has done it."""


class Bench:
    """Runs the steps of a study. A step that has finished is kept under `out`, and is not run again.

    Args:
        full: The paper's sizes, and not a small trial.
        data: A laboratory's file, for the studies that the paper made on its experiment.
        shots: How many to simulate, if not the size's own number.
        epochs: For the networks of `losses`, if not the size's own number.
    """

    def __init__(self, out: Path, full: bool, data: str | None, shots: int | None, epochs: int | None) -> None:
        self.out, self.full, self.file, self.shots, self.epochs = out, full, data, shots, epochs

    def simulated(self, device: DeviceModel, label: str, shots: int = PAPER_SHOTS, **options: Any) -> Source:
        shots = self.shots or (shots if self.full else SMALL_SHOTS)
        options.setdefault("protocol", Protocol() if self.full else Protocol(max_duration=2.0))
        data = SimulatedDataModule(device, shots, **options)
        return Source(data, f"simulated: {label}, {shots:,} shots", [data.path.name, data.detector is None])

    def given(self) -> Source | None:
        if self.file is None:
            return None
        source = Source(ExperimentalDataModule(self.file), Path(self.file).name, None)
        source.identity = source.data.all.fingerprint()
        source.label = "simulated: " * (source.data.all.truth is not None) + source.label
        return source

    def experiment(self) -> Source:
        """The user's file, or else the simulated imperfect device."""
        return self.given() or self.simulated(imperfect_device(), "imperfect device")

    def _place(self, kind: str, name: str, settings: Any) -> Path:
        key = hashlib.sha256(json.dumps(describe(settings), sort_keys=True).encode()).hexdigest()[:10]
        (self.out / kind).mkdir(parents=True, exist_ok=True)
        return self.out / kind / f"{name}-{key}"

    def step(self, name: str, detail: str, settings: Any, compute: Callable[[], Any]) -> Any:
        """What `compute` returns, as JSON values. In the log, `detail` tells it from other steps of that name."""
        place = self._place("steps", name, settings)
        with FileLock(f"{place}.lock"):
            if not (path := Path(f"{place}.json")).exists():
                log.info("Step: %s, %s", name, detail)
                write_text(path, json.dumps(describe(compute())))
            return json.loads(path.read_text(encoding="utf-8"))

    def train(
        self,
        name: str,
        learner: Learner,
        source: Source,
        epochs: int,
        train_shots: int | None = None,
        batch_size: int = 1024,
    ) -> Run:
        """A run through the Trainer, resumed if it was interrupted."""
        root = self._place("runs", name, [learner, source.identity, epochs, train_shots, batch_size])
        with FileLock(f"{root}.lock"):
            if finished := list(root.glob(f"*/{RESULTS}")):
                return Run(finished[0].parent)
            log.info("Training: %s", root.name)
            seed_everything(0, verbose=False)
            settings = {"default_root_dir": str(root), "max_epochs": epochs}
            settings["check_val_every_n_epoch"] = max(1, epochs // 12) if learner.automatic_optimization else 1
            data, resume = _Part(source, train_shots, batch_size), next(root.glob(f"*/{LAST}"), None)
            run = train(learner, data, settings, EarlyStopping(patience=20), resume=resume)
            assert run is not None
            return run

    def best_network(self, name: str, source: Source, train_shots: int | None = None) -> Run:
        """With `recipe`. A small training set gets smaller batches and more epochs, so that it is trained out."""
        (learner, epochs), shots = recipe(name), len(source.train(train_shots))
        batch_size = min(1024, max(32, 2 ** int(math.log2(shots / 64 + 1))))
        epochs = max(epochs, math.ceil(2000 * batch_size / shots)) if self.full else 1
        train_shots = shots if shots < len(source.data.train) else None
        return self.train(name, learner, source, min(epochs, 60), train_shots, batch_size if self.full else 256)

    def fit(
        self,
        model: DeviceModel,
        source: Source,
        target: Target,
        scheme: Scheme = "exact",
        train_shots: int | None = None,
    ) -> dict[str, Any]:
        """A fit by Fisher scoring: `values`, `stderr`, `state` and its scores on the test set."""

        def compute() -> dict[str, Any]:
            shots, detector = source.train(train_shots), source.data.detector
            found = maximize(model, shots, Plan(detector, target, scheme))
            about = {"values": found.model.values, "stderr": standard_errors(found, shots, target, detector)}
            return about | {"state": found.state()} | score(predictions(found, source.data.test))

        size = f"{train_shots:,}" if train_shots else "all"
        detail = f"{len(model.free)} parameters, {target}, {scheme}, {size} training shots ({source.label})"
        return self.step("fit", detail, [model, source.identity, target, scheme, train_shots], compute)

    def write(self, name: str, label: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Write a CSV file, and print it as a table."""
        write_text(self.out / f"{name}.csv", csv_text([*header, "data"], [[*row, label] for row in rows]))
        shown = [["" if x is None else f"{x:.5g}" if isinstance(x, float) else x for x in row] for row in rows]
        print(f"\n{text_table([label], [])}\n{text_table(header, shown)}\n\nWrote {self.out / name}.csv")

    def draw(self, name: str, label: str, figure: Figure) -> None:
        figure.suptitle(plain(label), fontsize="small", color="0.35", x=0.01, ha="left")
        for kind in ("png", "pdf"):
            with atomic_path(self.out / f"{name}.{kind}") as staged:
                figure.savefig(staged, format=kind, dpi=100)
        print(f"Wrote {self.out / name}.png and .pdf")


def standard_errors(found: Hypothesis, shots: Shots, target: Target, detector: Detector | None) -> dict[str, float]:
    """From Fisher's information alone, which takes one pass."""
    plan = Plan(detector, target)
    own, names = plan.device_names(found), plan.moved(found)
    covariance = invert(Likelihood(found, names).totals(batches(shots), target).information, found.limits(names)[2])
    return dict(zip(own, np.sqrt(covariance.diagonal()).tolist(), strict=False))


def predictions(hypothesis: Hypothesis, shots: Shots) -> HeldOut:
    likelihood, found = (
        Likelihood(replace(hypothesis, dt=shots.dt * hypothesis.calibration.rebin)),
        np.empty((2, len(shots))),
    )
    for batch in batches(shots):
        found[:, batch.index] = torch.stack(likelihood.evaluate(batch)[:2]).numpy()
    return HeldOut(shots.outcome, *found)


def run_predictions(run: Run) -> HeldOut:
    size = run.results["data"]["split"]["test"]
    return HeldOut._make(column[-size:] for column in read_evaluation(run.folder / EVALUATION)[0])


def score(held_out: HeldOut) -> dict[str, Any]:
    return {"cross_entropy": float(held_out.surprise().mean()), "consistency": consistency_of(held_out)}


def true_cross_entropy(shots: Shots) -> float | None:
    """Of the simulation's own final states."""
    if shots.truth is None:
        return None
    return float(HeldOut(shots.outcome, shots.truth.probability.astype(float), np.empty(0)).surprise().mean())
