"""`SDELearner`: the device model itself as the trainable model."""

import copy
import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from qtml.datamodules.base import ShotsDataModule
from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.findings import Findings
from qtml.inference.levels import decoding
from qtml.inference.levels.chain import Chain
from qtml.inference.levels.hypothesis import ChainHypothesis
from qtml.inference.levels.jumps_fit import only_jumps
from qtml.inference.levels.other_records import recalibrated_chain, warn_if_foreign
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood, require_readout
from qtml.inference.likelihood.live import LONGEST_SWEPT
from qtml.inference.likelihood.priors import freed_by, parse_known
from qtml.inference.plan import Plan
from qtml.inference.starts.sweep_start import varied_parameters
from qtml.inference.terms.base import OnTheStrength
from qtml.inference.trajectories.assignment import assignment_errors, excited_probability
from qtml.inference.trajectories.jumps import describe_jumps, is_undriven, jump_table
from qtml.inference.trajectories.smoothing import smoothed
from qtml.labels import STEADY
from qtml.learners.base import Learner, Schedule
from qtml.learners.device.adam import AdamEnsemble
from qtml.learners.device.chain import ChainStream, chain_prediction
from qtml.learners.device.ensemble import Ensemble, Task
from qtml.learners.device.fisher import FisherEnsemble
from qtml.learners.device.requirements import require_whole_passes
from qtml.learners.device.stream import DeviceStream
from qtml.learners.interface import LearnerInterface, data_of, require_causal, require_sampling
from qtml.learners.metrics import Prediction
from qtml.learners.stream import Stream
from qtml.physics.model import DeviceModel, with_free
from qtml.physics.models.rabi import RabiModel
from qtml.physics.models.swept import SweptModel
from qtml.physics.optional_parts import with_optional_parts
from qtml.physics.sweep import Scheme
from qtml.physics.system import Labels
from qtml.recipe import class_name
from qtml.runs.device_results import DeviceResults, Spread, operators_of
from qtml.shots.batch import Batch
from qtml.shots.guards import memory_room
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

