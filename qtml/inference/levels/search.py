"""How many levels the records have, and where. A level is real if it beats noise of any spectrum in its place."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import permutations

import numpy as np

from qtml.inference.levels.baseline import Baseline, Rows
from qtml.inference.levels.chain import LEVELS, Chain
from qtml.inference.levels.densities import Density
from qtml.inference.levels.estimation import FURTHER_LAGS, from_path, improved, with_baseline, with_ring_up
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.residuals import gain_of_colour
from qtml.inference.levels.splitting import split_level
from qtml.inference.levels.traces import Traces
from qtml.inference.terms.apparatus import source_of
from qtml.inference.thresholds import THRESHOLDS
from qtml.labels import LEVEL_OF, STEADY
from qtml.shots.shots import Shots

TRIAL_STEPS, MOST_TURNS = 4, 12
COARSE_KNOTS = (4, 32)  # Of the drifts that are taken off before a level is looked for.
MOST_TONES = 4


class Candidate:
    """A chain, with what it makes of the sample. Its steps may give it up to `most_lags` lags."""

    def __init__(self, chain: Chain, traces: Traces, most_lags: int) -> None:
        self.chain, self.traces, self.most_lags = chain, traces, most_lags
        self.posterior = Posterior(chain, traces)
        self._merits: dict[int, float] = {}

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.posterior.log_likelihoods.sum())

    def with_chain(self, chain: Chain) -> "Candidate":
        return Candidate(chain, self.traces, self.most_lags)

    def stepped(self, steps: int) -> "Candidate":
        """After at most so many steps of expectation and maximization."""
        found = self
        for _ in range(steps):
            before, found = found, self.with_chain(improved(found.posterior, self.most_lags))
            if abs(found.log_likelihood - before.log_likelihood) < THRESHOLDS.settled:
                break
        return found

    def grown(self, baseline: Baseline, most_lags: int, level: Rows | None = None, widen: int = 1) -> "Candidate":
        """With more levels, a few steps from a guess at each bin's `level`. By default one level is split in two."""
        parent, level = self.chain, split_level(self.posterior, baseline, widen) if level is None else level
        chain = parent.reordered(np.arange(max(int(level.max()), parent.size) + 1).clip(max=parent.size - 1))
        chain = replace(chain, baseline=baseline, lags=chain.lags if parent.size > 1 else chain.lags[:0])
        trial = Candidate(from_path(chain, self.traces, level, most_lags), self.traces, most_lags).stepped(TRIAL_STEPS)
        return trial.with_chain(with_baseline(trial.posterior)) if baseline.drift else trial

    @cached_property
    def colour(self) -> float:
        return gain_of_colour(self.posterior)

    def lead_over(self, other: "Candidate") -> float:
        """In log-likelihood with noise of any spectrum, on the bins that both score."""
        order = max(len(self.chain.lags), len(other.chain.lags))
        return self.merit(order) - other.merit(order)

    def merit(self, order: int) -> float:
        """That log-likelihood, on the bins that a filter of this order scores."""
        if order not in self._merits:
            own = self if len(self.chain.lags) == order else self.with_chain(self.chain.with_order(order))
            self._merits[order] = float(own.log_likelihood + own.colour - own.chain.ring_up.size / 2)
        return self._merits[order]


def blank_chain(density: Density, shots: Shots, conditions: tuple[str, ...], vary: tuple[str, ...]) -> Chain:
    """With one level."""
    groups, width = max(len(conditions), 1), density.values(shots.samples[:0]).shape[1]
    preparations = tuple(sorted({shots.preparations[i] for i in np.unique(shots.preparation_index)} - {STEADY}))
    baseline = Baseline(source_of(shots), (int(shots.start.min()), int((shots.start + shots.length).max())))
    return Chain(
        density,
        shots.dt,
        rates=np.zeros((groups, 1, 1)),
        signals=np.zeros((groups, 1, width)),
        offsets=np.zeros((groups, width)),
        noise=np.tile(np.eye(width), (groups, 1, 1, 1)),
        lags=np.zeros((0, width, width)),
        jump=np.array([0.25, 0.05] if density.is_continuous else [0.0, 0.0]),
        starts=np.ones((len(preparations), 1)),
        ring_up=np.zeros((0, 1, width)),
        baseline=baseline,
        preparations=preparations,
        conditions=conditions,
        vary=vary,
    )


