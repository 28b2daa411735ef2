"""The exact filter of a qubit, fused with its hand-written backward pass.

Most entries of the 4 × 4 maps vanish by symmetry (116 of 160 for the paper's device), so only those in the support
are touched, a tile of bins at a time.
"""

from typing import Any, NamedTuple

from qtml.kernels.block_inputs import begin_block, make_features, noise_term, prefetch_block
from qtml.kernels.block_outputs import add_cotangent, end_backward, end_forward
from qtml.kernels.functions import log
from qtml.kernels.job import Job, Scratch, block_count, place_of
from qtml.kernels.quads import Quad, add_compensated, dot4, load4, scale4, select4, store4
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
    `bounds[16 m + e]` to the next bound of `values[member, n]` × feature `terms[n]`. The last 16 sums are those of the
    support, whose gradient is wanted though many of its values may be zero.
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
def _make_matrices(job: Job, series: Series, s: Scratch, tile: int) -> None:
    """The tile's features and matrices. Making them twice is faster than keeping them outside the nearest cache."""
    features, used = s.features[0], load_tile(s.used, tile * STEPS)
    make_features(job, series.recurrence, s, tile, features)
    if any_lane(dot_steps(used, used) < STEPS):
        for at in range(series.unobserved * STEPS, len(features) * STEPS, STEPS):
            store_tile(features, at, load_tile(features, at) * used)
    for entry in range(16):
        store_tile(s.matrices, entry * STEPS, _entry(series, features, entry))


@device_function
def _apply(m: Any, step: int, v: Quad) -> Quad:
    return (
        dot4(load4(m, step, STEPS), v),
        dot4(load4(m, 4 * STEPS + step, STEPS), v),
        dot4(load4(m, 8 * STEPS + step, STEPS), v),
        dot4(load4(m, 12 * STEPS + step, STEPS), v),
    )


@device_function
def _forward(job: Job, series: Series, s: Scratch, block: int, tiles: int, following: int) -> tuple[Vec, Vec]:
    blocks, stride = job.ends.shape[1], s.v.shape[1]
    length, v = load(job.ends, block), load4(job.ends, blocks + block, blocks)
    record, lost, rejected = splat(0.0), splat(0.0), splat(0.0)
    store4(s.v, 0, stride, v)
    for tile in range(tiles):
        prefetch_block(job, following, tile * STEPS)
        store_tile(s.used, tile * STEPS, load_tile(s.observed, tile * STEPS))
        product, step = splat(1.0), 0
        while step < STEPS:  # Once, unless some bin must be taken as not observed after all.
            _make_matrices(job, series, s, tile)
            while step < STEPS:
                t = tile * STEPS + step
                w, running = _apply(s.matrices, step, v), length > t
                good = (w[0] > LEAST_WEIGHT) & (w[0] < GREATEST_WEIGHT) & (dot4(w, w) < job.limit * w[0] * w[0])
                wild = ~good & (load(s.used, t) > 0.0)
                if any_lane(wild):
                    bounded = select(w[0] > GREATEST_WEIGHT, GREATEST_WEIGHT, w[0])
                    product *= select(wild, select(w[0] > LEAST_WEIGHT, bounded, LEAST_WEIGHT), 1.0)
                    rejected += select(wild, 1.0, 0.0)
                    store(s.used, t, select(wild, 0.0, load(s.used, t)))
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
def _slope(series: Series, s: Scratch, matrix: int, first: int) -> Any:
    """g · M v over one tile, for one of the derivatives M."""
    total = splat_tile(0.0)
    for i in range(4):
        image = splat_tile(0.0)
        for entry in range(16 * matrix + 4 * i, 16 * matrix + 4 * i + 4):
            if series.bounds[entry] < series.bounds[entry + 1]:
                image += _entry(series, s.features, entry) * load_tile(s.v, (entry & 3) * s.v.shape[1] + first)
        total += image * load_tile(s.tile, i * STEPS)
    return total


@device_function
def _backward(job: Job, series: Series, s: Scratch, block: int, tiles: int, adjoint: Quad) -> Quad:
    """With λ the gradient of v' = w/w₀, that of w is g = (λ + (weight − λ·v') e₀)/w₀; then λ = Mᵀg and dM = g vᵀ."""
    stride, length, weight = s.v.shape[1], load(job.ends, block), splat(job.record_weight)
    support = series.bounds[-17:]
    for tile in range(tiles - 1, -1, -1):
        features, m, first = s.features[0], s.matrices, tile * STEPS
        _make_matrices(job, series, s, tile)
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
            for n in range(support[entry], support[entry + 1]):
                at, feature = n - support[0], load_tile(features, series.terms[n] * STEPS)
                store(s.d_maps, at, load(s.d_maps, at) + dot_steps(outer, feature))
        if len(job.d_whitening):
            for row in range(len(s.d_u) if first < len(job.strength) else job.samples.shape[1]):
                store_tile(s.d_u[row], first, _slope(series, s, 1 + row, first))
    return adjoint


@lean_kernel
def exact_sweep(thread: int, threads: int, job: Job, all_series: Series, s: Scratch) -> None:
    """Filter this thread's blocks, with each member's maps."""
    bounds, terms, values, recurrence, unobserved = all_series
    for block in range(thread, block_count(job), threads):
        tiles = begin_block(job, s, block)
        for member in range(len(values)):
            series, place = Series(bounds, terms, values[member], recurrence, unobserved), place_of(job, block, member)
            record, rejected = _forward(job, series, s, place, tiles, block + threads)
            adjoint = end_forward(job, s, place, tiles, record, rejected)
            if len(job.d_initial):
                adjoint = _backward(job, series, s, place, tiles, adjoint)
                end_backward(job, s, place, tiles, adjoint, member * threads + thread)
