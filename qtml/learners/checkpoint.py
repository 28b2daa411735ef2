"""Opening checkpoints and run folders. Nothing that a file names is imported, run or fetched."""

import os
import zipfile
from pathlib import Path
from typing import Any

import torch

import qtml
from qtml.errors import QtmlError
from qtml.learners.base import CHECKPOINT_FORMAT, Learner
from qtml.recipe import rebuild
from qtml.runs.folder import BEST, LAST, find_run


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a local qtml checkpoint: tensors and plain values only."""
    path = Path(path)
    if not path.is_file():
        raise QtmlError(f"{path}: there is no such file. Give a run folder, or a .ckpt file on this machine.")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum fails")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["qtml"]["format"]
    except Exception as error:
        raise QtmlError(
            f"{path} is damaged, is not a qtml checkpoint, or holds more than tensors and plain values "
            f"({type(error).__name__}). Use another checkpoint of the run, or train again."
        ) from error
    if version != CHECKPOINT_FORMAT:
        raise QtmlError(f"{path} has checkpoint format {version!r}, which this qtml does not know. Upgrade qtml.")
    return checkpoint


def checkpoint_of(run: str | os.PathLike[str]) -> Path:
    """`run` itself if it is a file; else the run's best checkpoint, or its last if it has no best yet."""
    if Path(run).expanduser().is_file():
        return Path(run).expanduser()
    folder = find_run(run)
    return folder / BEST if (folder / BEST).exists() else folder / LAST


def import_own_classes() -> None:
    """They load lazily, and are looked up by name among those that are loaded."""
    for name in qtml.__all__:
        if name[0].isupper():
            getattr(qtml, name)


def load_learner(run: str | os.PathLike[str]) -> Learner:
    """The trained learner of a run, on the CPU. It takes shots as recorded, since it holds the detector's calibration.

    Args:
        run: A run folder, a folder that holds one run, or a checkpoint. A class of your own must be imported already.
    """
    path = checkpoint_of(run)
    checkpoint = read_checkpoint(path)
    import_own_classes()
    try:
        learner = rebuild(checkpoint["qtml"]["learner"])
        learner.on_load_checkpoint(checkpoint)
        learner.load_state_dict(checkpoint["state_dict"])
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise QtmlError(f"{path} does not fit the learner that it names: {error} Has that class changed?") from error
    return learner.eval()
