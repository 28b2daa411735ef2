"""From settings to a Trainer. Each option does what Lightning's manual says, or is refused with the reason."""

import logging
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelPruning, ProgressBar
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy, StrategyRegistry
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from qtml.callbacks.checkpoints import SafeCheckpointIO
from qtml.callbacks.multi_device import MultiDevice
from qtml.errors import QtmlError

log = logging.getLogger(__name__)

TRAINER_DEFAULTS: dict[str, Any] = {
    "default_root_dir": "runs",
    "accelerator": "cpu",  # Where the fused kernels run. A laptop's GPU would only be slower.
    "devices": 1,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "inference_mode": False,
}
MAX_EPOCHS = 50  # If nothing else ends the run.
# Rank 0 alone simulates, and calibrates for a network or for Adam. That can outlast torch's 30 minutes.
WAIT_FOR_RANK_0 = timedelta(days=1)

REFUSED = {
    "barebones": "turns off the logged metrics that early stopping and the choice of the best weights need",
    "model_registry": "uploads checkpoints, and qtml writes only local files",
}
_IRRELEVANT = (
    ".*does not have many workers",
    ".*number of training batches .* is smaller than the logging interval",
    ".*LeafSpec.* is deprecated",
    ".*Total length of `.*` across ranks is zero",
    ".*You have overridden `on_after_batch_transfer`",
    ".*It is recommended to use `self.log.'(val|test|parameters)/",  # One rank, after a run on several.
    "Be aware that when using `ckpt_path`",  # A checkpoint of the first release knows the callbacks by other names.
)
_NOT_NEWS = ("💡 Tip", "GPU available", "TPU available", "Loading `train_dataloader`", "`weights_only` was not set")


def _is_news(record: logging.LogRecord) -> bool:
    """Lightning's adverts are not, and qtml names the devices itself."""
    return not (record.getMessage().startswith(_NOT_NEWS) or "Seed set to" in record.getMessage())


def quieten() -> None:
    """Filter the adverts, and the warnings that do not apply. The profiler and the model summary still speak."""
    for name in ("pytorch.utilities.rank_zero", "fabric.utilities.rank_zero", "fabric.utilities.seed"):
        logging.getLogger(f"lightning.{name}").addFilter(_is_news)
    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)


def listed(given: Any) -> list[Any]:
    """What may be one object, several, or a switch, as a new list."""
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


@contextmanager
def lightning_refusals() -> Iterator[None]:
    """What Lightning itself raises about its settings becomes a QtmlError."""
    try:
        yield
    except QtmlError:
        raise
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if not origin.is_relative_to(Path(lightning.__file__).parent):
            raise
        raise QtmlError(f"Check the `trainer` settings. {str(error).strip()}") from error


def has_length(settings: dict[str, Any]) -> bool:
    """Whether the settings say how long to train."""
    ends = settings.get("max_steps", -1) != -1 or settings.get("max_time") or settings.get("min_steps")
    return settings.get("max_epochs") is not None or bool(ends)


def build_trainer(settings: dict[str, Any], first: list[Callback], last: list[Callback]) -> Trainer:
    """A Trainer with the user's `settings`, and with qtml's callbacks before and after the user's own."""
    quieten()
    settings = TRAINER_DEFAULTS | settings
    _refuse(settings)
    own, plugins = listed(settings.get("callbacks")), listed(settings.get("plugins"))
    if not any(isinstance(callback, MultiDevice) for callback in own):
        own.append(MultiDevice())
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(SafeCheckpointIO())
    if settings.get("enable_progress_bar") is None:
        has_bar = any(isinstance(callback, ProgressBar) for callback in own)
        settings["enable_progress_bar"] = has_bar or sys.stdout.isatty() or "ipykernel" in sys.modules
    if not has_length(settings):
        settings["max_epochs"] = max(MAX_EPOCHS, settings.get("min_epochs") or 0)
    with lightning_refusals():
        settings["strategy"] = _strategy(settings)
        settings["callbacks"], settings["plugins"] = [*first, *own, *last], plugins
        trainer = Trainer(**settings)
    if hasattr(trainer.strategy.launcher, "get_extra_results"):
        raise QtmlError(
            "A `strategy` that spawns or forks its ranks hands back only weights, and not the calibration or the "
            "device model. Use `strategy: ddp`, from a script or the command line."
        )
    if settings["accelerator"] == "auto" and trainer.strategy.root_device.type == "cpu":
        log.warning("No GPU was found, so `accelerator: auto` runs on the CPU, in %d process(es).", trainer.world_size)
    return trainer


def _refuse(settings: dict[str, Any]) -> None:
    if str(settings.get("precision") or 32) not in ("32", "32-true"):
        raise QtmlError("qtml trains in float32, and keeps its sums in float64 by itself. Leave `precision` out.")
    for name, reason in REFUSED.items():
        if settings.get(name):
            raise QtmlError(f"`{name}` {reason}. Leave it out.")
    if any(isinstance(callback, ModelPruning) for callback in listed(settings.get("callbacks"))):
        raise QtmlError(
            "ModelPruning renames the weights and masks them in hooks, which the checkpoints and the fused kernels "
            "do not follow. Leave it out, and give fewer `units`."
        )


def _strategy(settings: dict[str, Any]) -> Any:
    """The strategy as given; but DDP that is given by name waits longer, and does without NCCL where torch lacks it."""
    given = settings.get("strategy", "auto")
    if given == "auto" and settings["devices"] == 1 and settings.get("num_nodes", 1) == 1:
        return given
    if isinstance(given, str) and given.startswith(("fsdp", "deepspeed")):
        chosen = None
    elif isinstance(given, str):
        placing = {name: settings[name] for name in ("accelerator", "devices", "num_nodes") if name in settings}
        chosen = Trainer(strategy=given, logger=False, **placing).strategy
    else:
        chosen = given
    if not isinstance(chosen, SingleDeviceStrategy | DDPStrategy) or isinstance(chosen, DeepSpeedStrategy):
        raise QtmlError(
            "This `strategy` shards the weights, and qtml's learners are far too small for that. Use `ddp`."
        )
    if type(chosen) is not DDPStrategy or not isinstance(given, str):
        return given
    options = StrategyRegistry[given]["init_params"] if given in StrategyRegistry else {}
    if chosen.launcher and chosen.launcher.is_interactive_compatible:  # In a notebook, `auto` forks.
        return given
    backend = None if torch.distributed.is_nccl_available() else "gloo"
    return DDPStrategy(**options, timeout=WAIT_FOR_RANK_0, process_group_backend=backend)
