"""What keeps a fit the same on any machine: full float32, and weights that fit in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from qtml.shots.guards import Room, memory_room

COPIES = 4  # Of each weight in training: itself, its gradient and the optimizer's two moments.
SMALLER = "Make the learner smaller."
_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.eye)


def set_tf32(matmul: str, cudnn: bool) -> tuple[str, bool]:
    """Set torch's precision of matrix products, and whether cuDNN may use TF32. Returns what they were."""
    try:
        before = torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
    except RuntimeError:  # They were set through torch's newer switches, which these two cannot express.
        before = "highest", False
    torch.set_float32_matmul_precision(matmul)
    torch.backends.cudnn.allow_tf32 = cudnn
    return before


@contextmanager
def full_precision() -> Iterator[None]:
    """No TF32, whose 10-bit products bias Γ_d and η by up to 2%."""
    before = set_tf32("highest", False)
    try:
        yield
    finally:
        set_tf32(*before)


def claim_weights(count: int, room: Room | None = None) -> None:
    """Raise if there is no room to train this many weights in float32."""
    (room or memory_room(SMALLER)).claim(4 * COPIES * count, f"Training a layer of {count:,} weights")


class weights_within_memory(TorchFunctionMode):
    """While layers are made, refuse those that could not be trained in this memory, before they are allocated."""

    def __init__(self) -> None:
        super().__init__()
        self.room = memory_room(SMALLER)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _FACTORIES:
            shaped = func(*args, **(kwargs or {}) | {"device": "meta", "out": None})
            claim_weights(shaped.numel(), self.room)
        return func(*args, **kwargs or {})
