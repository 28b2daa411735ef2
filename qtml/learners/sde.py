"""`SDELearner`: the device model itself as the trainable model."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.differentiable import Differentiable
from qtml.inference.hypothesis import Hypothesis
from qtml.inference.likelihood import Likelihood, Target, Totals, require_readout
from qtml.inference.scoring import FisherScoring, advance
from qtml.inference.smoothing import smoothed
from qtml.inference.start import detector_names, device_names, find_start, initial_hypothesis, random_starts
from qtml.learners.base import Learner, Schedule
from qtml.learners.metrics import Prediction
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel
from qtml.physics.sweep import Scheme
from qtml.physics.system import Labels
from qtml.shots.batch import Batch, batches
from qtml.shots.shots import Shots


class SDELearner(Learner):
    """Fits a device model by maximum likelihood, through its filter.

    Args:
        device_model: The model, whose values are the start; by default `RabiModel()`.
        objective: What is scored: the final `outcome` (as in the paper), the `record`, or both (`joint`).
        scheme: The `exact` filter, or the paper's one `milstein` step for each bin.
        optimizer: `fisher` scoring, which takes one step for each pass and stops at the optimum, or `adam`.
        search: Whether to look for a better start first. Without it, a frequency can settle in a local optimum.
        ensemble: How many models to train at once. More than one start at random about the given values, with no
            search, and the best on the validation set is the result.
        learning_rate: Of Adam.
        schedule: Of Adam: `constant` or `one_cycle`.
    """

    _has_errors = True

    def __init__(
        self,
        device_model: DeviceModel | None = None,
        objective: Target = "joint",
        scheme: Scheme = "exact",
        optimizer: Literal["fisher", "adam"] = "fisher",
        search: bool = True,
        ensemble: int = 1,
        learning_rate: float = 1e-3,
        schedule: Schedule = "constant",
    ) -> None:
        super().__init__(learning_rate, schedule)
        if optimizer not in ("fisher", "adam") or ensemble < 1:
            raise QtmlError("`optimizer` must be fisher or adam, and `ensemble` at least 1.")
        require_readout(objective, True)
        self._given_model: DeviceModel = device_model or RabiModel()
        if optimizer == "adam" and not self._given_model.free:
            raise QtmlError(
                "All of the model's parameters are fixed, so Adam has nothing to do. Use `optimizer: fisher`."
            )
        self.objective, self.scheme, self.search = objective, scheme, search and ensemble == 1
        self.automatic_optimization = self._keeps_best = optimizer == "adam"
        # Adam's weights. Fisher scoring keeps its own in float64, in `_members`.
        self.values = nn.Parameter(torch.zeros(ensemble, max(len(self._given_model.free), 1)))
        self._members: list[Hypothesis] = []
        self._scoring = [FisherScoring() for _ in range(ensemble)]
        self._free: list[str] = []
        self._chosen, self._member_scores = 0, [math.nan] * ensemble
        self._cache: dict[Any, Any] = {}

    def trajectories(self, shots: Shots, *, smooth: bool = False) -> NDArray[np.float32]:
        """The model's observables (Bloch vectors) of shots as recorded, with NaN past each shot's end.

        Args:
            smooth: Use the whole record and the readout at every time: the past quantum state of Gammelmark,
                Julsgaard and Mølmer. Each component is then the expected result had that one been measured at that
                time, so together they can lie outside the Bloch sphere.
        """
        if smooth:
            return self._collect(shots, lambda batch: smoothed(self._likelihood(batch.shots), batch))
        return super().trajectories(shots)

    def forward(self, batch: Batch) -> Tensor:
        states = self._prediction_for(batch).states
        assert states is not None
        return states

    def _hypothesis(self, member: int | None = None) -> Hypothesis:
        member = self._chosen if member is None else member
        if not self.automatic_optimization:
            return self._members[member]
        low, high, _ = self._members[member].limits(self._free)
        values = self.values[member, : len(self._free)].detach().cpu().double().numpy()
        if not np.isfinite(values).all():
            raise QtmlError("The fit diverged: its parameters are not finite. Lower `learning_rate`.")
        return self._members[member].with_vector(self._free, values.clip(low, high))

    def _fitted(self) -> Hypothesis | None:
        return self._hypothesis() if self._members else None

    def _for(self, shots: Shots, member: int | None = None) -> Hypothesis:
        """The hypothesis, for shots that need not be those of the fit."""
        hypothesis = replace(self._hypothesis(member), dt=shots.dt, waveforms=shots.waveforms)
        return replace(hypothesis, calibration=Calibration.identity(shots.channels)) if shots.calibrated else hypothesis

    def _likelihood(self, shots: Shots, member: int | None = None, free: list[str] | None = None) -> Likelihood:
        """It is kept while the parameters stay the same."""
        hypothesis, slot = self._for(shots, member), (self._chosen if member is None else member, bool(free))
        key = (hypothesis.state(), shots.dt, id(shots.waveforms))
        if slot not in self._cache or self._cache[slot][0] != key:
            self._cache[slot] = key, Likelihood(hypothesis, free or ())
        return self._cache[slot][1]

    def _observables(self) -> list[str]:
        return Labels(self._given_model).observables

    def _prediction_for(self, batch: Batch, states: bool = True) -> Prediction:
        likelihood = self._likelihood(batch.shots)
        found = likelihood.evaluate(batch, states)
        return Prediction(None if found.states is None else likelihood.observables(found.states), *found[1:3])

    def _check_shots(self, shots: Shots) -> None:
        plain = self._members and self._members[0].calibration.values() == self._plain_values()
        self._check_sampling(shots, any_dt=bool(self._members) and (shots.calibrated or bool(plain)))

    def _plain_values(self) -> dict[str, float]:
        return Calibration.identity(self.channels, len(self._members[0].calibration.angle)).values()

    def _fresh_reference(self) -> Hypothesis:
        return Hypothesis(self._given_model, Calibration.identity(self.channels), self.dt, self.scheme)

    def _prepare(self, shots: Shots, detector: Detector | None) -> None:
        require_readout(self.objective, shots.has_readout)
        given = initial_hypothesis(self._given_model, shots, detector, self.scheme)
        self._reference = find_start(given, shots, detector, search=self.search or detector is not None)
        self._free = device_names(self._given_model, detector)
        start = self._reference if self.search else replace(self._reference, model=self._given_model)
        self._members = [start] if len(self.values) == 1 else random_starts(start, self._free, len(self.values))
        if self._learns_detector:
            self._free = self._free + detector_names(start, detector)
        self._start_adam()

    def _start_adam(self) -> None:
        if self.automatic_optimization and self._members:
            values = np.array([member.vector(self._free) for member in self._members])
            self.values.data[:, : len(self._free)] = torch.from_numpy(values).float()

    @property
    def _learns_detector(self) -> bool:
        """Whether the calibration goes on being fitted with the device. The outcomes alone cannot fix it."""
        return not self.automatic_optimization and self.objective != "outcome"

    def _saved_state(self) -> dict[str, Any]:
        members = [self._hypothesis(i).state() | {"order": m.least_order} for i, m in enumerate(self._members)]
        state = {"members": members, "free": self._free, "chosen": self._chosen, "member_scores": self._member_scores}
        return super()._saved_state() | state | {"scoring": [dict(vars(scoring)) for scoring in self._scoring]}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._members = [
            replace(self._fresh_reference().with_state(m), least_order=m["order"]) for m in state["members"]
        ]
        self._free, self._chosen, self._member_scores = state["free"], state["chosen"], state["member_scores"]
        self._scoring = [FisherScoring(**scoring) for scoring in state["scoring"]]
        self._finished = all(scoring.converged for scoring in self._scoring)
        self._start_adam()

    def _logging_step(self) -> int:
        return self.global_step if self.automatic_optimization else self.current_epoch + 1

    def configure_optimizers(self) -> Any:
        return super().configure_optimizers() if self.automatic_optimization else None

    def on_train_start(self) -> None:
        if not self.current_epoch:
            self._log_scalars(
                {f"parameters/{name}": self._given_model.values[name] for name in self._given_model.free}, step=0
            )

    def on_train_epoch_start(self) -> None:
        size = len(self._free) + 2
        self._sums = torch.zeros(len(self._members), size, size, dtype=torch.float64, device="cpu")
        self._cache.pop("adam", None)

    def _differentiable(self, shots: Shots) -> Differentiable:
        if "adam" not in self._cache:  # Made anew for each epoch, so that the filter's order suits the values.
            members = [self._for(shots, i) for i in range(len(self._members))]
            self._cache["adam"] = Differentiable(max(members, key=lambda m: len(m.expansion.powers)), self._free)
            self._cache["bounds"] = torch.from_numpy(members[0].limits(self._free)[:2]).float().to(self.device)
        return self._cache["adam"]

    def _training_losses(self, batch: Batch) -> dict[str, Tensor]:
        found = self._differentiable(batch.shots).log_likelihood(self._inside(), batch, self.objective)
        return {self.objective: -found.mean() / len(batch)}

    def _inside(self) -> Tensor:
        """Adam's values, put back just inside their bounds, where a square root still has a finite slope."""
        low, high = self._cache["bounds"]
        values = self.values[:, : len(self._free)]
        values.data.clamp_(low + 1e-6, high - 1e-6)
        return values

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        if self.automatic_optimization:
            return super().training_step(batch, batch_idx)
        for i, scoring in enumerate(self._scoring):
            if not scoring.converged:
                self._sums[i] += self._likelihood(batch.shots, i, self._free).packed_totals(batch, self.objective)
        return None

    def on_train_epoch_end(self) -> None:
        if not self.automatic_optimization:
            self._take_fisher_steps()
        values = self._hypothesis().model.values
        self._log_scalars({f"parameters/{name}": values[name] for name in self._given_model.free})

    def _take_fisher_steps(self) -> None:
        sums = self._summed(self._sums)
        for i, scoring in enumerate(self._scoring):
            if not scoring.converged:
                totals = Totals.unpack(sums[i])
                if i == self._chosen:
                    self._log_scalars({"train/loss": -totals.log_likelihood / totals.shots})
                member = replace(self._members[i], waveforms=self._datamodule.train.waveforms)
                self._members[i] = advance(scoring, member, self._free, totals)
        self._finished = all(scoring.converged for scoring in self._scoring)
        self.trainer.should_stop |= self._finished

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        if len(self._members) > 1 and self.trainer.state.fn == "fit":
            self._choose_member()

    def _choose_member(self) -> None:
        """Choose by the objective's value on the validation set."""
        shots = self._datamodule.val
        totals = torch.zeros(len(self._members), dtype=torch.float64, device="cpu")
        for batch in batches(shots[self.global_rank :: self.trainer.world_size], self.device):
            for i in range(len(totals)):
                found = self._likelihood(shots, i).evaluate(batch)
                totals[i] -= (self.objective != "outcome") * found.record.sum()
                totals[i] -= (self.objective != "record") * found.probability.log().sum()
        totals = self._summed(totals)
        self._chosen, self._member_scores = int(totals.argmin()), (totals / len(shots)).tolist()

    def _summed(self, sums: Tensor) -> Tensor:
        if self.trainer.world_size == 1:
            return sums
        return self.trainer.strategy.reduce(sums.to(self.device), reduce_op="sum").cpu()
