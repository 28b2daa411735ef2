"""A start for a qubit that jumps: the two levels of its record, and the noise about them.

A calibration from the moments alone takes a strong, slow signal for coloured noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from qtml.detector.noise import first_calibration
from qtml.detector.rebinning import coarse_shots
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.plan import Plan
from qtml.inference.thresholds import THRESHOLDS
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

Array = NDArray[np.float64]

NAMES = ("gamma_d", "eta", "gamma_up", "gamma_down")
MOST_WINDOWS = 20_000  # To which two levels are fitted.
SETTLING = 4  # Bins to either side of a jump, which an amplifier smears.


class _Levels(NamedTuple):
    """Means over windows of `width` bins, as two Gaussians.

    Attributes:
        is_upper: For each window, (shots, windows).
        centres: The lower and the upper level, in recorded units for each bin, (2, channels).
        excess: By how many standard deviations the means vary more along the levels than shorter windows suggest.
    """

    width: int
    gain: float
    distance: float
    is_upper: NDArray[np.bool_]
    exists: NDArray[np.bool_]
    centres: Array
    excess: float


def _mixture(x: Array) -> tuple[float, Array, float, float]:
    """Of two Gaussians of one width, by expectation and maximization: the gain, the means, the variance, the odds."""
    means, variance, odds = np.quantile(x, [0.003, 0.997]) * 0.8, x.var() / 4, 0.0
    for _ in range(25):
        upper = expit(odds + (means[1] - means[0]) * (x - means.mean()) / variance).clip(1e-9, 1 - 1e-9)
        means, odds = (
            np.array([np.average(x, weights=w) for w in (1 - upper, upper)]),
            np.log(upper.sum() / (1 - upper).sum()),
        )
        variance = float(((1 - upper) * (x - means[0]) ** 2 + upper * (x - means[1]) ** 2).mean()) + 1e-12
    logs = [
        np.log(expit(sign * odds)) - (x - mean) ** 2 / (2 * variance) for sign, mean in zip((-1, 1), means, strict=True)
    ]
    return float(np.logaddexp(*logs).sum() + len(x) * (1 + np.log(x.var() / variance)) / 2), means, variance, odds


def _levels(x: Array, length: NDArray[np.int64], width: int, noise: Array) -> _Levels:
    """`noise` is the Cholesky factor of the covariance of the samples' differences."""
    count = x.shape[1] // width
    windows = x[:, : count * width].reshape(len(x), count, width, -1).mean(2)
    exists = np.arange(count) < (length // width)[:, None]
    mean = windows[exists].mean(0, dtype=float)
    scaled = (windows - mean) @ np.linalg.inv(noise).T
    axis = np.linalg.eigh(np.atleast_2d(np.cov(scaled[exists].T)))[1][:, -1]
    along = scaled @ axis
    gain, means, variance, odds = _mixture(along[exists][:: exists.sum() // MOST_WINDOWS + 1])
    is_upper = odds + (means[1] - means[0]) * (along - means.mean()) / variance > 0
    neighbours = (along[:, 1:] * along[:, :-1])[exists[:, 1:]]
    excess = neighbours.sum() / np.sqrt(np.square(neighbours).sum() + 1e-30) * width**0.25
    if (
        gain < THRESHOLDS.two_levels_seen
    ):  # The levels are not resolved, so their distance is taken from the correlation of the windows.
        means = np.array([-1, 1]) * max(neighbours.sum() / max(len(neighbours), 1), 1e-4 * variance) ** 0.5
    centres = mean + np.outer(means, noise @ axis)
    return _Levels(width, gain, (means[1] - means[0]) / variance**0.5, is_upper, exists, centres, excess)


def _best_levels(x: Array, length: NDArray[np.int64]) -> _Levels:
    steps = np.diff(x, axis=1)[np.arange(1, x.shape[1]) < length[:, None]]
    noise, found, width = np.linalg.cholesky(np.atleast_2d(np.cov(steps.T))), [], 1
    while width == 1 or (length // width).sum() >= 100:
        found.append(_levels(x, length, width, noise))
        if found[-1].gain > THRESHOLDS.two_levels_seen and found[-1].distance > THRESHOLDS.levels_resolved:
            break
        width *= 2
    resolved = [levels for levels in found if levels.gain > THRESHOLDS.two_levels_seen]
    return max(resolved, key=lambda each: each.distance) if resolved else max(found, key=lambda each: each.excess)


def _with_ground_upper(levels: _Levels, preparation: NDArray[np.str_]) -> _Levels:
    """The ground state is the one that the preparations say, or else the one that is seen more often."""
    first = np.where(levels.is_upper[:, 0], 1, -1) * levels.exists[:, 0]
    votes = first @ ((preparation == "+z") * 1 - (preparation == "-z"))
    if abs(votes) <= 2 * np.sqrt(np.isin(preparation, ("+z", "-z")).sum()):
        votes = levels.is_upper[levels.exists].mean() - 0.5
    return levels if votes > 0 else levels._replace(is_upper=~levels.is_upper, centres=levels.centres[::-1])


def _noise(x: Array, levels: _Levels, like: Shots) -> Shots:
    """The samples less their level, with each stay in a level as a shot, but for its ends."""
    state = np.where(levels.exists, levels.is_upper, -1)
    state = np.pad(state, ((0, 0), (0, 1)), constant_values=-1).repeat(levels.width, axis=1)
    samples = np.pad(x, ((0, 0), (0, levels.width), (0, 0)))[:, : state.shape[1]] - levels.centres[state]
    edges = np.flatnonzero(np.diff(state.ravel(), prepend=-1))
    stays = state.ravel()[edges[:-1]] >= 0
    start, stop = (
        edges[:-1][stays] + max(levels.width // 2, SETTLING),
        edges[1:][stays] - max(levels.width // 2, SETTLING),
    )
    zeros = np.zeros(len(start), np.int16)
    flat = samples.reshape(-1, like.channels).astype(np.float32)
    return Shots(
        flat, np.minimum(start, stop), (stop - start).clip(0), like.dt, zeros, zeros - 1, zeros.astype(np.int8)
    )


def two_level_start(hypothesis: Hypothesis, shots: Shots, plan: Plan, free: list[str]) -> tuple[Hypothesis, float]:
    """The hypothesis with those of `NAMES` that are `free` guessed, and the levels' size in a bin's noise."""
    calibration, dt = hypothesis.calibration, hypothesis.dt
    shots = coarse_shots(
        shots.spread(max(64, int(THRESHOLDS.level_bins * calibration.rebin / (shots.length.mean() + 1)))),
        calibration.rebin,
    )
    x = Batch.of(shots).padded(shots.longest)[0].numpy()[np.argsort(np.argsort(-shots.length, kind="stable"))]
    levels = _with_ground_upper(_best_levels(x, shots.length), shots.preparation)
    if plan.detector is not None:
        if levels.gain > THRESHOLDS.two_levels_seen and (noise := _noise(x, levels, shots)).length.sum() > 1000:
            calibration = replace(first_calibration(noise, plan.detector, calibration.widths), rebin=calibration.rebin)
        calibration = replace(calibration, offset=levels.centres.mean(0)).with_given(plan.detector)
    signal = calibration.taps(dt).sum(0) @ (levels.centres[1] - levels.centres[0]) / 2
    if plan.learns("angle" if len(signal) == 2 else "mirrored"):
        calibration = calibration.turned(np.angle([complex(*signal)]))

    level, values = float(np.linalg.norm(signal)), hypothesis.model.values
    rate = level**2 / dt / (2 if len(signal) == 1 else 1)
    guess = {"gamma_d": rate / max(values["eta"], 0.01)}
    if "gamma_d" not in free:
        guess = {"eta": min(rate / max(values["gamma_d"], 1e-30), 1)}
    before, after, both = levels.is_upper[:, :-1], levels.is_upper[:, 1:], levels.exists[:, 1:]
    for name, stays in (("gamma_up", both & before), ("gamma_down", both & ~before)):
        guess[name] = ((before != after)[stays].sum() + 0.5) / ((stays.sum() + 1) * levels.width * dt)
    model = hypothesis.model.with_values(**{name: x for name, x in guess.items() if name in free})
    return replace(hypothesis, model=model, calibration=calibration), level
