"""`DistilledLearner`: the paper's RNN + SDE, which reads a device model out of a trained network."""

from dataclasses import replace

import torch
from torch import Tensor

from qtml.detector.known import Detector
from qtml.learners.base import Learner, Schedule
from qtml.learners.checkpoint import load_learner
from qtml.learners.sde import SDELearner
from qtml.physics.model import DeviceModel
from qtml.physics.sweep import Scheme
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots


def trajectory_loss(bloch: Tensor, target: Tensor, valid: Tensor) -> Tensor:
    """Mean of |r − r_target|² over the states that exist, (shots, bins + 1, 3)."""
    return ((bloch - target).square().sum(-1) * valid).sum() / valid.sum()


class DistilledLearner(SDELearner):
    """Fits a device model to a trained learner's trajectories by mean squared error, with Adam.

    It gives no standard errors: the teacher's own errors dominate, and the data do not show how large they are.

    Args:
        teacher: The run folder of the trained learner.
        device_model: The model, whose values are the start; by default `RabiModel()`.
        scheme: The `exact` filter, or the paper's `milstein`.
        search: Whether to look for a better start first.
        learning_rate: Of Adam.
        schedule: `constant` or `one_cycle`.
    """

    _has_errors = False

    def __init__(
        self,
        teacher: str,
        device_model: DeviceModel | None = None,
        scheme: Scheme = "exact",
        search: bool = True,
        learning_rate: float = 0.01,
        schedule: Schedule = "one_cycle",
    ) -> None:
        super().__init__(device_model, "joint", scheme, "adam", search, 1, learning_rate, schedule)
        self.teacher, self._keeps_best = teacher, False

    def _teacher(self) -> Learner:
        """It is opened only for training, so the finished run does not depend on it."""
        if "teacher" not in self._cache:
            self._cache["teacher"] = load_learner(self.teacher).to(self.device)
        return self._cache["teacher"]

    def _prepare(self, shots: Shots, detector: Detector | None) -> None:
        self._teacher()._check_shots(shots)
        super()._prepare(shots, detector)

    def _training_losses(self, batch: Batch) -> dict[str, Tensor]:
        with torch.no_grad():
            target = self._teacher()._prediction_for(self._teacher()._calibrated(replace(batch, whitening=None))).states
        assert target is not None
        # A network learns the state as the readout sees it, so the model's readout errors must act too.
        as_read = not isinstance(self._teacher(), SDELearner)
        own = self._differentiable(batch.shots).trajectories(self._inside(), batch, as_read)[0]
        return {"trajectory": trajectory_loss(own, target, batch.valid)}
