"""The past quantum state (Gammelmark, Julsgaard and Mølmer, Phys. Rev. Lett. 111, 160401).

The readout's effect E runs backward through the transposes of the filter's own matrices. Had an observable with the
projectors Πₖ been measured at time t, its result would be k with a probability proportional to Tr[Πₖ ρₜ Πₖ Eₜ].
"""

from dataclasses import replace

import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.inference.likelihood.filter_pass import groups
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import filter_inputs, join_states, within_bins
from qtml.physics.filters import PURITY_LIMIT, exact_step, run_filter
from qtml.physics.operators import basis, to_matrix, to_vector
from qtml.physics.sweep import LEAST_PROBABILITY, Filter, Records, features_used, step_inputs, strength_of, whitened
from qtml.shots.batch import Batch


def _forward_and_backward(filter: Filter, records: Records, initial: Tensor, effect: Tensor) -> tuple[Tensor, Tensor]:
    """The states and the effects, each (shots, bins + 1, D)."""
    maps, unobserved = filter.maps.to(initial), filter.expansion.unobserved
    _, u, observed, running = whitened(filter, records, initial)
    features = step_inputs(filter, records, u, strength_of(filter, u))
    found = run_filter(exact_step(maps, unobserved), PURITY_LIMIT["exact"], features, initial, observed.T, running.T)
    step_back, effects = exact_step(maps.mT, unobserved), [effect]
    for x, is_running in zip(
        features_used(filter.expansion, features, found.used).flip(0), running.T.flip(0), strict=True
    ):
        earlier = step_back(effects[-1], x)[0]
        effects.append(torch.where(is_running.unsqueeze(-1), earlier / earlier.norm(dim=-1, keepdim=True), effects[-1]))
    kept = slice(records.longest + 1)
    return found.states.transpose(0, 1)[:, kept], torch.stack(effects[::-1], dim=1)[:, kept]


def _retrodict(observable: Tensor, states: Tensor, effects: Tensor) -> Tensor:
    """Σ λₖ P(k) for one observable."""
    values, vectors = torch.linalg.eigh(observable)
    levels, level = values.round(decimals=9).unique(return_inverse=True)
    weights = []
    for k in range(len(levels)):
        projector = vectors[:, level == k] @ vectors[:, level == k].mH
        collapse = to_vector(projector @ basis(len(values)) @ projector) / len(values)
        weights.append(((states @ collapse.to(states)) * effects).sum(-1).clamp(min=LEAST_PROBABILITY**2))
    stacked = torch.stack(weights, dim=-1)
    return stacked @ levels.to(stacked) / stacked.sum(-1)


def smoothed(likelihood: Likelihood, batch: Batch) -> Tensor:
    """Each observable's expected result at each time, given the whole shot, (shots, samples + 1, observables)."""
    if likelihood.is_swept:
        return likelihood.over_time(batch, smoothed)
    if likelihood.hypothesis.space:  # A measurement in mid-shot would take the state out of a reduced space.
        likelihood = Likelihood(replace(likelihood.hypothesis, space=None))
    filter_pass, labels = likelihood.filter_pass, likelihood.hypothesis.labels
    if filter_pass.filter.scheme != "exact":
        raise QtmlError("Smoothing needs a linear filter. Use `scheme: exact`.")
    prepared = likelihood.hypothesis.prepared(batch)
    (filter, records), (initial, effect) = filter_inputs(filter_pass, prepared), filter_pass.ends(prepared)
    forward = filter_pass.advance @ filter_pass.substeps  # To the qubit's own time, and to each sample of a bin.
    observables, parts = to_matrix(labels.expectation * labels.dimension), []
    for group in groups(filter, records, initial):
        states, effects = _forward_and_backward(filter, records[group], initial[group], effect[group])
        states = within_bins(states @ filter_pass.advance.T.to(states), filter_pass.substeps, batch.longest)
        effects = torch.einsum("sti,nij->stnj", effects, forward.inverse().to(effects)).flatten(1, 2)
        effects = effects[:, : states.shape[1]]
        parts.append(torch.stack([_retrodict(observable, states, effects) for observable in observables], dim=-1))
    return join_states(parts)
