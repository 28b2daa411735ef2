"""`sweep`: the fused kernels where they apply, and their torch twin everywhere else."""

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.kernels.exact import exact_sweep
from qtml.kernels.general import CHUNK, general_sweep
from qtml.kernels.job import Job, Scratch
from qtml.kernels.layout import products_of, series_of
from qtml.kernels.milstein import milstein_sweep, with_drift
from qtml.kernels.simd import LANES, STEPS
from qtml.kernels.threads import run_threads, thread_count
from qtml.physics.expansion import NODE_SPACING
from qtml.physics.filters import PURITY_LIMIT
from qtml.physics.sweep import Filter, Objective, Records, Sweep, Track, resized, sweep_torch

_local = threading.local()


def is_fused(filter: Filter, initial: Tensor) -> bool:
    """Whether a kernel can run: in float32 on the CPU, and for Milstein's scheme only a qubit."""
    known = filter.scheme == "exact" or (filter.maps.shape[-1] == 4 and filter.expansion.channels <= 8)
    return known and initial.device.type == "cpu" and initial.dtype == torch.float32


def sweep(
    filter: Filter,
    records: Records,
    initial: Tensor,
    objective: Objective | None = None,
    keep_states: bool = False,
    covectors: Tensor | None = None,
) -> Sweep:
    """Filter the records from the states `initial`, (shots, D). Fastest when the shots are sorted by length."""
    twin = sweep_fused if is_fused(filter, initial) else sweep_torch
    return twin(filter, records, initial, objective, keep_states, covectors)


def sweep_members(filter: Filter, records: Records, initial: Tensor, objective: Objective | None) -> Sweep:
    """Several members over the same records, which a qubit's kernels gather and whiten only once.

    The maps, `initial`, the effect and all results have the members first. `d_maps` is summed over the shots.
    """
    if is_fused(filter, initial) and filter.maps.shape[-1] == 4:
        return sweep_fused(filter, records, initial, objective, summed=True)
    parts = []
    for i, maps in enumerate(filter.maps):
        own = None if objective is None else objective._replace(effect=objective.effect[i])
        found = sweep(replace(filter, maps=maps), records, initial[i], own)
        parts.append(found if found.d_maps is None else found._replace(d_maps=found.d_maps.sum(0)))
    return Sweep._make(None if field[0] is None else torch.stack(field) for field in zip(*parts, strict=True))


