"""The exact filter in any dimension, fused with its backward pass: three matrix products for each bin.

The maps are cut into *segments*, runs of STEPS entries down a column, and those that are all zero are left out.
The sums of a run of rows stay in registers. Of `Scratch`, `matrices` holds g for CHUNK bins, (row tiles, CHUNK, STEPS),
and `tile` holds w or the adjoint, then g, then the gradient of the features.
"""

from typing import Any, NamedTuple

from qtml.kernels.block_inputs import begin_block, make_features, noise_term
from qtml.kernels.block_outputs import write_results, write_whitening_gradient
from qtml.kernels.functions import log
from qtml.kernels.job import Job, Scratch
from qtml.kernels.quads import add_compensated
from qtml.kernels.runtime import device_function, lean_kernel
from qtml.kernels.simd import LANES, STEPS, Vec, any_lane, load, pick, select, splat, store
from qtml.physics.filters import GREATEST_WEIGHT, LEAST_WEIGHT
from qtml.physics.sweep import LEAST_PROBABILITY

CHUNK = 4 * STEPS  # Bins whose share of the maps' gradient is summed in one go, while they are in the cache.

Sums = tuple[Vec, ...]  # STEPS of them.


class Segments(NamedTuple):
    """Those of row tile r and term f are numbered from `bounds[r × terms + f]` up to the next bound."""

    bounds: Any
    columns: Any  # (segments,)
    values: Any  # (segments, STEPS)


class Products(NamedTuple):
    """The maps and what goes with them."""

    maps: Segments
    transposed: Segments
    places: Any  # (segments × STEPS,): each entry's place in the support, or −1
    recurrence: Any  # `Expansion.recurrence`, and each term's degree
    slopes: Any  # `Expansion.slopes`
    unobserved: int
    directions: Any = None  # `Objective.directions`, (directions, entries); of shape (0, 0) if there are none.


@device_function
def _zeros() -> Sums:
    zero = splat(0.0)
    return zero, zero, zero, zero, zero, zero, zero, zero


@device_function
def _add_column(t: Sums, values: Any, at: int, x: Vec) -> Sums:
    a, b, c, d = pick(values, at), pick(values, at + 1), pick(values, at + 2), pick(values, at + 3)
    e, f, g, h = pick(values, at + 4), pick(values, at + 5), pick(values, at + 6), pick(values, at + 7)
    return _add(t, x, (a, b, c, d, e, f, g, h))


@device_function
def _add_rows(t: Sums, rows: Any, at: int, x: Vec) -> Sums:
    a, b, c, d = load(rows, at), load(rows, at + 1), load(rows, at + 2), load(rows, at + 3)
    return _add(t, x, (a, b, c, d, load(rows, at + 4), load(rows, at + 5), load(rows, at + 6), load(rows, at + 7)))


@device_function
def _add(t: Sums, x: Vec, a: Sums) -> Sums:
    p, q, r, s = t[0] + x * a[0], t[1] + x * a[1], t[2] + x * a[2], t[3] + x * a[3]
    return p, q, r, s, t[4] + x * a[4], t[5] + x * a[5], t[6] + x * a[6], t[7] + x * a[7]


@device_function
def _product(m: Segments, entry: int, x: Any, at: int, stride: int) -> Sums:
    """One row tile of one term, times the vector whose entry j is at `at + j × stride` in `x`."""
    sums = _zeros()
    for n in range(m.bounds[entry], m.bounds[entry + 1]):
        sums = _add_column(sums, m.values, n * STEPS, load(x, at + m.columns[n] * stride))
    return sums


