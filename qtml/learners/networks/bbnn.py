"""`BBNN`: the paper's black-box network, trained on the final readouts alone."""

import math
from typing import Any, Literal, Self

import numpy as np
import torch
import yaml
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import one_hot

from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.labels import AXES, PREPARATIONS, STEADY
from qtml.learners.base import Learner, Schedule
from qtml.learners.hardware import claim_weights
from qtml.learners.interface import LearnerInterface, require_causal
from qtml.learners.network_streams import (
    KrausStream,
    RecurrentStream,
    RunningCalibration,
    cardinal_weights,
    preparation_index,
)
from qtml.learners.networks.bilinear import Bilinear
from qtml.learners.networks.kraus import Kraus, Scales
from qtml.learners.networks.recurrent import decoded_gru
from qtml.learners.networks.soap import Soap
from qtml.learners.readout import readout_map
from qtml.learners.schedule import OneCycle
from qtml.learners.stream import Stream
from qtml.shipped import CONFIGS
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

Optimizer = Literal["adam", "soap"]
Initialization = Literal["torch", "backaction"]
Cell = Literal["gru", "bilinear", "kraus"]

_GATE_STEP = 5  # How much faster than the others the gates' input weights move, for input of unit variance.

# A cell keeps its own time, in which every bin is as wide as the paper's. So none depends on the data's unit of time.
CELL_DT = 0.04

# The Kraus cell's training, in steps: its least length, the wait before its memory learns, and the rise of its prior.
KRAUS_STEPS, MEMORY_WAITS, PRIOR_RISES = 500, 130, 330
MEMORY_STEP = 0.6  # The size of the memory's steps, relative to the qubit's.
AXES_SHOTS = 100  # So many preparations or readouts, or half the shots, show which way an axis points.


