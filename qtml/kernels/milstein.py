"""The paper's Milstein filter of a qubit, fused with its hand-written backward pass.

The names are those of `physics.filters.milstein_step`; `d_x` is the gradient of x.
"""

import math
from typing import Any

from qtml.kernels.block import (
    Job,
    Quad,
    Scratch,
    add_compensated,
    add_cotangent,
    axpy4,
    begin_block,
    block_count,
    dot4,
    end_backward,
    end_forward,
    load4,
    noise_term,
    place_of,
    scale4,
    select4,
    store4,
)
from qtml.kernels.runtime import device_function, lean_kernel
from qtml.kernels.simd import STEPS, Vec, load, pick, select, splat, store
from qtml.physics.filters import GREATEST_WEIGHT

LOG_RANGE = math.log(GREATEST_WEIGHT)


@device_function
def _line(maps: Any, at: int, stride: int) -> Quad:
    return pick(maps, at), pick(maps, at + stride), pick(maps, at + 2 * stride), pick(maps, at + 3 * stride)


@device_function
def _times(maps: Any, k: int, v: Quad, down: int, across: int) -> Quad:
    """Matrix k times v for the strides (4, 1), and its transpose times v for (1, 4)."""
    at = 16 * k
    return (
        dot4(_line(maps, at, across), v),
        dot4(_line(maps, at + down, across), v),
        dot4(_line(maps, at + 2 * down, across), v),
        dot4(_line(maps, at + 3 * down, across), v),
    )


@device_function
def _add_outers(d_maps: Any, k: int, a: Quad, b: Quad, c: Quad, d: Quad) -> None:
    """Add a bᵀ + c dᵀ to matrix k. Writing an entry costs more than both products."""
    for i in range(4):
        at = 16 * k + 4 * i
        store4(d_maps, at, 1, axpy4(a[i], b, axpy4(c[i], d, load4(d_maps, at, 1))))


@device_function
def _kick(maps: Any, s: Scratch, t: int, v: Quad) -> Quad:
    """Σ b_q dW_q. Leaves b_q, m_q and dW_q in row q of `s.tile`."""
    kick = scale4(splat(0.0), v)
    for q in range(len(maps) - 1):
        image = _times(maps, 1 + q, v, 4, 1)
        b, dw = axpy4(-image[0], v, image), load(s.u[q], t) - image[0]
        store4(s.tile, q * STEPS, 1, b)
        store(s.tile, q * STEPS + 4, image[0])
        store(s.tile, q * STEPS + 5, dw)
        kick = axpy4(dw, b, kick)
    return kick


@device_function
def _channel(s: Scratch, q: int, kick: Quad) -> tuple[Quad, Vec, Vec, Quad]:
    """b_q, m_q, dW_q and the direction of the correction."""
    b, m, dw = load4(s.tile, q * STEPS, 1), load(s.tile, q * STEPS + 4), load(s.tile, q * STEPS + 5)
    return b, m, dw, axpy4(0.5 * dw, kick, scale4(splat(-0.5), b))


@device_function
def _forward(job: Job, maps: Any, s: Scratch, block: int, tiles: int) -> tuple[Vec, Vec]:
    blocks, stride, one = job.ends.shape[1], s.v.shape[1], splat(1.0)
    length, v = load(job.ends, block), load4(job.ends, blocks + block, blocks)
    record, lost, rejected = splat(0.0), splat(0.0), splat(0.0)
    store4(s.v, 0, stride, v)
    for first in range(0, tiles * STEPS, STEPS):
        total = noise_term(job, s, first)
        for t in range(first, first + STEPS):
            quiet, kick = axpy4(one, v, _times(maps, 0, v, 4, 1)), _kick(maps, s, t, v)
            after, log_weight = axpy4(one, kick, quiet), splat(0.0)
            for q in range(len(maps) - 1):
                _, m, dw, direction = _channel(s, q, kick)
                turned = _times(maps, 1 + q, direction, 4, 1)
                after = axpy4(-turned[0], v, axpy4(-m, direction, axpy4(one, turned, after)))
                log_weight += m * (dw + 0.5 * m)
            observed, above, below = load(s.observed, t) > 0.0, log_weight > -LOG_RANGE, log_weight < LOG_RANGE
            good = observed & above & below & (dot4(after, after) < job.limit)
            total += select(observed, select(above, select(below, log_weight, LOG_RANGE), -LOG_RANGE), 0.0)
            rejected += select(observed & ~good, 1.0, 0.0)
            v = select4(length > t, select4(good, after, quiet), v)
            store(s.used, t, select(good, 1.0, 0.0))
            store4(s.v, t + 1, stride, v)
        record, lost = add_compensated(record, lost, total)
    return record, rejected


