"""One pass of a filter over some records, with each shot's own gradient: the torch twin of the fused kernel."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from qtml.physics.expansion import Expansion
from qtml.physics.filters import GLITCH, PURITY_LIMIT, exact_step, milstein_step, run_filter

Scheme = Literal["exact", "milstein"]

LEAST_PROBABILITY = 1e-6  # Of an outcome, so that one that the model forbids costs much, but not infinitely much.


@dataclass(frozen=True)
class Records:
    """Ragged records, as recorded.

    Attributes:
        samples: (rows, channels). It may hold other shots' rows too.
        start: Each shot's first row, (shots,).
        length: Its number of bins, (shots,).
        waveforms: The sampled drives, (waveforms, bins, controls), if there are any.
        waveform: Each shot's index into them, (shots,).
        mixing: Each shot's own correction of gain and angle, (shots, channels, channels), if there is any.
        shift: Each shot's own offset, (shots, channels), if there is any. See `centred`.
    """

    samples: Tensor
    start: Tensor
    length: Tensor
    waveforms: Tensor | None = None
    waveform: Tensor | None = None
    mixing: Tensor | None = None
    shift: Tensor | None = None

    def __len__(self) -> int:
        return len(self.length)

    def __getitem__(self, which: slice | Tensor) -> Self:
        columns = {name: getattr(self, name) for name in ("start", "length", "waveform", "mixing", "shift")}
        return replace(self, **{name: column[which] for name, column in columns.items() if column is not None})

    @property
    def longest(self) -> int:
        return int(self.length.max()) if len(self) else 0

    def padded(self, bins: int) -> tuple[Tensor, Tensor]:
        """The samples with zeros past each end, (shots, bins, channels), and where they exist, (shots, bins)."""
        (rows, channels), device = self.samples.shape, self.length.device
        flat, width = self.samples.reshape(-1), bins * channels
        if rows < bins:
            flat, rows = pad(flat, (0, width)), rows + bins
        # Copying a whole window for each shot is far faster than gathering its samples one by one.
        first = self.start.clamp(max=rows - bins)
        windows = flat.as_strided((rows - bins + 1, width), (channels, 1)).index_select(0, first)
        late, place = (self.start - first).nonzero()[:, 0], torch.arange(width, device=device, dtype=torch.int32)
        windows[late] = flat[(self.start[late, None] * channels + place).clamp(max=max(len(flat) - 1, 0))]
        windows.masked_fill_(place >= (self.length[:, None] * channels).int(), 0)
        return windows.view(len(self), bins, channels), torch.arange(bins, device=device) < self.length[:, None]

    def centred(self, padded: Tensor, whitening: "Whitening") -> Tensor:
        """mixing · (x − offset) − shift − mean, for the samples that `padded` gives."""
        x = padded - whitening.offset.to(padded)
        if self.mixing is not None:
            x = x @ self.mixing.to(x).mT
        if self.shift is not None:
            x = x - self.shift.to(x).unsqueeze(1)
        return x if whitening.mean is None else x - resized(whitening.mean.T, x.shape[1]).T.to(x)


class Whitening(NamedTuple):
    """From recorded samples x to unit white noise: uₜ = Σₖ tapsₖ (x − offset − mean)ₜ₋ₖ.

    Attributes:
        taps: (lags + 1, channels, channels).
        offset: (channels,).
        skip: How many leading bins only fill the filter's memory, and are otherwise not observed.
        mean: The mean record that all shots share, (bins, channels). Past its end it is zero.
    """

    taps: Tensor
    offset: Tensor
    skip: int = 0
    mean: Tensor | None = None


def resized(series: Tensor, bins: int, fill: float = 0.0) -> Tensor:
    """Cut or filled up to `bins` along the last axis."""
    return pad(series[..., :bins], (0, max(bins - series.shape[-1], 0)), value=fill)


def whiten(centred: Tensor, taps: Tensor) -> Tensor:
    """Σₖ tapsₖ xₜ₋ₖ for x of shape (shots, bins, channels), with zeros before the start."""
    if len(taps) == 1 or not centred.numel():
        return centred @ taps[0].mT
    # Runs of bins times a banded matrix: with so few channels, a convolution is ten times slower.
    (shots, bins, channels), run = centred.shape, max(len(taps) - 1, 8)
    time = torch.arange(2 * run, device=taps.device)
    lag = time[run:] - time[:, None]
    band = pad(taps, (0, 0, 0, 0, 0, 1))[lag.where((lag >= 0) & (lag < len(taps)), len(taps))]
    before, own = band.permute(0, 3, 1, 2).reshape(2, run * channels, run * channels)
    runs = pad(centred, (0, 0, 0, -bins % run)).reshape(shots, -1, run * channels)
    white = runs @ own
    white[:, 1:] += (runs @ before)[:, :-1]
    return white.view(shots, -1, channels)[:, :bins].contiguous()


@dataclass(frozen=True)
class Filter:
    """A filter that is ready to run.

    Attributes:
        maps: For `exact`, A for each term of `expansion`; for `milstein`, GΔt and each √Δt C_q. (terms, D, D).
        support: Which entries of `maps` can be other than zero. Gradients are given for these alone.
        drive_centre: The value of each control about which the series is taken.
        strength: The measurement's amplitude a in the first bins, (bins,), if the expansion has an onset. Then it is 1.
        moments: Beside an expansion over nodes: a series of second order, whose first rows give the record's moments.
    """

    scheme: Scheme
    expansion: Expansion
    maps: Tensor
    support: Tensor
    whitening: Whitening
    drive_centre: Tensor | None = None
    strength: Tensor | None = None
    moments: "Filter | None" = None


class Objective(NamedTuple):
    """What to differentiate for each shot: record_weight × log p(record) + log(effect·v_final) + Σ cotangent·v.

    Attributes:
        effect: (shots, D). (1, 0, 0, …) leaves the term out.
        cotangent: (shots, longest + 1, D).
        detector: Whether the gradient with respect to the whitening is wanted.
        directions: If given, `Sweep.d_maps` comes multiplied by this, (entries, directions).
        mean_shapes: Changes of the mean record for which the gradient is wanted with `detector`, (shapes, bins).
        onset_shapes: The same for the strength, (shapes, as many bins as `Filter.strength`).
    """

    record_weight: float
    effect: Tensor
    cotangent: Tensor | None = None
    detector: bool = False
    directions: Tensor | None = None
    mean_shapes: Tensor | None = None
    onset_shapes: Tensor | None = None


class Track(NamedTuple):
    """What the filter took in and held at each time. The shots lie last, so that torch's loops run along them.

    Attributes:
        u: The whitened samples, zero where not observed, (channels, bins, shots).
        observed: 1 or 0, (bins, shots).
        readings: Each covector times the state, which is held past a shot's end, (covectors, bins + 1, shots).
        final: The last state, (D, shots).
    """

    u: Tensor
    observed: Tensor
    readings: Tensor
    final: Tensor


class Sweep(NamedTuple):
    """What a pass finds, shot by shot.

    Attributes:
        record: Σ log w₀ − |u|²/2 over the observed bins, (shots,).
        final: The last state, (shots, D).
        rejected: How many bins were wild, (shots,).
        states: (shots, longest + 1, D), if asked for. Past a shot's end its state is held.
        d_maps: The objective's gradient for the entries in `support`, (shots, entries).
        d_initial: (shots, D).
        d_whitening: For the taps, the shift, each mean shape in each channel, and each onset shape, (shots, all these).
        track: If `covectors` were given to read the states with, (covectors, D).
    """

    record: Tensor
    final: Tensor
    rejected: Tensor
    states: Tensor | None = None
    d_maps: Tensor | None = None
    d_initial: Tensor | None = None
    d_whitening: Tensor | None = None
    track: Track | None = None


def outcome_probability(effect: Tensor, final: Tensor) -> Tensor:
    """e·v, kept above zero."""
    return (effect * final).sum(-1).clamp(min=LEAST_PROBABILITY)


def effect_gradient(effect: Tensor, final: Tensor) -> Tensor:
    """The gradient of the log of `outcome_probability` with respect to the effect."""
    probability = (effect * final).sum(-1, keepdim=True)
    return torch.where(probability >= LEAST_PROBABILITY, final / probability, 0)


def whitened(filter: Filter, records: Records, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The centred samples and u, (shots, bins, channels), then which bins are observed and which exist; bins ≥ 1.

    u is zero in a bin that is not observed: one of the skipped ones, or a glitch.
    """
    x, running = records.padded(max(records.longest, 1))
    centred = records.centred(x.to(like), filter.whitening)
    u = whiten(centred, filter.whitening.taps.to(like))
    observed = running & (torch.arange(x.shape[1], device=x.device) >= filter.whitening.skip)
    observed &= _noise_squares(filter, u) <= GLITCH
    return centred, torch.where(observed.unsqueeze(-1), u, 0), observed, running