MEMBER_BYTES = 20_000  # At the least, for a qubit's model and its filter.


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
        extend: Add the terms that the data ask for: the apparatus's, and with `fisher` the model's optional ones.
        known: Values measured elsewhere, each as [value, standard error]: of parameters, or of `t1`, `t1_rho` and
            `t2` in µs.
        vary: Parameters that get one value for each condition of the shots, as `name[condition]`.
    """

    given_device_model: DeviceModel
    takes_pieces = True
    rebins = True  # Whether it may widen the bins of oversampled records by itself.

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
        extend: bool = False,
        known: dict[str, list[float]] | None = None,
        vary: list[str] | None = None,
    ) -> None:
        super().__init__(learning_rate, schedule, with_optional_parts(device_model or RabiModel()))
        if optimizer not in ("fisher", "adam") or ensemble < 1:
            raise QtmlError("`optimizer` must be fisher or adam, and `ensemble` at least 1.")
        require_readout(objective, True)
        if optimizer == "adam" and not self.given_device_model.free:
            raise QtmlError(
                "All of the model's parameters are fixed, so Adam has nothing to do. Use `optimizer: fisher`."
            )
        if known and optimizer == "adam":
            raise QtmlError("Adam cannot heed `known`. Use `optimizer: fisher`, or give the values in the model.")
        self.extend, self._known = extend, parse_known(known, self.given_device_model)
        self._vary = varied_parameters(self.given_device_model, vary)
        if vary and (optimizer == "adam" or ensemble > 1 or not search):
            raise QtmlError("`vary` needs `optimizer: fisher` with its `search`, and no `ensemble`. Leave those out.")
        if both := [name for each in self._known for name in each.weights if name in self._vary]:
            raise QtmlError(
                f"`known` gives one value of {both[0]}, and `vary` asks for several. Leave one of them out."
            )
        self.objective, self.scheme, self.search = objective, scheme, search and ensemble == 1
        memory_room("Give a smaller `ensemble`.").claim(ensemble * MEMBER_BYTES, f"An ensemble of {ensemble:,} models")
        # Adam's weights. Fisher scoring keeps its own in float64.
        self.values = nn.Parameter(torch.zeros(ensemble, max(len(self.given_device_model.free), 1)))
        self.fitter: Ensemble = {"fisher": FisherEnsemble, "adam": AdamEnsemble}[optimizer](self, ensemble, objective)
        self.automatic_optimization = self.keeps_best_weights = self.fitter.by_gradients
        self.takes_whole_passes = not self.fitter.by_gradients
        self._seeks_levels = (
            (objective, scheme, optimizer) == ("record", "exact", "fisher")
            and self.search
            and only_jumps(self._blank_model())
        )
        self._drive_limits: NDArray[np.float32] | None = None  # The least and greatest drive of the fit, as waveforms.

    def trajectories(self, shots: Shots, *, smooth: bool = False) -> NDArray[np.float32]:
        """The model's observables (Bloch vectors) of shots as recorded, with NaN past each shot's end.

        Args:
            smooth: Use the whole record and the readout at every time: the past quantum state of Gammelmark,
                Julsgaard and Mølmer. Each component is then the expected result had that one been measured at that
                time, so together they can lie outside the Bloch sphere.
        """
        if chain := self._chain_for(shots):
            return decoding.chain_trajectories(chain, shots, smooth)
        if smooth:
            return self.collect_states(shots, lambda batch: smoothed(self._likelihood(batch.shots), batch))
        return self.collect_states(shots, lambda batch: self._likelihood(batch.shots).trajectories(batch))

    def stream(self, preparation: str | ArrayLike = STEADY, condition: str | float | None = None) -> Stream:
        """A live filter of one shot. Its `update(samples, drive=None)` gives the states that `trajectories` would.

        A drift of the detector is not corrected. A drive must stay within the range that was fitted.

        Args:
            preparation: A label such as `+z` or `steady`; or a Bloch vector, a ket or a density matrix.
            condition: For the fit of a sweep.
        """
        require_causal(self)
        if chain := self._chain:
            return ChainStream(chain, self.channels, preparation, condition)
        hypothesis = self.fitter.hypothesis(self.fitter.chosen)
        return DeviceStream(replace(hypothesis, waveforms=self._drive_limits), preparation, condition)

    def jumps(self, shots: Shots) -> NDArray[np.void]:
        """The jumps of an undriven qubit's likeliest path, as rows of `shot`, `time` in µs and `excited` afterwards.

        If the records were fitted as a hidden Markov chain, the rows also have the `level`: 0 for g, 1 for e and so on.
        """
        if chain := self._chain_for(shots):
            return decoding.chain_jumps(chain, shots)
        return jump_table(self._undriven(shots), shots)

    def excited_probability(self, shots: Shots) -> NDArray[np.float64]:
        """For each trace of an undriven qubit, the probability that it began excited. Its label is not used."""
        if chain := self._chain_for(shots):
            return 1 - decoding.initial_chances(chain, shots)[:, 0]
        return excited_probability(self._undriven(shots), shots)

    def recalibrated(self, shots: Shots) -> Self:
        if not (isinstance(shots, Shots) and self._chain):
            return super().recalibrated(shots)
        self.require_shots(shots)
        learner, state = copy.deepcopy(self), self.fitted_state()
        state["members"][0]["chain"] = recalibrated_chain(self._chain, shots).state()
        learner.load_fitted_state(state)
        return learner

    @property
    def takes_gaps(self) -> bool:  # type: ignore[override]
        """A hidden Markov chain does, and a fit that may end as one."""
        is_fitting = self._trainer is not None and self._trainer.state.fn == "fit"
        return self._seeks_levels if is_fitting else self._chain is not None

    @property
    def _chain(self) -> Chain | None:
        """The result, if the records were fitted as a hidden Markov chain."""
        fitted = self.fitter.members[0] if self.fitter.members else None
        return fitted.chain if isinstance(fitted, ChainHypothesis) else None

    def _chain_for(self, shots: Shots) -> Chain | None:
        """The same, once it is sure that the learner can take these shots."""
        if not isinstance(shots, Shots):
            raise QtmlError(f"`shots` is a {type(shots).__name__}. Pass what `qtml.load_shots` returns.")
        self.require_shots(shots)
        if chain := self._chain:
            warn_if_foreign(chain, shots)
        return chain

    def _undriven(self, shots: Shots) -> Hypothesis:
        if not is_undriven(hypothesis := self.fitter.hypothesis_for(shots, self.fitter.chosen)):
            raise QtmlError("Only an undriven qubit has jumps and one initial level. Fit it with configs/jumps.yaml.")
        return hypothesis

    def extra_predictions(self, shots: Shots) -> dict[str, NDArray[Any]]:
        if chain := self._chain:
            chances = decoding.initial_chances(chain, shots)
            initial = {"excited_probability": 1 - chances[:, 0], "initial_level_probability": chances}
            return {"jumps": decoding.chain_jumps(chain, shots)} | initial
        if not is_undriven(self.fitter.hypothesis_for(shots, self.fitter.chosen)):
            return {}
        initial = {"excited_probability": self.excited_probability(shots)} if shots.longest <= LONGEST_SWEPT else {}
        return {"jumps": self.jumps(shots)} | initial

    @torch.compiler.disable
    def forward(self, batch: Batch) -> Tensor:
        states = self.prediction_of(batch).states
        assert states is not None
        return states

    def _likelihood(self, shots: Shots) -> Likelihood:
        return self.fitter.likelihood(shots, self.fitter.chosen)

    def fitted_hypothesis(self) -> Hypothesis | None:
        return self.fitter.hypothesis(self.fitter.chosen) if self.fitter.members else None

    def observable_names(self) -> list[str]:
        return decoding.observable_names(self._chain) if self._chain else Labels(self.given_device_model).observables

    def calibrate_batch(self, batch: Batch) -> Batch:
        return batch if self._chain else super().calibrate_batch(batch)

    def prediction_of(self, batch: Batch, states: bool = True) -> Prediction:
        if chain := self._chain:
            return chain_prediction(chain, batch, states)
        likelihood = self._likelihood(batch.shots)
        if batch.longest > LONGEST_SWEPT and states and not batch.shots.has_readout:
            return Prediction(likelihood.trajectories(batch), torch.ones(len(batch), dtype=torch.float64, device="cpu"))
        found = likelihood.evaluate(batch)
        return Prediction(likelihood.trajectories(batch) if states else None, found.probability, found.record)

    def training_losses(self, batch: Batch) -> dict[str, Tensor]:
        assert isinstance(self.fitter, AdamEnsemble)
        return {self.objective: self.fitter.loss(batch)}

    def require_shots(self, shots: Shots) -> None:
        if not self.fitter.members:
            raise QtmlError(
                f"This {type(self).__name__} has not been trained. Fit it, or load a run with `qtml.load_learner`."
            )
        if self._chain:
            return require_sampling(self, shots)
        fitted = self.fitter.members[0]
        calibration = fitted.calibration
        plain = calibration.values() == Calibration.identity(self.channels, calibration.widths).values()
        # Only a calibration and an onset are tied to their bin width.
        require_sampling(self, shots, any_dt=(shots.calibrated or plain) and not fitted.apparatus.names(OnTheStrength))

    def probe_for_leak(self, shots: Shots) -> None:
        """A filter is causal, and knows no outcome, by construction."""

    def take_weights(self, source: LearnerInterface) -> None:
        """Start the free parameters from the values that `source` has fitted."""
        fitted = source.device_model.values if source.device_model else {}
        if not (shared := fitted.keys() & set(self.given_device_model.free)):
            raise QtmlError(
                f"That {type(source).__name__} has none of this model's parameters. Start from a fit of it."
            )
        self.given_device_model = self.given_device_model.with_values(**{name: fitted[name] for name in shared})

    def _task(self, shots: Shots, detector: Detector | None) -> Task:
        # A calibration needs a device that fits, even where the climb is to begin from the values given.
        search = self.search or detector is not None
        plan = Plan(detector, self.objective, self.scheme, search, rebin=self.rebins, tries_larger_models=self.search)
        plan = replace(plan, extend=self.fitter.extends if self.extend else "nothing", vary=self._vary)
        is_urgent = type(self).prepare_fit is not SDELearner.prepare_fit  # A subclass counts on the base's calibration.
        return Task(self.given_device_model, shots, plan, self._blank(), not self.search, is_urgent, self._seeks_levels)

    def prepare_fit(self, shots: Shots, detector: Detector | None) -> None:
        require_readout(self.objective, shots.has_readout)
        drives = shots.waveforms
        self._drive_limits = None if drives is None else np.array([[drives.min((0, 1))], [drives.max((0, 1))]])
        self.fitter.prepare(self._task(shots, detector))

    def _blank_model(self) -> DeviceModel:
        return with_free(self.given_device_model, freed_by(self._known))

    def _blank(self) -> Hypothesis:
        model = self._blank_model()
        return Hypothesis(model, Calibration.identity(self.channels), self.dt, self.scheme, known=self._known)

    def fitted_state(self) -> dict[str, Any]:
        limits = {} if self._drive_limits is None else {"drive_limits": self._drive_limits.tolist()}
        return super().fitted_state() | self.fitter.state() | limits

    def load_fitted_state(self, state: dict[str, Any]) -> None:
        super().load_fitted_state(state)
        self._drive_limits = np.array(state["drive_limits"], np.float32) if "drive_limits" in state else None
        self.fitter.load_state(state, self._blank())

    def extra_results(self, data: ShotsDataModule) -> DeviceResults:
        fitter = self.fitter
        hypothesis = replace(fitter.hypothesis(fitter.chosen), waveforms=data.train.waveforms)
        models = [fitter.hypothesis(i).model for i in range(len(fitter.members))]
        return DeviceResults(
            model=class_name(type(model.model if isinstance(model := hypothesis.model, SweptModel) else model)),
            ensemble=Spread.of(models, fitter.chosen, fitter.losses) if len(models) > 1 else None,
            operators=operators_of(hypothesis.model, data.device),
            **vars(self.assess_fit(hypothesis, data)),
        )

    def assess_fit(self, hypothesis: Hypothesis, data: ShotsDataModule) -> Findings:
        """The parameters with their errors, and the checks."""
        found = self.fitter.findings(self._task(data.train, data.detector), hypothesis)
        chain, held_out = self._chain, data.val if len(data.val) else data.test
        if not found.fit or not (chain or (not self._vary and is_undriven(hypothesis))):
            return found

        def assign(shots: Shots) -> NDArray[Any]:
            if chain:
                return decoding.initial_chances(chain, shots).argmax(1)
            return excited_probability(hypothesis, shots) > 0.5

        jumps = decoding.describe_chain(chain, data.all) if chain else describe_jumps(hypothesis, data.all)
        assignment = assignment_errors(assign, data.train, held_out) if len(held_out) and not self._vary else None
        return replace(found, jumps=jumps, assignment=assignment)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":  # No layer depends on the shots, so each fit may bring others.
            shots = data_of(self).all
            self.dt, self.channels = float(shots.dt), shots.channels
            if self.takes_whole_passes:
                require_whole_passes(self.trainer)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        data = data_of(self)
        self.fitter.on_fit_start(self._task(data.train, data.detector))

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        wanted = self.fitter.next_pass() if self.trainer.training else None
        return super().on_after_batch_transfer(batch, dataloader_idx) if wanted is None else wanted

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.fitter.on_load_checkpoint(checkpoint)
        if "unfinished" in checkpoint["qtml"]["state"] and self._trainer is None:
            log.warning("This fit was stopped before its end, so do not trust its trajectories. Resume it first.")

    # The rest is the fitter's.

    def configure_optimizers(self) -> Any:
        return self.fitter.configure_optimizers()

    def training_loader(self) -> Iterable[Any] | None:
        return self.fitter.training_loader()

    def describe_step(self) -> str | None:
        return self.fitter.describe_step()

    def why_stopped(self) -> str | None:
        return self.fitter.why_stopped()

    @torch.compiler.disable
    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        return self.fitter.training_step(batch, batch_idx)

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.fitter.on_validation_epoch_start()

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        if self.trainer.state.fn == "fit":
            self.fitter.on_validation_epoch_end()

    def on_train_epoch_end(self) -> None:
        self.fitter.on_train_epoch_end()

    def on_train_end(self) -> None:
        self.fitter.on_train_end()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        self.fitter.on_save_checkpoint(checkpoint)

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self.fitter.teardown()
