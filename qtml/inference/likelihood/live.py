"""One shot's filter as its samples come: for streams, and for records too long to be swept at once."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.inference.likelihood.filter_pass import FilterPass
from qtml.inference.likelihood.states import predicted_signal
from qtml.kernels.layout import recurrence_of
from qtml.kernels.live import filter_live, observe_live, whiten_live
from qtml.physics.expansion import NODE_SPACING
from qtml.physics.filters import GLITCH, PURITY_LIMIT, milstein_step, run_filter
from qtml.physics.sweep import Filter
from qtml.shots.batch import Batch

Floats = NDArray[np.float32]

LONGEST_SWEPT = 20_000  # Samples. The kernels keep a whole shot's intermediate values, in every lane.
WORKING_FLOATS = 2**16  # Bounds the bins of one call, so that their matrices stay in the cache.
DRIFT_STRETCH = 2048  # Samples over which a long record's drift is taken as constant.


def _floats(tensor: Tensor | None, *empty: int) -> Floats:
    return np.ascontiguousarray(np.zeros(empty) if tensor is None else tensor.numpy(), np.float32)


class _Steps:
    """The filter of whitened bins. `v` is its present state."""

    def __init__(self, filter: Filter, initial: Floats) -> None:
        self.filter, self.v, self.done, expansion = filter, initial.copy(), 0, filter.expansion
        support, self.strength = filter.support.flatten(1), _floats(filter.strength, 0)
        limit = PURITY_LIMIT[filter.scheme] * len(initial) ** 0.5
        sizes = np.array([expansion.channels, expansion.unobserved, expansion.pointer, filter.whitening.skip, limit])
        entries, values = support.nonzero().contiguous().numpy(), _floats(filter.maps.flatten(1)[support])
        nodes = np.array(expansion.nodes, np.float32) * np.float32(NODE_SPACING)
        self._operands = entries, values, recurrence_of(expansion), self.strength, nodes, sizes
        self._at_once = max(1, WORKING_FLOATS // (len(initial) ** 2 + len(expansion)))

    def __call__(self, u: Floats, drive: Floats | None) -> Floats:
        """u is (channels, bins), and the drive (bins, controls)."""
        bins = u.shape[1]
        if bins > self._at_once:
            parts = [slice(first, first + self._at_once) for first in range(0, bins, self._at_once)]
            return np.concatenate([self(u[:, part].copy(), None if drive is None else drive[part]) for part in parts])
        if self.filter.scheme == "milstein":
            states = self._milstein(torch.from_numpy(u.T)[:, None])
        else:
            states = filter_live(self._variables(u, drive), self.done, self.v, *self._operands)
        self.done += bins
        return states

    def _variables(self, u: Floats, drive: Floats | None) -> Floats:
        centre, rows = self.filter.drive_centre, [u]
        if centre is not None:
            rows.append(((np.ones((u.shape[1], 1)) if drive is None else drive) - centre.numpy()).T)
        if len(self.strength):
            rows.append(np.zeros((1, u.shape[1]), np.float32))
            rising = self.strength[self.done : self.done + u.shape[1]]
            rows[-1][0, : len(rising)] = rising**2 - 1
        return u if len(rows) == 1 else np.ascontiguousarray(np.concatenate(rows), np.float32)

    def _milstein(self, u: Tensor) -> Floats:
        observed = (u.square().sum(-1) <= GLITCH) & (
            self.done + torch.arange(len(u))[:, None] >= self.filter.whitening.skip
        )
        step, v = milstein_step(self.filter.maps.float()), torch.from_numpy(self.v)[None]
        found = run_filter(
            step, PURITY_LIMIT["milstein"], u * observed[..., None], v, observed, torch.ones_like(observed)
        )
        self.v = found.states[-1, 0].numpy().copy()
        return found.states[1:, 0].numpy()


class _OwnOffset:
    """As in `filter_inputs`: a first filter estimates the shot's own offset from the innovations so far."""

    def __init__(self, steps: _Steps, variances: list[float]) -> None:
        self.steps, self.prior, self.sums = steps, np.array(variances), np.zeros((2, len(variances)))

    def removed(self, u: Floats, drive: Floats | None) -> Floats:
        filter, first, before = self.steps.filter, self.steps.done, self.steps.v.copy()
        states = torch.from_numpy(np.vstack([before, self.steps(u, drive)]))
        later = replace(filter.moments or filter, strength=None if filter.strength is None else filter.strength[first:])
        noise = np.square(u[np.arange(len(u)) != filter.expansion.pointer]).sum(0)
        seen = ((first + np.arange(u.shape[1]) >= filter.whitening.skip) & (noise <= GLITCH))[:, None] * np.ones(len(u))
        terms = np.stack([seen, (u.T - predicted_signal(later, states[None])[0].numpy()) * seen], axis=1)
        totals = np.concatenate([self.sums[None], terms]).cumsum(0)
        self.sums, width = totals[-1], self.prior / (1 + self.prior * totals[:-1, 0])
        return np.ascontiguousarray(((u.T - width * totals[:-1, 1]) / np.sqrt(1 + width)).T, np.float32)


