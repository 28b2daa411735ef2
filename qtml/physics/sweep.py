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
    """

    samples: Tensor
    start: Tensor
    length: Tensor
    waveforms: Tensor | None = None
    waveform: Tensor | None = None

    def __len__(self) -> int:
        return len(self.length)

    def __getitem__(self, which: slice | Tensor) -> Self:
        waveform = None if self.waveform is None else self.waveform[which]
        return replace(self, start=self.start[which], length=self.length[which], waveform=waveform)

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


class Whitening(NamedTuple):
    """From recorded samples x to unit white noise: uₜ = Σₖ tapsₖ (xₜ₋ₖ − offset).

    Attributes:
        taps: (lags + 1, channels, channels).
        offset: (channels,).
        skip: How many leading bins only fill the filter's memory, and are otherwise not observed.
    """

    taps: Tensor
    offset: Tensor
    skip: int = 0


def whiten(centred: Tensor, taps: Tensor) -> Tensor:
    """Σₖ tapsₖ xₜ₋ₖ for x of shape (shots, bins, channels), with zeros before the start."""
    u = centred @ taps[0].mT
    for lag in range(1, min(len(taps), centred.shape[1])):
        u = u + pad(centred[:, :-lag] @ taps[lag].mT, (0, 0, lag, 0))
    return u


@dataclass(frozen=True)
class Filter:
    """A filter that is ready to run.

    Attributes:
        maps: For `exact`, A for each term of `expansion`; for `milstein`, GΔt and each √Δt C_q. (terms, D, D).
        support: Which entries of `maps` can be other than zero. Gradients are given for these alone.
        drive_centre: The value of each control about which the series is taken.
    """

    scheme: Scheme
    expansion: Expansion
    maps: Tensor
    support: Tensor
    whitening: Whitening
    drive_centre: Tensor | None = None


class Objective(NamedTuple):
    """What to differentiate for each shot: record_weight × log p(record) + log(effect·v_final) + Σ cotangent·v.

    Attributes:
        effect: (shots, D). (1, 0, 0, …) leaves the term out.
        cotangent: (shots, longest + 1, D).
        detector: Whether the gradient with respect to the whitening is wanted.
        directions: If given, `Sweep.d_maps` comes multiplied by this, (entries, directions).
    """

    record_weight: float
    effect: Tensor
    cotangent: Tensor | None = None
    detector: bool = False
    directions: Tensor | None = None


class Sweep(NamedTuple):
    """What a pass finds, shot by shot.

    Attributes:
        record: Σ log w₀ − |u|²/2 over the observed bins, (shots,).
        final: The last state, (shots, D).
        rejected: How many bins were wild, (shots,).
        states: (shots, longest + 1, D), if asked for. Past a shot's end its state is held.
        d_maps: The objective's gradient for the entries in `support`, (shots, entries).
        d_initial: (shots, D).
        d_whitening: For the taps and then the offset, flattened, (shots, taps + channels).
    """

    record: Tensor
    final: Tensor
    rejected: Tensor
    states: Tensor | None = None
    d_maps: Tensor | None = None
    d_initial: Tensor | None = None
    d_whitening: Tensor | None = None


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
    centred = x.to(like) - filter.whitening.offset.to(like)
    u = whiten(centred, filter.whitening.taps.to(like))
    observed = running & (torch.arange(x.shape[1], device=x.device) >= filter.whitening.skip)
    observed &= u.square().sum(-1) <= GLITCH
    return centred, torch.where(observed.unsqueeze(-1), u, 0), observed, running


def step_inputs(filter: Filter, records: Records, u: Tensor) -> Tensor:
    """What the filter's step takes, with time first."""
    variables = u
    if records.waveforms is not None and filter.drive_centre is not None:
        drive = records.waveforms[records.waveform, : u.shape[1]].to(u) - filter.drive_centre.to(u)
        variables = torch.cat([variables, drive], dim=-1)
    variables = variables.transpose(0, 1)
    return filter.expansion.features(variables) if filter.scheme == "exact" else variables


def features_used(expansion: Expansion, features: Tensor, used: Tensor) -> Tensor:
    """The features with the record's terms zeroed in the bins that were not used."""
    return features * (
        used.unsqueeze(-1) | (torch.arange(features.shape[-1], device=used.device) < expansion.unobserved)
    )


def sweep_torch(
    filter: Filter, records: Records, initial: Tensor, objective: Objective | None = None, keep_states: bool = False
) -> Sweep:
    """Filter the records from the states `initial`, (shots, D), in the dtype and on the device of those."""
    wanted = objective is not None
    with torch.inference_mode(False), torch.set_grad_enabled(wanted):
        longest, shots, expansion = records.longest, len(records), filter.expansion
        centred, u, observed, running = whitened(filter, records, initial)
        maps, taps = (t.detach().to(initial, copy=True) for t in (filter.maps, filter.whitening.taps))
        initial = initial.detach().clone().requires_grad_(wanted)
        inputs = step_inputs(filter, records, u.requires_grad_(objective is not None and objective.detector))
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
        record = (found.log_weights.T - u.square().sum(-1) / 2).sum(1) - GLITCH / 2 * glitches
        states = found.states[: longest + 1].transpose(0, 1)
        rejected = (observed & ~found.used.T).sum(1) + glitches
        result = Sweep(record.detach(), states[:, -1].detach(), rejected, states.detach() if keep_states else None)
        if objective is None:
            return result

        total = objective.record_weight * record.sum()
        total = total + outcome_probability(objective.effect.clone(), found.states[-1]).log().sum()
        if objective.cotangent is not None:
            exists = pad(running[:, :longest], (1, 0), value=True).unsqueeze(-1)
            total = total + (objective.cotangent * exists * states).sum()
        d_maps, d_initial, *d_u = torch.autograd.grad(total, [source, initial, u][: 2 + objective.detector])

    if probe is not None:  # So far this is the gradient of each w. That of A is its sum with feature ⊗ v.
        weighted = (features_used(expansion, inputs.detach(), found.used).unsqueeze(-1) * d_maps.unsqueeze(-2)).flatten(
            -2
        )
        d_maps = weighted.permute(1, 2, 0) @ found.states[:-1].detach().transpose(0, 1)
    d_maps = d_maps.flatten(1).index_select(1, filter.support.flatten().nonzero()[:, 0].to(initial.device))
    d_maps = d_maps if objective.directions is None else d_maps @ objective.directions
    d_whitening = _whitening_gradient(d_u[0] * observed.unsqueeze(-1), centred, taps) if d_u else None
    return result._replace(d_maps=d_maps, d_initial=d_initial, d_whitening=d_whitening)


def _whitening_gradient(d_u: Tensor, centred: Tensor, taps: Tensor) -> Tensor:
    later = [d_u[:, lag:] for lag in range(len(taps))]
    d_taps = torch.stack([d.mT @ centred[:, : d.shape[1]] for d in later], dim=1)
    d_offset = -torch.stack([d.sum(1) @ tap for d, tap in zip(later, taps, strict=True)]).sum(0)
    return torch.cat([d_taps.flatten(1), d_offset], dim=1)
