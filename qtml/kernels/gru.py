"""A GRU with a linear decode layer: fused on the CPU in float32, and `torch.nn.GRU` everywhere else."""

import weakref
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from qtml.kernels import gru_passes
from qtml.kernels.gru_tiles import BLOCK, TILE
from qtml.kernels.runtime import run_threads, thread_count
from qtml.kernels.simd import LANES

_spare_tape: list[Tensor] = []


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
    _check(gru, decode, initial, record, length)
    tensors = (record, initial, gru.weight_hh_l0, decode.weight)
    if record.requires_grad or not all(x.is_cpu and x.dtype == torch.float32 for x in tensors):
        return decoded_gru_torch(gru, decode, initial, record, length)
    if len(length) and not 0 <= length.min() <= length.max() <= record.shape[1]:
        raise ValueError(f"`length` must lie between 0 and the record's {record.shape[1]} bins.")
    matrix = _step_matrix(gru, decode)
    keep = torch.is_grad_enabled() and (matrix.requires_grad or initial.requires_grad)
    return _FusedGRU.apply(matrix, initial, record, length, decode.out_features, keep)


def decoded_gru_torch(gru: nn.GRU, decode: nn.Linear, initial: Tensor, record: Tensor, length: Tensor) -> Tensor:
    """The twin of `decoded_gru` in plain torch, for any device and precision."""
    valid = (torch.arange(record.shape[1] + 1, device=record.device) <= length[:, None])[..., None]
    hidden = initial[:, None]
    if record.shape[1]:
        later, _ = gru(record.where(valid[:, 1:], 0), initial[None].contiguous())
        hidden = torch.cat([hidden, later], dim=1)
    return decode(hidden).where(valid, 0)


def _check(gru: nn.GRU, decode: nn.Linear, initial: Tensor, record: Tensor, length: Tensor) -> None:
    """The kernels check no bounds, so every shape is checked here."""
    if gru.num_layers != 1 or gru.bidirectional or not gru.bias or not gru.batch_first or decode.bias is None:
        raise ValueError("The GRU must have one layer, one direction and batch_first=True, and both layers a bias.")
    found = (tuple(initial.shape), record.shape[:1] + record.shape[2:], length.ndim, decode.in_features)
    if found != ((len(length), gru.hidden_size), (len(length), gru.input_size), 1, gru.hidden_size):
        raise ValueError(
            f"The shapes of initial {tuple(initial.shape)}, record {tuple(record.shape)} and length "
            f"{tuple(length.shape)} do not fit {gru} and {decode}."
        )


def _whole_tiles(rows: int) -> int:
    return rows + -rows % TILE


def _step_matrix(gru: nn.GRU, decode: nn.Linear) -> Tensor:
    """All the weights as the one matrix that `gru_passes` describes. Autograd takes its gradient apart again."""
    units, channels, outputs = gru.hidden_size, gru.input_size, decode.out_features
    weight_x, weight_h, bias_x, bias_h = cast(list[Tensor], gru.all_weights[0])
    from_h = torch.cat([weight_h, decode.weight])
    from_h = torch.cat([pad(from_h, (0, channels)), torch.cat([bias_h, decode.bias])[:, None]], dim=1)
    gates, new = pad(torch.cat([weight_x, bias_x[:, None]], dim=1), (units, 0)).split(2 * units)
    n_row = _whole_tiles(3 * units + outputs)
    upper = pad(from_h, (0, 0, 0, n_row - len(from_h))) + pad(gates, (0, 0, 0, n_row - len(gates)))
    return torch.cat([upper, pad(new, (0, 0, 0, -units % TILE))])


def _borrow_tape(steps: int, rows: int) -> np.ndarray:
    """Memory for a tape. It is used again once dropped, since fresh pages cost as much time as the forward pass."""
    size = steps * rows * BLOCK
    try:
        memory = _spare_tape.pop()
    except IndexError:
        memory = torch.empty(0)
    if len(memory) < size:
        memory = torch.empty(size + size // 8, dtype=torch.float32, device="cpu")
    tape = memory.numpy()[:size].reshape(steps, rows, BLOCK)
    weakref.finalize(tape, _spare_tape.__setitem__, slice(None), [memory])
    return tape


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, as NumPy's own do not."""
    return torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()


class _FusedGRU(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, initial: Tensor, record: Tensor, length: Tensor, outputs: int, keep: bool
    ) -> Tensor:
        (shots, bins, channels), units = record.shape, initial.shape[1]
        lengths = length.numpy().astype(np.int64)
        order = np.argsort(-lengths, kind="stable").astype(np.uint64)
        steps = lengths[order[::BLOCK]] * keep + 2
        starts = np.cumsum(steps) - steps
        tape = _borrow_tape(int(steps.sum()), units + channels + len(matrix))
        ctx.layout = (_whole_tiles(3 * units + outputs), lengths, order, tape, starts)
        ctx.units, ctx.channels, ctx.threads = units, channels, thread_count(len(starts))
        ctx.save_for_backward(matrix)
        decoded = np.zeros((shots, bins + 1, outputs), np.float32)
        inputs = (_array(matrix.T), _array(initial), _array(record))
        run_threads(gru_passes.forward, ctx.threads, *ctx.layout, int(keep), *inputs, decoded)
        return torch.from_numpy(decoded)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_decoded: Tensor) -> tuple[Tensor | None, ...]:
        (matrix,) = ctx.saved_tensors
        (rows, columns), threads = matrix.shape, ctx.threads
        # The spare row keeps the steps of `deltas` from sharing cache sets.
        deltas, dh = _zeros(threads, gru_passes.CHUNK, rows + 1, BLOCK), _zeros(threads, _whole_tiles(ctx.units), BLOCK)
        sums, bias = _zeros(threads, columns // 2, rows, 2, LANES), _zeros(threads, rows, LANES)
        d_initial = _zeros(len(d_decoded), ctx.units)
        inputs = (ctx.channels, _array(pad(matrix, (0, -columns % TILE))), _array(d_decoded))
        run_threads(gru_passes.backward, threads, *ctx.layout, *inputs, d_initial, deltas, dh, sums, bias)
        weights = sums.sum((0, -1)).transpose(1, 0, 2).reshape(rows, -1)[:, : columns - 1]
        d_matrix = np.column_stack([weights, bias.sum((0, -1))])
        return torch.from_numpy(d_matrix), torch.from_numpy(d_initial), None, None, None, None