class BBNN(Learner):
    """An encode layer from the preparation to h₀, a recurrent layer, and a decode layer from each hₜ to r.

    The recurrent layer reads a sampled drive beside the record.

    Args:
        units: The size of the hidden state. For `kraus`, its density matrix's entries: rounded down to 4, 16, 36, ….
        learning_rate: The peak, for `one_cycle`.
        schedule: `constant`, or `one_cycle`: up to the peak and down to zero over all of `trainer.max_epochs`.
        optimizer: The paper's `adam`, or `soap`, which gets further in the same number of epochs.
        initialization: Of the GRU. `torch` keeps torch's own. `backaction` starts with a long memory and with gates
            that respond to the record, so that products of state and sample are learned early.
        cell: The recurrent layer: the paper's `gru`; `bilinear`, in which each sample multiplies the state; or `kraus`,
            whose state is a density matrix. That one needs the fewest shots, and takes its scales from them.
    """

    takes_pieces = True
    recipe_file = "bbnn.yaml"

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
        if cell not in ("gru", "bilinear", "kraus"):
            raise QtmlError(f"`cell` is {cell!r}. Give gru, bilinear or kraus.")
        if cell == "bilinear" and units < 3:
            raise QtmlError(f"`units` is {units}. The bilinear cell needs at least 3, to hold x, y and z.")
        claim_weights(3 * units**2)  # Now, and not after the shots have been read or simulated.
        self.units, self.optimizer, self.initialization, self.cell = units, optimizer, initialization, cell
        self._prepared = list(PREPARATIONS)  # Those that the training shots had.
        self.planned_steps = KRAUS_STEPS if cell == "kraus" else None
        self._scales: Scales | None = None  # Of the training shots, for the Kraus cell.
        self._cell_dt = CELL_DT

    @classmethod
    def recommended(cls, **changes: Any) -> Self:
        """The network of our best recipe, `configs/bbnn.yaml` or `configs/pinn.yaml`, with any arguments changed."""
        config = yaml.safe_load((CONFIGS / cls.recipe_file).read_text(encoding="utf-8"))
        return cls(**config["model"]["init_args"] | changes)

    def build(self, channels: int) -> None:
        if self.cell == "kraus":
            self.kraus = Kraus(2 * max(math.isqrt(self.units) // 2, 1), channels, self.controls, CELL_DT)
            return
        self.encode = nn.Linear(len(PREPARATIONS), self.units)
        if self.cell == "bilinear":
            self.bilinear = Bilinear(self.units, channels, self.controls, CELL_DT)
            self.decode = nn.Linear(self.units, 3)
            self.bilinear.start_as_bloch_vector(self.encode, self.decode)
            return
        self.gru = nn.GRU(channels + self.controls, self.units, batch_first=True)
        self.decode = nn.Linear(self.units, 3)
        if self.initialization == "backaction":
            _start_with_backaction(self.gru, CELL_DT)

    def forward(self, batch: Batch) -> Tensor:
        preparation = self.preparation_of(batch)
        if self.cell == "kraus":
            inputs = self._inputs(batch.record, batch.drive).to(self.kraus.qubit)
            return self.kraus.decoded(preparation, inputs, batch.length)
        # The steady state has no column of its own: it is the encode layer's bias.
        initial = self.encode(one_hot(preparation, len(PREPARATIONS) + 1)[:, :-1].to(self.encode.weight))
        inputs = self._inputs(batch.record, batch.drive).to(initial)
        if self.cell == "bilinear":
            return self.bilinear.decoded(self.decode, initial, inputs, batch.length)
        return decoded_gru(self.gru, self.decode, initial, inputs, batch.length)

    def preparation_of(self, batch: Batch) -> Tensor:
        """Each shot's index into the six preparations, or 6 for the steady state."""
        is_steady = isinstance(batch, Batch) and batch.shots.preparations == (STEADY,)  # An export's has no `shots`.
        return batch.preparation + len(PREPARATIONS) * is_steady

    def mean_readouts(self, states: Tensor) -> Tensor:
        return states[..., -3:] if self.cell == "kraus" else super().mean_readouts(states)

    def training_losses(self, batch: Batch) -> dict[str, Tensor]:
        terms = super().training_losses(batch)
        if self._scales and self.training:  # At full strength from the start, it would hold the weights at 0.
            terms["prior"] = min(self.global_step / PRIOR_RISES, 1.0) * self.kraus.prior(self._scales)
        return terms

    def _inputs(self, record: Tensor, drive: Tensor | None) -> Tensor:
        """The drive is brought to the size of the increments, which the initial weights and the steps are made for."""
        record = record * self._record_scale
        return record if drive is None else torch.cat([record, drive * self._cell_dt**0.5], dim=-1)

    @property
    def _record_scale(self) -> float:
        """From increments to those in the cell's own time."""
        return math.sqrt(self._cell_dt / self.dt)

    def _set_cell_dt(self, dt: float) -> None:
        """The weights of the first two releases were learned in the data's own time."""
        self._cell_dt = dt
        if self.cell == "bilinear":
            self.bilinear.set_dt(dt)

    def stream(self, preparation: str | ArrayLike) -> Stream:
        if type(self).forward is not BBNN.forward:
            return super().stream(preparation)
        require_causal(self)
        fitted = self.fitted_hypothesis()
        whitening = fitted.whitening if fitted else Calibration.identity(self.channels).as_whitening(self.dt)
        start, calibration = self._start(preparation), RunningCalibration(whitening, self.dt)
        if self.cell == "kraus":
            given = start[None, :-1].to(self.kraus.qubit) @ self.kraus.cardinal
            hidden = self.kraus.starts()[start == 1] if isinstance(preparation, str) else self.kraus.start_at(given)
            return KrausStream(self.kraus, hidden, calibration, self._inputs, self.controls)
        hidden = self.encode(start[:-1].to(self.encode.weight))
        layer = self.bilinear if self.cell == "bilinear" else self.gru
        return RecurrentStream(layer, self.decode, hidden, calibration, self._inputs, self.controls)

    def _start(self, preparation: str | ArrayLike) -> Tensor:
        """The weight of each preparation, and of the steady state, (7,)."""
        if isinstance(preparation, str):
            return torch.eye(len(PREPARATIONS) + 1)[preparation_index(preparation, STEADY in self._prepared)]
        weights = cardinal_weights(preparation)
        unseen = [p for p, w in zip(PREPARATIONS, weights, strict=True) if abs(w) > 1e-6 and p not in self._prepared]
        if unseen and self.cell != "kraus":
            raise QtmlError(
                f"{type(self).__name__} makes a given state from the six preparations, and its training shots had no "
                f"{', '.join(unseen)}. Start from one of {', '.join(self._prepared)}, or train on all six."
            )
        return torch.from_numpy(np.append(weights, 0))

    def require_shots(self, shots: Shots) -> None:
        super().require_shots(shots)
        if STEADY in shots.preparations and STEADY not in self._prepared and STEADY in shots.preparation:
            raise QtmlError(
                f"These shots start in the steady state, and none of this {type(self).__name__}'s training shots did. "
                "Give their `preparation`, or train on shots like them."
            )

    def prepare_fit(self, shots: Shots, detector: Detector | None) -> None:
        if not shots.has_readout and type(self).losses is Learner.losses:
            raise QtmlError(
                f"{type(self).__name__} learns from final readouts, and these shots have none. "
                "Give `axis` and `outcome`, or use PINN, or SDELearner with `objective: record`."
            )
        self._prepared = [shots.preparations[i] for i in np.unique(shots.preparation_index)]
        super().prepare_fit(shots, detector)
        if self.cell == "kraus" and (fitted := self.reference()):
            self._scales = _scales(fitted, shots)

    def take_weights(self, source: LearnerInterface) -> None:
        if isinstance(source, BBNN) and source.cell != self.cell:
            raise QtmlError(
                f"The weights are those of a network with `cell: {source.cell}`, and this one has `cell: {self.cell}`. "
                f"Add --model.cell {source.cell} --model.units {source.units}."
            )
        super().take_weights(source)
        if isinstance(source, BBNN):
            self._set_cell_dt(source._cell_dt)  # noqa: SLF001

    def fitted_state(self) -> dict[str, Any]:
        scales = self._scales and self._scales._asdict()
        return super().fitted_state() | {"prepared": self._prepared, "scales": scales, "cell_dt": self._cell_dt}

    def load_fitted_state(self, state: dict[str, Any]) -> None:
        super().load_fitted_state(state)
        self._prepared = list(state.get("prepared", PREPARATIONS))
        self._set_cell_dt(state.get("cell_dt", self.dt))
        self._scales = Scales(**state["scales"]) if state.get("scales") else None
        if self._scales:
            self.kraus.adapt(self._scales)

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
        if self.cell == "kraus":
            first = self.kraus.first_learned()
            later = [weights for weights in self.parameters() if not any(weights is other for other in first)]
            return [{"params": first}, {"params": later, "units": [MEMORY_STEP], "waits": MEMORY_WAITS}]
        if self.cell == "bilinear":
            return [{"params": list(self.parameters())}]
        from_record = self.gru.weight_ih_l0
        sizes = [_GATE_STEP / math.sqrt(self._cell_dt)] * 2 * self.units + [1.0] * self.units
        others = [weights for weights in self.parameters() if weights is not from_record]
        return [{"params": others}, {"params": [from_record], "units": sizes}]


def _scales(fitted: Hypothesis, shots: Shots) -> Scales:
    """From the qubit that was fitted to calibrate the detector."""
    values = fitted.model.values
    drive = 1.0 if shots.waveforms is None else float(np.abs(shots.waveforms).max(initial=0)) or 1.0
    turn = [rate * shots.dt for rate in (values["omega_r"] * drive, values["omega_y"], values["detuning"])]
    dephasing = values["gamma_d"] * shots.dt
    bins, readout = max(float(shots.length.mean()), 4.0), readout_map(fitted, shots).tolist()
    information, skip = values["eta"] * dephasing, fitted.calibration.skip
    return Scales(turn, dephasing, information, drive, len(shots), bins, skip, readout, _shows_turn(shots))


def _shows_turn(shots: Shots) -> list[bool]:
    """For each axis, whether enough shots are prepared or read out along another one."""
    shown = []
    for axis, name in enumerate(AXES):
        prepared = np.array([label != STEADY and label[-1] != name for label in shots.preparations])
        across = prepared[shots.preparation_index] | ~np.isin(shots.axis_index, (-1, axis))
        shown.append(bool(across.sum() >= min(AXES_SHOTS, len(shots) / 2)))
    return shown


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
