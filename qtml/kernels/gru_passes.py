"""The forward and backward passes of the fused GRU. `gru.py` prepares their arguments.

One matrix takes the inputs of a step, (h, x, 1), to everything that is linear in them:

    rows     r, z           m              y             n
    holds    gates' inputs  W_hn h + b_hn  decoded state W_in x + b_in      (y and n are padded to whole tiles)
    reads    h, x           h              h             x

The tape, (steps, rows, BLOCK), keeps h, x and those rows for each step of one block, with r, z and n activated.
The backward pass fills it by running the block again, since a whole batch's tape would not stay in the cache.
Lanes whose shot has ended run on with zero input, and neither give output nor take gradient.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64  # An unsigned index needs no test for a negative one.

from qtml.kernels.activations import sigmoid
from qtml.kernels.gru_tiles import BLOCK, TILE, add_correlation, add_product, bias_tile, load_tile, store_tile
from qtml.kernels.runtime import device_function, kernel
from qtml.kernels.simd import load, store

CHUNK = 8  # Steps whose share of the weights' gradient is summed in one go, while they are still in the cache.
_FLUSH = 1e-20  # Adding and subtracting this turns a fading gradient to 0 before it becomes subnormal, and slow.


class Job(NamedTuple):
    """What both passes read."""

    n_row: int  # The first of the rows n.
    length: Any
    order: Any  # The shots from the longest to the shortest. Each BLOCK of them is a block.
    transposed: Any  # The matrix.
    initial: Any
    record: Any


@device_function
def _columns_read(row: int, units: int, channels: int, n_row: int) -> tuple[int, int]:
    """The range of columns outside which the tile at `row` holds only zeros."""
    return units * (row >= n_row), units + channels * ((row < 2 * units) | (row >= n_row))


@device_function
def _advance(tape: np.ndarray, h: int, r: int, n: int, following: int, units: int) -> None:
    """Activate the gates in place and write h' = (1 − z) n + z h. Positions count vectors."""
    size = 2 * units
    for i in range(r, r + 2 * size):
        store(tape, i, sigmoid(load(tape, i)))
    for i in range(size):  # Short loops overlap their iterations better than one long one.
        half = load(tape, n + i) + load(tape, r + i) * load(tape, r + 2 * size + i)
        store(tape, n + i, half + half)
    for i in range(n, n + size):
        store(tape, i, sigmoid(load(tape, i)))
    for i in range(size):
        new = 2 * load(tape, n + i) - 1  # tanh(a) = 2 σ(2a) − 1
        store(tape, n + i, new)
        store(tape, following + i, new + load(tape, r + size + i) * (load(tape, h + i) - new))


@device_function
def _retreat(tape: np.ndarray, h: int, r: int, n: int, deltas: np.ndarray, at: int, dh: np.ndarray, units: int) -> None:
    """The adjoint of `_advance`: write the gradients of r, z, m and n before activation, and leave z dh in `dh`."""
    size = 2 * units
    for i in range(size):
        reset, update, new = load(tape, r + i), load(tape, r + size + i), load(tape, n + i)
        total = (load(dh, i) + _FLUSH) - _FLUSH
        kept = total * update
        replaced = total - kept
        dn = replaced - replaced * new * new
        dm = dn * reset
        store(dh, i, kept)
        store(deltas, at + i, (dm - dm * reset) * load(tape, r + 2 * size + i))
        store(deltas, at + size + i, replaced * update * (load(tape, h + i) - new))
        store(deltas, at + 2 * size + i, dm)
        store(deltas, at + n - r + i, dn)


