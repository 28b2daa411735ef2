"""Checkpoint files: always whole, and read as tensors and plain values from this machine only."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from qtml.atomic import atomic_path
from qtml.errors import QtmlError

# Format 2 adds the apparatus's terms, and 3 a device fit that is under way. An older reader would filter wrongly.
CHECKPOINT_FORMAT = 3


def write_checkpoint(checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write beside the target, and rename."""
    buffer = io.BytesIO()  # Torch's own writer hides the cause when the disk is full.
    torch.save(checkpoint, buffer)
    with atomic_path(path) as staged:
        staged.write_bytes(buffer.getvalue())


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
    if version not in (1, 2, CHECKPOINT_FORMAT):
        raise QtmlError(f"{path} has checkpoint format {version!r}, which this qtml does not know. Upgrade qtml.")
    return _upgraded(checkpoint)


def _upgraded(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """In the first release one callback kept the best weights, the patience and the mark of the training shots."""
    callbacks = checkpoint.get("callbacks")
    if isinstance(callbacks, dict) and isinstance(joint := callbacks.pop("Checkpoints", None), dict):
        checkpoint["qtml"]["shots"] = joint.get("data")
        callbacks["BestWeights"] = {key: joint.get(key) for key in ("score", "weights", "learner")}
        callbacks["qtml.EarlyStopping"] = {"best_score": joint.get("score"), "wait_count": joint.get("waited")}
    return checkpoint
