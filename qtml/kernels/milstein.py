"""The paper's Milstein filter of a qubit, fused with its hand-written backward pass.

It is `physics.filters.milstein_step`, in a third of the products. For a qubit, each C_q is given by a number a and
two vectors p and r. On the Bloch vector v it gives the mean signal m = a + p·v and the kick b = p − (p·v) v + r × v.
With dW = u − m, and sums over the channels,

    v' = v + Kv − (Kv)₀ v + Σ u b + ½ (R × k − (P·v) k − (P·k) v),

where K = GΔt − ½ Σ C², and P, R and k are the sums of p, r and b with the weights dW. So the gradient of the maps holds
for those changes that leave them a qubit's. `d_x` is the gradient of x.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.kernels.block_inputs import begin_block, noise_term
from qtml.kernels.block_outputs import add_cotangent, end_backward, end_forward
from qtml.kernels.job import Job, Scratch, block_count, place_of
from qtml.kernels.quads import Quad, add_compensated, store4
from qtml.kernels.runtime import device_function, lean_kernel
from qtml.kernels.simd import STEPS, Vec, any_lane, load, pick, select, splat, store
from qtml.kernels.triples import Triple, add_cross, add_to, axpy, dot, load3, pick3, scale, select3
from qtml.physics.filters import GREATEST_WEIGHT

LOG_RANGE = math.log(GREATEST_WEIGHT)
TURN = (14, 7, 9)  # The entries of C that hold r. Its first row holds a and p.


def with_drift(maps: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each member's maps, and then its K."""
    drift = maps[:, :1] - (maps[:, 1:] @ maps[:, 1:]).sum(1, keepdims=True) / 2
    return np.concatenate([maps, drift], axis=1)


@device_function
def _row(matrix: Any, i: int, v: Triple, total: Vec) -> Vec:
    """`total` plus row i of the matrix times (1, v)."""
    return dot(pick3(matrix, 4 * i + 1, 1), v, total + pick(matrix, 4 * i))


@device_function
def _advanced(matrix: Any, v: Triple, total: Triple) -> Triple:
    return _row(matrix, 1, v, total[0]), _row(matrix, 2, v, total[1]), _row(matrix, 3, v, total[2])


@device_function
def _advanced_backward(matrix: Any, d_matrix: Any, v: Triple, d_after: Triple, d_v: Triple) -> Triple:
    for i in range(3):
        store(d_matrix, 4 * i + 4, load(d_matrix, 4 * i + 4) + d_after[i])
        add_to(d_matrix, 4 * i + 5, d_after[i], v)
        d_v = axpy(d_after[i], pick3(matrix, 4 * i + 5, 1), d_v)
    return d_v


@device_function
def _channel(c: Any, u: Vec, v: Triple) -> tuple[Triple, Triple, Vec, Vec]:
    """p, r, p·v and dW."""
    p, r = pick3(c, 1, 1), (pick(c, TURN[0]), pick(c, TURN[1]), pick(c, TURN[2]))
    along = p[0] * v[0] + p[1] * v[1] + p[2] * v[2]
    return p, r, along, u - pick(c, 0) - along


@device_function
def _sums(maps: Any, s: Scratch, t: int, v: Triple) -> tuple[Any, ...]:
    """P, R, P·v and k/2; Σ u p and Σ u r; the factor of −v in v' − v; and the log of the bin's weight."""
    zero = splat(0.0)
    push = turn = raw_push = raw_turn = (zero, zero, zero)
    pushed, shrink, log_weight = zero, _row(maps[-1], 0, v, zero), zero
    for q in range(len(maps) - 2):
        u = load(s.u[q], t)
        p, r, along, dw = _channel(maps[1 + q], u, v)
        push, turn, pushed = axpy(dw, p, push), axpy(dw, r, turn), pushed + dw * along
        raw_push, raw_turn, shrink = axpy(u, p, raw_push), axpy(u, r, raw_turn), shrink + u * along
        log_weight += (u - dw) * (u + dw)
    half = scale(splat(0.5), add_cross(turn, v, axpy(-pushed, v, push)))
    return push, turn, pushed, half, raw_push, raw_turn, dot(push, half, shrink), 0.5 * log_weight


@device_function
def _forward(job: Job, maps: Any, s: Scratch, block: int, tiles: int) -> tuple[Vec, Vec]:
    blocks, stride, one = job.ends.shape[1], s.v.shape[1], splat(1.0)
    length, v = load(job.ends, block), load3(job.ends, 2 * blocks + block, blocks)
    record, lost, rejected = splat(0.0), splat(0.0), splat(0.0)
    store4(s.v, 0, stride, (one, v[0], v[1], v[2]))
    for first in range(0, tiles * STEPS, STEPS):
        total = noise_term(job, s, first)
        for t in range(first, first + STEPS):
            _, turn, pushed, half, raw_push, raw_turn, shrink, log_weight = _sums(maps, s, t, v)
            after = add_cross(raw_turn, v, _advanced(maps[-1], v, raw_push))
            after = axpy(1.0 - shrink, v, add_cross(turn, half, axpy(-pushed, half, after)))
            observed, above, below = load(s.observed, t) > 0.0, log_weight > -LOG_RANGE, log_weight < LOG_RANGE
            good = observed & above & below & (dot(after, after, one) < job.limit)
            if any_lane(~good):
                after = select3(good, after, select3(length > t, _advanced(maps[0], v, v), v))
                log_weight = select(observed, select(above, select(below, log_weight, LOG_RANGE), -LOG_RANGE), 0.0)
                rejected += select(observed & ~good, 1.0, 0.0)
            v, total = after, total + log_weight
            store(s.used, t, select(good, 1.0, 0.0))
            store4(s.v, t + 1, stride, (one, v[0], v[1], v[2]))
        record, lost = add_compensated(record, lost, total)
    return record, rejected


