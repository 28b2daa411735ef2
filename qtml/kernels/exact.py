"""The exact filter of a qubit, fused with its hand-written backward pass.

Most entries of the 4 × 4 maps vanish by symmetry (116 of 160 for the paper's device), so only those in the support
are touched, a tile of bins at a time.
"""

from typing import Any, NamedTuple

from qtml.kernels.block import (
    Job,
    Quad,
    Scratch,
    add_compensated,
    add_cotangent,
    begin_block,
    dot4,
    end_backward,
    end_forward,
    load4,
    make_features,
    noise_term,
    scale4,
    select4,
    store4,
)
from qtml.kernels.functions import log
from qtml.kernels.runtime import device_function, lean_kernel
from qtml.kernels.simd import (
    STEPS,
    Vec,
    any_lane,
    dot_steps,
    load,
    load_tile,
    select,
    splat,
    splat_tile,
    store,
    store_tile,
)
from qtml.physics.filters import GREATEST_WEIGHT, LEAST_WEIGHT


class Series(NamedTuple):
    """The maps, and their derivative for each row of `d_u`, as sparse sums of features.

    Entry e of matrix m (0 for the maps, 1 + q for the derivative for row q) is the sum over n from
    `bounds[16 m + e]` to the next bound of `values[n]` × feature `terms[n]`.
    """

    bounds: Any
    terms: Any
    values: Any
    recurrence: Any  # `Expansion.recurrence`, and each term's degree
    unobserved: int


@device_function
def _entry(series: Series, features: Any, entry: int) -> Any:
    total = splat_tile(0.0)
    for n in range(series.bounds[entry], series.bounds[entry + 1]):
        total += series.values[n] * load_tile(features, series.terms[n] * STEPS)
    return total


@device_function
def _apply(m: Any, step: int, v: Quad) -> Quad:
    return (
        dot4(load4(m, step, STEPS), v),
        dot4(load4(m, 4 * STEPS + step, STEPS), v),
        dot4(load4(m, 8 * STEPS + step, STEPS), v),
        dot4(load4(m, 12 * STEPS + step, STEPS), v),
    )


@device_function
def _forward(job: Job, series: Series, s: Scratch, block: int, tiles: int) -> tuple[Vec, Vec]:
    blocks, stride = job.ends.shape[1], s.v.shape[1]
    length, v = load(job.ends, block), load4(job.ends, blocks + block, blocks)
    record, lost, rejected = splat(0.0), splat(0.0), splat(0.0)
    store4(s.v, 0, stride, v)
    for tile in range(tiles):
        features, m = s.features[tile], s.matrices[tile]
        make_features(job, series.recurrence, s, tile)
        store_tile(s.used, tile * STEPS, load_tile(s.observed, tile * STEPS))
        product, step, redone = splat(1.0), 0, -1
        while step < STEPS:  # Once, unless some bin must be taken as not observed after all.
            for entry in range(16):
                store_tile(m, entry * STEPS, _entry(series, features, entry))
            while step < STEPS:
                t = tile * STEPS + step
                w, running = _apply(m, step, v), length > t
                good = (w[0] > LEAST_WEIGHT) & (w[0] < GREATEST_WEIGHT) & (dot4(w, w) < job.limit * w[0] * w[0])
                good = good & (load(s.observed, t) > 0.0)
                if step > redone and any_lane(running & ~good):
                    wild = ~good & (load(s.observed, t) > 0.0)
                    bounded = select(w[0] > GREATEST_WEIGHT, GREATEST_WEIGHT, w[0])
                    product *= select(wild, select(w[0] > LEAST_WEIGHT, bounded, LEAST_WEIGHT), 1.0)
                    rejected += select(wild, 1.0, 0.0)
                    store(s.used, t, select(good, 1.0, 0.0))
                    for at in range(series.unobserved * STEPS + step, len(features) * STEPS, STEPS):
                        store(features, at, select(good, load(features, at), 0.0))
                    redone = step
                    break
                inverse = 1.0 / w[0]
                v = select4(running, (splat(1.0), w[1] * inverse, w[2] * inverse, w[3] * inverse), v)
                product *= select(running, w[0], 1.0)
                store(s.inverse, t, select(running, inverse, 0.0))
                store4(s.v, t + 1, stride, v)
                step += 1
        record, lost = add_compensated(record, lost, log(product) + noise_term(job, s, tile * STEPS))
    return record, rejected


@device_function
def _backward(job: Job, series: Series, s: Scratch, block: int, tiles: int, adjoint: Quad) -> Quad:
    """With λ the gradient of v' = w/w₀, that of w is g = (λ + (weight − λ·v') e₀)/w₀; then λ = Mᵀg and dM = g vᵀ."""
    stride, length, weight = s.v.shape[1], load(job.ends, block), splat(job.record_weight)
    for tile in range(tiles - 1, -1, -1):
        features, m, first = s.features[tile], s.matrices[tile], tile * STEPS
        for step in range(STEPS - 1, -1, -1):
            t = first + step
            adjoint = add_cotangent(job, s, block, t + 1, adjoint)
            after = load4(s.v, t + 1, stride)
            along = weight - (adjoint[1] * after[1] + adjoint[2] * after[2] + adjoint[3] * after[3])
            g = scale4(load(s.inverse, t), (along, adjoint[1], adjoint[2], adjoint[3]))
            store4(s.tile, step, STEPS, g)
            earlier = (
                dot4(load4(m, step, 4 * STEPS), g),
                dot4(load4(m, STEPS + step, 4 * STEPS), g),
                dot4(load4(m, 2 * STEPS + step, 4 * STEPS), g),
                dot4(load4(m, 3 * STEPS + step, 4 * STEPS), g),
            )
            adjoint = select4(length > t, earlier, adjoint)
        for entry in range(16):
            outer = load_tile(s.tile, (entry >> 2) * STEPS) * load_tile(s.v, (entry & 3) * stride + first)
            for n in range(series.bounds[entry], series.bounds[entry + 1]):
                store(s.d_maps, n, load(s.d_maps, n) + dot_steps(outer, load_tile(features, series.terms[n] * STEPS)))
        if len(job.d_whitening):
            for c in range(len(s.d_u) if first < len(job.strength) else job.samples.shape[1]):
                store_tile(s.d_u[c], first, 0.0)
                for entry in range(16):
                    if series.bounds[16 * c + entry + 16] < series.bounds[16 * c + entry + 17]:
                        slope = _entry(series, features, 16 * c + entry + 16) * load_tile(s.tile, (entry >> 2) * STEPS)
                        slope = slope * load_tile(s.v, (entry & 3) * stride + first)
                        store_tile(s.d_u[c], first, slope + load_tile(s.d_u[c], first))
    return adjoint


@lean_kernel
def exact_sweep(thread: int, threads: int, job: Job, series: Series, s: Scratch) -> None:
    """Filter this thread's blocks."""
    for block in range(thread, job.ends.shape[1], threads):
        tiles = begin_block(job, s, block)
        record, rejected = _forward(job, series, s, block, tiles)
        adjoint = end_forward(job, s, block, tiles, record, rejected)
        if len(job.d_initial):
            end_backward(job, s, block, tiles, _backward(job, series, s, block, tiles, adjoint))