def _noise_squares(filter: Filter, u: Tensor) -> Tensor:
    """|u|², without a channel whose nodes hold its Gaussian themselves."""
    squares = u.square()
    if filter.expansion.nodes:
        squares = squares * (torch.arange(u.shape[-1], device=u.device) != filter.expansion.pointer)
    return squares.sum(-1)


def strength_of(filter: Filter, u: Tensor) -> Tensor | None:
    """The measurement's amplitude in each bin of each shot, (shots, bins), unless it is constant."""
    return None if filter.strength is None else resized(filter.strength, u.shape[1], 1.0).to(u).repeat(len(u), 1)


def step_inputs(filter: Filter, records: Records, u: Tensor, strength: Tensor | None) -> Tensor:
    """What the filter's step takes, with time first."""
    if filter.scheme == "milstein":
        return u.transpose(0, 1)
    variables = [u]
    if records.waveforms is not None and filter.drive_centre is not None:
        variables.append(records.waveforms[records.waveform, : u.shape[1]].to(u) - filter.drive_centre.to(u))
    if strength is None:
        return filter.expansion.features(torch.cat(variables, dim=-1).transpose(0, 1))
    variables.append(strength.square().unsqueeze(-1) - 1)
    return filter.expansion.features(torch.cat(variables, dim=-1).transpose(0, 1), strength.T)


