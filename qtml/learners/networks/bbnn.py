"""`BBNN`: the paper's black-box network, trained on the final readouts alone."""

import math
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import one_hot

from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.labels import PREPARATIONS
from qtml.learners.base import Learner, Schedule
from qtml.learners.hardware import claim_weights
from qtml.learners.interface import LearnerInterface, require_causal
from qtml.learners.network_streams import RecurrentStream, RunningCalibration, cardinal_weights, preparation_index
from qtml.learners.networks.bilinear import Bilinear
from qtml.learners.networks.recurrent import decoded_gru
from qtml.learners.networks.soap import Soap
from qtml.learners.schedule import OneCycle
from qtml.learners.stream import Stream
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

Optimizer = Literal["adam", "soap"]
Initialization = Literal["torch", "backaction"]
Cell = Literal["gru", "bilinear"]

_GATE_STEP = 5  # How much faster than the others the gates' input weights move, for input of unit variance.


class BBNN(Learner):
    """An encode layer from the preparation to h₀, a recurrent layer, and a decode layer from each hₜ to r.

    The recurrent layer reads a sampled drive beside the record.

    Args:
        units: The size of the hidden state.
        learning_rate: The peak, for `one_cycle`.
        schedule: `constant`, or `one_cycle`: up to the peak and down to zero over all of `trainer.max_epochs`.
        optimizer: The paper's `adam`, or `soap`, which gets further in the same number of epochs.
        initialization: Of the GRU. `torch` keeps torch's own. `backaction` starts with a long memory and with gates
            that respond to the record, so that products of state and sample are learned early.
        cell: The recurrent layer: the paper's `gru`, or `bilinear`, in which each sample multiplies the state. It
            gives better trajectories from the same shots, and needs at least 3 `units`.
    """

    def __init__(
        self,
        units: int = 16,
        learning_rate: float = 1e-3,
        schedule: Schedule = "constant",
        optimizer: Optimizer = "adam",
        initialization: Initialization = "torch",
        cell: Cell = "gru",
    ) -> None:
        super().__init__(learning_rate, schedule)
        if units < 1:
            raise QtmlError(f"`units` is {units}. Give at least 1.")
        if optimizer not in ("adam", "soap"):
            raise QtmlError(f"`optimizer` is {optimizer!r}. Give adam or soap.")
        if initialization not in ("torch", "backaction"):
            raise QtmlError(f"`initialization` is {initialization!r}. Give torch or backaction.")
        if cell not in ("gru", "bilinear"):
            raise QtmlError(f"`cell` is {cell!r}. Give gru or bilinear.")
        if cell == "bilinear" and units < 3:
            raise QtmlError(f"`units` is {units}. The bilinear cell needs at least 3, to hold x, y and z.")
        claim_weights(3 * units**2)  # Now, and not after the shots have been read or simulated.
        self.units, self.optimizer, self.initialization, self.cell = units, optimizer, initialization, cell
        self._prepared = list(PREPARATIONS)  # Those that the training shots had.

    def build(self, channels: int) -> None:
        self.encode = nn.Linear(len(PREPARATIONS), self.units)
        if self.cell == "bilinear":
            self.bilinear = Bilinear(self.units, channels, self.controls, self.dt)
            self.decode = nn.Linear(self.units, 3)
            self.bilinear.start_as_bloch_vector(self.encode, self.decode)
            return
        self.gru = nn.GRU(channels + self.controls, self.units, batch_first=True)
        self.decode = nn.Linear(self.units, 3)
        if self.initialization == "backaction":
            _start_with_backaction(self.gru, self.dt)

    def forward(self, batch: Batch) -> Tensor:
        initial = self.encode(one_hot(batch.preparation, len(PREPARATIONS)).to(self.encode.weight))
        inputs = self._inputs(batch.record, batch.drive).to(initial)
        if self.cell == "bilinear":
            return self.bilinear.decoded(self.decode, initial, inputs, batch.length)
        return decoded_gru(self.gru, self.decode, initial, inputs, batch.length)

    def _inputs(self, record: Tensor, drive: Tensor | None) -> Tensor:
        """The drive is brought to the size of the increments, which the initial weights and the steps are made for."""
        return record if drive is None else torch.cat([record, drive * self.dt**0.5], dim=-1)

    def stream(self, preparation: str | ArrayLike) -> Stream:
        if type(self).forward is not BBNN.forward:
            return super().stream(preparation)
        require_causal(self)
        fitted = self.fitted_hypothesis()
        whitening = fitted.whitening if fitted else Calibration.identity(self.channels).as_whitening(self.dt)
        hidden = self.encode(self._start(preparation).to(self.encode.weight))
        calibration = RunningCalibration(whitening, self.dt)
        layer = self.bilinear if self.cell == "bilinear" else self.gru
        return RecurrentStream(layer, self.decode, hidden, calibration, self._inputs, self.controls)

    def _start(self, preparation: str | ArrayLike) -> Tensor:
        """The weight of each preparation, (6,)."""
        if isinstance(preparation, str):
            return torch.eye(len(PREPARATIONS))[preparation_index(preparation)]
        weights = cardinal_weights(preparation)
        unseen = [p for p, w in zip(PREPARATIONS, weights, strict=True) if abs(w) > 1e-6 and p not in self._prepared]
        if unseen:
            raise QtmlError(
                f"{type(self).__name__} makes a given state from the six preparations, and its training shots had no "
                f"{', '.join(unseen)}. Start from one of {', '.join(self._prepared)}, or train on all six."
            )
        return torch.from_numpy(weights)

    def prepare_fit(self, shots: Shots, detector: Detector | None) -> None:
        if not shots.has_readout and type(self).losses is Learner.losses:
            raise QtmlError(
                f"{type(self).__name__} learns from final readouts, and these shots have none. "
                "Give `axis` and `outcome`, or use PINN, or SDELearner with `objective: record`."
            )
        super().prepare_fit(shots, detector)
        self._prepared = [PREPARATIONS[i] for i in np.unique(shots.preparation_index)]

    def take_weights(self, source: LearnerInterface) -> None:
        if isinstance(source, BBNN) and source.cell != self.cell:
            raise QtmlError(
                f"The weights are those of a network with `cell: {source.cell}`, and this one has `cell: {self.cell}`. "
                f"Add --model.cell {source.cell} --model.units {source.units}."
            )
        super().take_weights(source)

    def fitted_state(self) -> dict[str, Any]:
        return super().fitted_state() | {"prepared": self._prepared}

    def load_fitted_state(self, state: dict[str, Any]) -> None:
        super().load_fitted_state(state)
        self._prepared = list(state.get("prepared", PREPARATIONS))

    def configure_optimizers(self) -> Any:
        if self.optimizer == "adam":
            return super().configure_optimizers()
        optimizer = Soap(self._groups(), self.learning_rate)
        if self.schedule == "constant":
            return optimizer
        return OneCycle.over(
            self.trainer, optimizer, 40, pct_start=0.05, anneal_strategy="linear", cycle_momentum=False
        )

    def _groups(self) -> list[dict[str, Any]]:
        """The weights for `Soap`, with the size of their steps."""
        if self.cell == "bilinear":
            return [{"params": list(self.parameters())}]
        from_record = self.gru.weight_ih_l0
        sizes = [_GATE_STEP / math.sqrt(self.dt)] * 2 * self.units + [1.0] * self.units
        others = [weights for weights in self.parameters() if weights is not from_record]
        return [{"params": others}, {"params": [from_record], "units": sizes}]


@torch.no_grad()
def _start_with_backaction(gru: nn.GRU, dt: float) -> None:
    """Back-action multiplies the state by the sample, which a GRU does through its reset gate.

    With torch's weights that gate hardly notices increments of size √dt, and training stalls where the rotation that
    the Q channel reveals is missing.
    """
    units, (from_record, from_state, *biases) = gru.hidden_size, gru.parameters()
    from_record[:units] *= 5 / math.sqrt(dt)
    nn.init.orthogonal_(from_state[2 * units :]).diagonal().add_(0.7)
    biases[0].zero_()
    biases[1][2 * units :] = 0
