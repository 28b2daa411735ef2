"""`decoded_gru` as learners call it: outside `torch.compile`, and within cuDNN's limit."""

from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor, nn

from qtml.kernels import gru as kernel

CUDNN_STEPS = 65_535  # The longest sequence that it takes.


@torch.compiler.disable
@wraps(kernel.decoded_gru, assigned=["__doc__"])
def decoded_gru(gru: nn.GRU, decode: nn.Linear, initial: Tensor, record: Tensor, length: Tensor) -> Tensor:
    if torch.compiler.is_compiling():  # It is being exported.
        return kernel.decoded_gru_torch(gru, decode, initial, record, length)
    if record.is_cpu or record.shape[1] <= CUDNN_STEPS:
        return kernel.decoded_gru(gru, decode, initial, record, length)
    piecewise: Any = partial(in_pieces, gru)
    return kernel.decoded_gru_torch(piecewise, decode, initial, record, length)


def in_pieces(gru: nn.GRU, record: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """What `gru(record, hidden)` returns, from pieces that cuDNN takes."""
    pieces = []
    for piece in record.split(CUDNN_STEPS, dim=1):
        states, hidden = gru(piece.contiguous(), hidden.contiguous())
        pieces.append(states)
    return torch.cat(pieces, dim=1), hidden
