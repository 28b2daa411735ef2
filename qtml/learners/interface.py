"""What a learner is: all that the rest of qtml asks of one, and all that a subclass may change."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from qtml.datamodules.base import ShotsDataModule
from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import observables_of, predicted_signal
from qtml.inference.recalibration.staleness import warn_if_stale
from qtml.inference.trajectories.trajectories import collect
from qtml.labels import AXES, CARDINAL_STATES, PREPARATIONS, STEADY
from qtml.learners.hardware import full_precision, weights_within_memory
from qtml.learners.metrics import Prediction
from qtml.learners.network_streams import RerunStream, preparation_index
from qtml.learners.readout import cross_entropy_loss, initial_states, readout_probability
from qtml.learners.reference import blank_reference, fit_reference
from qtml.learners.requirements import require_condition
from qtml.learners.stream import Stream
from qtml.physics.model import DeviceModel
from qtml.recipe import Rebuildable
from qtml.shots.batch import Batch
from qtml.shots.conditions import conditions_in
from qtml.shots.shots import Shots


class LearnerInterface(Rebuildable, LightningModule):
    """The members of `Learner` that are qtml's own. `Learner` adds Lightning's hooks, which call these."""

    smooths = False  # Whether a state may use the bins after it.
    keeps_best_weights = True  # Whether the result is the weights with the best validation score, and not the last.
    takes_whole_passes = False  # Whether each step is a whole pass over some shots, and so worth a checkpoint.
    has_run = False  # Whether the present fit has a run folder, into which its results will be written.
    takes_gaps = False  # Whether it is given shots with bins that were not observed.
    takes_pieces = False  # Whether it takes a steady start, and so is trained on pieces of a few long records.
    planned_steps: int | None = None  # The fewest, if the shots are to set the length of a run that was given none.
    initial_states: Tensor

    def __init__(self, device_model: DeviceModel | None) -> None:
        super().__init__()
        self.loss_weights: dict[str, float] = {}
        self.dt, self.channels, self.controls = math.nan, 0, 0
        self.register_buffer("initial_states", torch.tensor(CARDINAL_STATES, dtype=torch.float32))
        self.given_device_model = device_model
        self._reference: Hypothesis | None = None  # A fitted device model, and the calibration that came with it.
        self._physics: dict[bool, Likelihood] = {}  # Its filter, for calibrated shots and for raw ones.
        self._conditions: list[str] | None = None  # The training shots' one or none. Older runs did not keep it.

    # What most subclasses define.

    def build(self, channels: int) -> None:
        """Make the layers whose size depends on the data. Called once, before training or loading.

        `dt` and `controls` are set by then.
        """

    def forward(self, batch: Batch) -> Tensor:
        """Bloch vectors, (shots, bins + 1, 3). State t may use the bins before t. Further columns go to `losses`."""
        raise QtmlError(f"{type(self).__name__} must define `forward(self, batch)`.")

    def losses(self, batch: Batch, states: Tensor) -> dict[str, Tensor]:
        """The terms of the loss by name, given what `forward` returned. Each is weighted and logged."""
        return {"cross_entropy": cross_entropy_loss(self.mean_readouts(states), batch)}

    def scores(self, batch: Batch, states: Tensor) -> dict[str, Tensor]:
        """Further numbers for each shot, (shots,). Their held-out means and errors go into the results."""
        return {}

    # What they can use.

    def trajectories(self, shots: Shots) -> NDArray[np.float32]:
        """Bloch vectors of shots as recorded, (shots, longest + 1, 3), with NaN past each shot's end."""
        return self.collect_states(shots, lambda batch: self.prediction_of(self.calibrate_batch(batch)).states)

    def stream(self, preparation: str | ArrayLike) -> Stream:
        """A live filter of one shot. Its `update(samples, drive=None)` gives the states that `trajectories` would.

        A drift of the detector is not corrected. Unless the learner carries its state from piece to piece, as the
        shipped networks do, each piece runs the whole record again.

        Args:
            preparation: A label such as `+z`; or a Bloch vector, for a learner that can start from any state.
        """
        require_causal(self)
        if not isinstance(preparation, str):
            raise QtmlError(
                f"{type(self).__name__} knows a preparation only by its label, so it cannot start from a given state. "
                f"Give one of {', '.join(PREPARATIONS)}."
            )

        def states_of(shot: Shots) -> NDArray[np.float32]:
            with evaluating(self), full_precision():
                states = self.prediction_of(self.calibrate_batch(Batch.of(shot).to(self.device))).states
            assert states is not None
            return states[0].float().cpu().numpy()

        return RerunStream(states_of, preparation_index(preparation), self.dt, self.channels, self.controls)

    @torch.compiler.disable
    def physics(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """What the fitted `device_model` makes of a batch, with no gradient.

        Returns:
            Its trajectories, (shots, bins + 1, 3), and the mean that it predicts for `record`, (shots, bins, channels).
        """
        if (fitted := self.fitted_hypothesis()) is None:
            raise QtmlError("`physics` needs a fitted model. Call it from `forward` or `losses`, and not before a fit.")
        kind = batch.shots.calibrated
        if kind not in self._physics or self._physics[kind].hypothesis.waveforms is not batch.shots.waveforms:
            self._physics[kind] = Likelihood(fitted.for_shots(batch.shots))
        likelihood = self._physics[kind]
        states = likelihood.states(batch)
        return observables_of(likelihood.filter_pass, states), predicted_signal(
            likelihood.filter_pass.filter, states
        ) * batch.dt**0.5

    @property
    def device_model(self) -> DeviceModel | None:
        """The device model, at its fitted values once there has been a fit."""
        fitted = self.fitted_hypothesis()
        return fitted.model if fitted and self.given_device_model else self.given_device_model

    # The stages of a fit, for a learner that is more than a network.

    def require_shots(self, shots: Shots) -> None:
        """Raise a QtmlError unless the learner can take these shots."""
        require_sampling(self, shots)
        name = type(self).__name__
        if STEADY in shots.preparations and not self.takes_pieces:
            raise QtmlError(f"{name} takes no shots that start in the steady state. Use PINN or SDELearner.")
        if shots.preparations not in (PREPARATIONS, (*PREPARATIONS, STEADY), (STEADY,)) or shots.axes != AXES:
            raise QtmlError(f"{name} takes a qubit's shots, each prepared along x, y or z. Use SDELearner.")
        if self._conditions is not None:
            require_condition(name, shots, self._conditions)
        if shots.controls != self.controls:
            raise QtmlError(
                f"The shots have {shots.controls} sampled drive(s), and this {name} was built for {self.controls}. "
                "Give it shots like those that it was trained on (a `drive` of 1 is the nominal one), or train anew."
            )

    def prepare_fit(self, shots: Shots, detector: Detector | None) -> None:
        """Learn from the training shots what must be known before the first step, such as the calibration.

        Rank 0 calls it for each new fit, and the others get its `fitted_state`. `detector` is None for increments.
        """
        self._conditions = conditions_in(shots)[:1]
        self.require_shots(shots)
        if not shots.has_readout and type(self).losses is LearnerInterface.losses:
            raise QtmlError("The shots have no final readout to learn from. Use SDELearner, with `objective: record`.")
        self.initial_states.copy_(initial_states(shots))
        self._reference, self._physics = fit_reference(self.given_device_model, shots, detector), {}

    def fitted_state(self) -> dict[str, Any]:
        """What a checkpoint holds beside the weights, as JSON values."""
        reference = self._reference and self._reference.state()
        return {"reference": reference, "initial_states": self.initial_states.tolist(), "conditions": self._conditions}

    def load_fitted_state(self, state: dict[str, Any]) -> None:
        """The inverse of `fitted_state`."""
        blank = blank_reference(self.given_device_model, self.channels, self.dt)
        self._reference, self._physics = state["reference"] and blank.with_state(state["reference"]), {}
        self.initial_states.copy_(torch.tensor(state["initial_states"]))
        self._conditions = state.get("conditions")

    def training_loader(self) -> Iterable[Any] | None:
        """What gives its steps, if they are not batches of the training shots."""
        return None

    def describe_step(self) -> str | None:
        """A line of progress for the step that is about to be taken, if it deserves one."""
        return None

    def why_stopped(self) -> str | None:
        """In words, if training has ended by itself."""
        return None

    def extra_results(self, data: ShotsDataModule) -> Any:
        """Further entries of `results.json`, as a dict or a dataclass. Rank 0 calls it, with the final weights."""
        return None

    # What the rest of qtml calls.

    def build_for(self, dt: float, channels: int, controls: int | None = None) -> None:
        """Call `build`, unless that was done. By default `controls` is that of the shots in the learner's Trainer."""
        if not self.channels:
            if controls is None:
                controls = data_of(self).all.controls if self._trainer else 0
            self.dt, self.controls = float(dt), int(controls)
            with weights_within_memory():
                self.channels = int(channels)
                self.build(self.channels)

    def take_weights(self, source: "LearnerInterface") -> None:
        """Begin the next fit where a trained learner ended."""
        self.build_for(source.dt, source.channels, source.controls)
        self.load_state_dict(source.state_dict())

    def observable_names(self) -> list[str]:
        """The columns of `trajectories`."""
        return list(AXES)

    def training_losses(self, batch: Batch) -> dict[str, Tensor]:
        """The terms of the loss for a calibrated batch."""
        return self.losses(batch, self._checked_forward(batch))

    def prediction_of(self, batch: Batch, states: bool = True) -> Prediction:
        """What the learner says of a calibrated batch. It may leave out the `states` if they are not asked for."""
        columns = self._checked_forward(batch)
        return Prediction(columns[..., :3], readout_probability(self.mean_readouts(columns), batch))

    def mean_readouts(self, states: Tensor) -> Tensor:
        """The mean outcome of a readout along each axis, given what `forward` returned."""
        return states[..., :3]

    def scored_bins(self, batch: Batch) -> Tensor:
        """`batch.valid` without the bins that the calibration skips, or that a piece shares with the one before."""
        shots = batch.shots
        shared = batch.length.new_tensor([shots.overlap * (label == STEADY) for label in shots.preparations])
        first = shared[batch.preparation].clamp(min=self.calibration_for(shots).skip)
        return batch.valid & (torch.arange(batch.longest + 1, device=first.device) > first[:, None])

    def extra_predictions(self, shots: Shots) -> dict[str, NDArray[Any]]:
        """Arrays that `predict` writes beside the trajectories."""
        return {}

    def fitted_hypothesis(self) -> Hypothesis | None:
        """The device model and the calibration that go with this learner."""
        return self._reference

    def reference(self) -> Hypothesis | None:
        """The fitted device model that a network is compared with. A learner that is such a model has none."""
        return self._reference

    def calibration_for(self, shots: Shots) -> Calibration:
        """What turns these shots' samples into increments."""
        fitted = self.fitted_hypothesis()
        return Calibration.identity(shots.channels) if fitted is None or shots.calibrated else fitted.calibration

    def calibrate_batch(self, batch: Batch) -> Batch:
        """The batch, with increments as its `record`."""
        fitted = self.fitted_hypothesis()
        return batch if batch.shots.calibrated or fitted is None else fitted.corrected(batch)

    def collect_states(self, shots: Shots, predict: Callable[[Batch], Any], width: int = 0) -> NDArray[np.float32]:
        """What `predict` gives for each batch in evaluation mode, as one padded array."""
        if isinstance(shots, Shots):
            self.require_shots(shots)
            warn_if_stale(self.fitted_hypothesis(), shots)
        with evaluating(self), full_precision():
            return collect(shots, predict, width or len(self.observable_names()), self.device)

    def _checked_forward(self, batch: Batch) -> Tensor:
        _ = batch.record, batch.valid, batch.drive  # Cached from here on, so `torch.compile` meets plain tensors.
        states, expected = self(batch), (len(batch), batch.longest + 1)
        shape = tuple(getattr(states, "shape", ()))
        if len(shape) != 3 or shape[:2] != expected or shape[2] < 3:
            raise QtmlError(
                f"{type(self).__name__}.forward returned the shape {shape}, not (shots, bins + 1, 3) = "
                f"{(*expected, 3)}. Return one tensor, and include the state before the first bin."
            )
        return states


@contextmanager
def evaluating(module: torch.nn.Module) -> Iterator[None]:
    """Evaluation mode with no gradients. Afterwards each layer has the mode that it had."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def data_of(learner: LightningModule) -> ShotsDataModule:
    """The DataModule of the Trainer that is running the learner."""
    data = getattr(learner.trainer, "datamodule", None)
    if not isinstance(data, ShotsDataModule):
        raise QtmlError("Give the data as `datamodule=`: a qtml.ShotsDataModule, such as qtml.ExperimentalDataModule.")
    return data


def _require_trained(learner: LearnerInterface) -> None:
    if not learner.channels:
        name = type(learner).__name__
        raise QtmlError(f"This {name} has not been trained. Fit it, or load a run with `qtml.load_learner`.")


def require_causal(learner: LearnerInterface) -> None:
    """Raise unless the learner is trained, and can give each state as soon as its sample has come."""
    _require_trained(learner)
    if learner.smooths:
        raise QtmlError(
            f"{type(learner).__name__} smooths: its states use later samples, which a stream does not have yet. "
            "Call `trajectories` once the record is whole."
        )


def require_sampling(learner: LearnerInterface, shots: Shots, any_dt: bool = False) -> None:
    """Raise unless the shots have the bin width and the channels that the learner was trained on."""
    name = type(learner).__name__
    _require_trained(learner)
    if not any_dt and not math.isclose(shots.dt, learner.dt, rel_tol=1e-5):
        raise QtmlError(
            f"The shots have dt = {shots.dt:g} µs, and this {name} was trained on dt = {learner.dt:g} µs. "
            "Rebin the shots to that, or train again."
        )
    if shots.channels != learner.channels:
        raise QtmlError(
            f"The shots have {shots.channels} channel(s), and this {name} was trained on {learner.channels}."
        )
