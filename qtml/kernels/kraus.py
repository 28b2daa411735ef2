"""A recurrence on a density matrix, driven by Kraus operators: fused on the CPU in float32, and in plain torch.

One step takes the state ρ and the inputs x to

    (σ, outputs) = W ρ        M = Σ_k φ_k(x) M_k        ρ' = M σ M† / Tr(M σ M†)

where φ are the products of two of (1, x), in the order of `torch.triu_indices`. The first steps may have weights of
their own: step t takes the W and the M_k of stage min(t, stages − 1).

A Hermitian ρ is held as the real matrix R = Re ρ + Im ρ, which has the same trace. With M = P + iQ, M ρ M† is then

    U Pᵀ + V Qᵀ,        U = P R + Q Rᵀ,        V = Q R − P Rᵀ

The kernels move LANES shots through time together.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import uint64  # An unsigned index needs no test for a negative one.
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from qtml.kernels.runtime import device_function, kernel
from qtml.kernels.simd import LANES, Vec, load, pick, splat, store
from qtml.kernels.threads import run_threads, thread_count

LEAST_TRACE = 1e-30
_FLUSH = 1e-20  # Adding and subtracting this turns a fading number to 0 before it becomes subnormal, and slow.


def kraus_outputs(maps: Tensor, operators: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
    """The outputs of every state, the initial one included, with zeros past each shot's end.

    Args:
        maps: W, (stages, levels² + outputs, levels²).
        operators: The real and imaginary parts of the M_k, (stages, products, 2, levels, levels).
        initial: R, (shots, levels²).
        inputs: (shots, bins, channels). Padding may hold anything.
        length: Bins in use, (shots,), in any order.

    Returns:
        (shots, bins + 1, outputs).
    """
    arguments = maps, operators, initial, inputs
    if inputs.requires_grad or not all(x.is_cpu and x.dtype == torch.float32 for x in arguments):
        return kraus_outputs_torch(*arguments, length)
    levels, channels = operators.shape[-1], inputs.shape[2]
    fits = operators.shape == (len(maps), (channels + 1) * (channels + 2) // 2, 2, levels, levels)
    fits &= maps.shape[1] >= maps.shape[2] == levels**2 and initial.shape == (len(inputs), levels**2)
    if not fits or length.shape != inputs.shape[:1]:
        shapes = ", ".join(str(tuple(x.shape)) for x in (*arguments, length))
        raise ValueError(f"The shapes of maps, operators, initial, inputs and length do not fit: {shapes}.")
    if len(length) and not 0 <= length.min() <= length.max() <= inputs.shape[1]:
        raise ValueError(f"`length` must lie between 0 and the inputs' {inputs.shape[1]} bins.")
    return _Fused.apply(*arguments, length).mT


def sandwich(real: Tensor, imaginary: Tensor, state: Tensor) -> Tensor:
    """M ρ M†, for M = real + i imaginary and ρ held as R. All are (…, levels, levels)."""
    return (real @ state + imaginary @ state.mT) @ real.mT + (imaginary @ state - real @ state.mT) @ imaginary.mT


def kraus_step(channel: Tensor, operators: Tensor, state: Tensor, inputs: Tensor) -> Tensor:
    """The next R, (shots, levels²), from one bin's `inputs`. `channel` is the first levels² rows of a stage's W."""
    factors, levels = pad(inputs, (1, 0), value=1), operators.shape[-1]
    products = torch.cat([factors[:, i : i + 1] * factors[:, i:] for i in range(factors.shape[1])], dim=1)
    operator = (products @ operators.flatten(1)).unflatten(1, (2, levels, levels))
    new = sandwich(operator[:, 0], operator[:, 1], (state @ channel.T).unflatten(1, (levels, levels))).flatten(1)
    return new / (new[:, :: levels + 1].sum(1, keepdim=True) + LEAST_TRACE)


def kraus_outputs_torch(maps: Tensor, operators: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
    """The twin of `kraus_outputs` in plain torch, for any device and precision."""
    valid = (torch.arange(inputs.shape[1] + 1, device=inputs.device) <= length[:, None])[..., None]
    size, last, state = initial.shape[1], len(maps) - 1, initial
    outputs = [state @ maps[0, size:].T]
    for t, x in enumerate(inputs.where(valid[:, 1:], 0).unbind(1)):
        state = kraus_step(maps[min(t, last), :size], operators[min(t, last)], state, x)
        outputs.append(state @ maps[min(t + 1, last), size:].T)
    return torch.stack(outputs, dim=1).where(valid, 0)


class _Job(NamedTuple):
    maps: Any
    operators: Any
    initial: Any
    inputs: Any
    length: Any
    order: Any  # The shots from the longest to the shortest. Each LANES of them are a block.
    levels: Any  # A tuple of that length, which the compiler then knows.


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _job(maps: Tensor, operators: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> tuple[_Job, int]:
    """What both passes work on, and how many threads share it."""
    lengths = length.numpy().astype(np.int64)
    order = np.argsort(-lengths, kind="stable").astype(np.uint64)
    levels = (0,) * operators.shape[-1]
    job = _Job(_array(maps), _array(operators), _array(initial), _array(inputs), lengths, order, levels)
    return job, thread_count(-(-len(order) // LANES))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, maps: Tensor, operators: Tensor, initial: Tensor, inputs: Tensor, length: Tensor) -> Tensor:
        # With time as the last axis, torch's loops run along it and not along the few outputs.
        outputs = initial.new_zeros(len(initial), maps.shape[1] - maps.shape[2], inputs.shape[1] + 1)
        job, threads = _job(maps, operators, initial, inputs, length)
        run_threads(forward, threads, job, outputs.numpy())
        ctx.save_for_backward(maps, operators, initial, inputs, length)
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_outputs: Tensor) -> tuple[Tensor | None, ...]:
        maps, operators, initial, _, _ = ctx.saved_tensors
        job, threads = _job(*ctx.saved_tensors)
        d_maps, d_operators = (x.new_zeros(threads, *x.shape, LANES) for x in (maps, operators))
        d_initial = initial.new_zeros(initial.shape)
        run_threads(backward, threads, job, _array(d_outputs), d_maps.numpy(), d_operators.numpy(), d_initial.numpy())
        return d_maps.sum((0, -1)), d_operators.sum((0, -1)), d_initial, None, None


# The square matrices of a step lie one after another in `work`. These are their places, and those of their gradients.
STATE, R, P, Q, U, V, NEW, D_NEW, D_U, D_V, D_P, D_Q, D_STATE, D_R, MATRICES = range(15)

Matrix = tuple[int, int, int]  # Where it starts in `work`, and the strides of its rows and its columns.


@device_function
def _rows(count: int) -> np.ndarray:
    """Zeros that start on a line of the cache. Vectors that straddle two take twice as long."""
    room = np.zeros((count + 1) * LANES, np.float32)
    first = -np.int64(room.ctypes.data // 4) % LANES
    return room[first : first + count * LANES].reshape(count, LANES)


@device_function
def _views(place: int, levels: int) -> tuple[Matrix, Matrix]:
    """A matrix and its transpose."""
    return (place * levels * levels, levels, 1), (place * levels * levels, 1, levels)


@device_function
def _entry(work: np.ndarray, a: Matrix, b: Matrix, i: int, j: int, levels: int) -> Vec:
    """(a b)ᵢⱼ."""
    total = load(work, a[0] + i * a[1]) * load(work, b[0] + j * b[2])
    for k in range(1, levels):
        total += load(work, a[0] + i * a[1] + k * a[2]) * load(work, b[0] + k * b[1] + j * b[2])
    return total


@device_function
def _apply(job: _Job, work: np.ndarray, row: int, stage: int) -> Vec:
    """One row of W times the state."""
    size, total = len(job.levels) * len(job.levels), splat(0)
    for j in range(size):
        total += pick(job.maps, (stage * job.maps.shape[1] + row) * size + j) * load(work, STATE * size + j)
    return total


@device_function
def _read_inputs(job: _Job, factors: np.ndarray, products: np.ndarray, shots: np.ndarray, t: int) -> None:
    """Fill `products` with φ. A shot that has ended goes on with inputs of 0."""
    for lane in range(len(shots)):
        is_running = t < job.length[shots[uint64(lane)]]
        for c in range(job.inputs.shape[2]):
            x = job.inputs[shots[uint64(lane)], uint64(t), uint64(c)]
            factors[uint64(c + 1), uint64(lane)] = x if is_running else 0
    k = 0
    for a in range(len(factors)):
        for b in range(a, len(factors)):
            store(products, k, load(factors, a) * load(factors, b))
            k += 1


@device_function
def _step(job: _Job, work: np.ndarray, products: np.ndarray, stage: int) -> Vec:
    """From STATE to R, P, Q, U, V and the next state, NEW. Returns 1 / Tr(M σ M†)."""
    n = len(job.levels)
    size = n * n
    (r, rt), (p, pt), (q, qt), u, v = _views(R, n), _views(P, n), _views(Q, n), _views(U, n)[0], _views(V, n)[0]
    for i in range(size):
        store(work, R * size + i, _apply(job, work, i, stage))
    for i in range(2 * size):
        store(work, P * size + i, 0)
    for k in range(len(products)):
        product, first = load(products, k), (stage * len(products) + k) * 2 * size
        for i in range(2 * size):
            store(work, P * size + i, load(work, P * size + i) + product * pick(job.operators, first + i))
    for i in range(n):
        for j in range(n):
            store(work, U * size + i * n + j, _entry(work, p, r, i, j, n) + _entry(work, q, rt, i, j, n))
            store(work, V * size + i * n + j, _entry(work, q, r, i, j, n) - _entry(work, p, rt, i, j, n))
    trace = splat(LEAST_TRACE)
    for i in range(n):
        for j in range(n):
            store(work, NEW * size + i * n + j, _entry(work, u, pt, i, j, n) + _entry(work, v, qt, i, j, n))
        trace += load(work, NEW * size + i * n + i)
    scale = 1 / trace
    for i in range(NEW * size, (NEW + 1) * size):
        store(work, i, (load(work, i) * scale + _FLUSH) - _FLUSH)
    return scale


@device_function
def _copy(target: np.ndarray, place: int, source: np.ndarray, origin: int, size: int) -> None:
    for i in range(size):
        store(target, place * size + i, load(source, origin * size + i))


@device_function
def _begin(job: _Job, work: np.ndarray, shots: np.ndarray) -> None:
    for lane in range(len(shots)):
        for i in range(job.initial.shape[1]):
            work[STATE * job.initial.shape[1] + i, lane] = job.initial[shots[lane], i]


@kernel
def forward(thread: int, threads: int, job: _Job, outputs: np.ndarray) -> None:
    """Fill `outputs`, (shots, outputs, bins + 1)."""
    size, last = len(job.levels) * len(job.levels), len(job.maps) - 1
    work, products, row = _rows(MATRICES * size), _rows(job.operators.shape[1]), _rows(1)
    factors = _rows(job.inputs.shape[2] + 1) + np.float32(1)
    for first in range(thread * LANES, len(job.order), threads * LANES):
        shots = job.order[first : first + LANES]
        _begin(job, work, shots)
        for t in range(job.length[shots[0]] + 1):
            if t:
                _read_inputs(job, factors, products, shots, t - 1)
                _step(job, work, products, min(t - 1, last))
                _copy(work, STATE, work, NEW, size)
            while job.length[shots[-1]] < t:
                shots = shots[:-1]
            for i in range(outputs.shape[1]):
                store(row, 0, _apply(job, work, size + i, min(t, last)))
                for lane in range(len(shots)):
                    outputs[shots[uint64(lane)], uint64(i), uint64(t)] = row[0, uint64(lane)]


@device_function
def _retreat(work: np.ndarray, scale: Vec, n: int) -> None:
    """From the gradient of the next state, D_STATE, to those of R, P and Q."""
    size, along = n * n, splat(0)
    (r, rt), (p, pt), (q, qt), u, v = _views(R, n), _views(P, n), _views(Q, n), _views(U, n)[0], _views(V, n)[0]
    (g, gt), (du, dut), (dv, dvt) = _views(D_NEW, n), _views(D_U, n), _views(D_V, n)
    for i in range(size):
        along += load(work, D_STATE * size + i) * load(work, NEW * size + i)
    for i in range(n):
        store(work, D_STATE * size + i * n + i, load(work, D_STATE * size + i * n + i) - along)
    for i in range(size):
        store(work, D_NEW * size + i, (load(work, D_STATE * size + i) * scale + _FLUSH) - _FLUSH)
    for i in range(n):
        for j in range(n):
            store(work, D_U * size + i * n + j, _entry(work, g, p, i, j, n))
            store(work, D_V * size + i * n + j, _entry(work, g, q, i, j, n))
    for i in range(n):
        for j in range(n):
            d_p = _entry(work, gt, u, i, j, n) + _entry(work, du, rt, i, j, n) - _entry(work, dv, r, i, j, n)
            d_q = _entry(work, gt, v, i, j, n) + _entry(work, du, r, i, j, n) + _entry(work, dv, rt, i, j, n)
            d_r = _entry(work, pt, du, i, j, n) + _entry(work, qt, dv, i, j, n)
            store(work, D_R * size + i * n + j, d_r + _entry(work, dut, q, i, j, n) - _entry(work, dvt, p, i, j, n))
            store(work, D_P * size + i * n + j, d_p)
            store(work, D_Q * size + i * n + j, d_q)


@kernel
def backward(
    thread: int,
    threads: int,
    job: _Job,
    d_outputs: np.ndarray,
    all_d_maps: np.ndarray,
    all_d_operators: np.ndarray,
    d_initial: np.ndarray,
) -> None:
    """Fill `d_initial`, and add the other gradients, lane by lane, to this thread's parts of their arrays.

    Each block's states are computed again, which is cheaper than keeping all. The gradients of the outputs follow D_R
    in `work`, as the outputs follow σ in W.
    """
    size, last, rows = len(job.levels) * len(job.levels), len(job.maps) - 1, job.maps.shape[1]
    d_maps, d_operators = all_d_maps[thread], all_d_operators[thread]
    work, products = _rows(D_R * size + rows), _rows(job.operators.shape[1])
    factors, history = _rows(job.inputs.shape[2] + 1) + np.float32(1), _rows((job.inputs.shape[1] + 1) * size)
    for first in range(thread * LANES, len(job.order), threads * LANES):
        shots = job.order[first : first + LANES]
        longest = job.length[shots[0]]
        _begin(job, work, shots)
        _copy(history, 0, work, STATE, size)
        for t in range(longest):
            _read_inputs(job, factors, products, shots, t)
            _step(job, work, products, min(t, last))
            _copy(work, STATE, work, NEW, size)
            _copy(history, t + 1, work, NEW, size)

        work[D_STATE * size :] = 0
        for t in range(longest, -1, -1):
            stage = min(t, last)
            _copy(work, STATE, history, t, size)
            if t < longest:
                _read_inputs(job, factors, products, shots, t)
                _retreat(work, _step(job, work, products, stage), len(job.levels))
                for k in range(len(products)):
                    product, at = load(products, k), (stage * len(products) + k) * 2 * size
                    for i in range(2 * size):
                        store(d_operators, at + i, load(d_operators, at + i) + product * load(work, D_P * size + i))
            for lane in range(len(shots)):
                for i in range(rows - size if t <= job.length[shots[uint64(lane)]] else 0):
                    given = d_outputs[shots[uint64(lane)], uint64(i), uint64(t)]
                    work[uint64((D_R + 1) * size + i), uint64(lane)] = given
            for j in range(size):
                state, total = load(work, STATE * size + j), splat(0)
                for i in range(rows):
                    d_row, at = load(work, D_R * size + i), (stage * rows + i) * size + j
                    store(d_maps, at, load(d_maps, at) + d_row * state)
                    total += pick(job.maps, at) * d_row
                store(work, D_STATE * size + j, total)
        for lane in range(len(shots)):
            for i in range(size):
                d_initial[shots[lane], i] = work[D_STATE * size + i, lane]
