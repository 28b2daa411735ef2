"""The config of a run that was started from Python, in the form that `lightning fit --config` reads."""

import os
from collections.abc import Mapping
from typing import Any

from qtml.callbacks.early_stopping import EarlyStopping
from qtml.callbacks.multi_device import MultiDevice
from qtml.datamodules.base import ShotsDataModule
from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.recipe import arguments_of, class_name, describe
from qtml.shots.shots import Shots
from qtml.trainer.options import listed


def as_config(description: Any) -> Any:
    """What `describe` gives, with Lightning's keys for a class and its arguments."""
    if isinstance(description, list):
        return [as_config(item) for item in description]
    if not isinstance(description, dict):
        return description
    if description.keys() == {"class", "arguments"}:
        return {"class_path": description["class"], "init_args": as_config(description["arguments"])}
    return {key: as_config(item) for key, item in description.items()}


def config_of(learner: Learner, data: ShotsDataModule, settings: Mapping[str, Any], seed: int | None) -> dict[str, Any]:
    """Objects that a file cannot hold, such as shots in memory and callbacks, are named under `notes`."""
    notes: list[str] = []

    def plain(section: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        kept = {}
        for name, value in arguments.items():
            try:
                kept[name] = as_config(describe(_writable(name, value)))
            except QtmlError:
                kinds = ", ".join(sorted({type(item).__name__ for item in listed(value)}))
                notes.append(f"{section}.{name} was given as Python objects ({kinds}). Add it to repeat the run.")
        return kept

    callbacks = listed(settings.get("callbacks"))
    others = [callback for callback in callbacks if type(callback) not in (EarlyStopping, MultiDevice)]
    config = {
        "seed_everything": seed or 0,
        "model": as_config(learner.saved_recipe()),
        "data": {"class_path": class_name(type(data)), "init_args": plain("data", arguments_of(data))},
        "trainer": plain("trainer", {**settings, "callbacks": others or None}),
    }
    for callback in callbacks:
        if type(callback) is EarlyStopping:
            config["early_stopping"] = {"patience": callback.patience, "min_delta": abs(callback.min_delta)}
    if learner.loaded_from:
        config["init_from"] = learner.loaded_from
    return config | {"notes": notes}


def _writable(name: str, value: Any) -> Any:
    """Raise for shots in memory, which `describe` would spell out sample by sample."""
    if isinstance(value, Shots):
        raise QtmlError("Shots in memory have no place in a config.")
    if name == "path" and not all(isinstance(item, str | os.PathLike) for item in listed(value)):
        raise QtmlError("Arrays in memory have no place in a config.")
    return value
