"""The final readout as a loss, and the initial states that the readouts at T = 0 show."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.labels import CARDINAL_STATES, STEADY
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

TANGENT_BELOW = 0.01
MAPPED_SHOTS, MAPPED_BINS = 3000, 1_000_000  # At the most, for `readout_map`.


def readout_probability(bloch: Tensor, batch: Batch) -> Tensor:
    """Π = (1 + Y r_α)/2 of each observed outcome Y, from each shot's last state; 1 where there is no readout."""
    shot = torch.arange(len(batch), device=bloch.device)
    component = bloch[shot, batch.length, batch.axis.clamp(min=0)]
    return torch.where(batch.axis >= 0, (1 + batch.outcome * component) / 2, 1)


def cross_entropy_loss(bloch: Tensor, batch: Batch) -> Tensor:
    """Mean of −log Π over the readouts.

    Below Π = 0.01 it follows its tangent, and above 1 it rises again, so that a prediction outside [0, 1] has a
    finite loss and a gradient that leads back.
    """
    probability = readout_probability(bloch, batch)
    tangent = 1 - math.log(TANGENT_BELOW) - probability / TANGENT_BELOW
    terms = torch.where(probability < TANGENT_BELOW, tangent, probability.clamp(min=TANGENT_BELOW).log().abs())
    return terms.sum() / (batch.axis >= 0).sum().clamp(min=1)


def readout_map(hypothesis: Hypothesis, shots: Shots) -> NDArray[np.float64]:
    """From a shot's last (x, y, z, 1) to its mean outcome along each axis, under a fitted device model, (3, 4).

    It holds the readout's errors, and whatever happens between the record and the readout. The model's predictions are
    regressed on its states, so no term is named here. What these shots leave open stays ideal.
    """
    read, found = shots[shots.axis_index >= 0], np.eye(3, 4)
    if not len(read):
        return found
    batch = Batch.of(read.spread(min(MAPPED_SHOTS, MAPPED_BINS // (read.longest + 1) + 1)))
    likelihood = Likelihood(hypothesis.for_shots(shots))
    last = likelihood.trajectories(batch)[torch.arange(len(batch)), batch.length].double().numpy()
    last = np.column_stack([last, np.ones(len(last))])
    means = (2 * likelihood.evaluate(batch).probability.numpy() - 1) * batch.shots.outcome
    for axis in range(3):
        x, y = last[batch.shots.axis_index == axis], means[batch.shots.axis_index == axis]
        found[axis] += np.linalg.solve(x.T @ x + 0.1 * np.eye(4), x.T @ (y - x[:, axis]))
    return found


def tomography(shots: Shots) -> tuple[Tensor, Tensor]:
    """The mean outcome of a qubit's shots with T = 0, and their number, each (preparations, axes)."""
    at_once = shots[(shots.length == 0) & (shots.axis_index >= 0)]
    at_once = at_once[at_once.preparation != STEADY]
    setting = at_once.preparation_index.astype(int) * 3 + at_once.axis_index
    counts, sums = (np.bincount(setting, w, 18).reshape(6, 3) for w in (None, np.where(at_once.outcome == 1, 1, -1)))
    return torch.tensor(sums / counts.clip(1)), torch.tensor(counts)


def initial_states(shots: Shots) -> Tensor:
    """The Bloch vector of each preparation as the readout sees it, SPAM included, (6, 3).

    Tomography from a few hundred shots is noisier than most SPAM errors are large. So the contrast is pooled over
    the preparations, and what remains is shrunk toward zero as far as it looks like noise (James and Stein).
    """
    ideal, (measured, counts) = torch.tensor(CARDINAL_STATES, dtype=torch.float64), tomography(shots)
    along = counts * ideal.abs()
    pooled = ideal * ((along * measured * ideal).sum() + 1) / (along.sum() + 1)
    deviation = (measured - pooled) * (counts > 0)
    chi_squared = (counts * deviation.square() / (1 - pooled.square() + 1 / counts.clamp(min=1))).sum()
    kept = (1 - (counts > 0).sum() / chi_squared.clamp(min=1e-9)).clamp(min=0)
    return (pooled + kept * deviation).float()
