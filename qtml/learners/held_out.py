"""Held-out shots under a trained learner and under the baselines."""

from dataclasses import replace

import numpy as np
import torch

from qtml.datamodules.modules import ShotsDataModule
from qtml.detector.calibration import Calibration
from qtml.inference.hypothesis import Hypothesis
from qtml.inference.likelihood import Likelihood, master_equation_probability
from qtml.learners.base import Learner
from qtml.learners.metrics import TrajectoryError, surprise
from qtml.runs.evaluation import HeldOut
from qtml.runs.plots import Samples
from qtml.shots.batch import batches
from qtml.shots.shots import Shots

SAMPLES = 3


def evaluate(learner: Learner, shots: Shots) -> tuple[HeldOut, float | None]:
    """The learner's predictions, and its trajectory error where the true states are known."""
    probability, record, error = np.ones(len(shots)), np.full(len(shots), np.nan), TrajectoryError(across_ranks=False)
    with torch.no_grad():
        for batch in batches(shots, learner.device):
            found, differences = learner._compare(learner._calibrated(batch))
            probability[batch.index] = found.probability.cpu().numpy()
            if found.record is not None:
                record[batch.index] = found.record.cpu().numpy()
            if differences is not None:
                error.update(differences.cpu())
    return HeldOut(shots.outcome, probability, record), float(error.compute()) if error.count else None


def own_scores(learner: Learner, sets: list[Shots]) -> dict[str, dict[str, float]]:
    """The mean and standard error of each of a subclass's `scores`."""
    if type(learner).scores is Learner.scores:
        return {}
    with torch.no_grad():
        each = (learner._calibrated(batch) for shots in sets for batch in batches(shots, learner.device))
        parts = [learner.scores(batch, learner(batch)) for batch in each]
    joined = {name: torch.cat([part[name].cpu() for part in parts]).double() for name in (parts[0] if parts else ())}
    return {name: {"value": float(x.mean()), "stderr": float(x.std()) / len(x) ** 0.5} for name, x in joined.items()}


def baselines(learner: Learner, data: ShotsDataModule, shots: Shots) -> dict[str, float]:
    """Cross entropies to compare with: of the master equation, which ignores the record, and of the true states.

    The master equation is the true device's for simulated shots, and otherwise that of the fitted model.
    """
    shots = shots[shots.axis_index >= 0]
    if not len(shots):
        return {}
    found, fitted = {}, learner._fitted()
    model = data.device or (fitted and fitted.model)
    if model:
        calibration = replace(Calibration.identity(shots.channels), dead_time=learner._calibration(shots).dead_time)
        likelihood = Likelihood(Hypothesis(model, calibration, shots.dt, "exact", shots.waveforms))
        found["master_equation"] = torch.cat([master_equation_probability(likelihood, b) for b in batches(shots)])
    if shots.truth:
        found["true_states"] = torch.tensor(shots.truth.probability).double()
    return {name: float(surprise(probability).mean()) for name, probability in found.items()}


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
    return Samples(learned, true, shots.dt, learner._observables(), chosen.preparation.tolist())
