"""The quantum jumps of an undriven qubit: when they most likely happened, and how long it stays in a level."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.inference.findings import Dwells, Jumps
from qtml.inference.likelihood.conditions import by_condition
from qtml.inference.likelihood.filter_pass import FilterPass
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.terms.sharpness import SHARPNESS
from qtml.kernels.viterbi import viterbi_forward, viterbi_path
from qtml.physics.sweep import Records, features_used, step_inputs, strength_of, whitened
from qtml.shots.batch import Batch, batches
from qtml.shots.shots import Shots

Path = NDArray[Any]  # The level before a shot's first bin, and after each.
Means = Callable[[int, slice, Path], NDArray[Any]]  # Of a shot's samples in some bins, if it is in these levels.

POPULATIONS = torch.tensor([[1.0, 0, 0, 1], [1, 0, 0, -1]], dtype=torch.float64)  # v of the ground and excited states.
STRETCH = 2**16  # Bins whose weights are made at once.
SAMPLED_BINS = 400_000
HISTOGRAM_BARS = 16
SHOWN_JUMPS, SHOWN_POINTS = 12, 1000


@dataclass
class Excerpt:
    """A stretch of one record and the levels of its likeliest path, by channel, from `start` in steps of `dt` µs."""

    start: float
    dt: float
    samples: list[list[float]]
    levels: list[list[float]]


@dataclass
class JumpsShown(Jumps):
    """With a record for the report."""

    record: Excerpt


def is_undriven(hypothesis: Hypothesis) -> bool:
    """Whether it is a qubit whose populations evolve, and are seen, with no regard to its coherence."""
    if hypothesis.labels.dimension != 2 or hypothesis.scheme != "exact" or hypothesis.waveforms is not None:
        return False
    system = hypothesis.system()
    maps = torch.cat([system.lindbladian[None], system.measurement])
    return bool(maps[:, ::3, 1:3].abs().max() <= 1e-9 * maps.abs().max() and maps[1:, 0, 3].any())


def _weights(filter_pass: FilterPass, records: Records, first: int = 0) -> NDArray[np.float32]:
    """Each bin's weight to end in a level if it began in one, (shots, bins, to, from). The bins start at `first`."""
    filter = filter_pass.filter
    if first:
        whitening = filter.whitening._replace(skip=0, mean=None)
        filter = replace(filter, whitening=whitening, strength=None if filter.strength is None else filter.strength[:0])
    _, u, observed, _ = whitened(filter, records, torch.zeros(0))
    features = features_used(filter.expansion, step_inputs(filter, records, u, strength_of(filter, u)), observed.T)
    maps = (POPULATIONS / 2 @ filter.maps @ POPULATIONS.T).flatten(1).float()
    return (features @ maps).transpose(0, 1).unflatten(-1, (2, 2)).contiguous().numpy()


