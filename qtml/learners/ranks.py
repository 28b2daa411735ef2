"""Work that one rank does for all, and sums over the ranks."""

from collections.abc import Callable
from typing import TypeVar

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from qtml.errors import QtmlError

Result = TypeVar("Result")


def on_first_rank(trainer: Trainer, work: Callable[[], Result]) -> Result:
    """Give every rank what `work` returns on rank 0. If it raises a QtmlError all ranks do, so none is left waiting."""
    outcome: object = None
    if trainer.is_global_zero:
        try:
            outcome = work()
        except QtmlError as error:
            outcome = error
    outcome = trainer.strategy.broadcast(outcome)
    if isinstance(outcome, QtmlError):
        raise outcome
    return outcome  # type: ignore[return-value]


def summed(trainer: Trainer, sums: Tensor) -> Tensor:
    """The sum over all ranks of a tensor on the CPU."""
    if trainer.world_size == 1:
        return sums
    return trainer.strategy.reduce(sums.to(trainer.strategy.root_device), reduce_op="sum").cpu()


def gathered(trainer: Trainer, own: Result) -> list[Result]:
    """What each rank has passed, in their order."""
    shares = [own] * trainer.world_size
    if trainer.world_size > 1:
        torch.distributed.all_gather_object(shares, own)
    return shares
