"""Innovations: what is left of each sample once the filter's prediction is taken off. They should be white noise."""

import torch
from torch import Tensor

from qtml.inference.likelihood.conditions import gathered
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import filter_inputs, predicted_signal, run_states
from qtml.physics.sweep import strength_of, whitened
from qtml.shots.batch import Batch


def innovations(likelihood: Likelihood, batch: Batch) -> tuple[Tensor, Tensor]:
    """(u − its mean) / its standard deviation, both given the past, (shots, bins, channels); and where it is scored."""
    if likelihood.is_swept:
        found = [(part.rows, innovations(part.likelihood, part.batch)) for part in likelihood.parts(batch)]
        return gathered([(rows, each[0]) for rows, each in found]), gathered([(rows, each[1]) for rows, each in found])
    return innovations_and_states(likelihood, likelihood.hypothesis.prepared(batch))[:2]


def innovations_and_states(likelihood: Likelihood, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The same for a prepared batch of one condition, and the filter's states, (shots, bins + 1, D).

    Under the exact filter the mean of Heₙ(u_q) is n! (A v)₀ for the term with the power n of channel q alone.
    """
    filter, records = filter_inputs(likelihood.filter_pass, batch)
    states = run_states(filter, records, likelihood.filter_pass.ends(batch, "record")[0])
    x, u, observed, _ = (field[:, : batch.longest] for field in whitened(filter, records, states))
    observed &= torch.arange(batch.longest, device=u.device) >= likelihood.unscored(batch)[:, None]
    filter = filter.moments or filter
    before, rows, channels = states[:, :-1], filter.maps[:, 0].to(x), x.shape[-1]
    if filter.scheme == "milstein":
        return (u - predicted_signal(filter, states)) * observed.unsqueeze(-1), observed, states

    expansion, index = filter.expansion, {power: i for i, power in enumerate(filter.expansion.powers)}
    pure = [tuple(n * (c == q) for c in range(channels)) for n in (1, 2) for q in range(channels)]
    rows = torch.cat([rows, torch.zeros_like(rows[:1])])
    moments = torch.zeros(*u.shape[:2], len(pure), dtype=x.dtype, device=x.device)
    for power in expansion.powers[: expansion.unobserved]:
        if expansion.onset and power[-1]:  # Dephasing changes no mean within its own bin.
            continue
        term = before @ rows[[index.get(record + power[channels:], -1) for record in pure]].T
        if any(power) and batch.waveforms is not None and filter.drive_centre is not None:
            drive = batch.waveforms[batch.waveform, : batch.longest] - filter.drive_centre.to(x)
            term *= (drive ** x.new_tensor(power[channels:][: drive.shape[-1]])).prod(-1, keepdim=True)
        moments += term
    mean, second = moments[..., :channels], moments[..., channels:]
    if (strength := strength_of(filter, u)) is not None:
        mean, second = mean * strength.unsqueeze(-1), second * strength.square().unsqueeze(-1)
    variance = (1 + 2 * second - mean.square()).clamp(min=0.1)
    return (u - mean) * variance.rsqrt() * observed.unsqueeze(-1), observed, states
