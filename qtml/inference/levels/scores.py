"""A pass over the shots for a chain: the log-likelihood, and each shot's exact scores by Fisher's identity."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qtml.inference.fit.fisher_scoring import Climb
from qtml.inference.levels.chain import Chain
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.quantities import quantities_of
from qtml.inference.levels.traces import recut
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.passes import Pass, Steps
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.batch import STATE_BINS, Batch
from qtml.shots.shots import Shots


class ChainScores(NamedTuple):
    """Of all the shots.

    Attributes:
        totals: With the priors of what is known.
        of_the_shots: Without them.
        counts: The transitions that are expected, (conditions, blocks of the acquisition, from, to).
    """

    totals: Totals
    of_the_shots: Totals
    counts: Array


class _Slopes:
    """Of the logs of the transitions, the densities and the starts, along each number. That is their last axis."""

    def __init__(self, hypothesis: ChainHypothesis, free: Sequence[str], labels: Sequence[str]) -> None:
        def parts(chain: Chain) -> list[Array]:
            return [chain.transitions, chain.natural, np.array([chain.start_of(label) for label in labels])]

        here = parts(hypothesis.chain)
        slopes = [np.zeros((*each.shape, len(free))) for each in here]
        for column, (moved, step) in enumerate(hypothesis.neighbours(free)):
            for slope, there, each in zip(slopes, parts(moved), here, strict=True):
                slope[..., column] = (there - each) / step
        self.transitions, self.natural, self.starts = (
            slopes[0] / here[0][..., None],
            slopes[1],
            slopes[2] / here[2][..., None],
        )
        numbers = [hypothesis.layout[name] for name in free]
        self.lags = {column: each.places[0] for column, each in enumerate(numbers) if each.array == "lags"}

    def scores(self, posterior: Posterior) -> Array:
        """(shots, numbers)."""
        traces, (counts, sums) = posterior.traces, posterior.sums
        found = np.einsum("sk,skn->sn", posterior.firsts, self.starts[traces.shots.preparation_index, traces.group])
        for group in np.unique(traces.group):
            own = traces.group == group
            found[own] += np.tensordot(counts[own], self.transitions[group], 2)
            found[own] += np.tensordot(sums[own], self.natural[group], 3)
        if self.lags:  # They also change y itself.
            x, pull = traces.corrected(posterior.chain.baseline), _pull(posterior)
            for column, (lag, c, d) in self.lags.items():
                found[:, column] -= traces.by_shot(pull[:, c] * np.roll(x[:, d], lag + 1))
        return found


def _pull(posterior: Posterior) -> Array:
    """The gradient of the log-likelihood in Gaussian values y, (bins, width)."""
    chain, values = posterior.chain, posterior.values
    pull, width = np.zeros_like(posterior.y), chain.width
    for group, bins in posterior.traces.spans:
        for level in range(chain.size):
            natural = posterior.pairs[bins, :, level].astype(float) @ chain.natural[group, :, level, 1:]
            y = values[bins, level % values.shape[1]]
            pull[bins] += natural[:, :width] + 2 * np.einsum(
                "tcd,td->tc", natural[:, width:].reshape(-1, width, width), y
            )
    return pull * posterior.counted[:, None]


def pieces_for(chain: Chain, shots: Shots) -> Shots:
    """Enough of them for the errors, with overlaps over which the chain forgets its start."""
    memory = THRESHOLDS.forgetting * (3 + chain.decision_bins) + len(chain.lags) + len(chain.ring_up)
    return recut(shots, int(memory), THRESHOLDS.error_pieces)


def chain_scores(hypothesis: ChainHypothesis, free: Sequence[str], pieces: Shots) -> Steps[ChainScores]:
    chain, blocks = hypothesis.chain, THRESHOLDS.blocks
    first, rows = pieces.start.min(), np.ptp(pieces.start) + 1

    def summands(batches: Iterator[Batch]) -> Iterator[tuple[float, Array, Array, Array]]:
        slopes = _Slopes(hypothesis, free, pieces.preparations)
        for shots in (chunk for batch in batches for chunk in batch.shots.chunks(STATE_BINS)):
            posterior = Posterior(chain, traces := chain.sorted_traces(shots))
            scores, counts = slopes.scores(posterior), np.zeros((len(chain.rates), blocks, chain.size, chain.size))
            np.add.at(counts, (traces.group, (traces.shots.start - first) * blocks // rows), posterior.sums[0])
            yield posterior.log_likelihoods.sum(), scores.sum(0), scores.T @ scores, counts

    wanted = Pass("climb", hypothesis, pieces, summands, f"chain {free}", loss=lambda x: -float(x[0]) / len(pieces))
    log_likelihood, score, squares, counts = yield wanted
    totals = Totals(len(pieces), float(log_likelihood), score, squares - np.outer(score, score) / len(pieces))
    return ChainScores(_with_known(totals, hypothesis, free), totals, counts)


def step_chain(climb: Climb, pieces: Shots) -> Steps[ChainScores]:
    """One pass of a chain's climb, and the step that follows from it."""
    hypothesis, free = climb.hypothesis, climb.free
    assert isinstance(hypothesis, ChainHypothesis)
    scores = yield from chain_scores(hypothesis, free, pieces)
    if free:
        following = climb.scoring.step(hypothesis.vector(free), scores.totals, hypothesis.limits(free))
        climb.hypothesis = hypothesis.with_vector(free, following)
    else:
        climb.scoring.distance = 0.0
    return scores


def known_pulls(hypothesis: ChainHypothesis, chain: Chain) -> dict[str, float]:
    """How far a chain is from each known value that it has a say in, in that value's errors."""
    values = quantities_of(chain) if hypothesis.known else {}
    return {
        known.name: (sum(w * values[name].value for name, w in known.weights.items()) - known.value) / known.stderr
        for known in hypothesis.known
        if known.weights.keys() <= values.keys()
    }


def known_slopes(hypothesis: ChainHypothesis, free: Sequence[str]) -> tuple[Array, Array]:
    """Those pulls, and their gradients, (known values, numbers)."""
    pulls = np.array([*known_pulls(hypothesis, hypothesis.chain).values()])
    moved = hypothesis.neighbours(free) if len(pulls) else ()
    slopes = [([*known_pulls(hypothesis, chain).values()] - pulls) / step for chain, step in moved]
    return pulls, np.reshape(slopes, (len(free), len(pulls))).T


def _with_known(totals: Totals, hypothesis: ChainHypothesis, free: Sequence[str]) -> Totals:
    pulls, slopes = known_slopes(hypothesis, free)
    shots, log_likelihood, score, information = totals
    log_likelihood -= float(pulls @ pulls) / 2
    return Totals(shots, log_likelihood, score - pulls @ slopes, information + slopes.T @ slopes)
