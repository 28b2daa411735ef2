"""`GreyBoxLearner`: a device model and a small learned correction. It is written as a user's learner would be."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import qtml


def inside_sphere(bloch: Tensor) -> Tensor:
    """The nearest physical state."""
    return bloch / bloch.norm(dim=-1, keepdim=True).clamp(min=1)


def outcome_log_likelihood(bloch: Tensor, batch: "qtml.Batch") -> Tensor:
    """log (1 + Y r_α)/2 for each shot, and 0 for one with no readout."""
    component = bloch[torch.arange(len(batch), device=bloch.device), batch.length, batch.axis]
    return ((1 + batch.outcome * component) / 2).clamp(min=1e-4).log() * (batch.axis >= 0)


def record_gain(shift: Tensor, innovation: Tensor) -> Tensor:
    """The log-likelihood that each shot's record gains when its predicted mean moves by `shift`, in units of noise."""
    return (shift * (innovation - shift / 2)).sum((1, 2))


class GreyBoxLearner(qtml.Learner):
    """Fits a qubit's device model, then trains a GRU to correct its states and its prediction of the record.

    The correction starts at zero. What it gains on held-out shots is likelihood that the physics leaves unexplained:
    the results give it in nats for each shot, with its error. A gain near zero means that it found nothing missing.

    Args:
        device_model: Whose trajectories are Bloch vectors; by default `RabiModel()`.
        hidden_size: Units of the GRU.
        learning_rate: Of Adam; the peak of one cycle.
    """

    takes_pieces = True

    def __init__(
        self, device_model: qtml.DeviceModel | None = None, hidden_size: int = 8, learning_rate: float = 0.01
    ) -> None:
        super().__init__(learning_rate, "one_cycle", device_model or qtml.RabiModel())
        if hidden_size < 1 or (device_model and len(device_model.observables()) != 3):
            raise qtml.QtmlError("GreyBoxLearner needs a `hidden_size` above 0, and a model that reports x, y and z.")
        self.hidden_size = hidden_size

    def build(self, channels: int) -> None:
        self.encode = nn.Linear(3, self.hidden_size)
        self.gru = nn.GRU(channels + 3 + self.controls, self.hidden_size, batch_first=True)
        self.decode = nn.Linear(self.hidden_size, 3 + channels)
        nn.init.zeros_(self.decode.weight)
        nn.init.zeros_(self.decode.bias)

    def forward(self, batch: "qtml.Batch") -> Tensor:
        """Columns: the corrected state, the model's own, the shift of the next sample's mean, and its innovation."""
        bloch, mean = self.physics(batch)
        innovation = (batch.record - mean) / batch.dt**0.5 * batch.valid[:, 1:, None]
        inputs = torch.cat([innovation, bloch[:, 1:], *([] if batch.drive is None else [batch.drive])], dim=-1)
        change = 0.1 * qtml.decoded_gru(self.gru, self.decode, self.encode(bloch[:, 0]).tanh(), inputs, batch.length)
        scored = pad(self.scored_bins(batch)[:, 1:], (0, 1))
        shift = change[..., 3:] * scored.unsqueeze(-1)
        return torch.cat([inside_sphere(bloch + change[..., :3]), bloch, shift, pad(innovation, (0, 0, 0, 1))], dim=-1)

    def scores(self, batch: "qtml.Batch", states: Tensor) -> dict[str, Tensor]:
        corrected, own, shift, innovation = states.split([3, 3, self.channels, self.channels], dim=-1)
        outcome = outcome_log_likelihood(corrected, batch) - outcome_log_likelihood(own, batch)
        record = record_gain(shift, innovation)
        return {"unexplained_outcome": outcome, "unexplained_record": record, "unexplained": outcome + record}

    def losses(self, batch: "qtml.Batch", states: Tensor) -> dict[str, Tensor]:
        corrected, _, shift, innovation = states.split([3, 3, self.channels, self.channels], dim=-1)
        return super().losses(batch, corrected) | {"record": -record_gain(shift, innovation).mean()}
