"""First values for a cavity, from the fit of a plain qubit and from the ring-up in the mean record."""

import math
from typing import NamedTuple

import numpy as np
import torch

from qtml.inference.fit.shared_mean import MeanInnovation, mean_innovation
from qtml.inference.fit.signal import signal_strength
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import Steps
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.sweep import whiten
from qtml.shots.shots import Shots

USUAL_ETA = 0.3
USUAL_RATIO = 0.3  # |χ|/κ, where the records do not show it.
LATEST = 8  # Bins of delay.


class RingUp(NamedTuple):
    """A mean of size × (1 − exp(−κt/2)), in units of a bin's noise, and the χ² that it explains."""

    explained: float
    kappa: float
    size: float


def _ring_up(left: MeanInnovation, ratio: float) -> RingUp:
    """By least squares over κ and the delay, for a cavity with |χ|/κ = `ratio`."""
    hypothesis, counts, dt = left.hypothesis, left.counts, left.hypothesis.dt
    taps = hypothesis.whitening.taps
    unit_gain = taps @ taps.sum(0).inverse()
    kappas = np.geomspace(2 / (left.bins * dt), 6 / dt, 60)
    delays = np.arange(0, min(max(hypothesis.calibration.delay[0] / dt, 0), LATEST) + 0.6, 0.5)
    time = (np.arange(left.bins) + 0.5 - delays[:, None]).clip(0) * dt
    rising = (1 - np.exp(-kappas[:, None, None] * (1 + 1j * ratio) * time / 2)) / (1 + 1j * ratio)
    shapes = np.vstack([np.ones(left.bins), rising.real.reshape(-1, left.bins) * (1 + ratio**2)])
    lone_taps = unit_gain.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    constant, *others = whiten(torch.from_numpy(shapes)[..., None], lone_taps)[..., 0].numpy()
    shapes = others - np.outer(np.array(others) @ (counts * constant), constant) / (counts @ constant**2)
    overlap, power = np.linalg.norm(shapes @ left.sums, axis=1), shapes**2 @ counts + 1e-9
    best = int((overlap**2 / power).argmax())
    return RingUp(overlap[best] ** 2 / power[best], kappas[best // len(delays)], overlap[best] / power[best])


def cavity_guesses(plain: Hypothesis, sample: Shots) -> Steps[list[dict[str, float]]]:
    """Values of κ, |χ|, Γ_d and η to start from. `plain` must have no terms for the mean record.

    A qubit that is driven at Ω follows the cavity only in part: it sees the share 1/(1 + 4Ω²/κ²) of Γ_d. The mean field
    is κ/|χ| times the signal of the ground state.
    """
    p, dt = plain.model.values, plain.dt
    unskipped = plain.with_calibration(skip=0)
    left, omega = (yield from mean_innovation(unskipped, sample)), math.hypot(p["omega_r"], p["omega_y"])
    is_visible = ((yield from signal_strength(plain, sample)) or 0) > THRESHOLDS.signal_seen
    eta = min(max(p["eta"], 0.02), 0.9) if is_visible else USUAL_ETA

    def values(kappa: float, ratio: float) -> dict[str, float]:
        gamma_d = min(max(p["gamma_d"] * (1 + 4 * omega**2 / kappa**2), plain.rate / 20), kappa, 0.5 / dt)
        return {"kappa": kappa, "chi": ratio * kappa, "gamma_d": gamma_d, "eta": eta}

    ratio = USUAL_RATIO
    for _ in range(3):
        found = _ring_up(left, ratio)
        level = math.sqrt(eta * values(found.kappa, ratio)["gamma_d"] * dt)
        ratio = min(level / max(found.size, 1e-9), 2.0)
    # Homodyne detection misses the mean field, and a cavity that has rung up shows none. But the signal lags by 2/κ.
    lagging = values(2 / max(plain.calibration.delay[0], dt), USUAL_RATIO)
    is_seen = found.explained > THRESHOLDS.ring_up_seen and plain.calibration.channels == 2
    return [values(found.kappa, ratio) if is_seen else lagging, lagging | {"rung_up": 1.0}]
