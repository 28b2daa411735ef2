"""`DistilledLearner`: the paper's RNN + SDE, which reads a device model out of a trained network."""

import torch
from torch import Tensor

from qtml.datamodules.base import ShotsDataModule
from qtml.detector.known import Detector
from qtml.inference.assessment.summary import summarize_values
from qtml.inference.findings import Findings
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.learners.base import Learner, Schedule
from qtml.learners.device.adam import AdamEnsemble
from qtml.learners.device.sde import SDELearner
from qtml.learners.loading import load_learner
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

    fitter: AdamEnsemble
    rebins = takes_pieces = False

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
        self.teacher, self.keeps_best_weights = teacher, False
        self._opened: list[Learner] = []  # In a list, so that the teacher's weights are not among ours.

    def _teacher(self) -> Learner:
        """It is opened only for training, so the finished run does not depend on it."""
        if not self._opened:
            self._opened.append(load_learner(self.teacher).to(self.device))
        return self._opened[0]

    def prepare_fit(self, shots: Shots, detector: Detector | None) -> None:
        self._teacher().require_shots(shots)
        super().prepare_fit(shots, detector)

    def training_losses(self, batch: Batch) -> dict[str, Tensor]:
        teacher = self._teacher()
        with torch.no_grad():
            target = teacher.prediction_of(teacher.calibrate_batch(batch)).states
        assert target is not None
        # A network learns the state as the readout sees it, so the model's readout errors must act too.
        as_read = not isinstance(teacher, SDELearner)
        differentiable, values = self.fitter.differentiable(batch.shots)
        own = differentiable.trajectories(values, batch, as_read)[0]
        return {"trajectory": trajectory_loss(own, target, batch.valid)}

    def assess_fit(self, hypothesis: Hypothesis, data: ShotsDataModule) -> Findings:
        return summarize_values(hypothesis.model, data.train.truth.parameters if data.train.truth else {})
