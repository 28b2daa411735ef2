"""`Learner`: the LightningModule behind every learner. It owns the steps, the metrics and the logging."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningModule
from numpy.typing import NDArray
from torch import Tensor

import qtml
from qtml.datamodules.modules import ShotsDataModule
from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.hypothesis import Hypothesis
from qtml.inference.likelihood import Likelihood
from qtml.inference.start import find_start, initial_hypothesis, maximize
from qtml.inference.trajectories import collect, padded_with_nan, warn_of_units
from qtml.labels import AXES, CARDINAL_STATES, PREPARATIONS
from qtml.learners.metrics import Prediction, Scoreboard
from qtml.learners.ranks import on_first_rank
from qtml.learners.readout import cross_entropy_loss, initial_states, readout_probability
from qtml.physics.model import DeviceModel
from qtml.physics.models.rabi import RabiModel
from qtml.recipe import Rebuildable, describe
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

CHECKPOINT_FORMAT = 1
Schedule = Literal["constant", "one_cycle"]


class Learner(Rebuildable, LightningModule):
    """Base of all learners. A subclass has a constructor and `forward`, and may add `build` and `losses`.

    Args:
        learning_rate: Of Adam; the peak, for `one_cycle`.
        schedule: `constant`, or `one_cycle`: up to the peak and down to zero over all of `trainer.max_epochs`.
        device_model: A model to fit by maximum likelihood before training, for `physics`.

    Attributes:
        loss_weights: The weight of each term of `losses`; 1 for those that are not listed.
        initial_states: The Bloch vector of each preparation, by tomography on the training shots with T = 0, (6, 3).
        dt: The bin width of the training shots in µs, from `build` on.
        channels: Their number of channels.
    """

    initial_states: Tensor
    _finished = False  # Whether training has nothing left to do.
    _keeps_best = True  # Whether the epoch with the best validation score is the result, and not the last.

    def __init__(
        self, learning_rate: float = 1e-3, schedule: Schedule = "constant", device_model: DeviceModel | None = None
    ) -> None:
        super().__init__()
        if not 0 < learning_rate < math.inf or schedule not in ("constant", "one_cycle"):
            raise QtmlError("`learning_rate` must be above zero, and `schedule` constant or one_cycle.")
        self.learning_rate, self.schedule = learning_rate, schedule
        self.loss_weights: dict[str, float] = {}
        self.dt, self.channels = math.nan, 0
        self.register_buffer("initial_states", torch.tensor(CARDINAL_STATES, dtype=torch.float32))
        self._reference: Hypothesis | None = None  # A fitted device model, and the calibration that came with it.
        self._given_model = device_model
        self._physics_cache: tuple[Any, Any] = (None, None)
        self._latest_scores: dict[str, dict[str, float]] = {}

    def build(self, channels: int) -> None:
        """Make the layers whose size depends on the data. Called once, before training or loading."""

    def forward(self, batch: Batch) -> Tensor:
        """Bloch vectors, (shots, bins + 1, 3). State t may use the bins before t. Further columns go to `losses`."""
        raise QtmlError(f"{type(self).__name__} must define `forward(self, batch)`.")

    def losses(self, batch: Batch, states: Tensor) -> dict[str, Tensor]:
        """The terms of the loss by name, given what `forward` returned. Each is weighted and logged."""
        return {"cross_entropy": cross_entropy_loss(states, batch)}

    def trajectories(self, shots: Shots) -> NDArray[np.float32]:
        """Bloch vectors of shots as recorded, (shots, longest + 1, 3), with NaN past each shot's end."""
        return self._collect(shots, lambda batch: self._prediction_for(self._calibrated(batch)).states)

    def physics(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """What the fitted `device_model` makes of a batch, with no gradient.

        Returns:
            Its trajectories, (shots, bins + 1, 3), and the mean that it predicts for `record`, (shots, bins, channels).
        """
        if self._reference is None:
            raise QtmlError("`physics` needs a fitted model. Call it from `forward` or `losses`, and not before a fit.")
        key = (id(self._reference), batch.shots.calibrated)
        if self._physics_cache[0] != key:
            self._physics_cache = key, Likelihood(replace(self._reference, calibration=self._calibration(batch.shots)))
        likelihood = self._physics_cache[1]
        states = likelihood.evaluate(batch, keep_states=True).states
        mean = likelihood.filter.maps[1 : 1 + self.channels, 0].to(states) * batch.dt**0.5
        return likelihood.observables(states), states[:, :-1] @ mean.T

    def scores(self, batch: Batch, states: Tensor) -> dict[str, Tensor]:
        """Further numbers for each shot, (shots,). Their held-out means and errors go into the results."""
        return {}

    @property
    def device_model(self) -> DeviceModel | None:
        """The device model, at its fitted values once there has been a fit."""
        fitted = self._fitted()
        return fitted.model if fitted and self._given_model else self._given_model

    def _collect(self, shots: Shots, predict: Callable[[Batch], Any]) -> NDArray[np.float32]:
        if isinstance(shots, Shots):
            self._check_shots(shots)
            warn_of_units(shots, self._calibration(shots))
        was_training = self.training
        self.eval()
        try:
            with torch.no_grad():
                return collect(shots, predict, len(self._observables()), self.device)
        finally:
            self.train(was_training)

    # What subclasses inside qtml may change.

    def _observables(self) -> list[str]:
        return list(AXES)

    def _prediction_for(self, batch: Batch, states: bool = True) -> Prediction:
        bloch = self._checked_forward(batch)[..., :3]
        return Prediction(bloch, readout_probability(bloch, batch))

    def _training_losses(self, batch: Batch) -> dict[str, Tensor]:
        return self.losses(batch, self._checked_forward(batch))

    def _fresh_reference(self) -> Hypothesis:
        return Hypothesis(
            self._given_model or RabiModel(free=["relaxation", "spam"]), Calibration.identity(self.channels), self.dt
        )

    def _prepare(self, shots: Shots, detector: Detector | None) -> None:
        """Learn from the training shots what must be known before the first step."""
        self.initial_states = initial_states(shots).to(self.initial_states)
        self._reference = self._fresh_reference()
        if not shots.has_readout and type(self).losses is Learner.losses:
            raise QtmlError("The shots have no final readout to learn from. Use SDELearner, with `objective: record`.")
        if self._given_model is not None:
            self._reference = maximize(self._given_model, shots, detector)
        elif detector is not None or self._datamodule.device is None:
            start = initial_hypothesis(self._reference.model, shots, detector, "exact")
            self._reference = find_start(start, shots, detector)

    def _saved_state(self) -> dict[str, Any]:
        """What a checkpoint holds beside the weights, as JSON values."""
        return {
            "reference": self._reference and self._reference.state(),
            "initial_states": self.initial_states.tolist(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._physics_cache = (None, None)
        self._reference = state["reference"] and self._fresh_reference().with_state(state["reference"])
        self.initial_states.copy_(torch.tensor(state["initial_states"]))

    def _check_shots(self, shots: Shots) -> None:
        """Raise unless the learner can take these shots."""
        self._check_sampling(shots, any_dt=False)
        if (shots.preparations, shots.axes) != (PREPARATIONS, AXES) or shots.waveforms is not None:
            raise QtmlError(f"{type(self).__name__} takes a qubit's shots, with no sampled drive. Use SDELearner.")

    # The machinery.

    def _check_sampling(self, shots: Shots, any_dt: bool) -> None:
        name = type(self).__name__
        if not self.channels:
            raise QtmlError(f"This {name} has not been trained. Fit it, or load a run with `qtml.load_learner`.")
        if not any_dt and not math.isclose(shots.dt, self.dt, rel_tol=1e-5):
            raise QtmlError(
                f"The shots have dt = {shots.dt:g} µs, and this {name} was trained on dt = {self.dt:g} µs. "
                "Rebin the shots to that, or train again."
            )
        if shots.channels != self.channels:
            raise QtmlError(
                f"The shots have {shots.channels} channel(s), and this {name} was trained on {self.channels}."
            )

    def _fitted(self) -> Hypothesis | None:
        """The device model and calibration that go with this learner."""
        return self._reference

    def _calibration(self, shots: Shots) -> Calibration:
        fitted = self._fitted()
        return Calibration.identity(shots.channels) if fitted is None or shots.calibrated else fitted.calibration

    def _calibrated(self, batch: Batch) -> Batch:
        if batch.shots.calibrated:
            return batch
        return replace(batch, whitening=self._calibration(batch.shots).as_whitening(batch.dt))

    def _checked_forward(self, batch: Batch) -> Tensor:
        states, expected = self(batch), (len(batch), batch.longest + 1)
        shape = tuple(getattr(states, "shape", ()))
        if len(shape) != 3 or shape[:2] != expected or shape[2] < 3:
            raise QtmlError(
                f"{type(self).__name__}.forward returned the shape {shape}, not (shots, bins + 1, 3) = "
                f"{(*expected, 3)}. Return one tensor, and include the state before the first bin."
            )
        return states

    def _bind(self, dt: float, channels: int) -> None:
        if not self.channels:
            self.dt, self.channels = float(dt), int(channels)
            self.build(self.channels)

    @property
    def _datamodule(self) -> ShotsDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ShotsDataModule):
            raise QtmlError(
                "Give the data as `datamodule=`: a qtml.SimulatedDataModule or qtml.ExperimentalDataModule."
            )
        return data

    def setup(self, stage: str) -> None:
        self._bind(self._datamodule.all.dt, self._datamodule.all.channels)
        if stage == "fit":
            describe(self)  # An argument that cannot be saved should fail now, not after the first epoch.

    def on_fit_start(self) -> None:
        self._check_shots(self._datamodule.train)
        if self._reference is None:

            def prepare() -> dict[str, Any]:
                self._prepare(replace(self._datamodule.train, truth=None), self._datamodule.detector)
                return self._saved_state()

            self._restore(on_first_rank(self.trainer, prepare))

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if not self.trainer.training:
            self._check_shots(batch.shots)
        return self._calibrated(batch)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        if self.schedule == "constant":
            return optimizer
        steps = max(int(self.trainer.estimated_stepping_batches), 20)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, steps, pct_start=0.15)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        terms = self._training_losses(batch)
        loss = torch.stack([self.loss_weights.get(name, 1.0) * term for name, term in terms.items()]).sum()
        if batch_idx % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self._log_scalars(
                {f"train/{name}": float(term.detach()) for name, term in (terms | {"loss": loss}).items()}
            )
        return loss

    def _log_scalars(self, scalars: dict[str, float], step: int | None = None) -> None:
        """Send scalars to the loggers. It costs far less than `self.log`."""
        for logger in self.loggers:
            logger.log_metrics(scalars, self._logging_step() if step is None else step)

    def _logging_step(self) -> int:
        return self.global_step

    def _compare(self, batch: Batch) -> tuple[Prediction, Tensor | None]:
        """The prediction, and r̂ − r for all the states whose truth is known, (states, observables)."""
        truth = batch.true_states()
        found = self._prediction_for(batch, states=truth is not None)
        if truth is None or found.states is None or found.states.shape[-1] != truth[1].shape[-1]:
            return found, None
        return found, found.states[batch.valid & truth[0][:, None]] - truth[1]

    def _finish_scoring(self, stage: str) -> None:
        self._latest_scores[stage] = self._scoreboard.compute(self.trainer.strategy)
        if not all(map(math.isfinite, self._latest_scores[stage].values())):
            raise QtmlError("The fit diverged: its scores are not finite. Lower `learning_rate`, or check the records.")
        scalars = {f"{stage}/{name}": value for name, value in self._latest_scores[stage].items()}
        self.log_dict(scalars, logger=False, prog_bar=True, sync_dist=self.trainer.world_size > 1)
        if not self.trainer.sanity_checking:
            self._log_scalars(scalars)

    def on_validation_epoch_start(self) -> None:
        self._scoreboard = Scoreboard(self.device)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if len(batch):
            self._scoreboard.update(batch, *self._compare(batch))

    def on_validation_epoch_end(self) -> None:
        self._finish_scoring("val")

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step

    def on_test_epoch_end(self) -> None:
        self._finish_scoring("test")

    def predict_step(self, batch: Batch, batch_idx: int) -> NDArray[np.float32]:
        states = self._prediction_for(batch).states
        assert states is not None
        return padded_with_nan(states, batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for key in ("hyper_parameters", "hparams_name", "datamodule_hyper_parameters", "datamodule_hparams_name"):
            checkpoint.pop(key, None)  # Lightning would import the classes that these name.
        checkpoint["qtml"] = {"format": CHECKPOINT_FORMAT, "version": qtml.__version__, "learner": describe(self)}
        checkpoint["qtml"] |= {"dt": self.dt, "channels": self.channels, "state": self._saved_state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["qtml"]
        self._bind(saved["dt"], saved["channels"])
        self.dt = saved["dt"]
        self._restore(saved["state"])