class Search:
    """Adds one level at a time.

    Args:
        extends: Whether the chain may gain a third level, a baseline and a ring-up.

    Attributes:
        best: The chain so far.
        plain: One level in white noise, from which the first two are split.
        evidence: For each level but the first, what it gained in log-likelihood.
    """

    def __init__(self, blank: Chain, sample: Shots, most_lags: int, extends: bool) -> None:
        traces, self.most_lags, self.extends = blank.sorted_traces(sample), most_lags, extends
        self.blank, self.sample, self.is_triggered = blank, sample, is_triggered(sample)
        self.drifts = extends and blank.density.is_continuous
        self.hums = self.drifts and not self.is_triggered  # Shots that repeat would give lines of their own.
        flat = np.zeros(len(traces.values), np.int64)
        self.plain, best = (Candidate(from_path(blank, traces, flat, n), traces, n) for n in (0, most_lags))
        self.best = (_with_tones(best) if self.hums else best).stepped(2 if blank.density.is_continuous else 0)
        self.evidence: tuple[float, ...] = ()

    def add_level(self) -> bool:
        """Whether one more was found, or several at once."""
        size = self.best.chain.size
        if size > 1:
            found = self._further_level()
        else:
            found = self._prepared_levels() or self._second_level() or self._three_levels()
        if found:
            self.evidence += (found.lead_over(self.best),) * (found.chain.size - size)
            self.best = found
        return found is not None

    def try_without_drift(self) -> None:
        """A fine drift that was fitted while levels were missing may keep them hidden. So search again with none."""
        if self.best.chain.size < 3 or self.best.chain.baseline.segments <= COARSE_KNOTS[1]:
            return
        rival = Search(self.blank, self.sample, self.most_lags, self.extends)
        rival.drifts = False
        while rival.add_level():
            pass
        if rival.best.chain.size < self.best.chain.size:
            return
        found = self._settled(rival.best)
        if found.lead_over(self.best) > self._needed(THRESHOLDS.further_level_seen) and _has_real_levels(found):
            self.best, self.evidence = found, rival.evidence

    def _prepared_levels(self) -> Candidate | None:
        """If the shots were prepared in several levels: from the guess that each stayed as it was prepared."""
        traces, baseline = self.best.traces, self.best.chain.baseline
        levels = np.array([LEVEL_OF.get(label, -1) for label in traces.shots.preparation])
        if not self.is_triggered or len(np.unique(levels[levels >= 0])) < 2:
            return None
        trial, split = self.best.grown(baseline, self.most_lags, traces.each_bin(levels.clip(0))), self.plain
        while split.chain.size < trial.chain.size:  # Long shots forget how they were prepared.
            split = split.grown(trial.chain.baseline, self.most_lags)
        return self._settled(split if split.lead_over(trial) > 0 else trial)

    def _second_level(self) -> Candidate | None:
        """Triggered shots keep the best two levels however little they gain, for the qubit's filter to judge."""
        needed, found, lead = self._needed(THRESHOLDS.two_levels_seen), None, -np.inf

        def consider(trial: Candidate) -> None:
            nonlocal found, lead
            settled = self._without_false_drift(self._settled(trial))
            if (own := settled.lead_over(self.best)) > lead and _has_real_levels(settled):
                found, lead = settled, own

        for turn, trials in enumerate(filter(None, self._first_trials())):
            trial = max(trials, key=lambda each: each.lead_over(self.best)) if len(trials) > 1 else trials[0]
            if not found or trial.lead_over(self.best) > lead:
                consider(trial)
            if found and lead > needed and (turn or not _has_slow_parts(found.chain)):
                break
        if self.drifts and len((found if found and lead > needed else self.best).chain.lags) > FURTHER_LAGS:
            # Lags that were fitted before the baseline may have taken up the jumps. So begin again in white noise.
            baseline = found.chain.baseline if found and found.chain.baseline.components else self._first_drifts[-1]
            white = self._settled(self.plain.grown(baseline, 0))
            consider(Candidate(white.chain, white.traces, self.most_lags))
        return found if lead > needed or self.is_triggered else None

    def _three_levels(self) -> Candidate | None:
        """Two levels may describe three so badly that they lose to noise."""
        if not self.extends:
            return None
        two = self.plain.grown(self.best.chain.baseline, self.most_lags)
        if not _may_hide_a_level(two):
            return None
        if (trial := two.grown(two.chain.baseline, self.most_lags)).lead_over(self.best) <= 0:
            return None
        found = self._settled(trial)
        needed = self._needed(THRESHOLDS.two_levels_seen + THRESHOLDS.further_level_seen)
        return found if found.lead_over(self.best) > needed and _has_real_levels(found) else None

    def _first_trials(self) -> Iterator[list[Candidate]]:
        """Chains of two levels: the plain guess, then those for a large drift, then those for a weak signal."""
        plain, tones = self.plain, self.best.chain.baseline
        # Slow jumps can look like a tone, so the plain guess is made without the tones as well.
        yield [plain.grown(each, self.most_lags) for each in dict.fromkeys((plain.chain.baseline, tones))]
        yield [plain.grown(each, self.most_lags) for each in self._first_drifts]
        yield [plain.grown(tones, self.most_lags, widen=widen) for widen in (8, 64)]

    @cached_property
    def _first_drifts(self) -> list[Baseline]:
        return self._coarse_drifts(replace(self.plain.chain, baseline=self.best.chain.baseline))

    def _further_level(self) -> Candidate | None:
        """A fine drift may have taken it up, so a coarse one is tried as well."""
        best, baseline = self.best, self.best.chain.baseline
        if best.chain.size == len(LEVELS) or not (self.extends and _may_hide_a_level(best)):
            return None
        coarse = self._coarse_drifts(best.chain)[:1] if baseline.segments > COARSE_KNOTS[0] else []
        trials = [best.grown(each, self.most_lags) for each in (baseline, *coarse)]
        if (trial := max(trials, key=lambda each: each.lead_over(best))).lead_over(best) <= 0:
            return None
        found = self._without_false_drift(self._settled(trial))
        is_seen = found.lead_over(best) > self._needed(THRESHOLDS.further_level_seen)
        return found if is_seen and _has_real_levels(found) else None

    def _without_false_drift(self, found: Candidate) -> Candidate:
        """A fine drift can hold whole stretches that are off by one level. No step leads out of that."""
        if found.chain.baseline.segments <= COARSE_KNOTS[0]:
            return found
        chain = replace(found.chain, baseline=self._coarse_drifts(found.chain)[0], lags=found.chain.lags[:0])
        again = found.with_chain(chain).stepped(TRIAL_STEPS)
        return self._settled(again) if again.lead_over(found) > THRESHOLDS.further_level_seen else found

    def _needed(self, gain: float) -> float:
        return gain + THRESHOLDS.colour_share * max(self.best.colour, 0)

    def _coarse_drifts(self, chain: Chain) -> list[Baseline]:
        if not self.drifts:
            return []
        posterior = Posterior(chain, self.best.traces)
        return [with_baseline(posterior, most_knots=knots).baseline for knots in COARSE_KNOTS]

    def _settled(self, candidate: Candidate) -> Candidate:
        """At about its optimum, with the baseline and the ring-up that it asks for."""
        for turn in range(MOST_TURNS):
            before = candidate
            if self.drifts and self.is_triggered:
                candidate = candidate.with_chain(with_ring_up(candidate.posterior))
            if self.drifts:
                seeks = self.hums and turn < MOST_TONES and len(candidate.chain.baseline.tones) < MOST_TONES
                chain = with_baseline(candidate.posterior, seeks_tone=seeks)
                candidate = candidate if chain.baseline is candidate.chain.baseline else candidate.with_chain(chain)
            candidate = candidate.stepped(2)
            if abs(candidate.log_likelihood - before.log_likelihood) < 2 * THRESHOLDS.settled:
                break
        return candidate

    def widen(self, sample: Shots) -> None:
        """Settle the chain on a larger sample, which shows a finer baseline."""
        chain = self.best.chain
        self.best = self._settled(Candidate(chain, chain.sorted_traces(sample), self.most_lags))

    def result(self) -> Chain:
        """With its levels in the order g, e, f, h: by the preparations, or else by population and then by traffic."""
        chain, counts = replace(self.best.chain, evidence=self.evidence), self.best.posterior.sums[0].sum(0)
        labels, traffic = self.best.traces.shots.preparation, counts + counts.T
        votes = np.zeros((len(LEVELS), chain.size))
        for label, chances in zip(chain.preparations, chain.starts, strict=True):
            if label in LEVEL_OF and self.is_triggered:
                votes[LEVEL_OF[label]] += chances * np.count_nonzero(labels == label)

        def merit(order: tuple[int, ...]) -> tuple[float, ...]:
            ladder = traffic[order[:-1], order[1:]]
            return votes[range(chain.size), order].sum(), counts[order[0]].sum(), *ladder

        return chain.reordered(list(max(permutations(range(chain.size)), key=merit)))


