"""Whether a QuTiP measurement, ⟨m_op⟩ + dW_factor · dW/dt, was made with the default `dW_factors` and `m_ops`.

A result keeps these only with its trajectories, and never keeps `sc_ops`. It does keep dW, so the data can tell.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block

_REMEDY = "That changes the ratio of signal to noise, and so the efficiency. Run it again with the defaults."
_UNCONFIRMED = (
    "The solver's `m_ops` may not be the default ones, so the records do not count as calibrated. If they were "
    "changed, a fit will be wrong. If not, `qutip.smesolve` gives the same records as calibrated ones."
)
_TOO_WEAK = "The signal looks weaker than the default `m_ops` would give. If you changed them, a fit will be wrong."


def check_scale(result: Any, current: NDArray[Any], factor: float, block: Block) -> None:
    """Raise if the scale is another than QuTiP's default, and enter any doubt in `block`.

    Args:
        current: The measurement, (shots, channels, bins).
        factor: The default of `dW_factors`.
    """
    runs = getattr(result, "trajectories", [result])
    wiener = np.reshape(result.dW, current.shape)
    noise = wiener / np.diff(result.times)
    for channel in range(current.shape[1]):
        if runs:
            found, doubt = float(runs[0].dW_factor[channel]), 1e-9
        else:
            found, doubt = _noise_factor(current[:, channel], noise[:, channel])
        if abs(found - factor) > doubt:
            raise QtmlError(f"it was made with `dW_factors` of {found:.3g}, not the default {factor:.3g}. {_REMEDY}")
        if runs:
            signal = np.real([run.m_expect[channel] for run in runs])
            if not _is_default_operator(runs[0].m_ops[channel].op, signal, wiener[:, channel] / factor):
                block.calibrated = False
                block.notes.append(_UNCONFIRMED)
        elif (when := result.options["store_measurement"]) != "middle":
            signal = current[:, channel] - factor * noise[:, channel]
            kicks = wiener[:, channel, :-1] if when == "start" else wiener[:, channel, 1:]
            ratio = _signal_scale(signal, kicks / factor)
            if ratio > 1:
                raise _scaled(ratio)
            if ratio < 1:  # While a qubit is mostly excited, its decay gives the same law with a ratio near ½.
                block.notes.append(_TOO_WEAK)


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


def _signal_scale(signal: NDArray[Any], kicks: NDArray[Any]) -> float:
    """The signal over the default, by the same law with a unknown; 1 unless it holds closely up to s near ±a."""
    squared, change = signal[:, :-1] ** 2, np.diff(signal).ravel()
    if change.size < 200:
        return 1.0
    terms = np.stack([kicks.ravel(), -(squared * kicks).ravel()], axis=1)
    constant, slope = np.linalg.lstsq(terms, change)[0]
    residual = change - terms @ [constant, slope]
    if not (constant > 0 and slope > 0 and np.var(residual) < 0.05 * np.var(change)):
        return 1.0
    error = np.sqrt(((np.linalg.pinv(terms)[1] * residual) ** 2).sum())
    if 0.8 < squared.max() * slope / constant < 1.05 and abs(slope - 1) > 0.15 + 5 * error:
        return float(1 / slope)
    return 1.0


def _scaled(ratio: float) -> QtmlError:
    return QtmlError(f"its `m_ops` are about {ratio:.2g} times the default, sc_op + sc_op†. {_REMEDY}")
