"""`Learner`: the LightningModule behind every learner. It owns the steps, the metrics and the checkpoint's entry."""

import copy
import math
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.parameter import is_lazy

import qtml
from qtml.datamodules.base import ShotsDataModule, mark_of
from qtml.errors import QtmlError
from qtml.inference.recalibration.refit import recalibrated_state
from qtml.inference.trajectories.trajectories import padded_with_nan
from qtml.learners.hardware import set_tf32
from qtml.learners.interface import LearnerInterface, data_of
from qtml.learners.loading import open_learner
from qtml.learners.metrics import Scoreboard, has_true_states
from qtml.learners.probe import find_leak, shaken
from qtml.learners.ranks import on_first_rank
from qtml.learners.schedule import OneCycle, scale_learning_rate
from qtml.physics.model import DeviceModel
from qtml.recipe import arguments_of, describe
from qtml.runs.checkpoint import CHECKPOINT_FORMAT
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

ANY_SHOTS: list[Any] = []  # The mark in a checkpoint that does not say which shots it was trained on.
Schedule = Literal["constant", "one_cycle"]


class Learner(LearnerInterface):
    """Base of all learners. A subclass has a constructor and `forward`, and may add `build` and `losses`.

    Args:
        learning_rate: Of Adam; the peak, for `one_cycle`.
        schedule: `constant`, or `one_cycle`: up to the peak and down to zero over all of `trainer.max_epochs`.
        device_model: A model to fit by maximum likelihood before training, for `physics`.

    Attributes:
        loss_weights: The weight of each term of `losses`; 1 for those that are not listed.
        smooths: Set it to True in a class whose states are meant to use later bins.
        initial_states: The Bloch vector of each preparation, by tomography on the training shots with T = 0, (6, 3).
        dt: The bin width of the training shots in µs, from `build` on.
        channels: Their number of channels.
        controls: Their number of sampled drives; 0 if they have none.
    """

    _random_state: Tensor
    loaded_from: str | None = None  # The checkpoint that the weights are from, until they have been trained further.

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls, *args, **kwargs)
        vars(self)["_random_state"] = torch.get_rng_state()
        return self

    def __init__(
        self, learning_rate: float = 1e-3, schedule: Schedule = "constant", device_model: DeviceModel | None = None
    ) -> None:
        super().__init__(device_model)
        if not 0 < learning_rate < math.inf or schedule not in ("constant", "one_cycle"):
            raise QtmlError("`learning_rate` must be above zero, and `schedule` constant or one_cycle.")
        self.learning_rate, self.schedule = learning_rate, schedule
        self._first_rate = self._rate_at_setup = learning_rate
        self._prepared_for: list[Any] | None = None  # The mark of the training shots.
        self._tf32_before: tuple[str, bool] | None = None

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As in Lightning, with `kwargs` in place of saved arguments. It reads only tensors and plain values."""
        if hparams_file is not None:
            raise QtmlError("The checkpoint holds the learner's arguments. Pass changes as keywords, not in a file.")
        learner = open_learner(checkpoint_path, cls, kwargs, strict is not False)
        return learner.to(map_location) if isinstance(map_location, str | torch.device) else learner

    def recalibrated(self, shots: Shots) -> Self:
        """A copy with the same device or weights, and the detector of these shots. A few thousand are enough.

        It warns if they cannot tell the sign of z or of Q, or if the device itself has changed.
        """
        if not isinstance(shots, Shots):
            raise QtmlError(f"`shots` is a {type(shots).__name__}. Pass what `qtml.load_shots` returns.")
        self.require_shots(shots)
        state = recalibrated_state(self.fitted_state(), self.fitted_hypothesis(), shots)
        learner = copy.deepcopy(self)
        learner.load_fitted_state(state)
        return learner

    def saved_recipe(self) -> dict[str, Any]:
        """The class and its arguments as JSON values, with the learning rate that a tuner has set."""
        recipe = describe(self)
        if self.learning_rate != self._first_rate and "learning_rate" in recipe["arguments"]:
            recipe["arguments"]["learning_rate"] = float(self.learning_rate)
        return recipe

    def redraw_weights(self) -> None:
        """Draw again what the constructor drew, from the present seed. Weights that were changed since are kept."""
        if not list(self.parameters()) or any(map(is_lazy, self.parameters())):
            return
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self._random_state)
            as_made = type(self)(**arguments_of(self)).state_dict()
        redrawn, own = type(self)(**arguments_of(self)).state_dict(), self.state_dict()
        untouched = [name for name in as_made if name in own and torch.equal(own[name].cpu(), as_made[name])]
        self.load_state_dict({name: redrawn[name] for name in untouched}, strict=False)

    def probe_for_leak(self, shots: Shots) -> str | None:
        """What the states use that they must not, in words, or None."""
        return find_leak(self, shots)

    def setup(self, stage: str) -> None:
        if self.trainer.precision != "32-true":
            raise QtmlError("qtml trains in float32, and keeps its sums in float64 by itself. Leave `precision` out.")
        if stage == "fit" or not self.channels:
            shots = data_of(self).all
            self.build_for(shots.dt, shots.channels, shots.controls)
        if stage == "fit":
            describe(self)  # An argument that cannot be saved should fail now, not after the first epoch.
            self._rate_at_setup = self.learning_rate
            if not self.trainer.global_step:  # A new fit, unless a checkpoint is loaded next.
                self._prepared_for = None
            if not self.training:  # As a loaded learner is. Layers that were frozen one by one stay so.
                self.train()
        self._tf32_before = set_tf32("highest", False)

    def teardown(self, stage: str) -> None:
        if self._tf32_before is not None:
            set_tf32(*self._tf32_before)

    def on_fit_start(self) -> None:
        self._prepare_once()
        if self.learning_rate != self._rate_at_setup:  # A finder has set it, and the schedule must follow.
            self.trainer.strategy.setup_optimizers(self.trainer)

    def on_train_start(self) -> None:
        self._prepare_once()  # Lightning's finders train before `on_fit_start`.

    def _prepare_once(self) -> None:
        data = data_of(self)
        if self._prepared_for in (mark := mark_of(data.train), ANY_SHOTS):
            return

        def prepare() -> dict[str, Any]:
            self.prepare_fit(replace(data.train, truth=None), data.detector)
            with shaken(self):
                if leak := self.probe_for_leak(data.train):
                    raise QtmlError(leak)
            return self.fitted_state()

        self.load_fitted_state(on_first_rank(self.trainer, prepare))
        self._prepared_for = mark

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if not self.trainer.training:
            self.require_shots(batch.shots)
        return self.calibrate_batch(batch)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        return optimizer if self.schedule == "constant" else OneCycle.over(self.trainer, optimizer, 20, pct_start=0.15)

    # `torch.compile` reaches `forward`. The steps around it slice arrays and count, which it cannot trace.
    @torch.compiler.disable
    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        terms = self.training_losses(batch)
        loss = self._weighted(terms)
        every = getattr(self.trainer, "log_every_n_steps", 0)
        if not every or (batch_idx and (self.global_step + 1) % every and not self.trainer.is_last_batch):
            terms = {}  # No logger would take them, and each costs a third of a millisecond.
        self.log_dict({f"train/{name}": term for name, term in (terms | {"loss": loss}).items()}, batch_size=len(batch))
        return loss

    def _weighted(self, terms: dict[str, Tensor]) -> Tensor:
        return torch.stack([self.loss_weights.get(name, 1.0) * term for name, term in terms.items()]).sum()

    def on_validation_epoch_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        self._lacks_readout = isinstance(data, ShotsDataModule) and not data.all.has_readout
        self._scoreboard = Scoreboard(self.device)

    @torch.compiler.disable
    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if not len(batch):
            return
        found = self.prediction_of(batch, has_true_states(batch))
        if found.record is None and self._lacks_readout and type(self).losses is not LearnerInterface.losses:
            # With neither a readout nor a likelihood to judge it by, a learner is judged by its own loss.
            found = found._replace(record=-self._weighted(self.training_losses(batch)).expand(len(batch)))
        self._scoreboard.update(batch, found)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        scores = self._scoreboard.compute(self.trainer.strategy)
        if not all(map(math.isfinite, scores.values())):
            raise QtmlError("The fit diverged: its scores are not finite. Lower `learning_rate`, or check the records.")
        dtype = torch.float64 if self._scoreboard.has_float64 else torch.float32
        for name, score in scores.items():
            value = torch.tensor(score, dtype=dtype).to(self.device)
            self.log(f"{stage}/{name}", value, prog_bar=True, sync_dist=True)

    @torch.compiler.disable
    def predict_step(self, batch: Batch, batch_idx: int) -> NDArray[np.float32]:
        states = self.prediction_of(batch).states
        assert states is not None
        return padded_with_nan(states, batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for key in ("hyper_parameters", "hparams_name", "datamodule_hyper_parameters", "datamodule_hparams_name"):
            checkpoint.pop(key, None)  # Lightning would import the classes that these name.
        checkpoint["qtml"] = {
            "format": CHECKPOINT_FORMAT,
            "version": qtml.__version__,
            "learner": self.saved_recipe(),
            "learning_rate": float(self.learning_rate),
            "dt": self.dt,
            "channels": self.channels,
            "controls": self.controls,
            "shots": self._prepared_for,
            "state": self.fitted_state(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["qtml"]
        self.build_for(saved["dt"], saved["channels"], saved.get("controls", 0))
        self.dt, self._prepared_for = saved["dt"], saved.get("shots", ANY_SHOTS)
        if checkpoint.get("optimizer_states") == [{}]:  # Fisher scoring had no optimizer in the first release.
            checkpoint["optimizer_states"] = []
        self.load_fitted_state(saved["state"])
        saved_rate = saved.get("learning_rate") or saved["learner"]["arguments"].get("learning_rate")
        if saved_rate and saved_rate != self.learning_rate:
            scale_learning_rate(checkpoint, self.learning_rate / saved_rate)
