"""`JumpsFit`: the fit of an undriven qubit's records. It looks for their levels, and then goes one of two ways.

Two levels in the same steady Gaussian noise are left to the qubit's own filter, which is exact at any strength and has
all the terms of the apparatus. Anything else is fitted as a chain.
"""

from dataclasses import replace

import numpy as np

from qtml.detector.calibration import Calibration
from qtml.inference.device_fit import DeviceFit
from qtml.inference.findings import Findings, Fit, Sweep
from qtml.inference.fit.fisher_scoring import Climb, FisherScoring
from qtml.inference.levels.checks import ChainCase, check_chain
from qtml.inference.levels.densities import Density, possible_densities
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.parameters import RELAXATION, tied
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.residuals import brief_stays, quiet_bins, standardized
from qtml.inference.levels.scores import ChainScores, chain_scores, pieces_for, step_chain
from qtml.inference.levels.search import COARSE_KNOTS, Search, blank_chain, is_triggered, most_lags_of
from qtml.inference.levels.summary import summarize_chain, without_levels
from qtml.inference.levels.traces import sample_of
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.priors import freed_by
from qtml.inference.passes import NUMERICAL, Decision, Pass, Steps
from qtml.inference.plan import Plan
from qtml.inference.thresholds import THRESHOLDS
from qtml.labels import PREPARATIONS, SECOND_EXCITED, STEADY
from qtml.physics.model import DeviceModel, fixed_names, with_free
from qtml.physics.models.rabi import RabiModel
from qtml.shots.conditions import with_ordered_conditions
from qtml.shots.shots import Shots

OF_A_CHAIN = {"gamma_d", "eta", *RELAXATION}  # The parameters that can vary in its sweep.
TURNING = ("omega_r", "omega_y", "tilt_x", "tilt_y", "tilt_x_imag", "tilt_y_imag")


def only_jumps(model: DeviceModel) -> bool:
    """Whether the model is a qubit that nothing turns, and that relaxes."""
    if type(model) is not RabiModel or any(model.parameters[n].free or model.values[n] for n in TURNING):
        return False
    return any(model.parameters[name].free for name in RELAXATION)


