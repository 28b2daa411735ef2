"""Whether a learner's states use what they must not: later bins, or the outcome."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.nn.parameter import is_lazy

from qtml.learners.interface import LearnerInterface, evaluating
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots, packed_start, ragged_rows

SHOTS, BINS = 32, 512
ROUNDING = 2e-5  # Of a component. A convolution by FFT mixes all bins at about a tenth of this.


def find_leak(learner: LearnerInterface, shots: Shots) -> str | None:
    """Change the outcomes, then the later bins, of a few shots. Says which state moved that must not have."""
    shots = _small_copy(shots)
    name, valid = type(learner).__name__, Batch.of(shots).valid
    states = _states(learner, shots)

    def moved(other: Shots) -> Tensor:
        return ((_states(learner, other) - states).abs() > ROUNDING * states.abs().clamp(min=1)).any(-1) & valid

    if moved(replace(shots, outcome=-shots.outcome)).any():
        return (
            f"{name}'s states change with `batch.outcome`, which is what they are scored on. "
            "Use the outcome in `losses` only, and not in `forward`."
        )
    if learner.smooths:
        return None
    bin_of_row = ragged_rows(np.zeros_like(shots.length), shots.length)
    others = np.random.default_rng(0).permutation(shots.samples)
    for cut in np.unique(np.linspace(0, max(shots.longest - 1, 0), 6).astype(int)).tolist():
        samples = np.where(bin_of_row[:, None] >= cut, others, shots.samples)
        early = moved(replace(shots, samples=samples))[:, : cut + 1].any(0).nonzero()
        if len(early):
            return (
                f"{name} is not causal: its state {int(early[-1])} changes with the bins from {cut} on, and state t "
                "may use only the bins before t. If it is meant to smooth, set `smooths = True` in its class."
            )
    return None


@contextmanager
def shaken(learner: LearnerInterface) -> Iterator[None]:
    """Move all weights a little, for a while. A layer that starts at zero would hide what flows into it."""
    trained = [weights for weights in learner.parameters() if weights.requires_grad and not is_lazy(weights)]
    kept = [(weights, weights.detach().clone()) for weights in trained]
    generator = torch.Generator().manual_seed(0)
    for weights, _ in kept:
        weights.data.add_(0.05 * torch.randn(weights.shape, generator=generator, device="cpu").to(weights))
    try:
        yield
    finally:
        for weights, values in kept:
            weights.data.copy_(values)


def _small_copy(shots: Shots) -> Shots:
    few = shots.spread(SHOTS)
    few = replace(few, length=few.length.clip(max=BINS), truth=None)
    return replace(few, samples=few.packed_samples(), start=packed_start(few.length))


def _states(learner: LearnerInterface, shots: Shots) -> Tensor:
    with evaluating(learner), isolate_rng():  # A learner that draws random numbers draws the same ones each time.
        states = learner.prediction_of(learner.calibrate_batch(Batch.of(shots).to(learner.device))).states
    assert states is not None
    return states.cpu()
