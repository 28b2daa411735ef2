"""What all filter kernels do to a block of LANES shots: gather and whiten the records, and hand back the results.

Time is cut into tiles of STEPS bins. Arrays with one column for each shot are laid out as (rows, blocks, LANES).
Where several members filter the same shots, `ends` and the outputs have all the blocks once for each. After
`begin_block`, a `block` is then the place among those.
"""

from typing import Any, NamedTuple

from numba import uint64  # An unsigned index needs no test for a negative one.

from qtml.kernels.functions import exp
from qtml.kernels.gather import gather_square, prefetch
from qtml.kernels.runtime import device_function
from qtml.kernels.simd import (
    LANES,
    STEPS,
    Vec,
    any_lane,
    dot_steps,
    load,
    load_tile,
    pick,
    repeat,
    select,
    splat,
    splat_tile,
    sqrt,
    store,
    store_tile,
)
from qtml.physics.expansion import LEAST_EXPONENT, LEAST_VARIANCE
from qtml.physics.filters import GLITCH
from qtml.physics.sweep import LEAST_PROBABILITY

CACHE_LINE = 16  # Floats.

Quad = tuple[Vec, Vec, Vec, Vec]


class Job(NamedTuple):
    """A sweep's inputs and outputs. An array that is not wanted is empty."""

    samples: Any  # (rows, channels)
    start: Any  # (shots,), padded to whole blocks like all below
    length: Any
    waveforms: Any  # (waveforms, bins, controls), less their centre
    waveform: Any  # Each shot's first row of them, as they lie end to end.
    taps: Any  # (lags + 1, channels, channels)
    lags_in_use: int  # The later taps are zero, and are there for their gradient.
    offset: Any
    skip: int
    chain: Any  # Rows: each shot's own mixing (channels²) and shift (channels).
    mean: Any  # (channels, bins, LANES). Tables over time are the same in all lanes, and fill whole tiles.
    strength: Any  # (bins, LANES)
    mean_shapes: Any  # (shapes, bins, LANES)
    onset_shapes: Any  # (2 × shapes, bins, LANES): each shape as a change of ln a, and of a² − 1
    pointer: int  # `Expansion.pointer`
    nodes: Any  # Where they lie, (nodes,).
    limit: float  # Of |v|², past which a bin is rejected.
    record_weight: float
    ends: Any  # Rows: the length, the initial state (D) and the effect (D).
    cotangent: Any  # (shots, longest + 1, D)
    states: Any  # (shots, longest + 1, D)
    results: Any  # Rows: the record's log-likelihood, the count of rejected bins and the final state (D).
    d_initial: Any
    d_maps: Any
    summed: bool  # Whether `d_maps` has a column for each member and thread, and not for each block.
    d_whitening: Any


class Scratch(NamedTuple):
    """One thread's working memory, in `Vec`s."""

    x: Any  # (channels, lags + bins): centred samples after a run of zeros
    u: Any  # (variables, bins): whitened samples, zero where not observed, then the drives, then a² − 1
    observed: Any  # (bins,): 1 or 0
    used: Any  # (bins,): 1 where observed and not rejected
    d_u: Any  # (channels, bins + lags), and with an onset two rows more: for ln a and for a² − 1
    v: Any  # (D, bins + 1)
    inverse: Any  # (bins,): 1/w₀, or 0 past the end
    features: Any  # (tiles, terms, STEPS); for a qubit, one tile
    matrices: Any  # (1, 16, STEPS) for a qubit
    tile: Any  # (20, STEPS) for a qubit
    d_maps: Any  # (entries,)
    square: Any  # (LANES,), for gathering
    glitches: Any  # (1,): their count


@device_function
def load4(array: Any, at: int, stride: int) -> Quad:
    return load(array, at), load(array, at + stride), load(array, at + 2 * stride), load(array, at + 3 * stride)


@device_function
def store4(array: Any, at: int, stride: int, q: Quad) -> None:
    store(array, at, q[0])
    store(array, at + stride, q[1])
    store(array, at + 2 * stride, q[2])
    store(array, at + 3 * stride, q[3])


@device_function
def dot4(a: Quad, b: Quad) -> Vec:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@device_function
def scale4(c: Vec, a: Quad) -> Quad:
    return c * a[0], c * a[1], c * a[2], c * a[3]


@device_function
def axpy4(c: Vec, a: Quad, b: Quad) -> Quad:
    """c a + b."""
    return c * a[0] + b[0], c * a[1] + b[1], c * a[2] + b[2], c * a[3] + b[3]