def track_totals(filter: Filter, records: Records, initial: Tensor, covectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A `Track`'s u, `observed` and readings in each bin, summed over the shots in which that bin is observed."""
    if is_fused(filter, initial):
        track = sweep_fused(filter, records, initial, covectors=covectors, summed=True).track
        assert track is not None
        return track.u, track.observed, track.readings[:, :-1]
    track = sweep_torch(filter, records, initial, covectors=covectors).track
    assert track is not None
    return track.u.sum(-1), track.observed.sum(-1), (track.readings[:, :-1] * track.observed).sum(-1)


def sweep_fused(
    filter: Filter,
    records: Records,
    initial: Tensor,
    objective: Objective | None = None,
    keep_states: bool = False,
    covectors: Tensor | None = None,
    summed: bool = False,
) -> Sweep:
    """The same as `sweep_torch`, where `is_fused`. `summed` is for the two functions above."""
    job = _job(filter, records, initial, objective, keep_states)._replace(summed=summed)
    maps, support = _floats(filter.maps).reshape(-1, *filter.support.shape), filter.support.numpy()
    directions = None if objective is None else objective.directions
    operands: Any
    order: Any  # The rows of `job.d_maps` that are the support's.
    if filter.scheme == "milstein":
        compiled, operands, order, entries = milstein_sweep, with_drift(maps), np.flatnonzero(support), support.size
    elif maps.shape[-1] == 4:
        compiled, (operands, order), entries = exact_sweep, series_of(filter.expansion, maps, support), support.sum()
    else:
        compiled, operands, order = general_sweep, products_of(filter.expansion, maps[0], support), slice(None)
        operands = operands._replace(directions=_floats(torch.empty(0, 0) if directions is None else directions.T))
        entries, directions = support.sum() if directions is None else directions.shape[1], None
    members, blocks, shots = len(maps), len(job.length) // LANES, len(records)
    threads = thread_count(blocks)
    if covectors is not None:
        rows = len(job.offset) + 1 + len(covectors), records.longest + 1
        track = np.zeros((*rows, threads * LANES), np.float32) if summed else np.empty((*rows, blocks * LANES), "f")
        job = job._replace(covectors=_floats(covectors), track=track)
    if summed:
        job = job._replace(d_maps=np.zeros((entries, members * threads, LANES), np.float32))
    elif objective is not None:
        job = job._replace(d_maps=np.empty((entries, blocks, LANES), np.float32))
    bins = -(-int(job.length.max(initial=0)) // STEPS) * STEPS
    sums = len(operands.places) if compiled is general_sweep else int(entries)

    terms = len(support) if filter.scheme == "milstein" else filter.expansion.kernel_features
    scratch = _scratch(job, bins, terms, sums, threads)
    run_threads(lambda thread, threads: compiled(thread, threads, job, operands, scratch[thread]), threads)

    def by_shot(rows: NDArray[np.float32]) -> Tensor:
        lanes = rows.reshape(len(rows), *initial.shape[:-2], blocks * LANES)
        return torch.from_numpy(lanes[..., :shots]).movedim(0, -1)

    results, states = by_shot(job.results), torch.from_numpy(job.states) if keep_states else None
    found = Sweep(results[..., 0], results[..., 2:], results[..., 1], states)
    if covectors is not None:
        found = found._replace(track=_track(job, found.final))
    if objective is None:
        return found
    if summed:
        d_maps = torch.from_numpy(job.d_maps[order].reshape(-1, members, threads * LANES).sum(-1).T)
    elif directions is None:
        d_maps = by_shot(job.d_maps[order])
    else:  # Reordering the directions is far less work.
        reordered = directions.new_zeros(entries, directions.shape[1])
        reordered[order] = directions
        d_maps = (reordered.T @ by_shot(job.d_maps).T).T
    d_whitening = by_shot(job.d_whitening) if objective.detector else None
    return found._replace(d_maps=d_maps, d_initial=by_shot(job.d_initial), d_whitening=d_whitening)


def _track(job: Job, final: Tensor) -> Track:
    rows, channels = torch.from_numpy(job.track), len(job.offset)
    rows = rows.sum(-1) if job.summed else rows[..., : len(final)]
    return Track(rows[:channels, :-1], rows[channels, :-1], rows[channels + 1 :], final.T)


def _floats(tensor: Tensor) -> NDArray[np.float32]:
    return np.ascontiguousarray(tensor.detach().numpy(), np.float32)


def _over_time(table: Tensor | None, absent: tuple[int, ...], fill: float = 0.0) -> NDArray[np.float32]:
    """A table with time last, filled up to whole tiles and repeated in all lanes. None has the shape `absent`."""
    if table is None:
        return np.empty((*absent, LANES), np.float32)
    filled = resized(table, -(-table.shape[-1] // STEPS) * STEPS, fill)
    return np.repeat(_floats(filled)[..., None], LANES, axis=-1)


def _chain(records: Records, blocks: int) -> NDArray[np.float32]:
    if records.shift is None:
        return np.empty((0, 0, 0), np.float32)
    shots, channels = records.shift.shape
    rows = np.zeros((channels**2 + channels, blocks * LANES), np.float32)
    mixing = np.eye(channels).reshape(-1, 1) if records.mixing is None else records.mixing.flatten(1).numpy().T
    rows[: channels**2, :shots], rows[channels**2 :, :shots] = mixing, records.shift.numpy().T
    return rows.reshape(len(rows), blocks, LANES)


def _job(filter: Filter, records: Records, initial: Tensor, objective: Objective | None, keep_states: bool) -> Job:
    (shots, side), blocks, members = initial.shape[-2:], -(-len(records) // LANES), math.prod(initial.shape[:-2])
    taps, offset, skip, mean = filter.whitening
    columns, places = np.zeros((3, blocks * LANES), np.int64), members * blocks
    columns[0, :shots], columns[1, :shots] = records.start.numpy(), records.length.numpy()
    ends = np.zeros((1 + 2 * side, *initial.shape[:-2], blocks * LANES), np.float32)
    ends[0], ends[1], ends[1 : 1 + side, ..., :shots] = columns[1], 1, initial.detach().movedim(-1, 0).numpy()
    waveforms = cotangent = nothing = np.empty((0, 0, 0), np.float32)
    if records.waveforms is not None and records.waveform is not None and filter.drive_centre is not None:
        waveforms = _floats(records.waveforms - filter.drive_centre)
        columns[2, :shots] = records.waveform.numpy() * waveforms.shape[1]
    if objective is not None:
        ends[1 + side :, ..., :shots] = objective.effect.detach().movedim(-1, 0).numpy()
        cotangent = nothing if objective.cotangent is None else _floats(objective.cotangent)
    whitening_rows, mean_shapes, onset_shapes = 0, None, None
    if objective is not None and objective.detector:
        whitening_rows, mean_shapes = taps.numel() + len(offset), objective.mean_shapes
        if mean_shapes is not None:
            whitening_rows += len(mean_shapes) * len(offset)
        if objective.onset_shapes is not None and filter.strength is not None:
            shapes, a = objective.onset_shapes, filter.strength
            onset_shapes = torch.stack([shapes / a, 2 * a * shapes], dim=1).flatten(0, 1)
            whitening_rows += len(shapes)
    return Job(
        samples=_floats(records.samples),
        start=columns[0],
        length=columns[1],
        waveforms=waveforms,
        waveform=columns[2],
        taps=_floats(taps),
        lags_in_use=int(np.flatnonzero(_floats(taps).any((1, 2))).max(initial=0)),
        offset=_floats(offset),
        skip=int(skip),
        chain=_chain(records, blocks),
        mean=_over_time(None if mean is None else mean.T, (0, 0)),
        strength=_over_time(filter.strength, (0,), fill=1.0),
        mean_shapes=_over_time(mean_shapes, (0, 0)),
        onset_shapes=_over_time(onset_shapes, (0, 0)),
        pointer=filter.expansion.pointer,
        nodes=np.array(filter.expansion.nodes, np.float32) * np.float32(NODE_SPACING),
        limit=side**0.5 * PURITY_LIMIT[filter.scheme],
        record_weight=0.0 if objective is None else float(objective.record_weight),
        ends=ends.reshape(len(ends), places, LANES),
        cotangent=cotangent,
        states=np.empty((shots, records.longest + 1, side), np.float32) if keep_states else nothing,
        covectors=np.empty((0, side), np.float32),
        track=nothing,
        results=np.empty((2 + side, places, LANES), np.float32),
        d_initial=nothing if objective is None else np.empty((side, places, LANES), np.float32),
        d_maps=nothing,
        summed=False,
        d_whitening=np.zeros((whitening_rows, places, LANES), np.float32),
    )


def _scratch(job: Job, bins: int, terms: int, sums: int, threads: int) -> list[Scratch]:
    """Each thread's working memory, kept from call to call since fresh pages cost more than filtering."""
    channels, controls, lags = len(job.offset), job.waveforms.shape[-1], len(job.taps) - 1
    side, onset = len(job.results) - 2, int(len(job.strength) > 0)
    key = (channels, controls, onset, lags, terms, side, sums)
    if getattr(_local, "key", None) != key or not bins <= _local.bins <= 4 * bins + 1024:
        room = bins + STEPS
        shapes = [(channels, lags + room), (channels + controls + onset, room), (room,), (room,)]
        shapes.append((channels + 2 * onset, room + lags))
        rows, kept, matrices, tile = side, 1, (1, 16, STEPS), (20, STEPS)
        if side != 4:
            rows, kept = side + -side % STEPS, room // STEPS
            matrices, tile = (rows // STEPS, CHUNK, STEPS), ((2 * rows + terms) // STEPS + 1, STEPS)
        shapes += [(rows, room + 1), (room,), (kept, terms, STEPS), matrices, tile, (sums,)]
        shapes += [(LANES,), (1,)]
        _local.key, _local.bins, _local.shapes, _local.scratch = key, bins, shapes, []
    while len(_local.scratch) < threads:  # Torch aligns its memory to cache lines.
        arrays = (torch.zeros(*shape, LANES, dtype=torch.float32, device="cpu").numpy() for shape in _local.shapes)
        _local.scratch.append(Scratch(*arrays))
    return _local.scratch[:threads]
