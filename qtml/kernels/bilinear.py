"""A recurrence that is linear in its state up to a normalization: fused on the CPU in float32, and in plain torch.

One step takes the state h and the inputs x to

    (u, d) = Σ_k φ_k(x) W_k (h, 1)        h' = u / max(d, |u| / RADIUS, FLOOR)

where φ are the products of two of (1, x), in the order of `torch.triu_indices`. The divisor is d for any sensible
weights. The other two keep h within RADIUS for all weights.

The kernels move BLOCK shots through time together, in the rows and tiles of `gru_tiles`.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import uint64  # An unsigned index needs no test for a negative one.
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from qtml.kernels.gru_tiles import BLOCK, TILE, add_correlation, add_product, load_tile, store_tile
from qtml.kernels.runtime import device_function, kernel
from qtml.kernels.simd import LANES, Vec, load, select, splat, sqrt, store
from qtml.kernels.threads import run_threads, thread_count

RADIUS = 2.0
FLOOR = 0.01
_FLUSH = 1e-20  # Adding and subtracting this turns a fading number to 0 before it becomes subnormal, and slow.


def bilinear_states(weights: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
    """Every state, the initial one included, with zeros past each shot's end, (shots, bins + 1, units).

    Args:
        weights: W, (units + 1, products, units + 1).
        initial: (shots, units).
        inputs: (shots, bins, channels). Padding may hold anything.
        length: Bins in use, (shots,), in any order.
    """
    size, channels = initial.shape[1] + 1, inputs.shape[2]
    if inputs.requires_grad or not all(x.is_cpu and x.dtype == torch.float32 for x in (weights, initial, inputs)):
        return bilinear_states_torch(weights, initial, inputs, length)
    products = (channels + 1) * (channels + 2) // 2
    if weights.shape != (size, products, size) or not length.shape == initial.shape[:1] == inputs.shape[:1]:
        shapes = ", ".join(str(tuple(x.shape)) for x in (weights, initial, inputs, length))
        raise ValueError(f"The shapes of weights, initial, inputs and length do not fit: {shapes}.")
    if len(length) and not 0 <= length.min() <= length.max() <= inputs.shape[1]:
        raise ValueError(f"`length` must lie between 0 and the inputs' {inputs.shape[1]} bins.")
    return _Fused.apply(pad(weights.flatten(1), (0, -products * size % TILE, 0, -size % TILE)), initial, inputs, length)


def bilinear_step(weights: Tensor, state: Tensor, inputs: Tensor) -> Tensor:
    """The next state, (shots, units), from one bin's `inputs`, (shots, channels)."""
    factors = pad(inputs, (1, 0), value=1)
    count = factors.shape[1]
    products = torch.cat([factors[:, i : i + 1] * factors[:, i:] for i in range(count)], dim=1)
    terms = products[:, :, None] * pad(state, (0, 1), value=1)[:, None]
    new = terms.flatten(1) @ weights.flatten(1).T
    u, d = new[:, :-1], new[:, -1:]
    return u / d.maximum(u.norm(dim=1, keepdim=True) / RADIUS).clamp(min=FLOOR)


