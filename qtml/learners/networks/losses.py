"""The paper's three physics-inspired losses, and the likelihood that can stand in for the last."""

from torch import Tensor
from torch.nn.functional import mse_loss


def positivity_loss(bloch: Tensor, valid: Tensor) -> Tensor:
    """Mean of ReLU(|r|² − 1): how far predicted states stray outside the Bloch sphere.

    Args:
        bloch: Predicted states, (shots, bins + 1, 3).
        valid: False on padding, (shots, bins + 1).
    """
    x, y, z = bloch.unbind(-1)
    return ((x * x + y * y + z * z - 1).relu() * valid).sum() / valid.sum()


def preparation_loss(bloch: Tensor, prepared: Tensor) -> Tensor:
    """Mean of |r₀ − r_prepared|².

    Args:
        bloch: Predicted states, (shots, bins + 1, 3).
        prepared: The state that each shot began in, (shots, 3).
    """
    return (bloch[:, 0] - prepared).square().sum(-1).mean()


def prediction_loss(signal: Tensor, record: Tensor, valid: Tensor) -> Tensor:
    """Mean of (predicted ΔM − ΔM)² over bins and channels.

    Args:
        signal: Each bin's increment as predicted from the bins before it, (shots, bins, channels).
        record: The increments, with zeros on padding, (shots, bins, channels).
        valid: False on padding, (shots, bins + 1).
    """
    return _squared_error(signal, record, valid) / (valid[:, 1:].sum() * record.shape[-1]).clamp(min=1)


def record_loss(signal: Tensor, record: Tensor, valid: Tensor, dt: float) -> Tensor:
    """Mean over shots of −log p(record), for Gaussian increments of mean `signal` and variance `dt`.

    It is counted from that of pure noise. Like the cross entropy it is in nats per shot, so a weight means the same
    for any bin width and duration. The arguments are those of `prediction_loss`.
    """
    return (_squared_error(signal, record, valid) - record.square().sum()) / (2 * dt * len(record))


def record_gain(signal: Tensor, record: Tensor, valid: Tensor, dt: float) -> Tensor:
    """Each shot's log p(record) less that of pure noise, (shots,): what `record_loss` is minus the mean of."""
    return (signal * (record - signal / 2) * valid[:, 1:, None]).sum((1, 2)) / dt


def _squared_error(signal: Tensor, record: Tensor, valid: Tensor) -> Tensor:
    # With time as the last axis, torch's loops run along it and not along the two channels.
    return mse_loss(signal.mT * valid[:, None, 1:], record.mT, reduction="sum")