@device_function
def _step_backward(job: Job, maps: Any, s: Scratch, t: int, v: Triple, d_after: Triple, weight: Vec) -> Triple:
    """The gradient of v. That of K is added up in `s.matrices`."""
    push, turn, pushed, half, _, raw_turn, shrink, _ = _sums(maps, s, t, v)
    zero = splat(0.0)
    d_shrink = -dot(d_after, v, zero)
    d_kick = scale(splat(0.5), add_cross(d_after, turn, axpy(-pushed, d_after, scale(d_shrink, push))))
    d_push, d_pushed = axpy(d_shrink, half, d_kick), -dot(d_after, half, dot(d_kick, v, zero))
    d_raw_turn = add_cross(v, d_after, (zero, zero, zero))
    d_turn = add_cross(half, d_after, add_cross(v, d_kick, (zero, zero, zero)))
    d_v = add_cross(d_kick, turn, add_cross(d_after, raw_turn, axpy(-pushed, d_kick, scale(1.0 - shrink, d_after))))
    d_v = _advanced_backward(maps[-1], s.matrices, v, d_after, axpy(d_shrink, pick3(maps[-1], 1, 1), d_v))
    store(s.matrices, 0, load(s.matrices, 0) + d_shrink)
    add_to(s.matrices, 1, d_shrink, v)
    for q in range(len(maps) - 2):
        u, at = load(s.u[q], t), 16 + 16 * q
        p, r, along, dw = _channel(maps[1 + q], u, v)
        d_dw = dot(p, d_push, dot(r, d_turn, along * d_pushed))
        d_mean = weight * dw - d_dw
        d_along = d_mean + dw * d_pushed + u * d_shrink
        d_p = axpy(d_along, v, axpy(dw, d_push, axpy(u, d_after, load3(s.d_maps, at + 1, 1))))
        store4(s.d_maps, at, 1, (load(s.d_maps, at) + d_mean, d_p[0], d_p[1], d_p[2]))
        for i in range(3):
            store(s.d_maps, at + TURN[i], load(s.d_maps, at + TURN[i]) + dw * d_turn[i] + u * d_raw_turn[i])
        d_v = axpy(d_along, p, d_v)
        if len(job.d_whitening):
            store(s.d_u[q], t, dot(p, d_after, dot(r, d_raw_turn, d_dw + along * d_shrink + weight * (u - dw))))
    return d_v


@device_function
def _drift_backward(maps: Any, s: Scratch) -> None:
    """Pass the gradient of K on to the maps that it is made of."""
    for entry in range(16):
        i, j, d_drift = entry >> 2, entry & 3, load(s.matrices, entry)
        store(s.d_maps, entry, load(s.d_maps, entry) + d_drift)
        for at in range(16, 16 * (len(maps) - 1), 16):
            for k in range(4):
                left, right = at + 4 * i + k, at + 4 * k + j
                store(s.d_maps, left, load(s.d_maps, left) - 0.5 * d_drift * pick(maps, right))
                store(s.d_maps, right, load(s.d_maps, right) - 0.5 * d_drift * pick(maps, left))


@device_function
def _backward(job: Job, maps: Any, s: Scratch, block: int, tiles: int, adjoint: Quad) -> Quad:
    length, stride = load(job.ends, block), s.v.shape[1]
    for entry in range(16):
        store(s.matrices, entry, 0.0)
    for t in range(tiles * STEPS - 1, -1, -1):
        adjoint = add_cotangent(job, s, block, t + 1, adjoint)
        v, used, later = load3(s.v, stride + t, stride), load(s.used, t), (adjoint[1], adjoint[2], adjoint[3])
        d_v = _step_backward(job, maps, s, t, v, scale(used, later), used * job.record_weight)
        if any_lane(used < 1.0):
            d_quiet = scale(select(length > t, 1.0 - used, 0.0), later)
            d_v = _advanced_backward(maps[0], s.d_maps, v, d_quiet, axpy(1.0 - used, later, d_v))
        adjoint = adjoint[0], d_v[0], d_v[1], d_v[2]
    _drift_backward(maps, s)
    return adjoint


@lean_kernel
def milstein_sweep(thread: int, threads: int, job: Job, maps: Any, s: Scratch) -> None:
    """Filter this thread's blocks, with each member's maps, as `with_drift` gives them."""
    for block in range(thread, block_count(job), threads):
        tiles = begin_block(job, s, block)
        for member in range(len(maps)):
            place = place_of(job, block, member)
            record, rejected = _forward(job, maps[member], s, place, tiles)
            adjoint = end_forward(job, s, place, tiles, record, rejected)
            if len(job.d_initial):
                adjoint = _backward(job, maps[member], s, place, tiles, adjoint)
                end_backward(job, s, place, tiles, adjoint, member * threads + thread)
