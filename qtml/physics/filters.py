"""The two filters as plain differentiable torch loops, for any device, dtype and dimension.

A step maps the state v and one bin's input to a pair (w, quiet): the unnormalized next state, whose w₀ is the bin's
likelihood against pure noise, and the next state if the bin is not observed.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The series is truncated, so a wild sample can give nonsense. A bin is rejected, and taken as not observed, when w₀
# leaves this range or Tr ρ² passes the limit. Milstein's steps overshoot as a matter of course, so its limit is loose.
LEAST_WEIGHT, GREATEST_WEIGHT = 1e-4, 1e4
# So is a bin with |u|² above this, where the series means nothing. It costs what one just at the limit does.
GLITCH = 144.0
PURITY_LIMIT = {"exact": 1.05, "milstein": 2.5}

Step = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def exact_step(maps: Tensor, unobserved: int) -> Step:
    """w = Σ feature × A v. The input of a bin is its features, (shots, terms).

    Args:
        maps: A, (terms, D, D).
        unobserved: How many of the first terms have no power of the record.
    """
    side_by_side = maps.flatten(0, 1).T.contiguous()

    def step(v: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        terms = features.unsqueeze(-1) * (v @ side_by_side).unflatten(-1, maps.shape[:2])
        return terms.sum(-2), terms[:, :unobserved].sum(-2)

    return step


def milstein_step(maps: Tensor) -> Step:
    """One Milstein step of the nonlinear equation, cross terms included. The input is u = ΔM/√Δt, (shots, channels).

        v' = v + GΔt v + Σ b_q dW_q + ½ Σ (b_r·∇)b_q (dW_q dW_r − δ_qr),    b_q = C_q v − m_q v,    dW_q = u_q − m_q

    with m_q = (C_q v)₀. The bin's likelihood is that of a Gaussian about m.

    Args:
        maps: GΔt, then √Δt C_q for each channel, (1 + channels, D, D), or one such stack for each shot.
    """

    def step(v: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        images = (maps * v[:, None, None]).sum(-1)
        quiet, m, state = v + images[:, 0], images[:, 1:, :1], v.unsqueeze(1)
        b, dw = images[:, 1:] - m * state, u.unsqueeze(-1) - m
        kick = (b * dw).sum(1)
        direction = (dw * kick.unsqueeze(1) - b) / 2  # ½ Σ_r b_r (dW_q dW_r − δ_qr)
        turned = (maps[..., 1:, :, :] * direction.unsqueeze(-2)).sum(-1)
        correction = (turned - turned[..., :1] * state - m * direction).sum(1)
        weight = (m * (dw + m / 2)).sum(1).clamp(-20, 20).exp()
        return (quiet + kick + correction) * weight, quiet

    return step


class Filtered(NamedTuple):
    """What `run_filter` finds. Past a shot's end its state is held, and the rest is zero.

    Attributes:
        states: (bins + 1, shots, D).
        log_weights: log w₀, (bins, shots).
        used: Whether each bin was observed and not rejected, (bins, shots).
    """

    states: Tensor
    log_weights: Tensor
    used: Tensor


def run_filter(
    step: Step,
    purity_limit: float,
    inputs: Tensor,
    initial: Tensor,
    observed: Tensor,
    running: Tensor,
    probe: Tensor | None = None,
) -> Filtered:
    """v' = w / w₀, bin after bin. Nothing in the loop waits for the device.

    Args:
        inputs: (bins, shots, …).
        initial: (shots, D).
        observed: Whether each bin's record counts, (bins, shots). False wherever `running` is.
        running: Whether each bin exists, (bins, shots).
        probe: Zeros added to each w, so that the gradient with respect to them is that of w, (bins, shots, D).
    """
    limit = purity_limit * initial.shape[-1] ** 0.5
    v, states, weights, offered, used = initial, [initial], [], [], []
    nudges = [None] * len(inputs) if probe is None else probe.unbind()
    for x, is_observed, is_running, nudge in zip(inputs.unbind(), observed, running, nudges, strict=True):
        w, quiet = step(v, x)
        w0 = w[:, 0].detach()
        good = is_observed & (w0 > LEAST_WEIGHT) & (w0 < GREATEST_WEIGHT)
        good = good & (w.detach().square().sum(-1) < limit * w0.square())
        w = torch.where(good.unsqueeze(-1), w, quiet)
        w = w if nudge is None else w + nudge
        v = torch.where(is_running.unsqueeze(-1), w / w[:, :1], v)
        states.append(v)
        weights.append(w[:, 0])
        offered.append(w0)
        used.append(good)
    was_used = torch.stack(used)
    penalty = torch.stack(offered).nan_to_num(0).clamp(LEAST_WEIGHT, GREATEST_WEIGHT).log()
    log_weights = torch.where(running, torch.stack(weights), 1).log() + torch.where(observed & ~was_used, penalty, 0)
    return Filtered(torch.stack(states), log_weights, was_used)