def _paths(filter_pass: FilterPass, batch: Batch) -> Iterator[Path]:
    """Of a prepared batch on the CPU. A long shot is gone through in stretches, each after the whitening's lags."""
    priors = (filter_pass.ends(batch, "record")[0].double() @ POPULATIONS.T / 2).clamp(min=1e-6).numpy()
    lags, together = filter_pass.hypothesis.calibration.order, max(1, STRETCH // (batch.longest + 1))
    for top in range(0, len(batch), together):
        records = batch.records[top : top + together]
        best, came_from = priors[top : top + together].copy(), np.zeros((len(records), records.longest, 2), bool)
        for first in range(0, records.longest, STRETCH):
            early = min(first, lags)
            length = (records.length - first).clamp(0, STRETCH)
            stretch = replace(records, start=records.start + first - early, length=length + early)
            for i, weights in enumerate(_weights(filter_pass, stretch, first)):
                viterbi_forward(weights[early : early + length[i]], best[i], came_from[i, first:])
        yield from (viterbi_path(best[i], came_from[i, :length]) for i, length in enumerate(records.length))


def likeliest_paths(hypothesis: Hypothesis, shots: Shots) -> list[Path]:
    """For each shot: whether the qubit was excited before the first bin and after each."""
    found: dict[int, Path] = {}
    for own, parts in by_condition(hypothesis, list(batches(shots))):
        filter_pass = FilterPass(own)
        for batch in parts:
            found.update(zip(batch.index.tolist(), _paths(filter_pass, own.prepared(batch)), strict=True))
    return [found[i] for i in range(len(shots))]


def jump_table(hypothesis: Hypothesis, shots: Shots) -> NDArray[np.void]:
    """A jump is put in the middle of its bin, unless the samples show only the instants at which the bins start."""
    within = (1 + hypothesis.apparatus.numbers.get(SHARPNESS, 0.0)) / 2 - hypothesis.timing.delay / hypothesis.dt
    return table_of_jumps(likeliest_paths(hypothesis, shots), hypothesis.dt, within)


def table_of_jumps(paths: list[Path], dt: float, within: float, with_level: bool = False) -> NDArray[np.void]:
    """Each jump's `shot`, its `time` in µs, whether it ends `excited`, and in which `level`. It is `within` its bin."""
    bins = [np.flatnonzero(path[1:] != path[:-1]) for path in paths]
    columns = [("shot", np.int64), ("time", np.float64), ("excited", bool), ("level", np.int8)]
    table = np.zeros(sum(map(len, bins)), columns[: 3 + with_level])
    if len(table):
        table["shot"] = np.repeat(np.arange(len(paths)), list(map(len, bins)))
        table["time"] = (np.concatenate(bins) + within) * dt
        for name, _ in columns[2 : 3 + with_level]:
            table[name] = np.concatenate([path[1:][at] for path, at in zip(paths, bins, strict=True)])
    return table


def _stays(paths: list[Path], level: int) -> NDArray[np.int64]:
    """In bins, of the stays in a level that begin and end within a record."""
    jumps = (np.flatnonzero(path[1:] != path[:-1]) for path in paths)
    return np.concatenate([np.diff(at)[path[at[:-1] + 1] == level] for path, at in zip(paths, jumps, strict=True)])


def _simulated_like(hypothesis: Hypothesis, shots: Shots) -> tuple[Hypothesis, Shots]:
    """Increments of a telegraph signal with the model's rates, and the hypothesis that is true of them."""
    system, filter_pass, random = hypothesis.system(), FilterPass(hypothesis), np.random.default_rng(0)
    leaving = -(POPULATIONS / 2 @ system.lindbladian @ POPULATIONS.T).diagonal().numpy() * hypothesis.dt
    levels = (system.measurement[:, 0] @ POPULATIONS.T).T.numpy() * hypothesis.dt**0.5
    rows = hypothesis.labels.preparation_rows(shots.preparations, torch.from_numpy(shots.preparation_index).long())
    excited = random.random(len(shots)) < (1 - filter_pass.initial[rows, 3].numpy()) / 2
    length, shares = shots.length // hypothesis.calibration.rebin, []
    for state, bins in zip(excited.astype(int), length, strict=True):
        states = (state + np.arange(int(3 * leaving.min() * bins) + 12)) % 2
        stays = (random.exponential(size=len(states)) / leaving[states].clip(1e-12)).clip(max=bins + 1)
        edges, spent = np.r_[0, stays.cumsum()], np.r_[0, (stays * states).cumsum()]
        shares.append(np.diff(np.interp(np.arange(bins + 1), edges, spent)))
    share = np.concatenate(shares)[:, None]
    u = levels[0] + share * (levels[1] - levels[0]) + random.normal(size=(len(share), shots.channels))
    samples = (u * hypothesis.dt**0.5).astype(np.float32)
    like = replace(
        shots, samples=samples, start=length.cumsum() - length, length=length, dt=hypothesis.dt, calibrated=True
    )
    ideal = replace(hypothesis, apparatus=hypothesis.apparatus.without(hypothesis.apparatus.numbers))
    return ideal.for_shots(like), like


def first_bins(shots: Shots, bins: int = SAMPLED_BINS) -> Shots:
    """Some of the shots, cut off where they have so many bins in all."""
    shots = shots.spread(max(2000, bins // (shots.longest + 1)))
    shots = replace(shots, length=(bins - shots.length.cumsum() + shots.length).clip(0, shots.length))
    return shots[shots.length > 0]


def describe_jumps(hypothesis: Hypothesis, shots: Shots) -> JumpsShown | None:
    """Short stays are missed, which joins others. So the model's counts are found the same way, in its own records."""
    rebin = hypothesis.calibration.rebin
    if not len(shots := first_bins(shots, SAMPLED_BINS * rebin)):
        return None
    paths, simulated = likeliest_paths(hypothesis, shots), likeliest_paths(*_simulated_like(hypothesis, shots))
    signals = (hypothesis.system().measurement[:, 0] @ POPULATIONS.T).T.numpy() * hypothesis.dt**0.5
    levels = hypothesis.calibration.offset + signals @ hypothesis.calibration.response(hypothesis.dt).T
    names = ["ground", "excited"]
    return summarize_paths(shots, paths, simulated, hypothesis.dt, names, lambda *at: levels[at[2].astype(int)] / rebin)


def summarize_paths(
    shots: Shots, paths: list[Path], simulated: list[Path], dt: float, names: list[str], means: Means
) -> JumpsShown:
    """The count of the jumps, the stays in each of the levels with these `names`, and a stretch to show."""
    dwells = {}
    for level, name in enumerate(names):
        if len(stays := _stays(paths, level)) >= 10:
            edges = np.unique(np.linspace(0, np.quantile(stays, 0.99), HISTOGRAM_BARS + 1).round()) + 0.5
            counts = (np.histogram(each, edges)[0].tolist() for each in (stays, _stays(simulated, level)))
            dwells[name] = Dwells((edges * dt).tolist(), *counts)
    count = sum(int((path[1:] != path[:-1]).sum()) for path in paths)
    return JumpsShown(count, float(shots.length.sum() * shots.dt), dwells, _excerpt(shots, paths, dt, means))


def _excerpt(shots: Shots, paths: list[Path], dt: float, means: Means) -> Excerpt:
    """A dozen jumps of the shot that visits most levels, and that has a typical number of jumps among those."""
    jumps = [np.flatnonzero(path[1:] != path[:-1]) for path in paths]
    levels = np.array([len(np.unique(path)) for path in paths])
    ranked = sorted(np.flatnonzero(levels == levels.max()), key=lambda i: len(jumps[i]))
    shot = int(ranked[len(ranked) // 2])
    at, path, rebin = jumps[shot], paths[shot][1:], round(dt / shots.dt)
    length = min(
        len(path), max(SHOWN_POINTS // 2, SHOWN_JUMPS * len(path) // len(at)) if len(at) else 10 * SHOWN_POINTS
    )
    centre = int(np.argmax(path == path.max())) if len(at) else 0
    first = int(np.clip(centre - length // 3, 0, len(path) - length))
    bins, step = slice(first, first + length), -(-length // SHOWN_POINTS)
    start = shots.start[shot] + first * rebin
    samples = shots.samples[start : start + length * rebin]

    def points(x: NDArray[Any], width: int) -> list[list[float]]:
        averaged = x[: length // step * width].reshape(-1, width, x.shape[1]).mean(1, dtype=float)
        return [[float(f"{value:.5g}") for value in channel] for channel in averaged.T]

    return Excerpt(first * dt, step * dt, points(samples, step * rebin), points(means(shot, bins, path[bins]), step))
