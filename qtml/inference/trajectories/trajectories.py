"""Trajectories of whole data sets, as padded arrays."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.detector.calibration import Calibration
from qtml.detector.rebinning import coarse_batch
from qtml.errors import QtmlError
from qtml.inference.fit.model_reduction import for_filtering
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.live import LONGEST_SWEPT
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.trajectories.smoothing import smoothed
from qtml.physics.model import DeviceModel
from qtml.physics.sweep import Scheme
from qtml.shots.batch import STATE_BINS, Batch, batches
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

UNITS = "Give a learner shots in the units that it was trained on, and `filter_shots` increments of variance Δt."


def padded_with_nan(states: Tensor, batch: Batch) -> NDArray[np.float32]:
    """The batch's trajectories in the order of its data set, with NaN past each shot's end."""
    found = np.empty(states.shape, np.float32)
    _place(found, np.argsort(np.argsort(batch.index)), states, batch)
    return found


def _place(found: NDArray[np.float32], rows: NDArray[np.int64], states: Tensor, batch: Batch) -> None:
    found[rows, : batch.longest + 1] = states.detach().cpu().numpy()
    for length in np.unique(batch.shots.length).tolist():
        found[rows[batch.shots.length == length], length + 1 :] = np.nan


def collect(
    shots: Shots, predict: Callable[[Batch], Tensor], width: int, device: torch.device | str = "cpu"
) -> NDArray[np.float32]:
    """What `predict` gives for each batch, as one array of shape (shots, longest + 1, width)."""
    if not isinstance(shots, Shots):
        raise QtmlError(f"`shots` is a {type(shots).__name__}. Pass what `qtml.load_shots` returns.")
    found = np.empty((len(shots), shots.longest + 1, width), np.float32)
    for batch in batches(shots, device, STATE_BINS):
        _place(found, batch.index, predict(batch), batch)
    return found


def noise_size(shots: Shots, calibration: Calibration) -> NDArray[np.float64] | None:
    """In each calibrated channel, against what the calibration expects. None if the samples are too few."""
    some = shots.spread(64)
    batch = coarse_batch(
        Batch.of(replace(some, length=some.length.clip(max=256 * calibration.rebin))), calibration.rebin
    )
    batch = replace(batch, whitening=calibration.as_whitening(batch.dt))
    increments = batch.record.diff(dim=1)[batch.valid[:, 2:]] / 2**0.5  # A slow signal, however strong, drops out.
    if increments.numel() < 200:
        return None
    return increments.abs().nanmedian(0).values.double().numpy() / 0.6745 / batch.dt**0.5


def warn_of_units(shots: Shots, calibration: Calibration | None, remedy: str = UNITS) -> bool:
    """Say so if the records' noise is plainly not of the size that the calibration expects, or that of increments."""
    size = noise_size(shots, calibration or Calibration.identity(shots.channels))
    if size is None or 0.6 < size.mean() < 1.7:
        return False
    message = "The records' noise is %.3g times what is expected, so these trajectories cannot be trusted. %s"
    log.warning(message, size.mean(), remedy)
    return True


def filter_shots(
    model: DeviceModel, shots: Shots, scheme: Scheme = "exact", *, smooth: bool = False
) -> NDArray[np.float32]:
    """The quantum trajectories of `shots` under a known device, taking the records as calibrated increments ΔM.

    Args:
        scheme: `exact`, the best estimate from the bins' sums, or the paper's one `milstein` step for each bin.
        smooth: Use the whole record and the readout at every time. See `SDELearner.trajectories`.

    Returns:
        Bloch vectors (or the model's observables), (shots, longest + 1, 3), with NaN past each shot's end.
    """
    if not isinstance(model, DeviceModel) or not isinstance(shots, Shots):
        raise QtmlError("Call `filter_shots(model, shots)` with a device model and what `qtml.load_shots` returns.")
    calibration = Calibration.identity(shots.channels)
    warn_of_units(shots, calibration)
    known = Hypothesis(model, calibration, shots.dt, scheme, shots.waveforms, apparatus=Apparatus.ideal(shots))
    likelihood, rejected = Likelihood(known if smooth else for_filtering(known)), []

    def predict(batch: Batch) -> Tensor:
        if smooth:
            return smoothed(likelihood, batch)
        if batch.longest <= LONGEST_SWEPT:
            rejected.append(int(likelihood.evaluate(batch).rejected.sum()))
        return likelihood.trajectories(batch)

    trajectories = collect(shots, predict, len(likelihood.hypothesis.labels.observables))
    if sum(rejected):
        log.warning("%d wild bins were taken as not observed.", sum(rejected))
    return trajectories