def most_lags_of(sample: Shots, given: int | list[float] | None) -> int:
    """`given` is the detector's `whitening`."""
    most = THRESHOLDS.most_chain_lags if given is None else given if isinstance(given, int) else len(given)
    return min(most, int(np.median(sample.length)) // 8)


def is_triggered(shots: Shots) -> bool:
    """Whether there are many prepared shots, which show a qubit by their mean records."""
    return bool(np.count_nonzero(shots.preparation != STEADY) >= THRESHOLDS.least_shots)


def _with_tones(candidate: Candidate) -> Candidate:
    for _ in range(MOST_TONES):
        chain = with_baseline(candidate.posterior, seeks_tone=True, most_knots=1)
        if len(chain.baseline.tones) <= len(candidate.chain.baseline.tones):
            break
        candidate = candidate.with_chain(replace(chain, baseline=chain.baseline.without_drift))
    return candidate


def _has_slow_parts(chain: Chain) -> bool:
    """A drift, or a long filter that may stand in for one."""
    return bool(chain.baseline.drift) or len(chain.lags) > FURTHER_LAGS


def _may_hide_a_level(candidate: Candidate) -> bool:
    """A level that is missing leaves slow residuals or wild samples, unless a fine drift has taken it up."""
    posterior = candidate.posterior
    if candidate.chain.baseline.segments > COARSE_KNOTS[1]:
        return True
    wild = int(np.count_nonzero(posterior.scored & ~posterior.counted))
    colour = gain_of_colour(posterior, keeps_drift=True) if candidate.chain.baseline.drift else candidate.colour
    return max(colour, wild) > THRESHOLDS.further_level_seen / 3


def _has_real_levels(candidate: Candidate) -> bool:
    """Brief levels only shape another's density, or stand for the way between two. Close ones may be slow noise."""
    chain, counts = candidate.chain, candidate.posterior.sums[0].sum(0)
    leaving = counts.sum(1) - counts.diagonal()
    dwells = counts.sum(1) / (leaving + 1)
    if chain.size == 2:
        # Stays that are too short to be seen must not be a drift's leavings, nor differ only in their noise.
        variances = np.trace(chain.covariances.mean(0), axis1=1, axis2=2)
        is_plain = not chain.density.is_continuous or variances.max() < (1 + THRESHOLDS.slow_noise) * variances.min()
        is_seen = dwells.min() > chain.decision_bins or (is_plain and not chain.baseline.drift)
        return bool(dwells.min() > THRESHOLDS.least_dwell and is_seen)
    distances = chain.distances.mean(0)
    nearest = (distances + np.diag(np.full(chain.size, np.inf))).min(1)
    memory = np.linalg.norm(np.linalg.inv(chain.response(0)), 2) ** 0.5
    is_apart = nearest**2 * dwells > THRESHOLDS.seen_stay**2
    if _has_slow_parts(chain) or candidate.colour > THRESHOLDS.further_level_seen:
        is_apart &= nearest > THRESHOLDS.closest_levels * distances.max()
    for tone in chain.baseline.tones:  # Where its phase jumps, a tone is misfitted by up to twice its amplitude.
        if len(tone.envelope) > COARSE_KNOTS[0] + 1:
            amplitude = np.linalg.norm(tone.envelope @ chain.response(tone.frequency).T, axis=1).mean()
            is_apart &= nearest > 2 * amplitude / np.einsum("gkcc->gkc", chain.noise).mean()
    return bool((is_apart & (dwells > THRESHOLDS.least_further_dwell * max(memory, 1))).all())
