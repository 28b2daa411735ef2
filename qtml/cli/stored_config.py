"""The config that `--ckpt_path` stands for when it comes alone. Nothing is imported on that file's word."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import callbacks, cli, loggers

import qtml
from qtml.errors import QtmlError
from qtml.readers.encoding import read_settings
from qtml.runs.folder import CONFIG, find_run

# Keys whose values are only ever text or numbers, whatever they look like.
TEXT = {"path", "teacher", "init_from", "default_root_dir", "cache_dir", "dirpath", "save_dir", "filename", "monitor"}


def stored_config(checkpoint: str, sections: list[str] | None) -> str | None:
    """These sections of the config beside a checkpoint, or all, as JSON. None if there is no such config."""
    try:
        path = find_run(checkpoint, or_begun=True) / CONFIG
    except QtmlError:
        if Path(checkpoint).is_file() or checkpoint in ("best", "last"):
            return None
        raise
    try:
        config = yaml.safe_load(read_settings(path)) if path.is_file() else None
    except yaml.YAMLError as error:
        raise QtmlError(f"{path} is damaged. Give another config with --config.") from error
    if not isinstance(config, dict) or "data" not in config:
        return None
    config = {key: value for key, value in config.items() if sections is None or key in sections}
    if name := next(_foreign_names(config), None):
        raise QtmlError(
            f"{path} names {name}, and qtml imports nothing on a run folder's word. "
            f"If you trust that file, add --config {path}."
        )
    return json.dumps(config, default=str)


def _foreign_names(node: Any, key: str = "") -> Iterator[str]:
    """All that the parser could take for a class or a function that is not known to be harmless, or for a file."""
    if isinstance(node, dict):
        for name, value in node.items():
            if not (name == "mapping" and isinstance(value, dict) and "class_path" not in value):
                yield from _foreign_names(value, str(name))
    elif isinstance(node, list):
        for item in node:
            yield from _foreign_names(item, key)
    elif isinstance(node, str) and key == "class_path":
        if node not in _harmless_classes():
            yield node
    elif isinstance(node, str) and key not in TEXT and (re.search(r"\.[^\W\d]|[{\\]", node) or Path(node).is_file()):
        yield node


def _harmless_classes() -> set[str]:
    """qtml's own, and Lightning's and torch's that take no function to call."""
    classes = [getattr(qtml, name) for name in qtml.__all__]
    classes += [getattr(callbacks, name) for name in callbacks.__all__ if name != "LambdaCallback"]
    classes += [loggers.CSVLogger, loggers.TensorBoardLogger, cli.ReduceLROnPlateau]
    classes += [*vars(torch.optim).values(), *vars(torch.optim.lr_scheduler).values()]
    names = set()
    for cls in (cls for cls in classes if isinstance(cls, type)):
        parts = cls.__module__.split(".")
        names |= {".".join([*parts[: depth + 1], cls.__name__]) for depth in range(len(parts))}
    return names
