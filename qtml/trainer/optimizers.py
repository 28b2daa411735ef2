"""`--optimizer` and `--lr_scheduler`, in place of a learner's own."""

from functools import partial
from typing import Any

from lightning.pytorch.cli import LightningCLI, instantiate_class

from qtml.errors import QtmlError
from qtml.learners.base import Learner
from qtml.learners.device.requirements import no_gradient_steps


def _configure(learner: Learner, optimizer: dict[str, Any] | None, scheduler: dict[str, Any] | None) -> Any:
    """Stands in for `configure_optimizers`. LightningCLI's own would ask for the weights before `build` makes them."""
    try:
        made = instantiate_class(learner.parameters(), optimizer) if optimizer else _without_schedule(learner)
        schedule = instantiate_class(made, scheduler) if scheduler else None
    except (ValueError, TypeError) as error:
        raise QtmlError(f"Check --optimizer and --lr_scheduler. {error}") from error
    return LightningCLI.configure_optimizers(learner, made, schedule)


def _without_schedule(learner: Learner) -> Any:
    """The learner's own optimizer."""
    learner.schedule = "constant"
    own = type(learner).configure_optimizers(learner)
    while isinstance(own, dict | list | tuple):
        own = own["optimizer"] if isinstance(own, dict) else own[0]
    return own


def use_optimizers(learner: Learner, optimizer: dict[str, Any] | None, scheduler: dict[str, Any] | None) -> None:
    """Each is a `class_path` with its `init_args`, or None."""
    if optimizer or scheduler:
        if learner.takes_whole_passes:
            raise no_gradient_steps("--optimizer" if optimizer else "--lr_scheduler")
        learner.configure_optimizers = partial(_configure, learner, optimizer, scheduler)  # type: ignore[method-assign]
