"""Held-out shots under a trained learner and under the baselines."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from qtml.datamodules.base import ShotsDataModule
from qtml.detector.calibration import Calibration
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood, master_equation_probability
from qtml.inference.trajectories.trajectories import collect
from qtml.learners.base import Learner
from qtml.learners.interface import evaluating
from qtml.learners.metrics import has_true_states, state_errors, surprise
from qtml.runs.evaluation import HeldOut
from qtml.runs.plots import Samples
from qtml.runs.results import Mean
from qtml.shots.batch import batches
from qtml.shots.shots import Shots, packed_start

SAMPLES = 3
COMPARED_BINS = 400_000  # Enough for the distance between two filters to a few per cent.


def evaluate(learner: Learner, shots: Shots) -> tuple[HeldOut, Mean | None]:
    """The learner's predictions, and its trajectory error where the true states are known."""
    probability, record = np.ones(len(shots)), np.full(len(shots), np.nan)
    squares, counts = np.zeros((2, len(shots)))  # Each shot's summed |r̂ − r|², and its number of true states.
    with evaluating(learner):
        for batch in batches(shots, learner.device):
            found = learner.prediction_of(learner.calibrate_batch(batch), has_true_states(batch))
            probability[batch.index] = found.probability.cpu().numpy()
            if found.record is not None:
                record[batch.index] = found.record.cpu().numpy()
            if batch.shots.truth and (differences := state_errors(found, batch)) is not None:
                known = batch.index[batch.shots.truth.start >= 0]
                counts[known] = states = shots.length[known] + 1
                each = differences.square().sum(-1).cpu().double().numpy()
                squares[known] = np.add.reduceat(each, packed_start(states))
    return HeldOut(shots.outcome, probability, record), _ratio(squares[counts > 0], counts[counts > 0])


def _ratio(sums: NDArray[np.float64], counts: NDArray[np.float64]) -> Mean | None:
    """Σ sums / Σ counts, with its error from the scatter between shots: the states of one shot are not independent."""
    if not len(counts):
        return None
    value = float(sums.sum() / counts.sum())
    return Mean(value, Mean.of((sums - value * counts) / counts.mean()).stderr)


def own_scores(learner: Learner, sets: list[Shots]) -> dict[str, Mean]:
    """The mean of each of a subclass's `scores`."""
    if type(learner).scores is Learner.scores:
        return {}
    with evaluating(learner):
        each = (learner.calibrate_batch(batch) for shots in sets for batch in batches(shots, learner.device))
        parts = [learner.scores(batch, learner(batch)) for batch in each]
    names = parts[0] if parts else ()
    return {name: Mean.of(torch.cat([part[name].cpu() for part in parts]).double().numpy()) for name in names}


def baselines(learner: Learner, data: ShotsDataModule, shots: Shots) -> dict[str, NDArray[np.float64]]:
    """−log p of each readout under the master equation, a network's fitted device model, and the true states.

    The master equation ignores the record. It is the true device's for simulated shots, and otherwise the fitted one's.
    """
    shots = shots[shots.axis_index >= 0]
    if not len(shots):
        return {}
    probabilities, fitted = {}, learner.fitted_hypothesis()
    if data.device:
        calibration = replace(Calibration.identity(shots.channels), dead_time=learner.calibration_for(shots).dead_time)
        true = Hypothesis(data.device, calibration, shots.dt, "exact", shots.waveforms)
        probabilities["master_equation"] = master_equation_probability(true, shots)
    elif fitted:
        probabilities["master_equation"] = master_equation_probability(fitted.for_shots(shots), shots)
    if reference := learner.reference():
        likelihood, probabilities["device_model"] = Likelihood(reference.for_shots(shots)), np.empty(len(shots))
        for batch in batches(shots):
            probabilities["device_model"][batch.index] = likelihood.evaluate(batch).probability.numpy()
    if shots.truth:
        probabilities["true_states"] = shots.truth.probability.astype(float)
    return {name: surprise(torch.from_numpy(column)).numpy() for name, column in probabilities.items()}


def device_model_distance(learner: Learner, shots: Shots) -> float | None:
    """The mean of |Δr|² between a network's trajectories and those of its device model, if that gives Bloch vectors."""
    reference = learner.reference()
    if reference is None or not len(shots) or list(reference.labels.observables) != learner.observable_names():
        return None
    shots = shots.spread(max(1, COMPARED_BINS // (shots.longest + 1)))
    theirs = collect(shots, Likelihood(reference.for_shots(shots)).trajectories, len(learner.observable_names()))
    return float(np.nanmean(np.square(learner.trajectories(shots) - theirs).sum(-1)))


def sample_trajectories(learner: Learner, shots: Shots) -> Samples:
    """Long shots of different preparations, with their true trajectories where there are any."""
    shots = shots[:5000]
    known = shots.truth.start >= 0 if shots.truth else np.zeros(len(shots), bool)
    ranked = np.lexsort((-shots.length, ~known))
    firsts = ranked[np.sort(np.unique(shots.preparation_index[ranked], return_index=True)[1])]
    chosen = shots[list(dict.fromkeys([*firsts, *ranked[:SAMPLES]]))[:SAMPLES]]
    learned = learner.trajectories(chosen)
    true = np.full_like(learned, np.nan)
    if chosen.truth and chosen.truth.states.shape[-1] == learned.shape[-1]:
        for i, (start, length) in enumerate(zip(chosen.truth.start, chosen.length, strict=True)):
            true[i, : length + 1] = chosen.truth.states[start : start + length + 1] if start >= 0 else np.nan
    return Samples(learned, true, shots.dt, learner.observable_names(), chosen.preparation.tolist())
