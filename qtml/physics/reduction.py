"""A few numbers that carry the filter of a large system, by balanced truncation.

The filter is linear in v before it is normalized, so it can be projected. The directions to keep are those that the
states reach and that the effects, run backward from the readouts, also see. Both are sampled from the model itself.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from qtml.physics.drawing import draw_records
from qtml.physics.expansion import Expansion, choose_expansion, exact_maps
from qtml.physics.filters import exact_step
from qtml.physics.model import DeviceModel, vector_of
from qtml.physics.models.swept import devices_of
from qtml.physics.space import Space
from qtml.physics.system import Labels, System, build_system

log = logging.getLogger(__name__)

SIDES = (16, 24, 32, 40, 48, 64, 96)  # Whole tiles of the kernel.
WORTHWHILE = 0.7  # The largest share of d² to which a reduction pays.
SAMPLED_BINS = 8000
LONGEST = 300  # Bins.
SAMPLED_ORDER = 4  # Of the series, while the directions are chosen.
CHANGES_SHARE = 0.001  # The weight of each parameter's change among the states, and among the effects.
LARGE_SIDE = 200  # A whole space of a larger side is too slow to fit in.
MOST_DEVICES = 5  # Of a sweep, that are sampled.
STATE_TOLERANCE = 1e-2  # Of the observables.


class Series(NamedTuple):
    """A system's filter, in float32."""

    system: System
    expansion: Expansion
    maps: Tensor

    @classmethod
    def of(cls, system: System, expansion: Expansion, dt: float, drive_range: tuple[Tensor, Tensor] | None) -> "Series":
        generator, couplings = system.lindbladian * dt, system.measurement * dt**0.5
        if drive_range is not None:
            generator = generator + ((drive_range[0] - 1)[:, None, None] * system.control).sum(0) * dt
            couplings = torch.cat([couplings, system.control * dt])
        return cls(system, expansion, exact_maps(expansion, generator.float(), couplings.float()))

    def filtered(self, preparation: Tensor, variables: Tensor) -> tuple[Tensor, Tensor]:
        """The states, (bins + 1, shots, D), and the log-likelihood of the record up to each, (bins + 1, shots)."""
        step, w = exact_step(self.maps, 0), [self.system.initial.float()[preparation]]
        for features in self.expansion.features(variables):
            w.append(step(w[-1] / w[-1][:, :1], features)[0])
        stacked = torch.stack(w)
        return stacked / stacked[..., :1], stacked[..., 0].log().cumsum(0)


def drive_range_of(waveforms: Tensor) -> tuple[Tensor, Tensor]:
    """Each control's centre, and how far it strays from there."""
    low, high = waveforms.amin((0, 1)).double(), waveforms.amax((0, 1)).double()
    return (low + high) / 2, (high - low) / 2


def reduced_spaces(
    model: DeviceModel, channels: int, dt: float, bins: int, tolerance: float, waveforms: Tensor | None = None
) -> Iterator[Space | None]:
    """Ever larger spaces in which a shot's log-likelihood errs by under `tolerance`. The last is the best that can be.

    They hold near the model's present values, for shots of up to `bins` bins with these drives. None is the whole one.
    The conditions of a sweep share them.
    """
    labels = Labels(model)
    sides = [side for side in SIDES if side <= WORTHWHILE * len(labels.space)]
    if sides:
        if len(labels.space) > LARGE_SIDE:
            log.info("Choosing a few of the %d numbers of the state", len(labels.space))
        devices = devices_of(model)
        spread = sorted({round(k * (len(devices) - 1) / (MOST_DEVICES - 1)) for k in range(MOST_DEVICES)})
        samples = [_Sampled(devices[k], labels, channels, dt, bins, waveforms) for k in spread]
        states, effects = torch.cat([s.states for s in samples], dim=1), torch.cat([s.effects for s in samples])
        changes = [change for s in samples for change in s.changes]
        right, left = _balanced(torch.cat([s.states[:, : s.shots] for s in samples], dim=1), effects, changes)
    for side in sides:
        space = _space(right[:side], left[:side], states, effects)
        if all(sample.fits_in(space, tolerance) for sample in samples):
            yield space
    if len(labels.space) <= LARGE_SIDE:
        yield None
    else:
        log.warning("Even %d numbers carry this filter less well than was asked, and no more are tried.", len(space))
        yield space


class _Sampled:
    """Shots of one device under its whole filter. The first `shots` give the directions, and the others judge them."""

    def __init__(
        self, model: DeviceModel, labels: Labels, channels: int, dt: float, bins: int, waveforms: Tensor | None
    ) -> None:
        self.model, self.channels, self.dt = model, channels, dt
        system, self.drive_range = (
            build_system(model, channels),
            None if waveforms is None else drive_range_of(waveforms),
        )
        self.expansion = choose_expansion(system, dt, self.drive_range and self.drive_range[1]).up_to(SAMPLED_ORDER)
        whole = Series.of(system, self.expansion, dt, self.drive_range)
        preparation, variables, self.states = _sample(whole, min(max(bins, 8), LONGEST), waveforms)
        self.shots = len(preparation) // 2
        seen = torch.cat([system.effects, labels.expectation]).float()
        self.effects = _effects(whole, seen, variables[:, : self.shots])
        self.changes = _changes(model, system, channels, dt)
        self._trial = preparation[self.shots :], variables[:, self.shots :]
        self._logs, self._observables = _outputs(whole, labels, *self._trial)

    def fits_in(self, space: Space, tolerance: float) -> bool:
        system = build_system(self.model, self.channels, space=space)
        reduced = Series.of(system, self.expansion, self.dt, self.drive_range)
        logs, observables = _outputs(reduced, Labels(self.model, space), *self._trial)
        follows = _typical((observables - self._observables).norm(dim=-1)) < STATE_TOLERANCE * max(1, tolerance / 0.01)
        return follows and _typical(logs - self._logs) < tolerance


