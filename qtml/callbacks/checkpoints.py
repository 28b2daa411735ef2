"""The run's two checkpoints, and the plugin through which all others are written and read."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import CheckpointIO

from qtml.callbacks.best_weights import BestWeights
from qtml.callbacks.run_folder import RunFolder
from qtml.errors import QtmlError
from qtml.learners.ranks import on_first_rank
from qtml.runs.checkpoint import read_checkpoint, write_checkpoint
from qtml.runs.folder import BEST, LAST


class SafeCheckpointIO(CheckpointIO):
    """Writes beside the target and renames; reads only tensors and plain values, from local files."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Checkpoints(Checkpoint):
    """Writes `last.ckpt` before the first epoch, after each, and after each pass of a device fit; and `best.ckpt` when
    there are better weights.
    """

    def __init__(self, folder: RunFolder, chosen: BestWeights) -> None:
        self.folder, self.chosen = folder, chosen
        self._written_step: int | None = None
        self._is_disposable = False  # Whether `last.ckpt` holds only passes of this fit, and is not being written.

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        self.last_model_path = str(self.folder.path / LAST)
        self._written_step = self.chosen.best.get("step")
        self._is_disposable = learner.takes_whole_passes and not trainer.global_step
        if not trainer.current_epoch:
            self._write(trainer, _contents(trainer), LAST)

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if learner.takes_whole_passes:
            self._write(trainer, _contents(trainer), LAST)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        contents = _contents(trainer)
        if self._written_step != self.chosen.best.get("step"):
            self._write(trainer, self._with_best(contents), BEST)
            self._written_step = self.chosen.best.get("step")
        self._write(trainer, contents, LAST)

    def on_exception(self, trainer: Trainer, learner: Any, exception: BaseException) -> None:
        """A fit that has refused its shots would refuse them again, so its folder is not left to look like a run."""
        is_refusal = isinstance(exception, QtmlError) and not trainer.current_epoch
        if self._is_disposable and is_refusal and trainer.is_global_zero:
            (self.folder.path / LAST).unlink(missing_ok=True)

    def write_result(self, trainer: Trainer) -> None:
        """On rank 0 alone, when the fit has ended."""
        contents = self._with_best(_contents(trainer))
        contents.pop("qtml_course", None)  # Only a resumed fit needs it.
        write_checkpoint(contents, self.folder.path / BEST)

    def _with_best(self, contents: dict[str, Any]) -> dict[str, Any]:
        if not (best := self.chosen.best):
            return contents
        return contents | {"state_dict": best["weights"], "qtml": contents["qtml"] | {"state": best["learner"]}}

    def _write(self, trainer: Trainer, contents: dict[str, Any], name: str) -> None:
        is_disposable, self._is_disposable = self._is_disposable, False
        on_first_rank(trainer, lambda: write_checkpoint(contents, self.folder.path / name))
        self._is_disposable = is_disposable


def _contents(trainer: Trainer) -> dict[str, Any]:
    """`Trainer.save_checkpoint` would leave the other ranks at its barrier when the write fails."""
    return trainer._checkpoint_connector.dump_checkpoint(weights_only=False)  # noqa: SLF001
