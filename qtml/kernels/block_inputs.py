"""How every filter kernel begins a block: it gathers and whitens the records, and makes their features."""

from typing import Any

from qtml.kernels.functions import exp
from qtml.kernels.gather import gather_square, prefetch
from qtml.kernels.job import Job, Scratch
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

CACHE_LINE = 16  # Floats.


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