def _typical(errors: Tensor) -> float:
    """The r.m.s. over times, and over all shots but the worst, in which a wild bin may have upset either filter."""
    squares = errors.square().mean(0).nan_to_num(torch.inf).sort()[0]
    return float(squares[: -(len(squares) // 20 + 1)].mean().sqrt())


def _sample(whole: Series, bins: int, waveforms: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Each shot's preparation, the variables of its bins, and its states."""
    random, initial = torch.Generator().manual_seed(0), whole.system.initial.float()
    shots = 2 * max(SAMPLED_BINS // bins // 2, min(len(initial), 256), 24)
    preparation, drive = torch.arange(shots) % len(initial), None
    if waveforms is not None:
        rows = torch.randint(len(waveforms), (shots,), generator=random)
        drive = (waveforms[rows, :bins] - drive_range_of(waveforms)[0]).transpose(0, 1).float()
        bins = len(drive)
    noise = torch.randn(bins, shots, whole.expansion.channels, generator=random, dtype=torch.float32)
    return preparation, *draw_records(whole.expansion, whole.maps, initial[preparation], noise, drive)


def _effects(whole: Series, seen: Tensor, variables: Tensor) -> Tensor:
    """What is read from the state, and the same run backward through the records, (rows, D)."""
    step, effect = exact_step(whole.maps.mT, 0), seen[torch.arange(variables.shape[1]) % len(seen)]
    found = [seen.repeat(max(1, variables[..., 0].numel() // (10 * len(seen))), 1)]
    for features in whole.expansion.features(variables).flip(0):
        effect = step(effect, features)[0]
        effect = effect / effect.norm(dim=1, keepdim=True) * seen.norm(dim=1).mean()
        found.append(effect)
    return torch.cat(found).nan_to_num(0)


def _changes(model: DeviceModel, system: System, channels: int, dt: float) -> list[Tensor]:
    """What each free parameter does to a bin's step, to first order and up to a factor, each (1 + channels, D, D)."""
    changes = []
    for name in model.free:
        p = model.parameters[name]
        step = 1e-4 * (abs(p.value) or 1) * (1 if p.value < p.high - 1e-3 else -1)
        moved = build_system(model, channels, vector_of(model.with_values(**{name: p.value + step})), ends=False)
        drift, coupling = moved.lindbladian - system.lindbladian, moved.measurement - system.measurement
        changes.append(torch.cat([drift[None] * dt**0.5, coupling]))
    return [change for change in changes if change.any()]


def _balanced(states: Tensor, effects: Tensor, changes: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Rows for `Space.spanned`, the most important first. The first are the mean state and the trace."""

    def root(rows: Tensor, moves: list[Tensor], centre: Tensor) -> Tensor:
        """Of the second moment. A score is an effect, a change and a state, so what the changes lead to counts too."""
        moment, about_centre = rows.T @ rows / len(rows), (rows - centre)[:, 1:]
        total = own = about_centre.T @ about_centre / len(rows)
        for move in moves:
            moved = (move @ moment @ move.mT).sum(0)[1:, 1:]
            total = total + moved * (CHANGES_SHARE * own.trace() / moved.trace())
        values, vectors = torch.linalg.eigh(total)
        return vectors * values.clamp(min=1e-14 * float(values[-1])).sqrt()

    rows = torch.cat([states.flatten(0, 1), states[0].repeat(len(states) // 10, 1)]).double()
    mean = rows.mean(0)
    reached, seen = root(rows, changes, mean), root(effects.double(), [change.mT for change in changes], 0 * mean)
    u, sizes, vh = torch.linalg.svd(seen.T @ reached)
    right, left = (vh @ reached.T) / sizes.sqrt()[:, None], (seen @ u).T / sizes.sqrt()[:, None]
    right = torch.cat([mean[None], torch.nn.functional.pad(right, (1, 0))])
    left = torch.cat([-(left @ mean[1:])[:, None], left], dim=1)
    return right, torch.cat([torch.eye(1, len(mean), dtype=left.dtype), left])


def _space(right: Tensor, left: Tensor, states: Tensor, effects: Tensor) -> Space:
    """Scaled so that the states stay far inside the sphere past which the kernels take a bin for wild."""
    furthest = (states.flatten(0, 1).double() @ left[1:].T).norm(dim=1).quantile(0.999)
    scale = torch.full((len(left), 1), float(2 * furthest), dtype=torch.float64)
    scale[0] = 1
    right, left = right * scale, left / scale
    sizes = [
        (rows.double() @ other.T).square().mean(0).sqrt()
        for rows, other in ((states.flatten(0, 1), left), (effects, right))
    ]
    return Space.spanned(right, left, torch.stack(sizes))


def _outputs(series: Series, labels: Labels, preparation: Tensor, variables: Tensor) -> tuple[Tensor, Tensor]:
    """At each time of each shot: the log-likelihood with one of the readouts, and the observables."""
    states, logs = series.filtered(preparation, variables)
    effects = series.system.effects.float()[torch.arange(len(preparation)) % len(series.system.effects)]
    # The root has the error of the logarithm, weighted by how often that outcome comes.
    return logs + 2 * ((states * effects).sum(-1).clamp(min=0) + 1e-4).sqrt(), states @ labels.expectation.T.float()
