"""What a filter kernel is given: a `Job`, which is cut into blocks of LANES shots, and each thread's `Scratch`.

Time is cut into tiles of STEPS bins. Arrays with one column for each shot are laid out as (rows, blocks, LANES).
Where several members filter the same shots, `ends` and the outputs have all the blocks once for each. After
`begin_block`, a `block` is then the place among those.
"""

from typing import Any, NamedTuple

from qtml.kernels.runtime import device_function
from qtml.kernels.simd import LANES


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
    covectors: Any  # (covectors, D)
    track: Any  # (rows, longest + 1, shots). Rows: u (channels), `observed`, and each covector times the state.
    results: Any  # Rows: the record's log-likelihood, the count of rejected bins and the final state (D).
    d_initial: Any
    d_maps: Any
    summed: bool  # Whether `d_maps` and `track` have a column for each member and thread, and not for each block.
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
def block_count(job: Job) -> int:
    return len(job.length) // LANES


@device_function
def place_of(job: Job, block: int, member: int) -> int:
    return member * block_count(job) + block
