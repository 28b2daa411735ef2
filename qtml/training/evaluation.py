"""Held-out shots under a trained learner and under the baselines, and the file that keeps this for later."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from numpy.typing import NDArray

from qtml.atomic import atomic_path
from qtml.datamodules.modules import ShotsDataModule
from qtml.detector.calibration import Calibration
from qtml.errors import QtmlError
from qtml.inference.hypothesis import Hypothesis
from qtml.inference.likelihood import Likelihood, master_equation_probability
from qtml.learners.base import Learner
from qtml.learners.metrics import TrajectoryError, surprise
from qtml.shots.batch import batches
from qtml.shots.shots import Shots
from qtml.training.plots import Samples

FORMAT = 1
SAMPLES = 3


class HeldOut(NamedTuple):
    """Shot by shot: the outcome (0 for none), its predicted probability, and log p(record) (NaN if there is none)."""

    outcome: NDArray[np.int8]
    probability: NDArray[np.float64]
    record: NDArray[np.float64]

    def surprise(self) -> NDArray[np.float64]:
        """−log p of each readout."""
        return surprise(torch.from_numpy(self.probability[self.outcome != 0])).numpy()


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


def write_evaluation(path: Path, held_out: dict[str, HeldOut], samples: Samples) -> None:
    """So that `report` and `compare` need neither the data nor the learner's code."""
    with atomic_path(path) as staged, staged.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format="qtml evaluation", version=FORMAT, dt=samples.dt)
        file.attrs.update(observables=samples.observables, preparations=samples.preparations)
        file["samples/learned"], file["samples/true"] = samples.learned, samples.true
        for split, found in held_out.items():
            for name, column in found._asdict().items():
                file[f"{split}/{name}"] = column


def read_evaluation(path: Path) -> tuple[HeldOut, Samples]:
    """The validation and test shots as one held-out set, and the sample trajectories."""
    try:
        # Given a file object, HDF5 cannot follow links to other files.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            if file.attrs["version"] != FORMAT:
                raise QtmlError(
                    f"{path} has format {file.attrs['version']}, which this qtml does not know. Upgrade it."
                )

            def read(name: str) -> Any:
                if file[name].external or file[name].is_virtual:
                    raise OSError("it points into other files")
                return file[name][()]

            held_out = HeldOut(*(np.concatenate([read(f"{s}/{n}") for s in ("val", "test")]) for n in HeldOut._fields))
            labels = (list(map(str, file.attrs[name])) for name in ("observables", "preparations"))
            return held_out, Samples(read("samples/learned"), read("samples/true"), float(file.attrs["dt"]), *labels)
    except (OSError, KeyError, RuntimeError) as error:
        raise QtmlError(f"Cannot read {path}: {error}. Restore it, or run the fit again.") from error