def features_used(expansion: Expansion, features: Tensor, used: Tensor) -> Tensor:
    """The features with the record's terms zeroed in the bins that were not used."""
    return features * (
        used.unsqueeze(-1) | (torch.arange(features.shape[-1], device=used.device) < expansion.unobserved)
    )


def sweep_torch(
    filter: Filter,
    records: Records,
    initial: Tensor,
    objective: Objective | None = None,
    keep_states: bool = False,
    covectors: Tensor | None = None,
) -> Sweep:
    """Filter the records from the states `initial`, (shots, D), in the dtype and on the device of those."""
    wanted = objective is not None
    with torch.inference_mode(False), torch.set_grad_enabled(wanted):
        longest, shots, expansion = records.longest, len(records), filter.expansion
        centred, u, observed, running = whitened(filter, records, initial)
        maps, taps = (t.detach().to(initial, copy=True) for t in (filter.maps, filter.whitening.taps))
        initial = initial.detach().clone().requires_grad_(wanted)
        strength = strength_of(filter, u)
        detected = [u] if strength is None else [u, strength]
        if objective is None or not objective.detector:
            detected = []
        for tensor in detected:
            tensor.requires_grad_()
        inputs = step_inputs(filter, records, u, strength)
        probe = None
        if filter.scheme == "milstein":
            source = maps.expand(shots, -1, -1, -1).clone().requires_grad_(wanted)
            step = milstein_step(source)
        else:
            step = exact_step(maps, expansion.unobserved)
            if wanted:
                source = probe = initial.new_zeros(len(inputs), *initial.shape, requires_grad=True)
        found = run_filter(step, PURITY_LIMIT[filter.scheme], inputs, initial, observed.T, running.T, probe)

        glitches = (records.length - filter.whitening.skip).clamp(min=0) - observed.sum(1)
        record = (found.log_weights.T - _noise_squares(filter, u) / 2).sum(1) - GLITCH / 2 * glitches
        states = found.states[: longest + 1].transpose(0, 1)
        rejected = (observed & ~found.used.T).sum(1) + glitches
        result = Sweep(record.detach(), states[:, -1].detach(), rejected, states.detach() if keep_states else None)
        if covectors is not None:
            fields = u[:, :longest], observed[:, :longest].to(u), states @ covectors.T.to(states), result.final
            result = result._replace(track=Track(*(field.detach().transpose(0, -1) for field in fields)))
        if objective is None:
            return result

        total = objective.record_weight * record.sum()
        total = total + outcome_probability(objective.effect.clone(), found.states[-1]).log().sum()
        if objective.cotangent is not None:
            exists = pad(running[:, :longest], (1, 0), value=True).unsqueeze(-1)
            total = total + (objective.cotangent * exists * states).sum()
        d_maps, d_initial, *d_detected = torch.autograd.grad(total, [source, initial, *detected])

    if probe is not None:  # So far this is the gradient of each w. That of A is its sum with feature ⊗ v.
        weighted = (features_used(expansion, inputs.detach(), found.used).unsqueeze(-1) * d_maps.unsqueeze(-2)).flatten(
            -2
        )
        d_maps = weighted.permute(1, 2, 0) @ found.states[:-1].detach().transpose(0, 1)
    d_maps = d_maps.flatten(1).index_select(1, filter.support.flatten().nonzero()[:, 0].to(initial.device))
    d_maps = d_maps if objective.directions is None else d_maps @ objective.directions
    result = result._replace(d_maps=d_maps, d_initial=d_initial)
    if not objective.detector:
        return result
    d_u = d_detected[0] * observed.unsqueeze(-1)
    parts = [_whitening_gradient(d_u, centred, taps)]
    if objective.mean_shapes is not None:
        d_centred = whiten(d_u.flip(1), taps.mT).flip(1)
        parts.append(-(resized(objective.mean_shapes, d_u.shape[1]).to(d_u) @ d_centred).flatten(1))
    if objective.onset_shapes is not None:
        parts.append(d_detected[1] @ resized(objective.onset_shapes, d_u.shape[1]).T.to(d_u))
    return result._replace(d_whitening=torch.cat(parts, dim=1))


def _whitening_gradient(d_u: Tensor, centred: Tensor, taps: Tensor) -> Tensor:
    later = [d_u[:, lag:] for lag in range(len(taps))]
    d_taps = torch.stack([d.mT @ centred[:, : d.shape[1]] for d in later], dim=1)
    d_offset = -torch.stack([d.sum(1) @ tap for d, tap in zip(later, taps, strict=True)]).sum(0)
    return torch.cat([d_taps.flatten(1), d_offset], dim=1)
