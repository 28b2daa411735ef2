"""A GRU with a linear decode layer: fused on the CPU in float32, and `torch.nn.GRU` everywhere else."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from qtml.kernels import gru_passes
from qtml.kernels.gru_tiles import BLOCK, TILE
from qtml.kernels.simd import LANES
from qtml.kernels.threads import run_threads, thread_count


def decoded_gru(gru: nn.GRU, decode: nn.Linear, initial: Tensor, record: Tensor, length: Tensor) -> Tensor:
    """As `qtml.decoded_gru`, with the fused kernel where it applies."""
    _check(gru, decode, initial, record, length)
    tensors = (record, initial, gru.weight_hh_l0, decode.weight)
    if record.requires_grad or not all(x.is_cpu and x.dtype == torch.float32 for x in tensors):
        return decoded_gru_torch(gru, decode, initial, record, length)
    if len(length) and not 0 <= length.min() <= length.max() <= record.shape[1]:
        raise ValueError(f"`length` must lie between 0 and the record's {record.shape[1]} bins.")
    return _FusedGRU.apply(_step_matrix(gru, decode), initial, record, length, decode.out_features)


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


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, as NumPy's own do not."""
    return torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()


def _job(matrix: Tensor, initial: Tensor, record: Tensor, length: Tensor, outputs: int) -> tuple[gru_passes.Job, int]:
    """What the passes read, and how many threads share it."""
    lengths, n_row = length.numpy().astype(np.int64), _whole_tiles(3 * initial.shape[1] + outputs)
    order = np.argsort(-lengths, kind="stable").astype(np.uint64)
    job = gru_passes.Job(n_row, lengths, order, _array(matrix.T), _array(initial), _array(record))
    return job, thread_count(-(-len(order) // BLOCK))


class _FusedGRU(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, initial: Tensor, record: Tensor, length: Tensor, outputs: int) -> Tensor:
        ctx.save_for_backward(matrix, initial, record, length)
        job, threads = _job(matrix, initial, record, length, outputs)
        decoded = np.zeros((len(record), record.shape[1] + 1, outputs), np.float32)
        run_threads(gru_passes.forward, threads, job, _zeros(threads, 1, sum(matrix.shape) - 1, BLOCK), decoded)
        return torch.from_numpy(decoded)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_decoded: Tensor) -> tuple[Tensor | None, ...]:
        matrix, initial, record, length = ctx.saved_tensors
        (rows, columns), units = matrix.shape, initial.shape[1]
        job, threads = _job(matrix, initial, record, length, d_decoded.shape[2])
        tapes = torch.empty(threads, record.shape[1] + 2, rows + columns - 1, BLOCK, dtype=torch.float32, device="cpu")
        # The spare row keeps the steps of `deltas` from sharing cache sets.
        deltas, dh = _zeros(threads, gru_passes.CHUNK, rows + 1, BLOCK), _zeros(threads, _whole_tiles(units), BLOCK)
        sums, bias = _zeros(threads, columns // 2, rows, 2, LANES), _zeros(threads, rows, LANES)
        d_initial = _zeros(len(d_decoded), units)
        inputs = (job, tapes.numpy(), _array(pad(matrix, (0, -columns % TILE))), _array(d_decoded))
        run_threads(gru_passes.backward, threads, *inputs, d_initial, deltas, dh, sums, bias)
        weights = sums.sum((0, -1)).transpose(1, 0, 2).reshape(rows, -1)[:, : columns - 1]
        d_matrix = np.column_stack([weights, bias.sum((0, -1))])
        return torch.from_numpy(d_matrix), torch.from_numpy(d_initial), None, None, None