class LiveFilter:
    """Gives what `filtered_states` and `observables_of` do, for samples in pieces of any size."""

    def __init__(self, filter_pass: FilterPass, initial: Tensor) -> None:
        hypothesis, filter = filter_pass.hypothesis, filter_pass.filter
        taps, offset, _, mean = filter.whitening
        past = np.zeros((len(taps) - 1, len(offset)), np.float32)
        self._chain = _floats(taps), _floats(offset), _floats(mean, 0, len(offset)), past
        self._steps, self._substeps, self._waiting = (
            _Steps(filter, _floats(initial)),
            _floats(filter_pass.substeps),
            past[:0],
        )
        variances = hypothesis.apparatus.offset_variances(len(offset))
        self._own_offset = _OwnOffset(_Steps(filter, _floats(initial)), variances) if any(variances) else None
        is_bounded = hypothesis.scheme == "exact" and hypothesis.labels.space.is_whole
        advance = _floats(filter_pass.advance if hypothesis.calibration.delay.any() else None, 0, 0)
        radius = hypothesis.labels.dimension - 1.0 if is_bounded else np.inf
        self._reading = advance, _floats(hypothesis.labels.expectation), radius

    def advance(self, samples: Floats, drive: Floats | None = None) -> Floats:
        """The filter's state after each sample, (samples, D)."""
        rebin = len(self._substeps)
        if rebin == 1:
            return self._over_bins(samples, drive)
        waited, before, joined = len(self._waiting), self._steps.v.copy(), np.concatenate([self._waiting, samples])
        whole = len(joined) // rebin * rebin
        bins: Any = joined[:whole].reshape(-1, rebin, joined.shape[1]).sum(1, dtype=np.float64).astype(np.float32)
        states, self._waiting = np.vstack([before, self._over_bins(bins, None)]), joined[whole:]
        within = np.einsum("nij,tj->tni", self._substeps, states).reshape(-1, len(before))
        return within[waited + 1 : len(joined) + 1]

    def _over_bins(self, bins: Floats, drive: Floats | None) -> Floats:
        u = whiten_live(bins, self._steps.done, *self._chain)
        return self._steps(self._own_offset.removed(u, drive) if self._own_offset and len(bins) else u, drive)

    def observables(self, states: Floats) -> Floats:
        return observe_live(states, *self._reading)


def long_states(filter_pass: FilterPass, batch: Batch) -> Tensor:
    """As `filtered_states`, shot by shot, in little memory. A drift is followed along each record."""
    hypothesis, shots, rebin = filter_pass.hypothesis, batch.shots, filter_pass.hypothesis.calibration.rebin
    initial = filter_pass.initial[filter_pass.rows(batch, "record")[0].cpu()]
    states = initial.float().unsqueeze(1).repeat(1, batch.longest + 1, 1).numpy()
    offset = hypothesis.calibration.offset / rebin
    for i, (start, length) in enumerate(zip(shots.start, shots.length, strict=True)):
        live, firsts = LiveFilter(filter_pass, initial[i]), np.arange(0, length, DRIFT_STRETCH)
        stretches = Batch.of(replace(shots[np.full(len(firsts), i)], start=start + firsts, dt=hypothesis.dt))
        drift = hypothesis.apparatus.without_drift(stretches, hypothesis.calibration)
        for k, first in enumerate(firsts):
            part = slice(first, min(first + DRIFT_STRETCH, length))
            x = np.array(shots.samples[start : start + length][part])
            if drift.mixing is not None and drift.shift is not None:
                x = ((x - offset) @ drift.mixing[k].numpy().T - drift.shift[k].numpy() / rebin + offset).astype(
                    np.float32
                )
            drive = (
                None if shots.waveforms is None or shots.waveform is None else shots.waveforms[shots.waveform[i], part]
            )
            states[i, 1:][part] = live.advance(x, drive)
        states[i, length:] = states[i, length]
    return torch.from_numpy(states).to(batch.samples.device)
