"""The callback that makes the run folder, and records the config in it."""

import copy
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

import qtml
from qtml.atomic import write_text
from qtml.learners.interface import data_of
from qtml.learners.ranks import on_first_rank
from qtml.runs.folder import CONFIG, LAST, RESULTS, claim_folder


class RunFolder(Callback):
    """Makes `default_root_dir/version_N` for the config and the TensorBoard events.

    A run that resumes an unfinished one goes on in that one's folder. A finished run is never written to again.

    Args:
        config: What `config.yaml` holds. Under `notes` it may have lines for the comment at its top.
    """

    def __init__(self, config: dict[str, Any], resumed: Path | None, tensorboard: bool) -> None:
        self.config, self.resumed, self.tensorboard = copy.deepcopy(config), resumed, tensorboard
        self.notes = [f"qtml {qtml.__version__}", *self.config.pop("notes", [])]

    def setup(self, trainer: Trainer, learner: Any, stage: str) -> None:
        self.path = on_first_rank(trainer, lambda: self._make(Path(trainer.default_root_dir)))
        on_first_rank(trainer, self._write_config)
        self._tunable = _tunable(learner)
        if self.tensorboard:
            logger = TensorBoardLogger(self.path.parent, name="", version=self.path.name, default_hp_metric=False)
            trainer.loggers = [logger, *trainer.loggers]
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
                same_names = callback.save_last or callback.filename in ("best", "last")
                callback.dirpath = str((self.path / LAST).absolute().parent / ("own" if same_names else ""))

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        """Record what Lightning's finders have changed."""
        for (section, key), value in _tunable(learner).items():
            arguments = (self.config.get(section) or {}).get("init_args", {})
            if value != self._tunable[section, key] and key in arguments:
                arguments[key] = value
                on_first_rank(trainer, self._write_config)

    def _make(self, root: Path) -> Path:
        if self.resumed:
            earlier = self.resumed.absolute().parent.parent
            if self.resumed.absolute() == earlier / LAST and not (earlier / RESULTS).exists():
                return earlier
        return claim_folder(root)

    def _write_config(self) -> None:
        comment = "".join(f"# {line}\n" for line in self.notes)
        write_text(self.path / CONFIG, comment + yaml.safe_dump(self.config, allow_unicode=True, sort_keys=False))


def _tunable(learner: Any) -> dict[tuple[str, str], float]:
    return {
        ("model", "learning_rate"): float(learner.learning_rate),
        ("data", "batch_size"): data_of(learner).batch_size,
    }
