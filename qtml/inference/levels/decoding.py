"""What a fitted chain says of each shot: its trajectory, its jumps and the level that it began in."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qtml.inference.levels.chain import LEVELS, Chain
from qtml.inference.levels.densities import Categorical, Gaussian
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.traces import Traces
from qtml.inference.terms.base import Array
from qtml.inference.trajectories.jumps import JumpsShown, Path, first_bins, summarize_paths, table_of_jumps
from qtml.kernels.markov import draw_path
from qtml.labels import AXES, LEVEL_OF
from qtml.shots.shots import Shots


def observable_names(chain: Chain) -> list[str]:
    """x and y are zero, z is P(g) − P(e), and each further level has its population."""
    return [*AXES, *LEVELS[2 : chain.size]]


def observables(chances: Array) -> NDArray[np.float32]:
    """From each level's chance, (…, levels). With a single level, nothing is known of a qubit."""
    found = np.zeros((*chances.shape[:-1], max(chances.shape[-1] + 1, 3)), np.float32)
    if chances.shape[-1] > 1:
        found[..., 2], found[..., 3:] = chances[..., 0] - chances[..., 1], chances[..., 2:]
    return found


def states_of(posterior: Posterior, smooth: bool = False) -> NDArray[np.float32]:
    """(shots, longest + 1, observables), with NaN past each shot's end."""
    shots, first, later = posterior.traces.shots, posterior.initial, posterior.filtered
    if smooth:
        first, later = np.where(shots.length[:, None] > 0, posterior.firsts, first), posterior.pairs.sum(1, dtype=float)
    states = np.full((len(shots), shots.longest + 1, len(observable_names(posterior.chain))), np.nan, np.float32)
    states[:, 0] = observables(first / first.sum(1, keepdims=True))
    states[:, 1:][np.arange(shots.longest) < shots.length[:, None]] = observables(later)
    return states


def _posteriors(chain: Chain, shots: Shots) -> Iterator[Posterior]:
    return (Posterior(chain, chain.traces(chunk)) for chunk in replace(shots, overlap=0).chunks(500_000) if len(chunk))


def chain_trajectories(chain: Chain, shots: Shots, smooth: bool = False) -> NDArray[np.float32]:
    found, done = np.full((len(shots), shots.longest + 1, len(observable_names(chain))), np.nan, np.float32), 0
    for posterior in _posteriors(chain, shots):
        states = states_of(posterior, smooth)
        found[done : done + len(states), : states.shape[1]], done = states, done + len(states)
    return found


def _paths(posterior: Posterior) -> list[Path]:
    (before, after), edges = posterior.likeliest, posterior.traces.edges
    firsts = posterior.initial.argmax(1).astype(np.int8)
    return [np.r_[before[a] if b > a else k, after[a:b]] for a, b, k in zip(edges, edges[1:], firsts, strict=False)]


def chain_paths(chain: Chain, shots: Shots) -> list[Path]:
    """For each shot, its likeliest level before the first bin and after each."""
    return [path for posterior in _posteriors(chain, shots) for path in _paths(posterior)]


def chain_jumps(chain: Chain, shots: Shots) -> NDArray[np.void]:
    """A jump lies on average as far into its bin as the bin's mean shows the level before it."""
    return table_of_jumps(chain_paths(chain, shots), chain.dt, float(np.clip(chain.jump[0], 0, 0.5)), with_level=True)


def initial_chances(chain: Chain, shots: Shots) -> Array:
    """That each shot began in each level, given its record alone, if the prepared levels are as likely beforehand."""
    prepared = {0, 1, *(LEVEL_OF.get(label, 0) for label in chain.preparations)}
    even, found = np.array([k in prepared for k in range(chain.size)]) + 1e-12, [np.zeros((0, chain.size))]
    for chunk in replace(shots, overlap=0).chunks(500_000):
        initial = np.tile(even / even.sum(), (len(chunk), 1))
        firsts = Posterior(chain, chain.traces(chunk), initial).firsts
        found.append(np.where(chunk.length[:, None] > 0, firsts, initial))
    return np.concatenate(found)


def describe_chain(chain: Chain, shots: Shots) -> JumpsShown:
    """As `describe_jumps`. The model's stays are found in records that are simulated with the same gaps."""
    traces = chain.traces(first_bins(shots))
    posterior = Posterior(chain, traces)
    paths, simulated = _paths(posterior), _paths(_simulated(posterior))
    names = ["ground", "excited", *LEVELS[2 : chain.size]]
    signals = chain.signals + chain.offsets[:, None]

    def shown(shot: int, bins: slice, path: Path) -> Array:
        """The model's mean of the samples as recorded."""
        rows = slice(traces.edges[shot] + bins.start, traces.edges[shot] + bins.stop)
        mean = signals[traces.group[shot], path] + traces.values[rows] - traces.corrected(chain.baseline)[rows]
        if isinstance(density := chain.density, Categorical):
            return np.array(density.symbols)[np.c_[1 - mean.sum(1), mean].argmax(1), None]
        return density.centre + mean * density.scale if isinstance(density, Gaussian) else mean

    return summarize_paths(traces.shots, paths, simulated, chain.dt, names, shown)


def _simulated(posterior: Posterior) -> Posterior:
    chain, traces, random = posterior.chain, posterior.traces, np.random.default_rng(0)
    group = traces.each_bin(traces.group)
    pairs = (chain.transitions[group] * traces.each_bin(posterior.initial)[..., None]).astype(np.float32)
    before, after = draw_path(pairs, traces.edges, random.random(len(pairs)))
    values = chain.jump[0] * chain.steps[group, before, after]
    for g, k in np.ndindex(chain.means.shape[:2]):
        bins = np.flatnonzero((group == g) & (after == k))
        values[bins] += chain.density.draw(chain.means[g, k], chain.covariances[g, k], len(bins), random)
    white = replace(
        chain, signals=chain.means, offsets=0 * chain.offsets, lags=chain.lags[:0], ring_up=chain.ring_up[:0]
    )
    white = replace(white, baseline=replace(chain.baseline, components=()))
    return Posterior(white, Traces(traces.shots, values, posterior.scored, traces.group))
