"""Rouchon's scheme with shots along the SIMD lanes, for any dimension: the twin of `physics.rouchon`.

Here ρ is packed as d² real numbers: Re ρᵢⱼ at (i, j) and Im ρᵢⱼ at (j, i), for i ≤ j. Sizes come as the lengths of
tuples, which are part of their types, so the kernel is compiled for each and its small loops unroll.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.kernels.functions import fill_normal
from qtml.kernels.runtime import device_function, lean_kernel
from qtml.kernels.simd import LANES, load, local_square, pick, splat, store
from qtml.kernels.threads import run_threads, thread_count
from qtml.physics.operators import basis
from qtml.physics.rouchon import Rouchon


class _Job(NamedTuple):
    side: tuple[int, ...]
    channels: tuple[int, ...]
    variables: tuple[int, ...]
    steps: int
    step: float
    kraus: Any  # (terms, 2, d, d): real and imaginary parts
    signal: Any
    propagators: Any  # For half a step, and for a whole one
    observables: Any
    generator: Any  # (blocks, 4, LANES)
    state: Any  # (blocks, d², LANES): the initial states, replaced by the final ones
    columns: Any  # Rows: length, first sample, first state (or −1), waveform
    waveforms: Any
    samples: Any
    states: Any


@device_function
def _dot(matrix: Any, row: int, rho: Any, side: tuple[int, ...]) -> Any:
    size = len(side) * len(side)
    total = pick(matrix, row * size) * load(rho, 0)
    for k in range(1, size):
        total += pick(matrix, row * size + k) * load(rho, k)
    return total


@device_function
def _element(rho: Any, i: int, j: int, d: int) -> Any:
    if i == j:
        return load(rho, i * d + i), splat(0.0)
    if i < j:
        return load(rho, i * d + j), load(rho, j * d + i)
    return load(rho, j * d + i), -load(rho, i * d + j)


@device_function
def _add_term(job: _Job, term: int, factor: Any, m_re: Any, m_im: Any) -> None:
    size = len(job.side) * len(job.side)
    for k in range(size):
        store(m_re, k, load(m_re, k) + factor * pick(job.kraus, 2 * term * size + k))
        store(m_im, k, load(m_im, k) + factor * pick(job.kraus, (2 * term + 1) * size + k))


@device_function
def _sandwich(side: tuple[int, ...], m_re: Any, m_im: Any, rho: Any, out: Any) -> None:
    """out = MρM†."""
    d, x_re, x_im = len(side), local_square(side), local_square(side)
    for i in range(d):
        for j in range(d):
            re, im = splat(-0.0), splat(-0.0)
            for k in range(d):
                a, b = load(m_re, i * d + k), load(m_im, i * d + k)
                c, e = _element(rho, k, j, d)
                re, im = re + a * c - b * e, im + a * e + b * c
            store(x_re, i * d + j, re)
            store(x_im, i * d + j, im)
    for i in range(d):
        for j in range(d):
            if i <= j:
                re, im = splat(-0.0), splat(-0.0)
                for k in range(d):
                    a, b = load(x_re, i * d + k), load(x_im, i * d + k)
                    c, e = load(m_re, j * d + k), load(m_im, j * d + k)
                    re, im = re + a * c + b * e, im + b * c - a * e
                store(out, j * d + i, im)
                store(out, i * d + j, re)


@device_function
def _advance_bin(job: _Job, state: Any, noise: Any, y: Any, sums: Any) -> None:
    side, channels, variables = job.side, len(job.channels), len(job.variables)
    d, size, root = len(side), len(side) * len(side), splat(job.step**0.5)
    rho, after, m_re, m_im = local_square(side), local_square(side), local_square(side), local_square(side)
    for k in range(size):
        store(rho, k, _dot(job.propagators, k, state, side))
    for step in range(job.steps):
        for q in range(channels):
            dy = _dot(job.signal, q, rho, side) + root * load(noise, step * channels + q)
            store(y, q, dy)
            store(sums, q, load(sums, q) + dy)
        for k in range(size):
            store(m_re, k, pick(job.kraus, k))
            store(m_im, k, pick(job.kraus, size + k))
        term = 1 + variables
        for q in range(variables):
            _add_term(job, 1 + q, load(y, q), m_re, m_im)
            for r in range(q, variables):
                _add_term(job, term, load(y, q) * load(y, r), m_re, m_im)
                term += 1
        _sandwich(side, m_re, m_im, rho, after)
        trace = load(after, 0)
        for i in range(1, d):
            trace += load(after, i * d + i)
        inverse, first = 1.0 / trace, size if step + 1 < job.steps else 0
        for k in range(size):
            store(rho, k, inverse * _dot(job.propagators, first + k, after, side))
    for k in range(size):
        store(state, k, load(rho, k))


@lean_kernel
def _simulate(thread: int, threads: int, job: _Job, state: Any, noise: Any, y: Any, sums: Any) -> None:
    channels = len(job.channels)
    for block in range(thread, len(job.state), threads):
        for k in range(len(state)):
            store(state, k, load(job.state[block], k))
        for t in range(job.columns[0, block * LANES] + 1):  # The first shot is the longest.
            if t:
                fill_normal(job.generator, 4 * block, noise, job.steps * channels)
                _advance_bin(job, state, noise, y, sums)
            for lane in range(LANES):
                shot = block * LANES + lane
                length, row = job.columns[0, shot], job.columns[2, shot]
                for q in range(channels):
                    if 0 < t <= length:
                        job.samples[job.columns[1, shot] + t - 1, q] = sums[q, lane]
                    sums[q, lane] = 0.0
                for k in range(len(job.variables) - channels if t < length else 0):
                    y[channels + k, lane] = (job.waveforms[job.columns[3, shot], t, k] - 1.0) * job.step
                for k in range(len(state) if t == length else 0):
                    job.state[block, k, lane] = state[k, lane]
                for o in range(len(job.observables) if row >= 0 and t <= length else 0):
                    total = 0.0
                    for k in range(len(state)):
                        total += job.observables[o, k] * state[k, lane]
                    job.states[row + t, o] = total


@lean_kernel
def _normal(generator: Any, out: Any) -> None:
    for block in range(len(out)):
        fill_normal(generator, 4 * block, out[block], out.shape[1])


def _by_lane(rows: NDArray[Any]) -> NDArray[Any]:
    """(shots, n) → (blocks, n, LANES), filled up with copies of the last shot."""
    padded = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)), mode="edge")
    return np.ascontiguousarray(padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1))


def _by_shot(lanes: NDArray[Any], shots: int) -> NDArray[Any]:
    return lanes.transpose(0, 2, 1).reshape(-1, lanes.shape[1])[:shots]


def normal(keys: NDArray[np.uint32], count: int) -> NDArray[np.float32]:
    """The first `count` normal numbers of each generator in `keys`, (shots, 4) → (shots, count)."""
    generator = _by_lane(keys)
    out = np.empty((len(generator), count + 2 - count % 2, LANES), np.float32)
    _normal(generator, out)
    return _by_shot(out, len(keys))[:, :count]


def rouchon_fused(
    scheme: Rouchon,
    steps: int,
    initial: Tensor,
    keys: NDArray[np.uint32],
    columns: NDArray[np.int64],
    waveforms: NDArray[np.float32] | None,
    observables: Tensor,
    samples: NDArray[np.float32],
    states: NDArray[np.float32],
) -> Tensor:
    """Simulate shots with `steps` steps in a bin. Fill `samples` and `states`, and return the final v, (shots, D).

    Args:
        keys: The seed of each shot's own generator, (shots, 4).
        columns: Each shot's length, first row of `samples`, first row of `states` (or −1) and waveform, (4, shots).
    """
    d, channels = scheme.kraus.shape[-1], len(scheme.signal)
    elements = basis(d) / d
    pack = (elements.real.triu() + elements.imag.triu(1).mT).flatten(1).T  # From v to the packed ρ.
    unpack = pack.inverse()
    waveforms = np.empty((0, 0, 0), np.float32) if waveforms is None else np.ascontiguousarray(waveforms)
    order, variables = np.argsort(-columns[0], kind="stable"), channels + waveforms.shape[-1]

    def floats(tensor: Tensor) -> NDArray[np.float32]:
        return np.ascontiguousarray(tensor.numpy(), np.float32)

    job = _Job(
        side=(0,) * d,
        channels=(0,) * channels,
        variables=(0,) * variables,
        steps=steps,
        step=scheme.step,
        kraus=floats(torch.stack([scheme.kraus.real, scheme.kraus.imag], dim=1)),
        signal=floats(scheme.signal @ unpack),
        propagators=floats(pack @ torch.stack([scheme.half, scheme.half @ scheme.half]) @ unpack),
        observables=floats(observables @ unpack),
        generator=_by_lane(keys[order]),
        state=_by_lane(floats(initial @ pack.T)[order]),
        columns=np.ascontiguousarray(np.pad(columns[:, order], ((0, 0), (0, -len(order) % LANES)), constant_values=-1)),
        waveforms=waveforms,
        samples=samples,
        states=states,
    )

    def work(thread: int, threads: int) -> None:
        sizes = (d * d, steps * channels + 1, variables, channels)
        _simulate(thread, threads, job, *(torch.zeros(n, LANES, dtype=torch.float32).numpy() for n in sizes))

    run_threads(work, thread_count(len(job.state)))
    return torch.from_numpy(_by_shot(job.state, len(order))[np.argsort(order)]).double() @ unpack.T