@device_function
def select4(mask: Any, a: Quad, b: Quad) -> Quad:
    return select(mask, a[0], b[0]), select(mask, a[1], b[1]), select(mask, a[2], b[2]), select(mask, a[3], b[3])


@device_function
def add_compensated(total: Vec, lost: Vec, term: Vec) -> tuple[Vec, Vec]:
    """Kahan's sum, which keeps float32 precise over very long shots."""
    term = term - lost
    grown = total + term
    return grown, (grown - total) - term


@device_function
def block_count(job: Job) -> int:
    return len(job.length) // LANES


@device_function
def place_of(job: Job, block: int, member: int) -> int:
    return member * block_count(job) + block


@device_function
def _gather(source: Any, width: int, starts: Any, lengths: Any, bins: int, s: Scratch, out: Any, at: int) -> None:
    """Each of the records' `width` columns goes to its row of `out`, from `at` on."""
    column = t = 0
    for first in range(0, bins * width, LANES):
        gather_square(source, starts, lengths, width, first, s.square)
        for j in range(min(LANES, bins * width - first)):
            store(out, column * out.shape[1] + at + t, load(s.square, j))
            column, t = (column + 1, t) if column + 1 < width else (0, t + 1)


@device_function
def _centre(job: Job, s: Scratch, block: int, bins: int) -> None:
    """x → mixing · (x − offset) − shift, by way of `u`."""
    channels, lags, blocks = job.samples.shape[1], len(job.taps) - 1, job.chain.shape[1]
    for t in range(0, bins, STEPS):
        for c in range(channels):
            store_tile(s.x[c], lags + t, load_tile(s.x[c], lags + t) - job.offset[c])
        for c in range(channels if blocks else 0):
            mixed = -repeat(load(job.chain, (channels * channels + c) * blocks + block))
            for d in range(channels):
                mixed += repeat(load(job.chain, (c * channels + d) * blocks + block)) * load_tile(s.x[d], lags + t)
            store_tile(s.u[c], 0, mixed)
        for c in range(channels if blocks else 0):
            store_tile(s.x[c], lags + t, load_tile(s.u[c], 0))


@device_function
def prefetch_block(job: Job, block: int, first: int) -> None:
    """One tile of a later block's samples. Sorted by length, they lie where the processor would not look."""
    channels = job.samples.shape[1]
    for shot in range(block * LANES, min((block + 1) * LANES, len(job.start))):
        for at in range(0, STEPS * channels, CACHE_LINE):
            prefetch(job.samples, (job.start[shot] + first) * channels + at)


@device_function
def begin_block(job: Job, s: Scratch, block: int) -> int:
    """Fill `x`, `u`, `observed` and `glitches`, and return the number of tiles."""
    channels, lags, shots = job.samples.shape[1], len(job.taps) - 1, slice(block * LANES, (block + 1) * LANES)
    longest = 0
    for lane in range(LANES):
        longest = max(longest, job.length[block * LANES + lane])
    bins = (longest + STEPS - 1) // STEPS * STEPS
    _gather(job.samples, channels, job.start[shots], job.length[shots], bins, s, s.x, lags)
    _gather(job.waveforms, job.waveforms.shape[2], job.waveform[shots], job.length[shots], bins, s, s.u[channels:], 0)
    _centre(job, s, block, bins)
    for c in range(len(job.mean)):
        for t in range(0, min(bins, job.mean.shape[1]), STEPS):
            store_tile(s.x[c], lags + t, load_tile(s.x[c], lags + t) - load_tile(job.mean[c], t))
    for t in range(0, bins if len(job.strength) else 0, STEPS):
        a = load_tile(job.strength, t) if t < len(job.strength) else splat_tile(1.0)
        store_tile(s.u[len(s.u) - 1], t, a * a - 1.0)
    length = load(job.ends, block)
    for t in range(bins):
        store(s.observed, t, select(length > t, 1.0 if t >= job.skip else 0.0, 0.0))
    for c in range(channels):
        for t in range(0, bins, STEPS):
            u = splat_tile(0.0)
            for lag in range(job.lags_in_use + 1):
                for d in range(channels):
                    u += job.taps[lag, c, d] * load_tile(s.x, d * s.x.shape[1] + lags + t - lag)
            store_tile(s.u[c], t, u * load_tile(s.observed, t))
    glitches = splat(0.0)
    for first in range(0, bins, STEPS):
        for t in range(first, first + STEPS * any_lane(~(noise_term(job, s, first) >= -GLITCH / 2))):
            size = splat(0.0)
            for c in range(channels):
                if c != job.pointer:
                    size += load(s.u[c], t) * load(s.u[c], t)
            for c in range(channels):
                store(s.u[c], t, select(size <= GLITCH, load(s.u[c], t), 0.0))
            glitches += select(size <= GLITCH, 0.0, load(s.observed, t))
            store(s.observed, t, select(size <= GLITCH, load(s.observed, t), 0.0))
    store(s.glitches, 0, glitches)
    return bins // STEPS