class JumpsFit(DeviceFit):
    """For a model that `only_jumps`, under the objective `record`."""

    def _all_steps(self) -> Steps[None]:
        if not self.climbs and (start := (yield from self._begin(self.find_levels))):
            self.climbs = [Climb(start, _free(start, self.model, self.shots))]
        if not (self.climbs and isinstance(self.climbs[0].hypothesis, ChainHypothesis)):
            yield from super()._all_steps()
            return
        scores = yield from self._begin(self.climb_chain)
        if self.ending.assesses:
            self.findings = yield from self._begin(self.assess_chain, scores)

    def find_levels(self) -> Steps[ChainHypothesis | None]:
        """The chain, if the records ask for one. Every rank searches the same sample for itself."""
        shots, plan = self.shots, self.plan
        blank = Hypothesis(with_free(self.model, freed_by(self.known)), Calibration.identity(shots.channels), shots.dt)
        blank = replace(blank, known=self.known)
        yield Pass("kind of samples", blank, shots[:0])
        conditions = with_ordered_conditions(shots).conditions if plan.vary else ()
        sample = sample_of(shots, THRESHOLDS.level_bins * max(1, len(conditions) // THRESHOLDS.blocks))
        if not _can_be_a_chain(sample, plan):
            return None
        densities, extends = possible_densities(sample.packed_samples()), plan.extend != "nothing"
        reasons = _needs_of_the_shots(shots, plan)
        if not (extends or reasons or len(densities) > 1 or not densities[0].is_continuous):
            return None
        try:
            search = yield from self._best_search(blank, densities, sample, conditions)
        except NUMERICAL:
            if reasons:
                raise
            return None  # The qubit's own fit says what is wrong with such records.
        if not (reasons := reasons + _needs_of_the_levels(search)):
            return None
        if search.best.chain.baseline.components and (shots.length - shots.overlap).sum() > sample.length.sum():
            yield Pass("baseline", blank, shots[:0])
            search.widen(sample_of(shots, THRESHOLDS.baseline_bins))
        yield Decision(f"Fitting a hidden Markov chain, since {' and '.join(reasons)}")
        start = ChainHypothesis.of(tied(search.result()), blank)
        held = [name for name in start.layout if name in RELAXATION and not blank.model.parameters[name].free]
        return start.with_vector(held, [blank.model.values[name] for name in held])

    def _best_search(
        self, blank: Hypothesis, densities: list[Density], sample: Shots, conditions: tuple[str, ...]
    ) -> Steps[Search]:
        """Whole numbers are counts if they scatter as counts do, or if no Gaussian describes them better."""
        searches: list[Search] = []
        most_lags = most_lags_of(sample, self.plan.detector.whitening if self.plan.detector else 0)
        for density in densities:
            yield Pass(f"levels in {density.name} noise", blank, sample[:0])
            chain = blank_chain(density, self.shots, conditions, self.plan.vary)
            searches.append(search := Search(chain, sample, most_lags, self.plan.extend != "nothing"))
            while search.add_level():
                yield Pass(f"level {search.best.chain.size + 1}", blank, sample[:0])
            search.try_without_drift()
            if density is densities[-1] or _has_its_own_variance(search):
                break
        return searches[-1] if searches[-1].best.lead_over(searches[0].best) > 0 else searches[0]

    def climb_chain(self) -> Steps[ChainScores | None]:
        """Fisher scoring on all the shots. It gives the scores of its last pass, if that was at the optimum."""
        (climb,), scores = self.climbs, None
        assert isinstance(climb.hypothesis, ChainHypothesis)
        pieces = pieces_for(climb.hypothesis.chain, self.shots)
        while self.climbing_passes < self.ending.most_passes and climb.is_climbing:
            self.wants_to_climb = True
            scores = yield from step_chain(climb, pieces)
            self.wants_to_climb = False
            self.climbing_passes += 1
        return scores if climb.scoring.status == "converged" else None

    def assess_chain(self, scores: ChainScores | None) -> Steps[Findings]:
        """The errors and the checks."""
        (climb,) = self.climbs
        hypothesis, free = climb.hypothesis, list(climb.free)
        assert isinstance(hypothesis, ChainHypothesis)
        chain = hypothesis.chain
        scores = scores or (yield from chain_scores(hypothesis, free, pieces_for(chain, self.shots)))
        yield Pass("checks", hypothesis, self.shots[:0])
        others = self.shots[1:] if len(self.shots) > THRESHOLDS.error_pieces else self.shots  # Not the search's sample.
        posterior = Posterior(chain, chain.sorted_traces(sample_of(others, THRESHOLDS.level_bins)))
        checks = check_chain(ChainCase(hypothesis, free, scores, _distance(climb, scores), posterior))
        findings = summarize_chain(hypothesis, free, scores) if chain.size > 1 else without_levels()
        findings.fit = self._facts(hypothesis, free, findings, scores.totals.log_likelihood)
        findings.sweep = Sweep(list(chain.conditions), list(chain.vary)) if chain.conditions else None
        findings.checks = {check.name: check.entry() for check in checks}
        return findings

    def _facts(self, hypothesis: ChainHypothesis, free: list[str], findings: Findings, log_likelihood: float) -> Fit:
        chain, own = hypothesis.chain, [name for name in free if name in findings.parameters]
        knots = sum(each.envelope.size * (2 if each.frequency else 1) for each in chain.baseline.components)
        return Fit(
            shots=len(self.shots),
            log_likelihood=log_likelihood,
            order=0,
            free=own,
            detector_numbers=len(hypothesis.layout.keys() - findings.parameters) + knots + chain.ring_up.size,
            values={name: value for name, value in hypothesis.numbers().items() if name in findings.parameters},
            bounds={name: hypothesis.limits([name])[:2, 0].tolist() for name in own},
            objective="record",
            scheme="hidden Markov",
            structure={"levels": chain.size, "density": chain.density.name},
            known={known.name: [known.value, known.stderr] for known in self.known} or None,
            decisions=[each.text for each in self.decisions] or None,
        )


def _distance(climb: Climb, scores: ChainScores) -> float:
    """From the optimum, in σ."""
    if not climb.free or climb.scoring.status == "converged":
        return climb.scoring.distance
    scoring, hypothesis = FisherScoring(), climb.hypothesis
    scoring.step(hypothesis.vector(climb.free), scores.totals, hypothesis.limits(climb.free))
    return scoring.distance


def _free(hypothesis: ChainHypothesis, model: DeviceModel, shots: Shots) -> list[str]:
    """Few prepared shots say nothing of their preparation."""
    held = {name for name, each in hypothesis.model.parameters.items() if not each.free}
    holds_starts = not is_triggered(shots) or "preparation_error" in fixed_names(model)
    names = hypothesis.layout.items() if hypothesis.chain.size > 1 else ()
    return [name for name, each in names if name not in held and not (holds_starts and each.array == "starts")]


def _can_be_a_chain(sample: Shots, plan: Plan) -> bool:
    labels = set(sample.preparations) <= {*PREPARATIONS, SECOND_EXCITED, STEADY}
    is_sweep = not plan.vary or (sample.condition_index is not None and set(plan.vary) <= OF_A_CHAIN)
    has_bins = (sample.length - sample.unobserved).sum() >= 100 and np.median(sample.length) >= 4
    return bool(labels and is_sweep and has_bins and sample.waveforms is None and sample.channels <= 2)


def _needs_of_the_shots(shots: Shots, plan: Plan) -> list[str]:
    """Why the qubit's own filter cannot take these shots."""
    needs = {
        "some samples are missing": shots.may_have_gaps,  # Perhaps only among the held-out shots.
        "some shots are prepared in f": SECOND_EXCITED in shots.preparation,
        "steady records are swept": bool(plan.vary) and not is_triggered(shots),
    }
    return [reason for reason, holds in needs.items() if holds]


def _needs_of_the_levels(search: Search) -> list[str]:
    """Why it cannot describe them. For prepared shots it has its own drift and ring-up, and sees weaker signals."""
    chain, drift = search.best.chain, search.best.chain.baseline.drift
    if not chain.density.is_continuous:
        return [f"the samples have a {chain.density.name} density"]
    if search.is_triggered and (chain.size == 1 or chain.distances[:, 0].max() < THRESHOLDS.clear_level):
        return []
    if chain.size != 2:
        return ["no second level is seen" if chain.size == 1 else f"the records show {chain.size} levels"]
    wanders = drift and (
        chain.baseline.segments > 2 * COARSE_KNOTS[0]
        or np.linalg.norm(drift.envelope.real.std(0))
        > THRESHOLDS.large_drift * np.linalg.norm(np.diff(chain.signals[0], axis=0))
    )
    brief, expected, jumps = brief_stays(search.best.posterior)
    needs = {
        "the jumps are rare": jumps < THRESHOLDS.rare_jumps and not search.is_triggered,
        "the levels differ in their noise": _differ_in_noise(search),
        "the offset drifts far or fast": wanders and not search.is_triggered,
        "the noise has spikes or tails": brief > THRESHOLDS.spikes * (expected + 3),
        "the records carry a tone": chain.baseline.tones,
    }
    return [reason for reason, holds in needs.items() if holds]


def _differ_in_noise(search: Search) -> bool:
    covariances, counts = search.best.chain.covariances.mean(0), search.best.posterior.stays.sum(0)
    pooled = np.average(covariances, axis=0, weights=counts)
    gain = counts @ (np.linalg.slogdet(pooled)[1] - np.linalg.slogdet(covariances)[1])
    ratios = np.linalg.eigvals(np.linalg.solve(*covariances)).real
    return bool(gain > THRESHOLDS.unequal_noise_seen and np.abs(np.log(ratios)).max() / 2 > THRESHOLDS.unequal_noise)


def _has_its_own_variance(search: Search) -> bool:
    posterior = search.best.posterior
    variance = np.square(standardized(posterior)[quiet_bins(posterior)]).mean()
    return bool(abs(variance - 1) < THRESHOLDS.gross_variance)