@device_function
def _step(job: Job, p: Products, s: Scratch, t: int) -> Any:
    """Leave w = Σ feature × A v in `tile`, and return where it can be trusted."""
    features, size = s.features[t // STEPS], splat(0.0)
    for first in range(0, len(s.v), STEPS):
        w = _zeros()
        for term in range(len(features)):
            image = _product(p.maps, first // STEPS * len(features) + term, s.v, t, s.v.shape[1])
            w = _add(w, load(features, term * STEPS + t % STEPS), image)
        for i in range(STEPS):
            store(s.tile, first + i, w[i])
            size += w[i] * w[i]
    weight = load(s.tile, 0)
    return (weight > LEAST_WEIGHT) & (weight < GREATEST_WEIGHT) & (size < job.limit * weight * weight)


@device_function
def _forward(job: Job, p: Products, s: Scratch, block: int, tiles: int) -> tuple[Vec, Vec]:
    blocks, side, stride = job.ends.shape[1], len(job.results) - 2, s.v.shape[1]
    length, record, lost, rejected = load(job.ends, block), splat(0.0), splat(0.0), splat(0.0)
    for i in range(side):
        store(s.v, i * stride, load(job.ends, (1 + i) * blocks + block))
    for tile in range(tiles):
        features, product = s.features[tile], splat(1.0)
        make_features(job, p.recurrence, s, tile, s.features[tile])
        for t in range(tile * STEPS, (tile + 1) * STEPS):
            running, observed = length > t, load(s.observed, t) > 0.0
            for attempt in range(2):  # Once, unless some bin must be taken as not observed after all.
                good = _step(job, p, s, t) & observed
                if attempt:
                    break
                store(s.used, t, select(good, 1.0, 0.0))
                if not any_lane(running & ~good):
                    break
                weight = load(s.tile, 0)
                bounded = select(weight > GREATEST_WEIGHT, GREATEST_WEIGHT, weight)
                product *= select(observed & ~good, select(weight > LEAST_WEIGHT, bounded, LEAST_WEIGHT), 1.0)
                rejected += select(observed & ~good, 1.0, 0.0)
                for at in range(p.unobserved * STEPS + t % STEPS, len(features) * STEPS, STEPS):
                    store(features, at, select(good, load(features, at), 0.0))
            inverse = 1.0 / load(s.tile, 0)
            product *= select(running, load(s.tile, 0), 1.0)
            store(s.inverse, t, select(running, inverse, 0.0))
            store(s.v, t + 1, 1.0)
            for i in range(1, side):
                store(s.v, i * stride + t + 1, select(running, load(s.tile, i) * inverse, load(s.v, i * stride + t)))
        record, lost = add_compensated(record, lost, log(product) + noise_term(job, s, tile * STEPS))
    return record, rejected


@device_function
def _add_cotangent(job: Job, s: Scratch, block: int, t: int) -> None:
    for shot in range(block * LANES, min(len(job.cotangent), (block + 1) * LANES)):
        for i in range(job.cotangent.shape[2] * (t <= job.length[shot])):
            s.tile[i // STEPS, i % STEPS, shot % LANES] += job.cotangent[shot, t, i]


@device_function
def _retreat(job: Job, p: Products, s: Scratch, running: Any, t: int) -> None:
    """With λ the gradient of v' = w/w₀, that of w is g = (λ + (weight − λ·v') e₀)/w₀; then λ = Σ feature × Aᵀg."""
    rows, stride, features, along = len(s.v), s.v.shape[1], s.features[t // STEPS], splat(job.record_weight)
    for i in range(1, rows):
        along -= load(s.tile, i) * load(s.v, i * stride + t + 1)
    for i in range(rows):
        g = (load(s.tile, i) if i else along) * load(s.inverse, t)
        store(s.tile, rows + i, g)
        store(s.matrices, (i // STEPS * CHUNK + t % CHUNK) * STEPS + i % STEPS, g)
    for term in range(len(features)):
        store(s.tile, 2 * rows + term, 0.0)
    for first in range(0, rows, STEPS):
        earlier = _zeros()
        for term in range(len(features)):
            image = _product(p.transposed, first // STEPS * len(features) + term, s.tile, rows, 1)
            earlier = _add(earlier, load(features, term * STEPS + t % STEPS), image)
            if len(job.d_whitening):
                total = load(s.tile, 2 * rows + term)
                for i in range(STEPS):
                    total += image[i] * load(s.v, (first + i) * stride + t)
                store(s.tile, 2 * rows + term, total)
        for i in range(STEPS):
            store(s.tile, first + i, select(running, earlier[i], load(s.tile, first + i)))
    for c in range(len(s.d_u)):
        store(s.d_u[c], t, 0.0)
    for row in p.slopes:
        slope = row[2] * load(features, row[3] * STEPS + t % STEPS) * load(s.tile, 2 * rows + row[1])
        store(s.d_u[row[0]], t, load(s.d_u[row[0]], t) + slope)


@device_function
def _correlate(m: Segments, s: Scratch, begin: int, end: int) -> None:
    """dA += Σ_t feature × g vᵀ, over one chunk of bins."""
    terms = s.features.shape[1]
    for entry in range(len(m.bounds) - 1):
        g, term = entry // terms * CHUNK - begin, entry % terms
        for n in range(m.bounds[entry], m.bounds[entry + 1]):
            sums, v = _add_rows(_zeros(), s.d_maps, n * STEPS, splat(1.0)), m.columns[n] * s.v.shape[1]
            for first in range(begin, end, STEPS):
                for step in range(STEPS):
                    x = load(s.features, first * terms + term * STEPS + step) * load(s.v, v + first + step)
                    sums = _add_rows(sums, s.matrices, (g + first + step) * STEPS, x)
            for i in range(STEPS):
                store(s.d_maps, n * STEPS + i, sums[i])


@device_function
def _backward(job: Job, p: Products, s: Scratch, block: int, bins: int) -> None:
    blocks, side, probability = job.ends.shape[1], len(job.d_initial), splat(0.0)
    for i in range(side):
        probability += load(job.ends, (1 + side + i) * blocks + block) * load(s.v, i * s.v.shape[1] + bins)
    scale = select(probability >= LEAST_PROBABILITY, 1.0 / probability, 0.0)
    for i in range(len(s.v)):
        store(s.tile, i, scale * load(job.ends, (1 + side + i) * blocks + block) if i < side else splat(0.0))
    for t in range(bins - 1, -1, -1):
        _add_cotangent(job, s, block, t + 1)
        _retreat(job, p, s, load(job.ends, block) > t, t)
        if t % CHUNK == 0:
            _correlate(p.maps, s, t, min(t + CHUNK, bins))
    _add_cotangent(job, s, block, 0)
    for i in range(side):
        store(job.d_initial, i * blocks + block, load(s.tile, i))


@device_function
def _write_d_maps(job: Job, p: Products, s: Scratch, block: int) -> None:
    """Along the directions, if there are any: writing every entry for every shot costs as much as 70 bins do."""
    blocks, (directions, entries) = job.ends.shape[1], p.directions.shape
    for d in range(directions):
        store(job.d_maps, d * blocks + block, 0.0)
    for n in range(len(p.places)):
        place, gradient = p.places[n], load(s.d_maps, n)
        store(s.d_maps, n, 0.0)
        if place >= 0 and not entries:
            store(job.d_maps, place * blocks + block, gradient)
        for d in range(directions * (place >= 0)):
            at = d * blocks + block
            store(job.d_maps, at, load(job.d_maps, at) + pick(p.directions, d * entries + place) * gradient)


@lean_kernel
def general_sweep(thread: int, threads: int, job: Job, p: Products, s: Scratch) -> None:
    """Filter this thread's blocks."""
    for block in range(thread, job.ends.shape[1], threads):
        tiles = begin_block(job, s, block)
        record, rejected = _forward(job, p, s, block, tiles)
        write_results(job, s, block, tiles, record, rejected)
        if len(job.d_initial):
            _backward(job, p, s, block, tiles * STEPS)
            _write_d_maps(job, p, s, block)
            write_whitening_gradient(job, s, block, tiles)
