"""The run folder: the names of its files, and how to find one."""

import os
from itertools import count
from pathlib import Path

from qtml.errors import QtmlError

CONFIG = "config.yaml"
RESULTS = "results.json"
EVALUATION = "evaluation.h5"
BEST = "checkpoints/best.ckpt"
LAST = "checkpoints/last.ckpt"


def is_run(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (RESULTS, BEST, LAST))


def is_begun(folder: Path) -> bool:
    """Whether a fit has made this folder, even if it was stopped before it saved anything."""
    return is_run(folder) or (folder.name.startswith("version_") and (folder / CONFIG).is_file())


def find_run(path: str | os.PathLike[str], or_begun: bool = False) -> Path:
    """The run folder that `path` is, lies in, or alone holds. With `or_begun`, one that is only begun will also do."""
    path = Path(path).expanduser()
    found: list[Path] = []
    for counts in (is_run, is_begun) if or_begun else (is_run,):
        if path.is_file() or (counts is is_begun and path.match(LAST)):
            found = found or [folder for folder in path.absolute().parents[:3] if counts(folder)][:1]
        else:
            found = found or ([path] if counts(path) else sorted(filter(counts, path.glob("*/"))))
    if len(found) > 1:
        raise QtmlError(f"{path} holds {len(found)} runs. Name one: {', '.join(map(str, found[-5:]))}.")
    if not found:
        raise QtmlError(f"{path} is not a run folder. Give the folder that `lightning fit` named at its end.")
    return found[0]


def checkpoint_of(run: str | os.PathLike[str]) -> Path:
    """`run` itself if it is a file; else the run's best checkpoint, or its last if it has no best yet."""
    if Path(run).expanduser().is_file() or Path(run).suffix == ".ckpt":
        return Path(run).expanduser()
    folder = find_run(run)
    if not (folder / BEST).exists() and not (folder / LAST).exists():
        raise QtmlError(f"{folder} holds no checkpoint. Train again, without `enable_checkpointing: false`.")
    return folder / BEST if (folder / BEST).exists() else folder / LAST


def resume_point(given: str | os.PathLike[str] | None) -> Path | None:
    """The checkpoint that is given, or the last one of the run that is."""
    if not given:
        return None
    return Path(given).expanduser() if Path(given).suffix == ".ckpt" else find_run(given, or_begun=True) / LAST


def saved_nothing(checkpoint: Path | None) -> bool:
    """Whether this is the last checkpoint of a run that was stopped before it wrote one."""
    if checkpoint is None or not checkpoint.match(LAST):
        return False
    folder = checkpoint.absolute().parent.parent
    return is_begun(folder) and not is_run(folder)


def claim_folder(root: Path) -> Path:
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
