"""A first calibration from the records' moments alone, with no device model.

It takes the qubit's own fluctuations for noise, which would bias a fit. It only starts the likelihood's search.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qtml.detector.calibration import Calibration
from qtml.detector.known import Detector
from qtml.errors import QtmlError
from qtml.shots.shots import Shots, packed_start

LONGEST = 6  # A longer filter would swallow a strong, slow signal. The likelihood adds the lags that are needed.
ROWS = 150_000  # Of the regression.
SIGNAL_CORRELATION = 0.02  # A partial autocorrelation below this may well be the qubit's own.


def residuals(shots: Shots) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int64]]:
    """The samples' mean; the samples less the mean record of their preparation; and each one's place in its shot."""
    samples = shots.packed_samples().astype(np.float64)
    time = np.arange(len(samples)) - np.repeat(packed_start(shots.length), shots.length)
    group = np.repeat(shots.preparation_index.astype(np.int64), shots.length) * shots.longest + time
    mean, count = samples.mean(0), np.bincount(group)[group]
    samples -= mean
    enough = count >= 10
    for column in samples.T:
        column -= np.where(enough, np.bincount(group, column)[group] / count, 0)
    return mean, samples * np.sqrt(count / (count - enough))[:, None], time


def autocorrelation(shots: Shots, lags: int) -> NDArray[np.float64]:
    """Of each channel's noise at lags 1 … `lags`, (lags, channels)."""
    _, noise, time = residuals(shots)
    products = [(noise[lag:] * noise[:-lag])[time[lag:] >= lag] for lag in range(1, lags + 1)]
    return np.array([p.sum(0) / max(len(p), 1) for p in products]) / noise.var(0)


def first_calibration(shots: Shots, detector: Detector, widths: tuple[int, ...]) -> Calibration:
    """Offset, gain, skew and whitening, by least squares. The orientation and the delay are left at zero."""
    channels = shots.channels
    shots = shots.spread(max(64, int(4 * ROWS / (shots.length.mean() + 1))))
    if shots.length.sum() < 50 * channels:
        raise QtmlError(f"The training shots hold {shots.length.sum()} bins, too few to calibrate. Give more shots.")
    mean, noise, time = residuals(shots)
    scale = noise.std(0)
    if not scale.all() or np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(noise.T)))[0] < 1e-8:
        raise QtmlError(
            "A channel of the record is constant or a copy of another, so it holds no noise to calibrate on. "
            "Give single-shot records, and only the channels that were measured."
        )
    asked = len(detector.whitening) if isinstance(detector.whitening, list) else detector.whitening
    lags = min(LONGEST, int(np.median(time)) // 2) if asked is None else asked
    rows = np.flatnonzero(time >= lags)[:ROWS]
    if len(rows) < 10 * channels * (lags + 1):
        raise QtmlError(f"The shots are too short or too few for a whitening filter of order {lags}. Lower it.")
    design = (noise / scale)[rows[:, None] - np.arange(lags + 1)].reshape(len(rows), -1)
    gram = design.T @ design / len(rows)

    def regress(order: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        now, past = slice(channels), slice(channels, channels * (order + 1))
        weights = np.linalg.lstsq(gram[past, past], gram[past, now], rcond=1e-12)[0]
        coefficients = weights.reshape(order, channels, channels).transpose(0, 2, 1)
        return coefficients, gram[now, now] - gram[now, past] @ weights

    price = channels * max(SIGNAL_CORRELATION**2, channels * np.log(len(rows)) / len(rows))
    costs = [np.linalg.slogdet(regress(order)[1])[1] + price * order for order in range(lags + 1)]
    coefficients, innovation = regress(int(np.argmin(costs)) if asked is None else asked)

    response = scale[:, None] * np.linalg.inv(np.eye(channels) - coefficients.sum(0))
    covariance = response @ innovation @ response.T / shots.dt  # At low frequency.
    gain = np.sqrt(covariance.diagonal())
    skew = np.arcsin((covariance / np.outer(gain, gain)).diagonal(1)[(np.cumsum(widths) - 2)[np.equal(widths, 2)]])
    calibration = replace(Calibration.identity(channels, widths), offset=mean, gain=gain, skew=skew)
    to_z = np.linalg.inv(calibration.mixing()) * scale
    whitening = to_z @ coefficients @ np.linalg.inv(to_z)
    return replace(calibration, whitening=whitening, skip=len(whitening)).with_given(detector)
