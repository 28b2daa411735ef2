"""The records beside what the filter predicts for them. What is left, the innovations, should be white noise.

All are of a prepared batch of one condition, with the shots last as in a `Track`.
"""

import torch
from torch import Tensor

from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import filter_inputs, run_track, signal_covectors, signal_track, strength_over
from qtml.physics.sweep import Filter, Track
from qtml.shots.batch import Batch

LEAST_VARIANCE = 0.1


def with_signal(likelihood: Likelihood, batch: Batch, states_from: Filter | None = None) -> Track:
    """As `signal_track`, with zeros in the bins that are not scored."""
    filter, initial = likelihood.filter_pass.filter, likelihood.filter_pass.ends(batch, "record")[0]
    u, observed, signal, final = signal_track(filter, batch.records, initial, states_from)
    scored = _scored(likelihood, batch, observed)
    return Track(u.mul_(scored), scored, signal.mul_(scored), final)


def innovations(likelihood: Likelihood, batch: Batch, covectors: Tensor | None = None) -> Track:
    """Its u is (u − its mean) / its standard deviation, both given the past, and zero in bins that are not scored."""
    filter, records = filter_inputs(likelihood.filter_pass, batch)
    of_moments, drive_powers = _moment_covectors(filter)
    wanted = of_moments if covectors is None else torch.cat([of_moments, covectors.to(of_moments)])
    u, observed, readings, final = run_track(filter, records, likelihood.filter_pass.ends(batch, "record")[0], wanted)
    moments, *with_drive = readings[: len(of_moments), :-1].chunk(len(drive_powers))
    for term, power in zip(with_drive, drive_powers[1:], strict=True):
        assert batch.waveforms is not None and filter.drive_centre is not None
        drive = batch.waveforms[batch.waveform, : batch.longest] - filter.drive_centre.to(u)
        moments += term * (drive ** u.new_tensor(power)).prod(-1).T
    mean, second = moments.chunk(2)
    if filter.strength is not None:
        strength = strength_over(filter, batch.longest).to(u)
        mean, second = mean.mul_(strength), second.mul_(strength.square())
    scored, left = _scored(likelihood, batch, observed), u.sub_(mean)
    if filter.scheme == "exact":
        left *= second.addcmul_(mean, mean, value=-1).add_(1).clamp_(min=LEAST_VARIANCE).rsqrt_()
    return Track(left.mul_(scored), scored, readings[len(of_moments) :], final)


def _scored(likelihood: Likelihood, batch: Batch, observed: Tensor) -> Tensor:
    first = likelihood.unscored(batch)
    leading = observed[: int(first.max()) if len(first) else 0]
    leading *= torch.arange(len(leading), device=first.device)[:, None] >= first
    return observed


def _moment_covectors(filter: Filter) -> tuple[Tensor, list[tuple[int, ...]]]:
    """For each power of the sampled drives, what reads each channel's mean of u and then of u² − 1; and those powers.

    Under the exact filter the mean of Heₙ(u_q) is n! (A v)₀ for the term with the power n of channel q alone.
    """
    if filter.scheme == "milstein":
        return torch.cat([signal_covectors(filter), 0 * signal_covectors(filter)]), [()]
    filter = filter.moments or filter
    expansion, channels = filter.expansion, filter.expansion.channels
    rows = dict(zip(expansion.powers, filter.maps[:, 0], strict=True))
    # Dephasing changes no mean within its own bin.
    others = [p[channels:] for p in expansion.powers[: expansion.unobserved] if not (expansion.onset and p[-1])]
    covectors = [
        n * rows.get((*(n * (c == q) for c in range(channels)), *other), 0 * filter.maps[0, 0])
        for other in others
        for n in (1, 2)
        for q in range(channels)
    ]
    return torch.stack(covectors), [other[: len(other) - expansion.onset] for other in others]
