"""`DeviceFit`: the whole fit of a device model as a sequence of passes. docs/how-a-fit-works.md tells its steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from qtml.errors import QtmlError
from qtml.inference.assessment.assessment import assess
from qtml.inference.assessment.checks.basics import advise_on_stall
from qtml.inference.compile_ahead import compile_ahead
from qtml.inference.findings import Findings
from qtml.inference.fit.calibrating import calibrate
from qtml.inference.fit.fisher_scoring import Climb
from qtml.inference.fit.misfit import Misfit
from qtml.inference.fit.model_reduction import for_filtering, reduce_model, renewed
from qtml.inference.fit.score_test import ScoreTest
from qtml.inference.fit.scores import Scores, log_likelihood, score_pass
from qtml.inference.fit.term_selection import conclusion, has_flaws, select_terms_on_all
from qtml.inference.journal import Journal
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.priors import Known
from qtml.inference.passes import Decision, Pass, Result, Steps, Sums, Worker, send
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.cavity import find_cavity
from qtml.inference.starts.cavity_trial import Rival, Trial, select_terms_and_cavity, try_cavity_on_all
from qtml.inference.starts.first_look import look_at_records
from qtml.inference.starts.leakage_trial import may_leak, try_leakage
from qtml.inference.starts.start import find_start, random_starts
from qtml.inference.starts.sweep_start import central_condition, shots_by_condition, start_sweep
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.expansion import LEAST_ORDER
from qtml.physics.model import DeviceModel, with_free
from qtml.physics.models.cavity import CavityModel
from qtml.progress import working_on
from qtml.shots.shots import Shots

FIRST_STEP = look_at_records.__name__
MOST_CLIMBING_PASSES = 30  # Where no Trainer says how many.


@dataclass
class Ending:
    """How a fit goes on from its start.

    Attributes:
        most_passes: Of the last climb.
        from_given_values: Whether that climb begins from the model's own values, and not from the start's.
        members: How many models climb. More than one begin at random, and the best on the `held_out` shots is kept.
        seed: Of their starts.
        assesses: Whether the errors are estimated and the checks run.
    """

    most_passes: float = MOST_CLIMBING_PASSES
    from_given_values: bool = False
    members: int = 1
    held_out: Shots | None = None
    seed: int = 0
    assesses: bool = True


@dataclass(eq=False)
class DeviceFit:
    """It says which pass is `wanted`, takes that pass's sums, and decides what comes next.

    Its state is the `journal` of the sums so far. Given a saved one, it makes the same decisions again with no pass.

    Attributes:
        climbs: Those of the last climb, one for each member. Given at first, they replace all the steps before it.
        climbing_passes: How many passes that climb has made.
        step: The name of the function that is running.
        hypothesis: The best that it has so far; None until it has looked at the records.
        wanted: None once it has ended.
        decisions: Its log.
        findings: Its result.
    """

    model: DeviceModel
    shots: Shots
    plan: Plan
    known: tuple[Known, ...] = ()
    ending: Ending = field(default_factory=Ending)
    journal: Journal = field(default_factory=Journal)
    climbs: list[Climb] = field(default_factory=list)
    climbing_passes: int = 0

    def __post_init__(self) -> None:
        self.plan = self.plan.for_shots(self.shots)
        self.step = FIRST_STEP
        self.hypothesis: Hypothesis | None = None
        self.chosen, self.losses = 0, [math.nan] * self.ending.members
        self.decisions: list[Decision] = []
        self.findings: Findings | None = None
        self.wants_to_climb = False  # Whether the wanted pass begins another one of the last climb.
        self._misfit: Misfit | None = None
        self._steps = self._all_steps()
        self._advance(None)

    def take(self, sums: Sums | QtmlError) -> None:
        """The sums of the pass that is wanted, or its failure."""
        assert self.wanted is not None
        self.journal.append(self.wanted, sums)
        self._advance(sums)

    def run(self, until: Callable[["DeviceFit"], bool] = lambda _: False) -> "DeviceFit":
        """Take the passes in a plain loop."""
        worker = Worker()
        while self.wanted is not None and not until(self):
            working_on(self.describe())
            self.take(worker.sums_of(self.wanted))
        return self

    def describe(self) -> str:
        """The wanted pass, for a line of progress."""
        assert self.wanted is not None
        shots = f" on {len(self.wanted):,} shots" if self.wanted.summands else ""
        return f"Pass {len(self.journal) + 1}, {self.step}: {self.wanted.purpose}{shots}"

    def _advance(self, sums: Sums | QtmlError | None) -> None:
        """To the next pass that the journal does not hold."""
        self.wanted: Pass | None = None
        while True:
            try:
                wanted = send(self._steps, sums)
            except StopIteration:
                return
            if isinstance(wanted, Decision):
                self.decisions.append(wanted)
                wanted.announce()
                sums = None
            elif (sums := self.journal.replay(wanted)) is None:
                self.wanted = wanted
                return

    def _all_steps(self) -> Steps[None]:
        test = rival = None
        if not self.climbs:
            start, test, rival = yield from self.prepare()
            self.climbs = [Climb(member, self.plan.moved(start)) for member in self._members(start)]
        scores = yield from self._begin(self.last_climb, test is not None and not self.ending.from_given_values)
        if self.ending.assesses:
            hypothesis = self.climbs[self.chosen].hypothesis
            earlier = test, scores, rival, self._misfit
            found = yield from self._begin(assess, hypothesis, self.shots, self.plan, None, *earlier)
            self.findings = _with_decisions(found, self.decisions)
            if self.climbs[self.chosen].scoring.status == "stalled":
                advise_on_stall(self.findings.checks or {})

    def _begin(self, step: Callable[..., Steps[Result]], *arguments: Any) -> Steps[Result]:
        self.step = step.__name__
        result = yield from step(*arguments)
        if isinstance(result, Hypothesis):
            self.hypothesis = result
        return result

    def prepare(self) -> Steps[tuple[Hypothesis, ScoreTest | None, Rival | None]]:
        """All the steps before the last climb. `assess` can use their last score test, and the cavity that lost."""
        plan, test, rival = self.plan, None, None
        if plan.extend == "everything" and plan.tries_larger_models:
            compile_ahead()
        parts = shots_by_condition(self.shots) if plan.vary else {}
        first = central_condition(parts) if parts else self.shots
        hypothesis = yield from self._begin(look_at_records, with_free(self.model, plan.vary), first, plan, self.known)
        if isinstance(self.model, CavityModel) and plan.search:
            hypothesis = yield from self._begin(find_cavity, hypothesis, first, plan)
        else:
            hypothesis = renewed((yield from self._begin(find_start, renewed(hypothesis), first, plan)))
            sample = subset(hypothesis, first, THRESHOLDS.selection_shots)
            hypothesis = yield from self._begin(calibrate, hypothesis, sample, plan)
        if parts:
            hypothesis = yield from self._begin(start_sweep, hypothesis, self.shots, parts, plan)
        if plan.detector is not None or plan.extend != "nothing":
            trial = yield from self._select(hypothesis)
            (hypothesis, test), rival = conclusion(trial.kept, self.shots, plan), trial.rival
        hypothesis = yield from self._begin(reduce_model, hypothesis, self.shots, plan)
        return replace(hypothesis, scheme=plan.scheme, least_order=LEAST_ORDER), test, rival

    def _select(self, start: Hypothesis) -> Steps[Trial]:
        """The terms and the model: on a sample, and then on all the shots."""
        shots, plan = self.shots, self.plan
        trial = yield from self._begin(select_terms_and_cavity, start, shots, plan)
        kept, self.hypothesis = trial.kept, trial.kept.hypothesis
        if kept.test.totals.shots < len(shots):
            if has_flaws(kept.hypothesis) and plan.extend != "nothing":  # A gross misfit is always paid for with terms.
                kept, self._misfit = yield from self._begin(try_leakage, kept, shots, plan)
                if self._misfit.is_gross:
                    return Trial(kept, rival=trial.rival)
            trial = trial._replace(kept=kept)
            kept = yield from self._begin(select_terms_on_all, kept.hypothesis, shots, plan)
        trial = yield from self._begin(try_cavity_on_all, start, trial, kept, shots, plan)
        self._misfit = None
        if may_leak(trial.kept.hypothesis, plan):
            kept, self._misfit = yield from self._begin(try_leakage, trial.kept, shots, plan)
            trial = trial if kept is trial.kept else Trial(kept)
        return trial

    def _members(self, start: Hypothesis) -> list[Hypothesis]:
        if self.ending.from_given_values:  # The climb may end far from where a space was chosen.
            start = start.with_vector(self.model.free, [self.model.values[name] for name in self.model.free])
            start = for_filtering(replace(start, space=None))
        if self.ending.members == 1:
            return [start]
        return random_starts(start, self.plan.device_names(start), self.ending.members, self.ending.seed)

    def last_climb(self, is_at_optimum: bool) -> Steps[Scores | None]:
        """On all the shots, under the objective that was asked for.

        Args:
            is_at_optimum: Whether the first pass is likely to be the last. It then gathers what the checks need as
                well, and its scores are returned if it was.
        """
        scores = None
        while self.climbing_passes < self.ending.most_passes and any(each.is_climbing for each in self.climbs):
            self.wants_to_climb = True
            for_checks = is_at_optimum and not self.climbing_passes
            for each in (each for each in self.climbs if each.is_climbing):
                scores = yield from score_pass(
                    "climb", each.hypothesis, each.free, self.shots, self.plan.target, for_checks, on_device=True
                )
                self.wants_to_climb = False
                each.step(scores)
                scores = scores if for_checks and each.scoring.status == "converged" else None
            if len(self.climbs) > 1:
                yield from self._choose_member()
            self.climbing_passes += 1
        return scores

    def _choose_member(self) -> Steps[None]:
        shots, losses = self.ending.held_out or self.shots, []
        for each in self.climbs:
            found = yield from log_likelihood("choice of a member", each.hypothesis, shots, self.plan.target)
            losses.append(-found / len(shots))
        self.chosen, self.losses = losses.index(min(losses)), losses


def _with_decisions(findings: Findings, decisions: list[Decision]) -> Findings:
    warnings = list(dict.fromkeys(each.text for each in decisions if each.is_warning))
    fit = findings.fit and replace(findings.fit, decisions=[each.text for each in decisions] or None)
    return replace(findings, fit=fit, remarks=warnings + (findings.remarks or []) or None)


def prepare(model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...] = ()) -> Hypothesis:
    """All the steps before the last climb, with no Trainer and no files."""
    return DeviceFit(model, shots, plan, known, Ending(most_passes=0, assesses=False)).run().climbs[0].hypothesis


def maximize(model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...] = ()) -> Hypothesis:
    """The same with the last climb."""
    return DeviceFit(model, shots, plan, known, Ending(assesses=False)).run().climbs[0].hypothesis
