"""The filter's state at every time, each from the samples before it alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from qtml.inference.likelihood.filter_pass import FilterPass, groups
from qtml.kernels.sweep import sweep
from qtml.physics.sweep import Filter, Records, Track, Whitening, resized, whiten, whitened
from qtml.shots.batch import Batch


def join_states(parts: Sequence[Tensor]) -> Tensor:
    """Groups' states as one tensor, the shorter groups held at their last."""
    if len(parts) == 1:
        return parts[0]
    time = torch.arange(max(part.shape[1] for part in parts), device=parts[0].device)
    return torch.cat([part[:, time.clamp(max=part.shape[1] - 1)] for part in parts])


def run_states(filter: Filter, records: Records, initial: Tensor) -> Tensor:
    """(shots, bins + 1, D)."""
    parts = [sweep(filter, records[g], initial[g], None, True).states for g in groups(filter, records, initial)]
    return join_states([part for part in parts if part is not None])


def run_track(filter: Filter, records: Records, initial: Tensor, covectors: Tensor) -> Track:
    """With the states read by the `covectors`, (covectors, D)."""
    found = [sweep(filter, records[g], initial[g], covectors=covectors).track for g in groups(filter, records, initial)]
    parts = [part for part in found if part is not None]
    if len(parts) == 1:
        return parts[0]
    filled = ([pad(x, (0, 0, 0, records.longest - x.shape[-2])) for x in (p.u, p.observed)] for p in parts)
    u, observed = (torch.cat(fields, -1) for fields in zip(*filled, strict=True))
    readings = join_states([part.readings.transpose(0, 2) for part in parts]).transpose(0, 2)
    return Track(u, observed, readings, torch.cat([part.final for part in parts], -1))


def signal_covectors(filter: Filter) -> Tensor:
    """What reads the mean of u in the next bin from a state, at the measurement's full strength, (channels, D)."""
    filter = filter.moments or filter
    linear = list(range(1, 1 + filter.expansion.channels)) if filter.scheme == "milstein" else filter.expansion.linear
    return filter.maps[linear, 0]


def strength_over(filter: Filter, bins: int) -> Tensor:
    """The measurement's amplitude, (bins, 1)."""
    return torch.ones(bins, 1) if filter.strength is None else resized(filter.strength, bins, 1.0)[:, None]


def signal_track(filter: Filter, records: Records, initial: Tensor, states_from: Filter | None = None) -> Track:
    """Its readings are the mean of u that each state predicts for its next bin, (channels, bins, shots).

    Args:
        states_from: Another filter to evolve the states, such as the master equation. It has no say in what is
            observed, since it would take a strong signal for glitches.
    """
    track = run_track(filter, records, initial, signal_covectors(filter))
    evolved = track if states_from is None else run_track(states_from, records, initial, signal_covectors(filter))
    signal = evolved.readings[:, :-1]
    if filter.strength is not None:
        signal *= strength_over(filter, records.longest).to(signal)
    return Track(track.u, track.observed, signal, evolved.final)


def predicted_signal(filter: Filter, states: Tensor) -> Tensor:
    """The mean of u that each state but the last predicts for its next bin, (shots, bins, channels)."""
    signal = states[:, :-1] @ signal_covectors(filter).T.to(states)
    return signal if filter.strength is None else signal * strength_over(filter, signal.shape[1]).to(signal)


def filter_inputs(filter_pass: FilterPass, batch: Batch) -> tuple[Filter, Records]:
    """What to filter for a prepared batch.

    If each shot has an offset of its own, a first pass estimates it as the shot goes on, from the innovations so far.
    """
    filter = filter_pass.filter
    channels = filter.expansion.channels
    variances = filter_pass.hypothesis.apparatus.offset_variances(channels)
    if not any(variances) or not batch.longest:
        return filter, batch.records
    states = run_states(filter, batch.records, filter_pass.ends(batch, "record")[0])
    centred, u, observed, _ = whitened(filter, batch.records, states)
    seen, prior = observed.unsqueeze(-1), u.new_tensor(variances)

    def before(terms: Tensor) -> Tensor:
        return pad(terms, (0, 0, 1, -1)).cumsum(1)

    width = prior / (1 + prior * before(seen.to(u)))
    offset = width * before((u - predicted_signal(filter, states)) * seen)
    corrected = (whiten(centred, filter.whitening.taps.to(u)) - offset) / (1 + width).sqrt()
    start = torch.arange(len(batch), device=u.device) * u.shape[1]
    records = Records(corrected.flatten(0, 1), start, batch.length, batch.waveforms, batch.waveform)
    white = Whitening(torch.eye(channels)[None], torch.zeros(channels), filter.whitening.skip)
    return replace(filter, whitening=white), records


def filtered_states(filter_pass: FilterPass, batch: Batch) -> Tensor:
    """After each sample of a batch as it was recorded, (shots, samples + 1, D)."""
    prepared = filter_pass.hypothesis.prepared(batch)
    states = run_states(*filter_inputs(filter_pass, prepared), filter_pass.ends(prepared, "record")[0])
    return within_bins(states, filter_pass.substeps, batch.longest)


def within_bins(states: Tensor, substeps: Tensor, samples: int) -> Tensor:
    """From each bin's start to each sample's. Until a bin is whole, the state follows the master equation."""
    if len(substeps) == 1:
        return states
    return torch.einsum("nij,stj->stni", substeps.to(states), states).flatten(1, 2)[:, : samples + 1]


def observables_of(filter_pass: FilterPass, states: Tensor) -> Tensor:
    """The trajectories that the filter's states stand for, (shots, times, observables)."""
    hypothesis, labels = filter_pass.hypothesis, filter_pass.hypothesis.labels
    states = states @ filter_pass.advance.T.to(states) if hypothesis.calibration.delay.any() else states
    expectation = labels.expectation.T.to(states)
    trajectories = states @ expectation
    if hypothesis.scheme == "exact" and labels.space.is_whole:  # Truncation leaves some just outside the sphere.
        rows, flat = states.reshape(-1, len(expectation)), trajectories.view(-1, trajectories.shape[-1])
        squared = reduce(torch.add, rows.square().unbind(1)[1:])  # Torch sums slowly along a short axis.
        (outside,) = (squared > labels.dimension - 1).nonzero(as_tuple=True)
        shrink = ((labels.dimension - 1) / squared[outside, None]).sqrt()
        flat[outside] = torch.lerp(expectation[0], flat[outside], shrink)
    return trajectories