@device_function
def noise_term(job: Job, s: Scratch, t: int) -> Vec:
    """−Σ |u|²/2 over the tile that starts at bin t."""
    total = splat(0.0)
    for c in range(job.samples.shape[1]):
        if c != job.pointer:
            u = load_tile(s.u[c], t)
            total += dot_steps(u, u)
    return -0.5 * total


@device_function
def _make_node_features(job: Job, s: Scratch, features: Any, powers: int, t: int) -> None:
    """For bin t: each node's Gaussian times the other features, then its derivatives in u (over a) and in ln a."""
    a = load(job.strength, t) if t < len(job.strength) else splat(1.0)
    variance = 1.0 - 0.5 * a * a
    narrowing = select(variance > LEAST_VARIANCE, a * a, 0.0)
    precision = 1.0 / select(variance > LEAST_VARIANCE, variance, LEAST_VARIANCE)
    u, height, over_a = load(s.u[job.pointer], t), sqrt(precision), 1.0 / a
    stride, step = len(job.nodes) * powers * STEPS, t % STEPS
    for k in range(len(job.nodes)):
        centre = a * pick(job.nodes, k)
        slope = (centre - u) * precision
        exponent = 0.5 * slope * (u - centre)
        bell = height * exp(select(exponent > LEAST_EXPONENT, exponent, LEAST_EXPONENT))
        for term in range(powers):
            at, feature = ((1 + k) * powers + term) * STEPS + step, bell * load(features, term * STEPS + step)
            store(features, at, feature)
            store(features, at + stride, feature * slope * over_a)
            if len(job.strength):
                store(
                    features,
                    at + 2 * stride,
                    feature * (narrowing * (0.5 * precision - 0.5 * slope * slope) - centre * slope),
                )


@device_function
def make_features(job: Job, recurrence: Any, s: Scratch, tile: int, features: Any) -> None:
    """`Expansion.features` of one tile, each times the strength to its degree."""
    powers = len(recurrence) + 1
    store_tile(features, 0, 1.0)
    for term in range(1, powers):
        row = recurrence[term - 1]
        x, lower = load_tile(s.u, row[0] * s.u.shape[1] + tile * STEPS), load_tile(features, row[1] * STEPS)
        store_tile(features, term * STEPS, x * lower - row[2] * load_tile(features, row[3] * STEPS))
    for term in range(1, powers if tile * STEPS < len(job.strength) else 0):
        for _ in range(recurrence[term - 1, 4]):
            store_tile(
                features, term * STEPS, load_tile(features, term * STEPS) * load_tile(job.strength, tile * STEPS)
            )
    for t in range(tile * STEPS, (tile + 1) * STEPS if len(job.nodes) else 0):
        _make_node_features(job, s, features, powers, t)


@device_function
def write_results(job: Job, s: Scratch, block: int, tiles: int, record: Vec, rejected: Vec) -> None:
    """What the forward pass found, with the glitches that `begin_block` counted."""
    blocks, side = job.ends.shape[1], len(job.results) - 2
    glitches = load(s.glitches, 0)
    store(job.results, block, record - GLITCH / 2 * glitches)
    store(job.results, blocks + block, rejected + glitches)
    for i in range(side):
        store(job.results, (2 + i) * blocks + block, load(s.v, i * s.v.shape[1] + tiles * STEPS))
    for shot in range(block * LANES, min(len(job.states), (block + 1) * LANES)):
        for t in range(job.states.shape[1]):
            at, lane = uint64(min(t, tiles * STEPS)), uint64(shot - block * LANES)
            for i in range(side):
                job.states[uint64(shot), uint64(t), uint64(i)] = s.v[uint64(i), at, lane]


@device_function
def end_forward(job: Job, s: Scratch, block: int, tiles: int, record: Vec, rejected: Vec) -> Quad:
    """Write a qubit's results, and return the gradient of log(effect·v) at the final state."""
    write_results(job, s, block, tiles, record, rejected)
    blocks, final = job.ends.shape[1], load4(s.v, tiles * STEPS, s.v.shape[1])
    effect = load4(job.ends, 5 * blocks + block, blocks)
    probability = dot4(effect, final)
    return scale4(select(probability >= LEAST_PROBABILITY, 1.0 / probability, 0.0), effect)


