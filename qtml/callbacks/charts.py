"""What the loggers get beside the learner's own metrics: baselines, learning rate, trajectories and final scores."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from qtml.learners.base import Learner
from qtml.learners.held_out import baselines, sample_trajectories
from qtml.learners.interface import data_of
from qtml.runs.plots import Samples, trajectory_figure
from qtml.runs.results import Results

DRAW_EVERY = 30.0  # Seconds.


class Charts(Callback):
    """Rank 0 writes them.

    TensorBoard draws one line for each folder, so each baseline is also written as `val/cross_entropy` in a folder of
    its own. The learner and the baselines then share a chart.
    """

    def __init__(self) -> None:
        self._drawn = time.monotonic()
        self._baselines: dict[str, float] | None = None
        self._lines: dict[tuple[str, str], TensorBoardLogger] = {}

    def on_train_batch_start(self, trainer: Trainer, learner: Any, batch: Any, batch_idx: int) -> None:
        every = getattr(trainer, "log_every_n_steps", 0)
        if every and (batch_idx == 0 or trainer.global_step % every == 0):
            group = trainer.optimizers[0].param_groups[0] if trainer.optimizers else {}
            if "lr" in group:
                _log(trainer, {"learning_rate": float(group["lr"])})

    def on_validation_end(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero or not trainer.loggers or trainer.sanity_checking:
            return
        data = data_of(learner)
        if self._baselines is None:
            self._baselines = {name: float(each.mean()) for name, each in baselines(learner, data, data.val).items()}
        _log(trainer, {f"val/cross_entropy_of_{name}": value for name, value in self._baselines.items()})
        for board in _boards(trainer):
            for name, value in self._baselines.items():
                self._line(board, name).log_metrics({"val/cross_entropy": value}, trainer.global_step)
        if time.monotonic() > self._drawn + DRAW_EVERY:
            self._drawn = time.monotonic()
            _draw(trainer, sample_trajectories(learner, data.val))

    def _line(self, board: TensorBoardLogger, name: str) -> TensorBoardLogger:
        if (board.log_dir, name) not in self._lines:
            self._lines[board.log_dir, name] = TensorBoardLogger(Path(board.log_dir), name="", version=name)
        return self._lines[board.log_dir, name]

    def teardown(self, trainer: Trainer, learner: Any, stage: Any) -> None:
        for line in self._lines.values():
            line.experiment.close()

    on_exception = teardown  # type: ignore[assignment]


def log_result(trainer: Trainer, learner: Learner, results: Results, samples: Samples) -> None:
    """The result's trajectories and test scores, and the hyperparameters with its scores."""
    _draw(trainer, samples)
    test = {"test/cross_entropy": results.cross_entropy.get("test")}
    test["test/trajectory_mse"] = results.trajectory_mse if results.data.split["test"] else None
    _log(trainer, {name: value for name, value in test.items() if value is not None})
    final = {f"result/{split}_cross_entropy": value for split, value in results.cross_entropy.items()}
    if results.trajectory_mse is not None:
        final["result/trajectory_mse"] = results.trajectory_mse
    if results.device_model_distance is not None:
        final["result/device_model_distance"] = results.device_model_distance
    settings = {"learner": results.learner, **learner.saved_recipe()["arguments"]}
    settings |= {"batch_size": data_of(learner).batch_size, "train_shots": results.data.split["train"]}
    for logger in trainer.loggers:
        if trainer.enable_autolog_hparams and isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, final, trainer.global_step)
        elif trainer.enable_autolog_hparams:
            logger.log_hyperparams(settings)
        logger.finalize("success")


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]


def _log(trainer: Trainer, scalars: dict[str, float]) -> None:
    for logger in trainer.loggers if scalars else ():
        logger.log_metrics(scalars, trainer.global_step)


def _draw(trainer: Trainer, samples: Samples) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    for board in _boards(trainer):
        canvas = FigureCanvasAgg(trajectory_figure(samples))
        canvas.draw()
        image = np.asarray(canvas.buffer_rgba())[..., :3]
        board.experiment.add_image("trajectories", image, trainer.global_step, dataformats="HWC")
        board.experiment.flush()
