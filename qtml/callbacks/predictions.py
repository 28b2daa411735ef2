"""The callback that writes the file of `lightning predict`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from qtml.errors import QtmlError
from qtml.learners.interface import data_of
from qtml.runs.predictions import trajectory_writer


class WriteTrajectories(Callback):
    """Streams each batch's trajectories to HDF5. The file appears when the last is written.

    Attributes:
        shots: How many the file holds: all, unless `limit_predict_batches` leaves some out.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.overwrite, self.shots = path, overwrite, 0
        self._open = ExitStack()

    def on_predict_start(self, trainer: Trainer, learner: Any) -> None:
        data, loader = data_of(learner), trainer.predict_dataloaders
        assert loader is not None
        if self.path.exists() and any(self.path.samefile(source) for source in data.source_files() if source.exists()):
            raise QtmlError(f"--out {self.path} holds the shots. Write somewhere else.")
        self.shots = min(len(data.all), int(trainer.num_predict_batches[0]) * loader.batch_sampler.batch_size)
        shots = data.all[: self.shots]
        extra = learner.extra_predictions(shots)
        writer = trajectory_writer(self.path, shots, learner.observable_names(), extra, self.overwrite)
        self._append = self._open.enter_context(writer)

    def on_predict_batch_end(
        self, trainer: Trainer, learner: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._append(outputs)

    def on_predict_end(self, trainer: Trainer, learner: Any) -> None:
        self._open.close()

    def on_exception(self, trainer: Trainer, learner: Any, exception: BaseException) -> None:
        self._open.__exit__(type(exception), exception, exception.__traceback__)