@device_function
def add_cotangent(job: Job, s: Scratch, block: int, t: int, adjoint: Quad) -> Quad:
    """Add the outside gradient of state t, if there is one."""
    if t >= job.cotangent.shape[1]:
        return adjoint
    for lane in range(LANES):
        shot = block * LANES + lane
        for i in range(4):
            exists = shot < len(job.cotangent) and t <= job.length[shot]
            s.tile[16 + i, 0, lane] = job.cotangent[shot, t, i] if exists else 0.0
    return axpy4(splat(1.0), load4(s.tile, 16 * STEPS, STEPS), adjoint)


@device_function
def end_backward(job: Job, s: Scratch, block: int, tiles: int, adjoint: Quad, total: int) -> None:
    """Write a qubit's gradients. If those of the maps are `summed`, they are added to the column `total`."""
    store4(job.d_initial, block, job.ends.shape[1], add_cotangent(job, s, block, 0, adjoint))
    for entry in range(len(job.d_maps)):
        at = entry * job.d_maps.shape[1] + (total if job.summed else block)
        store(job.d_maps, at, load(s.d_maps, entry) + (load(job.d_maps, at) if job.summed else splat(0.0)))
        store(s.d_maps, entry, 0.0)
    write_whitening_gradient(job, s, block, tiles)


@device_function
def _overlap(shape: Any, row: Any, bins: int) -> Vec:
    total = splat(0.0)
    for t in range(0, min(bins, len(shape)), STEPS):
        total += dot_steps(load_tile(shape, t), load_tile(row, t))
    return total


@device_function
def _whiten_backward(job: Job, s: Scratch, bins: int) -> None:
    """Leave the gradient of the centred samples in `u`, as far as the mean record reaches."""
    channels, lags = job.samples.shape[1], len(job.taps) - 1
    for c in range(channels):
        for t in range(bins, bins + lags):
            store(s.d_u[c], t, 0.0)
    for d in range(channels):
        for t in range(0, min(bins, job.mean_shapes.shape[1]), STEPS):
            total = splat_tile(0.0)
            for lag in range(job.lags_in_use + 1):
                for c in range(channels):
                    total += job.taps[lag, c, d] * load_tile(s.d_u[c], t + lag)
            store_tile(s.u[d], t, total)


@device_function
def _write_shape_gradients(job: Job, s: Scratch, block: int, bins: int) -> None:
    blocks, channels = job.ends.shape[1], job.samples.shape[1]
    row = job.taps.size + channels
    if len(job.mean_shapes):
        _whiten_backward(job, s, bins)
    for k in range(len(job.mean_shapes)):
        for c in range(channels):
            store(job.d_whitening, row * blocks + block, -_overlap(job.mean_shapes[k], s.u[c], bins))
            row += 1
    for k in range(0, len(job.onset_shapes), 2):
        through_record = _overlap(job.onset_shapes[k], s.d_u[channels], bins)
        through_dephasing = _overlap(job.onset_shapes[k + 1], s.d_u[channels + 1], bins)
        store(job.d_whitening, row * blocks + block, through_record + through_dephasing)
        row += 1


@device_function
def write_whitening_gradient(job: Job, s: Scratch, block: int, tiles: int) -> None:
    """If it is wanted. On entry `d_u` lacks the factor a and the noise term's share."""
    blocks, channels, lags, bins = job.ends.shape[1], job.samples.shape[1], len(job.taps) - 1, tiles * STEPS
    if len(job.d_whitening) == 0:
        return
    first_offset = job.taps.size
    for c in range(channels):
        d_u, tail = s.d_u[c], splat(0.0)
        for t in range(0, min(bins, len(job.strength)), STEPS):
            store_tile(d_u, t, load_tile(d_u, t) * load_tile(job.strength, t))
        for t in range(0, bins, STEPS):
            tile = load_tile(d_u, t) * load_tile(s.used, t) - job.record_weight * (c != job.pointer) * load_tile(
                s.u[c], t
            )
            store_tile(d_u, t, tile)
            tail += dot_steps(tile, splat_tile(1.0))
        for lag in range(min(lags + 1, bins)):
            for d in range(channels):
                total, entry = splat(0.0), (lag * channels + c) * channels + d
                for t in range(0, bins, STEPS):
                    total += dot_steps(load_tile(d_u, t), load_tile(s.x, d * s.x.shape[1] + lags + t - lag))
                store(job.d_whitening, entry * blocks + block, total)
                at = (first_offset + d) * blocks + block
                store(job.d_whitening, at, load(job.d_whitening, at) - pick(job.taps, entry) * tail)
            tail -= load(d_u, lag)
    _write_shape_gradients(job, s, block, bins)
