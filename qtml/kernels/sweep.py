"""`sweep`: the fused kernels where they apply, and their torch twin everywhere else."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.kernels.block import Job, Scratch
from qtml.kernels.exact import Series, exact_sweep
from qtml.kernels.milstein import milstein_sweep
from qtml.kernels.runtime import run_threads, thread_count
from qtml.kernels.simd import LANES, STEPS
from qtml.physics.expansion import Expansion
from qtml.physics.filters import PURITY_LIMIT
from qtml.physics.sweep import Filter, Objective, Records, Sweep, sweep_torch

_local = threading.local()


def is_fused(filter: Filter, initial: Tensor) -> bool:
    """Whether a kernel can run: a qubit, in float32, on the CPU."""
    small = filter.maps.shape[-1] == 4 and filter.expansion.channels <= 8
    return small and initial.device.type == "cpu" and initial.dtype == torch.float32


def sweep(
    filter: Filter, records: Records, initial: Tensor, objective: Objective | None = None, keep_states: bool = False
) -> Sweep:
    """Filter the records from the states `initial`, (shots, D). Fastest when the shots are sorted by length."""
    return (sweep_fused if is_fused(filter, initial) else sweep_torch)(filter, records, initial, objective, keep_states)


def sweep_fused(
    filter: Filter, records: Records, initial: Tensor, objective: Objective | None = None, keep_states: bool = False
) -> Sweep:
    """The same as `sweep_torch`, for a qubit in float32."""
    job = _job(filter, records, initial, objective, keep_states)
    maps, support = _floats(filter.maps), filter.support.numpy()
    operands: Any
    if filter.scheme == "exact":
        series, sources, factors, order = _layout(filter.expansion, support.tobytes())
        compiled, operands = exact_sweep, series._replace(values=maps.ravel()[sources] * factors)
    else:
        compiled, operands, order = milstein_sweep, maps, np.flatnonzero(support)
    blocks, shots = job.ends.shape[1], len(records)
    if objective is not None:
        entries = len(order) if filter.scheme == "exact" else maps.size
        job = job._replace(d_maps=np.empty((entries, blocks, LANES), np.float32))
    bins, terms = -(-int(job.length.max(initial=0)) // STEPS) * STEPS, len(maps)

    def work(thread: int, threads: int) -> None:
        compiled(thread, threads, job, operands, _scratch(job, bins, terms))

    run_threads(work, thread_count(blocks))

    def by_shot(rows: NDArray[np.float32]) -> Tensor:
        return torch.from_numpy(rows.reshape(len(rows), blocks * LANES)[:, :shots].T)

    results = by_shot(job.results)
    found = Sweep(results[:, 0], results[:, 2:], results[:, 1], torch.from_numpy(job.states) if keep_states else None)
    if objective is None:
        return found
    d_whitening = by_shot(job.d_whitening) if objective.detector else None
    return found._replace(d_maps=by_shot(job.d_maps[order]), d_initial=by_shot(job.d_initial), d_whitening=d_whitening)


def _floats(tensor: Tensor) -> NDArray[np.float32]:
    return np.ascontiguousarray(tensor.detach().numpy(), np.float32)


def _job(filter: Filter, records: Records, initial: Tensor, objective: Objective | None, keep_states: bool) -> Job:
    shots, blocks = len(records), -(-len(records) // LANES)
    taps, offset, skip = filter.whitening
    columns, ends = np.zeros((3, blocks * LANES), np.int64), np.zeros((9, blocks * LANES), np.float32)
    columns[0, :shots], columns[1, :shots] = records.start.numpy(), records.length.numpy()
    ends[0], ends[1], ends[1:5, :shots] = columns[1], 1, initial.detach().numpy().T
    waveforms = cotangent = nothing = np.empty((0, 0, 0), np.float32)
    if records.waveforms is not None and records.waveform is not None and filter.drive_centre is not None:
        waveforms, columns[2, :shots] = _floats(records.waveforms - filter.drive_centre), records.waveform.numpy()
    if objective is not None:
        ends[5:, :shots] = objective.effect.detach().numpy().T
        cotangent = nothing if objective.cotangent is None else _floats(objective.cotangent)
    whitening_rows = taps.numel() + len(offset) if objective is not None and objective.detector else 0
    return Job(
        samples=_floats(records.samples),
        start=columns[0],
        length=columns[1],
        waveforms=waveforms,
        waveform=columns[2],
        taps=_floats(taps),
        offset=_floats(offset),
        skip=int(skip),
        limit=2 * PURITY_LIMIT[filter.scheme],
        record_weight=0.0 if objective is None else float(objective.record_weight),
        ends=ends.reshape(9, blocks, LANES),
        cotangent=cotangent,
        states=np.empty((shots, records.longest + 1, 4), np.float32) if keep_states else nothing,
        results=np.empty((6, blocks, LANES), np.float32),
        d_initial=nothing if objective is None else np.empty((4, blocks, LANES), np.float32),
        d_maps=nothing,
        d_whitening=np.zeros((whitening_rows, blocks, LANES), np.float32),
    )


def _scratch(job: Job, bins: int, terms: int) -> Scratch:
    """This thread's working memory, kept from call to call since fresh pages cost more than filtering."""
    channels, controls, lags = len(job.offset), job.waveforms.shape[-1], len(job.taps) - 1
    key = (channels, controls, lags, terms, len(job.d_maps))
    if getattr(_local, "key", None) != key or not bins <= _local.bins <= 4 * bins + 1024:
        room = bins + STEPS
        shapes = [(channels, lags + room), (channels + controls, room), (room,), (room,), (channels, room)]
        shapes += [(4, room + 1), (room,), (room // STEPS, terms, STEPS), (room // STEPS, 16, STEPS), (20, STEPS)]
        # Torch aligns its memory to cache lines.
        arrays = [torch.zeros(*s, LANES, dtype=torch.float32, device="cpu").numpy() for s in [*shapes, key[-1:]]]
        _local.key, _local.bins, _local.scratch = key, bins, Scratch(*arrays)
    return _local.scratch


@lru_cache(16)
def _layout(expansion: Expansion, support: bytes) -> tuple[Series, Any, Any, Any]:
    """The sparse sums; for each of their values, its place in the maps and its factor; and the order of `d_maps`."""
    mask = np.frombuffer(support, bool).reshape(-1, 16)
    rows: list[list[Any]] = [[(f, 16 * f + e, 1) for f in np.flatnonzero(mask[:, e])] for e in range(16)]
    for q in range(expansion.channels):  # He′ₙ = n Heₙ₋₁
        for row in rows[:16]:
            rows.append([(expansion.lowered[f][q], at, n) for f, at, _ in row if (n := expansion.powers[f][q])])
    terms, sources, factors = np.array([item for row in rows for item in row], np.int64).T.copy()
    bounds = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
    recurrence = np.array(expansion.recurrence, np.int64).reshape(-1, 4)
    series = Series(bounds, terms, None, recurrence, expansion.unobserved)
    return series, sources, factors.astype(np.float32), np.argsort(sources[: bounds[16]])
