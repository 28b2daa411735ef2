"""The run folder: the names of its files, and how to find one."""

import os
from pathlib import Path

from qtml.errors import QtmlError

CONFIG = "config.yaml"
RESULTS = "results.json"
EVALUATION = "evaluation.h5"
BEST = "checkpoints/best.ckpt"
LAST = "checkpoints/last.ckpt"


def is_run(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (RESULTS, BEST, LAST))


def find_run(path: str | os.PathLike[str]) -> Path:
    """The run folder that `path` is, lies in, or alone holds."""
    path = Path(path).expanduser()
    if path.is_file():
        found = [folder for folder in path.absolute().parents[:2] if is_run(folder)][:1]
    else:
        found = [path] if is_run(path) else sorted(filter(is_run, path.glob("*/")))
    if len(found) > 1:
        raise QtmlError(f"{path} holds {len(found)} runs. Name one: {', '.join(map(str, found[-5:]))}.")
    if not found:
        raise QtmlError(f"{path} is not a run folder. Give the folder that `lightning fit` named at its end.")
    return found[0]
