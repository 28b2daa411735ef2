"""Opening a trained learner. Nothing that a file names is imported, run or fetched."""

import os
from collections.abc import Mapping
from typing import Any

import qtml
from qtml.errors import QtmlError
from qtml.recipe import construct, find_class, rebuild
from qtml.runs.checkpoint import read_checkpoint
from qtml.runs.folder import checkpoint_of


def import_own_classes() -> None:
    """They load lazily, and are looked up by name among those that are loaded."""
    for name in qtml.__all__:
        if name[0].isupper():
            getattr(qtml, name)


def open_learner(run: str | os.PathLike[str], kind: type, changes: Mapping[str, Any], strict: bool = True) -> Any:
    """The learner of a checkpoint, as the saved class or as `kind`, whichever is derived from the other."""
    path = checkpoint_of(run)
    checkpoint = read_checkpoint(path)
    import_own_classes()
    try:
        saved = checkpoint["qtml"]
        cls = find_class(str(saved["learner"]["class"]))
        if not issubclass(cls, kind) and not issubclass(kind, cls):
            raise QtmlError(f"{path} holds a {cls.__name__}, not a {kind.__name__}. Use `qtml.load_learner`.")
        cls = cls if issubclass(cls, kind) else kind
        learner = construct(cls, rebuild(saved["learner"]["arguments"]) | dict(changes))
        if not changes:
            learner.learning_rate = saved.get("learning_rate", learner.learning_rate)
        learner.on_load_checkpoint(checkpoint)
        learner.load_state_dict(checkpoint["state_dict"], strict=strict)
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise QtmlError(f"{path} does not fit the learner that it names: {error} Has that class changed?") from error
    learner.loaded_from = str(path)
    return learner


def load_learner(run: str | os.PathLike[str]) -> "qtml.Learner":
    """The trained learner of a run, on the CPU. It takes shots as recorded, since it holds the detector's calibration.

    Args:
        run: A run folder, a folder that holds one run, or a checkpoint. A class of your own must be imported already.
    """
    return open_learner(run, qtml.Learner, {}).eval()


def start_from(learner: "qtml.Learner", run: str | os.PathLike[str]) -> None:
    """Give `learner` the weights of a run, for a new fit."""
    source = load_learner(run)
    try:
        learner.take_weights(source)
    except RuntimeError as error:
        raise QtmlError(
            f"The weights in {source.loaded_from} do not fit this learner: {str(error).splitlines()[1].strip()} "
            f"Give the class and the sizes of that {type(source).__name__}."
        ) from error
    learner.loaded_from = source.loaded_from