@device_function
def _correlate(
    sums: np.ndarray,
    deltas: np.ndarray,
    tape: np.ndarray,
    start: int,
    steps: int,
    units: int,
    channels: int,
    n_row: int,
) -> None:
    """Add Σ_t deltas[t] ⊗ (h, x)[t] to `sums`, (pairs of columns, rows, 2, LANES). `start` counts rows of the tape."""
    rows = sums.shape[1]
    for row in range(0, rows, TILE):
        low, high = _columns_read(row, units, channels, n_row)
        for pair in range(low // 2, (high + 1) // 2):
            at = pair * rows + row
            store_tile(sums, at, add_correlation(load_tile(sums, at), deltas, row, tape, start + 2 * pair, steps))


@device_function
def _run_block(job: Job, tape: np.ndarray, first: int, keep: bool, decoded: np.ndarray) -> None:
    """Fill the tape if `keep`. If not, overwrite its first step, and fill `decoded`, (shots, bins + 1, outputs)."""
    n_row, length, order, transposed, initial, record = job
    units, channels, outputs = initial.shape[1], record.shape[2], decoded.shape[2] * (not keep)
    inputs, rows, width = units + channels, transposed.shape[1], tape.shape[1]
    step, lanes = 0, min(BLOCK, len(order) - first)
    for i in range(2 * units):
        store(tape, i, 0)
    for lane in range(lanes):
        for i in range(units):
            tape[0, uint64(i), uint64(lane)] = initial[order[uint64(first + lane)], uint64(i)]
    for t in range(length[order[first]] + 1):
        here, with_state = step * width, lanes
        while lanes and length[order[first + lanes - 1]] <= t:
            lanes -= 1
        for i in range(2 * units, 2 * inputs):
            store(tape, 2 * here + i, 0)
        for i in range(channels):
            for lane in range(lanes):
                sample = record[order[uint64(first + lane)], uint64(t), uint64(i)]
                tape[uint64(step), uint64(units + i), uint64(lane)] = sample
        for row in range(0, rows, TILE):
            low, high = _columns_read(row, units, channels, n_row)
            tile = add_product(bias_tile(transposed, inputs * rows + row), transposed, row, tape, here, low, high)
            store_tile(tape, here + inputs + row, tile)
        for i in range(outputs):
            for lane in range(with_state):
                output = tape[uint64(step), uint64(inputs + 3 * units + i), uint64(lane)]
                decoded[order[uint64(first + lane)], uint64(t), uint64(i)] = output
        step += keep
        _advance(tape, 2 * here, 2 * (here + inputs), 2 * (here + inputs + n_row), 2 * step * width, units)


@kernel
def forward(thread: int, threads: int, job: Job, tapes: np.ndarray, decoded: np.ndarray) -> None:
    """Fill `decoded`, (shots, bins + 1, outputs)."""
    for first in range(thread * BLOCK, len(job.order), threads * BLOCK):
        _run_block(job, tapes[thread], first, np.bool_(False), decoded)


@kernel
def backward(
    thread: int,
    threads: int,
    job: Job,
    tapes: np.ndarray,
    matrix: np.ndarray,
    d_decoded: np.ndarray,
    d_initial: np.ndarray,
    all_deltas: np.ndarray,
    all_dh: np.ndarray,
    all_sums: np.ndarray,
    all_bias: np.ndarray,
) -> None:
    """Fill `d_initial`, and add the matrix's gradient to this thread's part of `all_sums` and `all_bias`."""
    n_row, length, order, tape = job.n_row, job.length, job.order, tapes[thread]
    units, channels, outputs = d_initial.shape[1], job.record.shape[2], d_decoded.shape[2]
    inputs, width = units + channels, tape.shape[1]
    deltas, dh, sums, bias = all_deltas[thread], all_dh[thread], all_sums[thread], all_bias[thread]
    for first in range(thread * BLOCK, len(order), threads * BLOCK):
        _run_block(job, tape, first, np.bool_(True), d_decoded)
        lanes, shots = 0, min(BLOCK, len(order) - first)
        for i in range(2 * len(dh)):
            store(dh, i, 0)
        for end in range(length[order[first]] + 1, 0, -CHUNK):
            begin = max(end - CHUNK, 0)
            for t in range(end - 1, begin - 1, -1):
                here, at = t * width, (t - begin) * deltas.shape[1]
                while lanes < shots and length[order[first + lanes]] >= t:
                    lanes += 1
                for i in range(outputs):
                    store(deltas, 2 * (at + 3 * units + i), 0)
                    store(deltas, 2 * (at + 3 * units + i) + 1, 0)
                    for lane in range(lanes):
                        delta = d_decoded[order[uint64(first + lane)], uint64(t), uint64(i)]
                        deltas[uint64(t - begin), uint64(3 * units + i), uint64(lane)] = delta
                _retreat(tape, 2 * here, 2 * (here + inputs), 2 * (here + inputs + n_row), deltas, 2 * at, dh, units)
                for unit in range(0, units, TILE):
                    tile = add_product(load_tile(dh, unit), matrix, unit, deltas, at, 0, 3 * units + outputs)
                    store_tile(dh, unit, tile)
            _correlate(sums, deltas, tape, begin * width, end - begin, units, channels, n_row)
            for row in range(len(bias)):
                total = load(bias, row)
                for t in range(end - begin):
                    at = 2 * (t * deltas.shape[1] + row)
                    total += load(deltas, at) + load(deltas, at + 1)
                store(bias, row, total)
        for lane in range(shots):
            for i in range(units):
                d_initial[order[uint64(first + lane)], uint64(i)] = dh[uint64(i), uint64(lane)]
