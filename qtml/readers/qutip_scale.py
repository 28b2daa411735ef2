"""Whether a QuTiP measurement, ⟨m_op⟩ + dW_factor · dW/dt, was made with the default `dW_factors` and `m_ops`.

A result keeps these only with its trajectories, and never keeps `sc_ops`. It does keep dW, so the data can tell.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError

_REMEDY = "Run it again with the defaults, or pass the records as a dict of arrays, whose scale the fit learns."


def has_default_scale(result: Any, current: NDArray[Any], factor: float) -> bool:
    """Raise if the scale is another than QuTiP's default; False if `m_ops` may have been replaced.

    Args:
        current: The measurement, (shots, channels, bins).
        factor: The default of `dW_factors`.
    """
    runs = getattr(result, "trajectories", [result])
    wiener = np.reshape(result.dW, current.shape)
    noise = wiener / np.diff(result.times)
    confirmed = True
    for channel in range(current.shape[1]):
        if runs:
            found, doubt = float(runs[0].dW_factor[channel]), 1e-9
        else:
            found, doubt = _noise_factor(current[:, channel], noise[:, channel])
        if abs(found - factor) > doubt:
            raise QtmlError(f"it was made with `dW_factors` of {found:.3g}, not the default {factor:.3g}. {_REMEDY}")
        if runs:
            signal = np.real([run.m_expect[channel] for run in runs])
            confirmed &= _is_default_operator(runs[0].m_ops[channel].op, signal, wiener[:, channel] / factor)
        elif (when := result.options["store_measurement"]) != "middle":
            signal = current[:, channel] - factor * noise[:, channel]
            kicks = wiener[:, channel, :-1] if when == "start" else wiener[:, channel, 1:]
            _refuse_scaled_signal(signal, kicks / factor)
    return confirmed


def _slope(x: NDArray[Any], y: NDArray[Any]) -> tuple[float, float]:
    """The slope of y against x through the origin, and its standard error."""
    power = float((x * x).sum())
    if not power:
        return 0.0, np.inf
    slope = float((x * y).sum()) / power
    return slope, float(np.sqrt(((x * (y - slope * x)) ** 2).sum())) / power if x.size > 30 else np.inf


def _noise_factor(current: NDArray[Any], noise: NDArray[Any]) -> tuple[float, float]:
    """How much of the noise is in the current, and by how much the signal's own response may have moved that."""
    current = current - current.mean()
    factor, error = _slope(noise, current)
    response, _ = _slope(noise[:, :-1], (current - factor * noise)[:, 1:])
    return factor, 6 * error + 2 * abs(response) + 0.01


def _is_default_operator(operator: Any, signal: NDArray[Any], kicks: NDArray[Any]) -> bool:
    """The signal s of a measured operator with eigenvalues ±a responds to the noise as ds = (a² − s²) dW."""
    if not hasattr(operator, "full"):  # `smesolve` makes a `QobjEvo`, and `m_ops` can be set only to a `Qobj`.
        return True
    square = (operator @ operator).full()
    if not np.allclose(square, square[0, 0] * np.eye(len(square))):
        return False
    expected, change = (square[0, 0].real - signal[:, :-1] ** 2) * kicks, np.diff(signal)
    if np.abs(expected).max() <= 1e-6 * np.abs(square[0, 0] * kicks).max():  # An eigenstate, which shows nothing.
        return True
    slope, error = _slope(expected, change)
    if abs(slope - 1) <= 0.1 + 5 * error:
        return True
    if np.var(change - slope * expected) < 0.05 * np.var(change):
        raise _scaled(1 / slope)
    return False


def _refuse_scaled_signal(signal: NDArray[Any], kicks: NDArray[Any]) -> None:
    """The same law with a unknown. It is trusted only if it holds closely, and s comes near ±a."""
    before, change = signal[:, :-1].ravel(), np.diff(signal).ravel()
    if change.size < 200:
        return
    terms = np.stack([kicks.ravel(), -(before**2) * kicks.ravel()], axis=1)
    constant, slope = np.linalg.lstsq(terms, change)[0]
    holds = np.var(change - terms @ [constant, slope]) < 0.05 * np.var(change)
    if holds and constant > 0 and 0.8 < (before**2).max() * slope / constant < 1.05 and abs(slope - 1) > 0.15:
        raise _scaled(1 / slope)


def _scaled(ratio: float) -> QtmlError:
    return QtmlError(f"its `m_ops` are about {ratio:.2g} times the default, sc_op + sc_op†. {_REMEDY}")