@device_function
def _backward(job: Job, maps: Any, s: Scratch, block: int, tiles: int, adjoint: Quad) -> Quad:
    length, one, zero = load(job.ends, block), splat(1.0), splat(0.0)
    for t in range(tiles * STEPS - 1, -1, -1):
        adjoint = add_cotangent(job, s, block, t + 1, adjoint)
        v, used = load4(s.v, t, s.v.shape[1]), load(s.used, t)
        d_quiet = scale4(select(length > t, 1.0, 0.0), (zero, adjoint[1], adjoint[2], adjoint[3]))
        for i in range(1, 4):
            store4(s.d_maps, 4 * i, 1, axpy4(d_quiet[i], v, load4(s.d_maps, 4 * i, 1)))
        adjoint = axpy4(one, adjoint, _times(maps, 0, d_quiet, 1, 4))
        d_after, weight, kick = scale4(used, d_quiet), used * job.record_weight, _kick(maps, s, t, v)
        d_turned, d_kick = (-dot4(d_after, v), d_after[1], d_after[2], d_after[3]), d_after
        for q in range(len(maps) - 1):
            _, m, dw, direction = _channel(s, q, kick)
            adjoint = axpy4(-dot4(_line(maps, 16 + 16 * q, 1), direction), d_after, adjoint)
            d_direction = axpy4(-m, d_after, _times(maps, 1 + q, d_turned, 1, 4))
            store4(s.tile, (8 + q) * STEPS, 1, d_direction)
            d_kick = axpy4(0.5 * dw, d_direction, d_kick)
        for q in range(len(maps) - 1):
            b, m, dw, direction = _channel(s, q, kick)
            d_direction = load4(s.tile, (8 + q) * STEPS, 1)
            d_dw = 0.5 * dot4(d_direction, kick) + dot4(d_kick, b)
            d_b = axpy4(dw, d_kick, scale4(splat(-0.5), d_direction))
            d_m = weight * dw - d_dw - dot4(d_after, direction) - dot4(d_b, v)
            d_image = (d_b[0] + d_m, d_b[1], d_b[2], d_b[3])
            _add_outers(s.d_maps, 1 + q, d_turned, direction, d_image, v)
            adjoint = axpy4(-m, d_b, axpy4(one, adjoint, _times(maps, 1 + q, d_image, 1, 4)))
            store(s.d_u[q], t, d_dw + weight * m)
    return adjoint


@lean_kernel
def milstein_sweep(thread: int, threads: int, job: Job, maps: Any, s: Scratch) -> None:
    """Filter this thread's blocks, with each member's maps."""
    for block in range(thread, block_count(job), threads):
        tiles = begin_block(job, s, block)
        for member in range(len(maps)):
            place = place_of(job, block, member)
            record, rejected = _forward(job, maps[member], s, place, tiles)
            adjoint = end_forward(job, s, place, tiles, record, rejected)
            if len(job.d_initial):
                adjoint = _backward(job, maps[member], s, place, tiles, adjoint)
                end_backward(job, s, place, tiles, adjoint, member * threads + thread)
