"""How every filter kernel ends a block: it writes the results and the gradients."""

from typing import Any

from numba import uint64  # An unsigned index needs no test for a negative one.

from qtml.kernels.job import Job, Scratch
from qtml.kernels.quads import Quad, axpy4, dot4, load4, scale4, store4
from qtml.kernels.runtime import device_function
from qtml.kernels.simd import (
    LANES,
    STEPS,
    Vec,
    dot_steps,
    load,
    load_tile,
    pick,
    select,
    splat,
    splat_tile,
    store,
    store_tile,
)
from qtml.physics.filters import GLITCH
from qtml.physics.sweep import LEAST_PROBABILITY


@device_function
def _write_track(job: Job, s: Scratch, block: int, bins: int) -> None:
    channels, (rows, times, width) = job.samples.shape[1], job.track.shape
    for row in range(rows):
        at = row * times * width // LANES + block % (width // LANES)
        for t in range(min(times, bins) if job.summed else times):
            observed = value = load(s.observed, t) if t < bins else splat(0.0)
            if row < channels:
                value = load(s.u[row], t) if t < bins else observed
            elif row > channels:
                value = splat(0.0)
                for i in range(job.covectors.shape[1]):
                    value += pick(job.covectors[row - channels - 1], i) * load(s.v[i], min(t, bins))
            store(job.track, at, load(job.track, at) + observed * value if job.summed else value)
            at += width // LANES


@device_function
def write_results(job: Job, s: Scratch, block: int, tiles: int, record: Vec, rejected: Vec) -> None:
    """What the forward pass found, with the glitches that `begin_block` counted."""
    blocks, side = job.ends.shape[1], len(job.results) - 2
    glitches = load(s.glitches, 0)
    store(job.results, block, record - GLITCH / 2 * glitches)
    store(job.results, blocks + block, rejected + glitches)
    for i in range(side):
        store(job.results, (2 + i) * blocks + block, load(s.v, i * s.v.shape[1] + tiles * STEPS))
    _write_track(job, s, block, tiles * STEPS)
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
