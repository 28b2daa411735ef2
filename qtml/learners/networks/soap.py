"""SOAP: Adam in the basis that decorrelates each weight matrix's gradients (Vyas and others, 2024)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
MEMORY = 0.99  # Of the squared gradients and their covariances.
REFRESH = 20  # Steps between updates of the bases.


class Soap(torch.optim.Optimizer):
    """For small networks, where two eigendecompositions for each matrix cost next to nothing.

    Args:
        params: Vectors and matrices, or groups of them. A group may give `units`, one number for each row: the natural
            size of that row's weights, by which its steps are multiplied. It may give `waits`, the number of steps
            for which its weights stay put; their steps then grow to full size over half as many again.
        lr: The learning rate.
    """

    def __init__(self, params: Iterable[Any], lr: float) -> None:
        super().__init__(params, {"lr": lr, "units": [1.0]})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    if weights.grad is not None and weights.numel():
                        units = weights.new_tensor(group["units"])[:, None]
                        direction = _direction(weights.grad.reshape(len(weights), -1) * units, self.state[weights])
                        share = _warmth(self.state[weights]["step"], group.get("waits", 0))
                        weights.sub_((direction * units).view_as(weights), alpha=group["lr"] * share)
        return loss


def _warmth(step: int, waits: int) -> float:
    return min(max(2 * (step - waits) / waits, 0.0), 1.0) if waits else 1.0


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """Take one gradient into `state`, and return the step for a learning rate of 1."""
    if not state:
        state |= {"step": 0, "mean": torch.zeros_like(gradient), "square": torch.zeros_like(gradient)}
        for side, size in zip(("left", "right"), gradient.shape, strict=True):
            state[side] = torch.eye(size, dtype=gradient.dtype, device=gradient.device)
            state[f"{side}_covariance"] = gradient.new_zeros(size, size)
    state["step"] += 1
    step, left, right = state["step"], state["left"], state["right"]
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM) / (1 - MOMENTUM**step)
    square = state["square"].lerp_((left.T @ gradient @ right).square(), 1 - MEMORY) / (1 - MEMORY**step)
    state["left_covariance"].addmm_(gradient, gradient.T, beta=MEMORY)
    state["right_covariance"].addmm_(gradient.T, gradient, beta=MEMORY)
    if step % REFRESH == 0 and square.isfinite().all():  # A fit that has diverged is reported by the learner.
        state["left"], state["right"] = _axes(state["left_covariance"]), _axes(state["right_covariance"])
        state["square"] = (state["left"].T @ left).square() @ state["square"] @ (right.T @ state["right"]).square()
    return left @ (left.T @ mean @ right / (square.sqrt() + 1e-8)) @ right.T


def _axes(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.cpu().double()).eigenvectors.to(covariance)
