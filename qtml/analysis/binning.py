"""The paper's RNN + binning: a device's parameters from the binned drift and diffusion of trajectories."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.optimize import curve_fit

from qtml.errors import QtmlError

LEAST_COUNT = 20


def _binned(trajectories: NDArray[Any], width: float) -> tuple[NDArray[np.float64], ...]:
    """For each well-filled cell of (y, z): its count, mean state, mean step, and the variance of the step."""
    side = int(np.ceil(3 / width))
    sums = np.zeros((7, side * side))
    for part in np.array_split(trajectories, len(trajectories) // 10_000 + 1):
        exists = np.isfinite(part[:, 1:, 2])
        before = part[:, :-1, 1:3][exists].astype(float)
        step = part[:, 1:, 1:3][exists] - before
        cell = ((before + 1.5) // width).clip(0, side - 1).astype(int) @ (side, 1)
        sums += [np.bincount(cell, w, side * side) for w in (None, *before.T, *step.T, *step.T**2)]
    count, moments = sums[0, sums[0] >= LEAST_COUNT], sums[1:, sums[0] >= LEAST_COUNT]
    state, drift, square = (moments / count).reshape(3, 2, -1)
    noisy = (square - drift**2).min(0) > 1e-12
    return count[noisy], state[:, noisy], drift[:, noisy], (square - drift**2)[:, noisy]


def fit_by_binning(trajectories: NDArray[Any], dt: float, width: float = 0.04) -> dict[str, dict[str, float]]:
    """Ω_R, Γ_d and η from Bloch trajectories under heterodyne detection, by least squares on binned steps.

        mean step:  d(y, z) = (−Γ_d y − Ω_R z, Ω_R y) dt,        variance of dz:  ηΓ_d (1 − z²)² dt

    The errors are those of the curve fits. They do not hold the trajectories' own errors, which usually dominate.

    Args:
        trajectories: (shots, bins + 1, 3) with NaN past each end, as `learner.trajectories` gives them.
        dt: Bin width in µs.
        width: Of the cells in y and z.

    Returns:
        `value` and `stderr` for each of `omega_r`, `gamma_d` and `eta`.
    """
    trajectories = np.asarray(trajectories)
    if trajectories.ndim != 3 or trajectories.shape[2] != 3 or not (dt > 0 and 1e-3 <= width <= 1):
        raise QtmlError("Give trajectories of shape (shots, bins + 1, 3), a `dt` above 0 and a `width` of 0.001 to 1.")
    count, state, drift, variance = _binned(trajectories, width)
    if len(count) < 5:
        raise QtmlError(
            f"Only {len(count)} cells hold {LEAST_COUNT} steps or more. Give more shots, or a larger `width`."
        )

    def mean_step(_: Any, omega_r: float, gamma_d: float) -> NDArray[np.float64]:
        return ((expm(np.array([[-gamma_d, -omega_r], [omega_r, 0]]) * dt) - np.eye(2)) @ state).ravel()

    # Cells are weighted by their counts alone: near a pole the step's variance vanishes, and a few would decide all.
    spread = np.sqrt(variance.mean(1, keepdims=True) / count).ravel()
    (omega_r, gamma_d), covariance = curve_fit(mean_step, None, drift.ravel(), (1.0, 1.0), spread)
    shape = (1 - (state[1] + drift[1] / 2) ** 2) ** 2 * dt
    (rate,), ((rate_variance,),) = curve_fit(lambda x, rate: rate * x, shape, variance[1], (0.1,), count**-0.5)
    eta = rate / gamma_d
    errors = (
        *np.sqrt(covariance.diagonal()),
        abs(eta) * np.sqrt(rate_variance / rate**2 + covariance[1, 1] / gamma_d**2),
    )
    found = zip(("omega_r", "gamma_d", "eta"), (omega_r, gamma_d, eta), errors, strict=True)
    return {name: {"value": float(value), "stderr": float(stderr)} for name, value, stderr in found}
