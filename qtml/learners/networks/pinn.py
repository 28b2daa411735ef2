"""`PINN`: the paper's physics-inspired network, which is the BBNN with three more losses."""

import math
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from qtml.datamodules.base import ShotsDataModule
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.learners.base import Schedule
from qtml.learners.networks.bbnn import BBNN, Cell, Initialization, Optimizer
from qtml.learners.networks.losses import positivity_loss, prediction_loss, preparation_loss, record_gain, record_loss
from qtml.runs.verdict import RECORD_LEAD
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

_WITHOUT_READOUT = {
    "squared_error": "With no readout and `prediction: squared_error`, nothing teaches the states after the first. "
    "Use `predicted_signal`, and not the trajectories; or train with `prediction: likelihood`.",
    "likelihood": "With no readout, only the preparations and the record teach the states. Components that the record "
    "does not show, and the scale of those that it does, are barely tied down. SDELearner gives physical states.",
    "kraus": "With no readout, only the record teaches the states. After a steady start the axes are a convention: "
    "z is what I measures, and the drive has no part along y.",
}


class PINN(BBNN):
    """Minimises cross entropy + w_posit positivity + w_prep preparation + w_ΔM prediction.

    The defaults are the paper's. A term of weight 0 is neither computed nor logged. With no readout in the shots,
    the other terms train it alone.

    Args:
        positivity_weight: Of the loss for states outside the Bloch sphere.
        preparation_weight: Of the loss for a first state other than the prepared one.
        prediction_weight: Of the loss for predicting the next increment.
        prediction: `squared_error` is the paper's: further outputs of the decode layer, scored by their mean squared
            error. `likelihood` takes a learned linear function of the Bloch vector, scored by −log p(record), so that
            the record informs the state itself; a weight of 1 then counts the record as it counts the readout.
        units: The size of the hidden state.
        learning_rate: The peak, for `one_cycle`.
        schedule: `constant` or `one_cycle`.
        optimizer: `adam` or `soap`, as for `BBNN`.
        initialization: `torch` or `backaction`, as for `BBNN`.
        cell: `gru`, `bilinear` or `kraus`, as for `BBNN`. The last predicts ΔM from its whole hidden state.
    """

    recipe_file = "pinn.yaml"

    def __init__(
        self,
        positivity_weight: float = 0.36,
        preparation_weight: float = 1.7,
        prediction_weight: float = 2.1,
        prediction: Literal["squared_error", "likelihood"] = "squared_error",
        units: int = 16,
        learning_rate: float = 1e-3,
        schedule: Schedule = "constant",
        optimizer: Optimizer = "adam",
        initialization: Initialization = "torch",
        cell: Cell = "gru",
    ) -> None:
        super().__init__(units, learning_rate, schedule, optimizer, initialization, cell)
        weights = {"positivity": positivity_weight, "preparation": preparation_weight, "prediction": prediction_weight}
        for name, weight in weights.items():
            if not 0 <= weight < math.inf:
                raise QtmlError(f"`{name}_weight` is {weight}. Give a finite number, 0 or above.")
        if prediction not in ("squared_error", "likelihood"):
            raise QtmlError(f"`prediction` is {prediction!r}. Give squared_error or likelihood.")
        self.loss_weights, self.prediction = weights, prediction
        self._saw_readout = True

    def build(self, channels: int) -> None:
        super().build(channels)
        if self.cell == "kraus":
            return
        if self.prediction == "squared_error":
            self.decode = nn.Linear(self.units, 3 + channels)
            if self.cell == "bilinear":
                self.bilinear.start_as_bloch_vector(self.encode, self.decode)
        elif self.loss_weights["prediction"]:  # DDP refuses weights that no loss reaches.
            self.signal_gain = nn.Parameter(torch.zeros(channels, 3))
            self.signal_offset = nn.Parameter(torch.zeros(channels, 1))

    def losses(self, batch: Batch, states: Tensor) -> dict[str, Tensor]:
        terms, bloch = super().losses(batch, states), states[..., :3]
        if self.loss_weights["positivity"]:
            terms["positivity"] = positivity_loss(bloch, batch.valid)
        if self.loss_weights["preparation"]:
            terms["preparation"] = preparation_loss(self.mean_readouts(states), self._prepared_states(batch, states))
        if self.loss_weights["prediction"]:
            compared = self._signal(states)[:, :-1], batch.record.to(states)
            if self.prediction == "squared_error":
                terms["prediction"] = prediction_loss(*compared, batch.valid) * self._record_scale**2
            else:
                terms["prediction"] = record_loss(*compared, self.scored_bins(batch), self.dt)
        return terms

    def scores(self, batch: Batch, states: Tensor) -> dict[str, Tensor]:
        if self._saw_readout or not self.loss_weights["prediction"]:
            return {}
        rest = batch.record.to(states), self.scored_bins(batch), self.dt
        gain = record_gain(self._signal(states)[:, :-1], *rest)
        return {"record_gain": gain, RECORD_LEAD: gain - record_gain(self.physics(batch)[1].to(states), *rest)}

    def _prepared_states(self, batch: Batch, states: Tensor) -> Tensor:
        """What each shot began in. The steady state is not known, so there any first state is right."""
        preparation, first = self.preparation_of(batch), self.mean_readouts(states)[:, 0].detach()
        is_steady = preparation == len(self.initial_states)
        return first.where(is_steady[:, None], self.initial_states[preparation * ~is_steady])

    def prepare_fit(self, shots: Shots, detector: Detector | None) -> None:
        if not shots.has_readout and not self.loss_weights["prediction"] and type(self).losses is PINN.losses:
            raise QtmlError(
                "These shots have no final readout, and with `prediction_weight: 0` a PINN does not learn from the "
                "record either. Give it a weight above 0."
            )
        super().prepare_fit(shots, detector)
        self._saw_readout = shots.has_readout

    def fitted_state(self) -> dict[str, Any]:
        return super().fitted_state() | {"saw_readout": self._saw_readout}

    def load_fitted_state(self, state: dict[str, Any]) -> None:
        super().load_fitted_state(state)
        self._saw_readout = bool(state.get("saw_readout", True))

    def extra_results(self, data: ShotsDataModule) -> Any:
        is_plain = type(self).losses is PINN.losses
        remark = _WITHOUT_READOUT["kraus" if self.cell == "kraus" else self.prediction]
        return {"remarks": [remark]} if is_plain and not self._saw_readout else None

    def predicted_signal(self, shots: Shots) -> NDArray[np.float32]:
        """Each calibrated increment ΔM as predicted from those before it, (shots, longest, channels).

        It is NaN past each shot's end, like `shots.record`.
        """
        if not self.loss_weights["prediction"]:
            raise QtmlError("This PINN has `prediction_weight: 0`, so it has not learned to predict the signal.")

        def predict(batch: Batch) -> Tensor:
            return self._signal(self(self.calibrate_batch(batch))).roll(1, dims=1)  # To the state that ends the bin.

        return self.collect_states(shots, predict, self.channels)[:, 1:]

    def _signal(self, states: Tensor) -> Tensor:
        """The increment that is expected after each state, (shots, bins + 1, channels)."""
        if self.prediction == "squared_error" or self.cell == "kraus":
            return states[..., 3 : 3 + self.channels] / self._record_scale
        unit = self._cell_dt / self._record_scale
        gain = (unit * self.signal_gain).expand(len(states), -1, -1)
        return torch.baddbmm(unit * self.signal_offset, gain, states.mT).mT