def bilinear_states_torch(weights: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
    """The twin of `bilinear_states` in plain torch, for any device and precision."""
    valid = (torch.arange(inputs.shape[1] + 1, device=inputs.device) <= length[:, None])[..., None]
    states = [initial]
    for x in inputs.where(valid[:, 1:], 0).unbind(1):
        states.append(bilinear_step(weights, states[-1], x))
    return torch.stack(states, dim=1).where(valid, 0)


class _Job(NamedTuple):
    length: Any
    order: Any  # The shots from the longest to the shortest. Each BLOCK of them is a block.
    matrix: Any  # W, padded to whole tiles, (rows, terms).
    transposed: Any
    inputs: Any
    states: Any


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _job(matrix: Tensor, inputs: Tensor, length: Tensor, states: Tensor) -> tuple[_Job, int]:
    """What both passes work on, and how many threads share it."""
    lengths = length.numpy().astype(np.int64)
    order = np.argsort(-lengths, kind="stable").astype(np.uint64)
    job = _Job(lengths, order, _array(matrix), _array(matrix.T), _array(inputs), _array(states))
    return job, thread_count(-(-len(order) // BLOCK))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
        states = initial.new_zeros(len(initial), inputs.shape[1] + 1, initial.shape[1])
        states[:, 0] = initial
        job, threads = _job(matrix, inputs, length, states)
        run_threads(forward, threads, job)
        ctx.save_for_backward(matrix, inputs, length, states)
        return states

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_states: Tensor) -> tuple[Tensor | None, ...]:
        matrix, _, _, states = ctx.saved_tensors
        job, threads = _job(*ctx.saved_tensors)
        sums = matrix.new_zeros(threads, matrix.shape[1] // 2, len(matrix), 2, LANES)
        d_initial = states.new_zeros(len(states), states.shape[2])
        run_threads(backward, threads, job, _array(d_states), d_initial.numpy(), sums.numpy())
        return sums.sum((0, -1)).transpose(0, 1).flatten(1), d_initial, None, None


@device_function
def _rows(count: int) -> np.ndarray:
    return np.zeros((count, BLOCK), np.float32)


@device_function
def _running(job: _Job, first: int, t: int, lanes: int) -> int:
    """How many shots of the block have a bin `t`. The search starts from `lanes`."""
    while lanes and job.length[job.order[first + lanes - 1]] <= t:
        lanes -= 1
    while lanes < min(BLOCK, len(job.order) - first) and job.length[job.order[first + lanes]] > t:
        lanes += 1
    return lanes


@device_function
def _gather(rows: np.ndarray, row: int, source: np.ndarray, shots: np.ndarray, t: int) -> None:
    """Copy `source[shots, t]` into the first lanes of the rows from `row` on."""
    for lane in range(len(shots)):
        for i in range(source.shape[2]):
            rows[uint64(row + i), uint64(lane)] = source[shots[uint64(lane)], uint64(t), uint64(i)]


@device_function
def _multiply(result: np.ndarray, transposed: np.ndarray, rows: np.ndarray) -> None:
    zero = splat(0)
    for row in range(0, len(result), TILE):
        empty = (zero, zero, zero, zero, zero, zero, zero, zero)
        store_tile(result, row, add_product(empty, transposed, row, rows, 0, 0, len(rows)))


@device_function
def _expand(factors: np.ndarray, state: np.ndarray, products: np.ndarray, terms: np.ndarray) -> None:
    """Fill `products` with φ from `factors`, (1, x), and `terms` with φ ⊗ `state`."""
    k = 0
    for a in range(len(factors)):
        for b in range(a, len(factors)):
            for half in range(2):
                product = load(factors, 2 * a + half) * load(factors, 2 * b + half)
                store(products, 2 * k + half, product)
                for j in range(len(state)):
                    store(terms, 2 * (k * len(state) + j) + half, product * load(state, 2 * j + half))
            k += 1


@device_function
def _divisor(new: np.ndarray, units: int, half: int) -> tuple[Vec, Vec, Vec]:
    """max(d, |u| / RADIUS, FLOOR), and the first two of these."""
    square = splat(0)
    for i in range(units):
        square += load(new, 2 * i + half) * load(new, 2 * i + half)
    d, reach = load(new, 2 * units + half), sqrt(square) * (1 / RADIUS)
    larger = select(d > reach, d, reach)
    return select(larger < FLOOR, FLOOR, larger), d, reach


@kernel
def forward(thread: int, threads: int, job: _Job) -> None:
    """Fill `job.states` from the first of each shot."""
    units, channels = job.states.shape[2], job.inputs.shape[2]
    state, factors, new, terms = (
        _rows(units + 1),
        _rows(channels + 1),
        _rows(len(job.matrix)),
        _rows(len(job.transposed)),
    )
    products = _rows(len(terms))
    for first in range(thread * BLOCK, len(job.order), threads * BLOCK):
        shots, lanes = job.order[first : first + BLOCK], 0
        state[:], factors[:] = 1, 1
        _gather(state, 0, job.states, shots, 0)
        for t in range(job.length[shots[0]]):
            lanes = _running(job, first, t, lanes)
            _gather(factors, 1, job.inputs, shots[:lanes], t)
            _expand(factors, state, products, terms)
            _multiply(new, job.transposed, terms)
            for half in range(2):
                scale = 1 / _divisor(new, units, half)[0]
                for i in range(half, 2 * units, 2):
                    store(state, i, (load(new, i) * scale + _FLUSH) - _FLUSH)
            for lane in range(lanes):
                for i in range(units):
                    job.states[shots[uint64(lane)], uint64(t + 1), uint64(i)] = state[uint64(i), uint64(lane)]


@device_function
def _retreat(new: np.ndarray, d_state: np.ndarray, d_given: np.ndarray) -> None:
    """Replace `new`, (u, d), by its gradient. That of the next state is the sum of the other two arguments."""
    units = len(d_state)
    for half in range(2):
        divisor, d, reach = _divisor(new, units, half)
        scale, d_divisor = 1 / divisor, splat(0)
        for i in range(half, 2 * units, 2):
            store(d_state, i, ((load(d_state, i) + load(d_given, i) + _FLUSH) - _FLUSH) * scale)
            d_divisor -= load(d_state, i) * load(new, i) * scale
        along_u = select(reach >= divisor, d_divisor * scale * (1 / RADIUS**2), 0)
        for i in range(half, 2 * units, 2):
            store(new, i, load(d_state, i) + along_u * load(new, i))
        store(new, 2 * units + half, select((d >= divisor) & (d > reach), d_divisor, 0))


@kernel
def backward(
    thread: int, threads: int, job: _Job, d_states: np.ndarray, d_initial: np.ndarray, all_sums: np.ndarray
) -> None:
    """Fill `d_initial`, and add the matrix's gradient to this thread's part of `all_sums`.

    That part is (pairs of terms, rows, 2, LANES). A lane has no gradient until its shot's last bin is reached.
    """
    units, channels, sums = job.states.shape[2], job.inputs.shape[2], all_sums[thread]
    state, factors, new, terms = (
        _rows(units + 1),
        _rows(channels + 1),
        _rows(len(job.matrix)),
        _rows(len(job.transposed)),
    )
    products, d_terms, d_state, d_given = _rows(len(terms)), _rows(len(terms)), _rows(units), _rows(units)
    for first in range(thread * BLOCK, len(job.order), threads * BLOCK):
        shots, lanes = job.order[first : first + BLOCK], 0
        state[:], factors[:], d_state[:], d_given[:] = 1, 1, 0, 0
        for t in range(job.length[shots[0]] - 1, -1, -1):
            lanes = _running(job, first, t, lanes)
            _gather(state, 0, job.states, shots[:lanes], t)
            _gather(factors, 1, job.inputs, shots[:lanes], t)
            _gather(d_given, 0, d_states, shots[:lanes], t + 1)
            _expand(factors, state, products, terms)
            _multiply(new, job.transposed, terms)
            _retreat(new, d_state, d_given)
            for pair in range(len(sums)):
                for row in range(0, len(new), TILE):
                    at = pair * len(new) + row
                    store_tile(sums, at, add_correlation(load_tile(sums, at), new, row, terms, 2 * pair, 1))
            _multiply(d_terms, job.matrix, new)
            for j in range(2 * units):
                total = splat(0)
                for k in range((channels + 1) * (channels + 2) // 2):
                    total += load(products, 2 * k + j % 2) * load(d_terms, 2 * k * (units + 1) + j)
                store(d_state, j, total)
        for lane in range(len(shots)):
            for i in range(units):
                d_initial[shots[lane], i] = d_state[i, lane] + d_states[shots[lane], 0, i]
