"""The callback that makes the run folder."""

from itertools import count
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from qtml.atomic import write_text
from qtml.errors import QtmlError
from qtml.learners.ranks import on_first_rank
from qtml.runs.folder import CONFIG, LAST, RESULTS


class RunFolder(Callback):
    """Makes `default_root_dir/version_N` for the config and the TensorBoard events.

    A run that resumes an unfinished one goes on in that one's folder. A finished run is never written to again.
    """

    def __init__(self, config: str, resumed: Path | None, tensorboard: bool) -> None:
        self.config, self.resumed, self.tensorboard = config, resumed, tensorboard

    def setup(self, trainer: Trainer, learner: Any, stage: str) -> None:
        self.path = on_first_rank(trainer, lambda: self._make(Path(trainer.default_root_dir)))
        if self.tensorboard:
            logger = TensorBoardLogger(self.path.parent, name="", version=self.path.name, default_hp_metric=False)
            trainer.loggers = [logger, *trainer.loggers]

    def _make(self, root: Path) -> Path:
        earlier = self.resumed and self.resumed.absolute().parent.parent
        if earlier and self.resumed and self.resumed.absolute() == earlier / LAST and not (earlier / RESULTS).exists():
            folder = earlier
        else:
            folder = _claim(root)
        write_text(folder / CONFIG, self.config)
        return folder


def _claim(root: Path) -> Path:
    """A new folder, even when several runs start at once."""
    try:
        root.mkdir(parents=True, exist_ok=True)
        numbers = [int(n) for path in root.glob("version_*") if (n := path.name.removeprefix("version_")).isdecimal()]
        for number in count(max(numbers, default=-1) + 1):
            try:
                (folder := root / f"version_{number}").mkdir()
                break
            except FileExistsError:
                continue
    except OSError as error:
        raise QtmlError(
            f"Cannot make a run folder in {root}: {error.strerror}. Set --trainer.default_root_dir."
        ) from error
    return folder


def run_folder(trainer: Trainer) -> Path:
    return next(c.path for c in trainer.callbacks if isinstance(c, RunFolder))  # type: ignore[attr-defined]
