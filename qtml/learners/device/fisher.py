"""A `DeviceFit` under a Trainer. Each of its passes is a step, and each pass of its last climb ends an epoch.

So the first epoch also holds all the passes before that climb, and the last one those for the errors and checks.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import torch

from qtml.inference.assessment.assessment import unfinished_findings
from qtml.inference.device_fit import FIRST_STEP, DeviceFit, Ending
from qtml.inference.findings import Findings
from qtml.inference.fit.fisher_scoring import Climb, FisherScoring
from qtml.inference.journal import Journal
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import Pass, Worker
from qtml.learners.device.ensemble import Ensemble, Task
from qtml.learners.device.limits import ClimbLimits, is_out_of_time
from qtml.learners.interface import data_of
from qtml.learners.ranks import gathered


class FisherStep(torch.optim.Optimizer):
    """Runs the step that it is given. Through it Lightning counts steps."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class StepCounter:
    """The training loader, whose items only count steps: what a pass is depends on the one before.

    Lightning fetches one item ahead. So an epoch that does not end the fit has a last step that takes no pass.
    """

    def __init__(self, has_work: Callable[[], bool]) -> None:
        self.has_work = has_work

    def __iter__(self) -> Iterator[int]:
        yield 0
        while self.has_work():
            yield 0


class FisherEnsemble(Ensemble):
    """Members that climb by Fisher scoring, in float64, and stop at their optimum.

    Attributes:
        fit: The one that is running, or that ran last.
        course: What that fit is made from: the `seed` of its members, its saved `journal`, and its `origin`, which is
            the state and the count of passes from which the last climb goes on, or None to begin from the records.
        unfinished: The step that the fit had come to, if that lies before the last climb.
    """

    by_gradients = False
    extends = "everything"

    def begin(self, members: list[Hypothesis], free: list[str]) -> None:
        super().begin(members, free)
        self.scorings = [FisherScoring() for _ in members]
        self.fit: DeviceFit | None = None
        self.course: dict[str, Any] = {"seed": 0, "origin": None, "journal": None}
        self.unfinished: str | None = None
        self._limits: ClimbLimits | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A running fit cannot be copied, and need not be."""
        return vars(self) | dict.fromkeys(("fit", "_worker", "_limits"))

    def state(self) -> dict[str, Any]:
        state = super().state() | {"scoring": list(map(asdict, self.scorings)), "seed": self.course["seed"]}
        return state | ({"unfinished": self.unfinished} if self.unfinished else {})

    def load_state(self, state: dict[str, Any], blank: Hypothesis) -> None:
        super().load_state(state, blank)
        self.scorings, self.unfinished = list(map(_scoring, state["scoring"])), state.get("unfinished")
        origin = None if self.unfinished else {"state": state, "passes": 0}
        self.course = {"seed": state.get("seed", 0), "origin": origin, "journal": None}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.fit:
            checkpoint["qtml_course"] = self.course | {"journal": self.fit.journal.state()}
            checkpoint["qtml"]["climbing_passes"] = self.fit.climbing_passes

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """After `load_state`. A checkpoint with no course, as those of formats 1 and 2, is itself the origin."""
        if not (loop := checkpoint.get("loops", {}).get("fit_loop")):
            return
        passes = checkpoint["qtml"].get("climbing_passes", loop["epoch_progress"]["current"]["processed"])
        if self.course["origin"]:
            self.course["origin"]["passes"] = passes
        self.course = checkpoint.get("qtml_course", self.course)
        # Wherever it was stopped, Lightning is to begin anew the epoch of the climb's latest pass.
        for counts in loop["epoch_progress"].values():
            counts.update(dict.fromkeys(counts, max(passes - 1, 0)))

    def prepare(self, task: Task) -> None:
        seed = int(torch.randint(2**31, (), device="cpu")) if self.size > 1 else 0
        trainer = self.learner.trainer
        if task.is_urgent or getattr(trainer, "fast_dev_run", False) or not ClimbLimits(trainer).passes:
            climbs = task.fit(Ending(most_passes=0, members=self.size, seed=seed, assesses=False)).run().climbs
            self.begin([each.hypothesis for each in climbs], list(climbs[0].free))
        else:
            self.begin([task.blank], [])
            self.unfinished, self.course["seed"] = FIRST_STEP, seed

    def on_fit_start(self, task: Task) -> None:
        """On every rank: make the fit, and bring it to where its journal ends."""
        trainer, course = self.learner.trainer, self.course
        if not trainer.is_global_zero:
            logging.getLogger("qtml.inference").setLevel(logging.ERROR)
        saved = self.fit.journal.state() if self.fit else course["journal"]
        climbs, passes = [], 0
        if origin := course["origin"]:
            state, passes, waveforms = origin["state"], origin["passes"], task.shots.waveforms
            members = [replace(m, waveforms=waveforms) for m in self.members_of(state, task.blank)]
            climbs = [Climb(m, state["free"], _scoring(s)) for m, s in zip(members, state["scoring"], strict=True)]
        self._limits = ClimbLimits(trainer)
        if not getattr(trainer, "fast_dev_run", False):
            self._limits.lift()
        ending = Ending(
            self._limits.passes,
            members=self.size,
            held_out=data_of(self.learner).val,
            seed=course["seed"],
            assesses=self.learner.has_run,
        )
        self.fit = task.fit(ending, Journal.from_state(saved) if saved else Journal(), climbs, passes)
        device = trainer.strategy.root_device
        self._worker = Worker(device, trainer.global_rank, trainer.world_size, lambda own: gathered(trainer, own))
        self._follow(self.fit)

    def teardown(self) -> None:
        if self._limits:
            self._limits.restore()
            self._limits = None

    def training_loader(self) -> StepCounter:
        return StepCounter(self.has_work)

    def why_stopped(self) -> str | None:
        if self.fit is None or self.fit.wanted is not None or self._limits is None:
            return None
        if any(each.is_climbing for each in self.fit.climbs):
            return f"it reached `{self._limits.name}`"
        scoring = self.scorings[self.chosen]
        is_stalled = scoring.status == "stalled"
        return f"it stalled {scoring.distance:.2g} σ from the optimum" if is_stalled else "it reached the optimum"

    def findings(self, task: Task, hypothesis: Hypothesis) -> Findings:
        """A callback that stops a fit between two epochs ends only its last climb. Any other stop leaves no errors."""
        fit, trainer = self.fit, self.learner.trainer
        if fit and fit.findings:
            return fit.findings
        if (
            fit
            and fit.wanted is not None
            and trainer.should_stop
            and (is_out_of_time(trainer) or not fit.wants_to_climb)
        ):
            return unfinished_findings(hypothesis, fit.step)
        return self.assessed(task, hypothesis)

    def configure_optimizers(self) -> Any:
        return FisherStep(self.learner.parameters(), {})

    def has_work(self) -> bool:
        """Whether this epoch has a pass left."""
        fit = self.fit
        if fit is None or fit.wanted is None:
            return False
        return not (fit.wants_to_climb and fit.climbing_passes > self.learner.current_epoch)

    def next_pass(self) -> Pass:
        """What a step gets as its batch."""
        if self.fit and self.fit.wanted is not None and self.has_work():
            return self.fit.wanted
        return Pass("", self.members[self.chosen], data_of(self.learner).train[:0])

    def describe_step(self) -> str | None:
        """The pass that the next step takes, if it takes one."""
        return self.fit.describe() if self.fit and self.has_work() else None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        assert self.fit is not None
        optimizer: Any = self.learner.optimizers()
        if self.has_work():
            optimizer.step(closure=self._take_pass)
        elif self.learner.trainer.should_stop:  # It is kept going by `min_steps` or `min_epochs`.
            optimizer.step()
        self.learner.trainer.should_stop |= self.fit.wanted is None

    def _take_pass(self) -> None:
        fit = self.fit
        assert fit is not None and fit.wanted is not None
        wanted, is_searching = fit.wanted, not fit.climbs
        sums = self._worker.sums_of(wanted)
        fit.take(sums)
        self._follow(fit)
        model = (wanted.hypothesis if is_searching else self.members[self.chosen]).model
        values = {f"parameters/{name}": model.values[name] for name in model.free}
        if wanted.loss and isinstance(sums, tuple) and math.isfinite(loss := wanted.loss(sums)):
            values["train/loss"] = loss
        self._log(values)

    def _follow(self, fit: DeviceFit) -> None:
        """Make the learner what the fit has so far."""
        if fit.climbs:
            self.members, self.scorings = [c.hypothesis for c in fit.climbs], [c.scoring for c in fit.climbs]
            self.free, self.unfinished = list(fit.climbs[0].free), None
            if not math.isnan(fit.losses[0]):
                self.chosen, self.losses = fit.chosen, fit.losses
        else:
            self.members, self.scorings = [fit.hypothesis or self.members[0]], [FisherScoring()]
            self.chosen, self.unfinished = 0, fit.step

    def _log(self, values: dict[str, float]) -> None:
        """At every step, which `self.log` would do only if `log_every_n_steps` were 1."""
        trainer = self.learner.trainer
        trainer.callback_metrics.update({name: torch.tensor(x, device="cpu") for name, x in values.items()})
        for logger in trainer.loggers:
            logger.log_metrics(values, trainer.global_step + 1)

    def on_validation_epoch_end(self) -> None:
        """Lightning would count batches, and so also the steps that take no pass."""
        self.learner.log_dict({"step": float(self.learner.global_step)}, sync_dist=True)


def _scoring(state: dict[str, Any]) -> FisherScoring:
    """Formats 1 and 2 have a flag `converged`, which they also set for a climb that had stalled."""
    return FisherScoring(**{name: x for name, x in state.items() if name != "converged"})
