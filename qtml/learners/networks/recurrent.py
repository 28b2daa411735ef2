"""`decoded_gru` as learners call it: outside `torch.compile`, and within cuDNN's limit."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qtml.kernels import gru as kernel

CUDNN_STEPS = 65_535  # The longest sequence that it takes.


@torch.compiler.disable
def decoded_gru(gru: nn.GRU, decode: nn.Linear, initial: Tensor, record: Tensor, length: Tensor) -> Tensor:
    """Run `gru` over each record and decode every hidden state, the initial one included.

    Args:
        gru: One layer and one direction, with biases and `batch_first=True`.
        decode: From the hidden state to the outputs, with a bias.
        initial: Hidden states before the first bin, (shots, units).
        record: Inputs, (shots, bins, channels). Padding may hold anything.
        length: Bins in use, (shots,), in any order.

    Returns:
        (shots, bins + 1, outputs), with zeros past each shot's end.
    """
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
