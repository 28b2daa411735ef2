"""Drives written as functions of time, or in QuTiP's ways, as their means over bins."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError

FORMS = (
    "Give numbers, a function f(t) of the time in µs, a `qutip.QobjEvo`, or a list [H0, [H1, f]]. "
    "For text or an array as a coefficient, build `qutip.QobjEvo(H, args=..., tlist=...)` first."
)


def _is_qutip(value: Any, name: str) -> bool:
    return any((kind.__module__.partition(".")[0], kind.__name__) == ("qutip", name) for kind in type(value).__mro__)


def _is_term(value: Any) -> bool:
    """Whether it is an operator and its coefficient, [H1, f]."""
    if not isinstance(value, list | tuple) or len(value) != 2 or not _is_qutip(value[0], "Qobj"):
        return False
    return not (_is_qutip(value[1], "Qobj") or _is_qutip(value[1], "QobjEvo") or _is_term(value[1]))


def is_one_drive(value: Any) -> bool:
    """Whether it is a function or one of QuTiP's forms, and not numbers or a list of several drives."""
    if isinstance(value, list | tuple):
        return any(_is_qutip(item, "Qobj") or _is_term(item) for item in value)
    return callable(value)


def _coefficients(drive: Any) -> list[Any]:
    """What multiplies each operator that depends on time, in order."""
    if _is_qutip(drive, "QobjEvo"):
        return _coefficients(drive.to_list())
    if _is_qutip(drive, "Qobj"):
        return []
    if _is_term(drive):
        return [drive[1]]
    if isinstance(drive, list | tuple):
        if not all(_is_term(term) or _is_qutip(term, "Qobj") or _is_qutip(term, "QobjEvo") for term in drive):
            raise QtmlError(f"A term of the drive is not a constant operator times a coefficient. {FORMS}")
        return [coefficient for term in drive for coefficient in _coefficients(term)]
    return [drive]


def _of_time(coefficient: Any) -> Callable[[float], NDArray[np.float64]]:
    """A coefficient as a function from a time to real values, (controls,)."""
    if not callable(coefficient):
        raise QtmlError(f"A coefficient of the drive is a {type(coefficient).__name__}. {FORMS}")
    extra: list[Any] = []
    with suppress(TypeError, ValueError):  # Compiled functions may have no signature.
        second = list(inspect.signature(coefficient).parameters.values())[1:2]
        extra = [{} for p in second if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]

    def values(t: float) -> NDArray[np.float64]:
        try:
            given = np.array(coefficient(t, *extra), ndmin=1)
        except Exception as error:
            raise QtmlError(
                f"The drive fails at t = {t:g} µs ({type(error).__name__}: {error}). It must take the time alone: "
                "bind any other arguments first, as in `lambda t: f(t, args)` or `qutip.QobjEvo(H, args=args)`."
            ) from error
        if given.dtype.kind not in "biufc" or given.ndim > 1 or not given.size or not np.isfinite(given).all():
            raise QtmlError(f"At t = {t:g} µs the drive is not a finite number, or one for each control. {FORMS}")
        if given.dtype.kind == "c" and (abs(given.imag) > 1e-9 * np.maximum(abs(given.real), 1)).any():
            raise QtmlError(
                f"The drive is complex at t = {t:g} µs. Give its real and imaginary parts as two controls, each with "
                "a Hermitian operator."
            )
        return given.real.astype(float)

    return values


def bin_means(drive: Any, dt: float, bins: int) -> NDArray[np.float64]:
    """(1/Δt) ∫ ε(t) dt over each bin from t = 0 on, (bins, controls). The rule adapts to steps within a bin."""
    from scipy.integrate import quad

    columns = []
    for function in map(_of_time, _coefficients(drive)):
        for control in range(len(function(dt / 2))):

            def along(x: float, function: Any = function, control: int = control) -> float:
                return function(x * dt)[control]

            columns.append([quad(along, k, k + 1, epsabs=1e-7, epsrel=1e-7, full_output=True)[0] for k in range(bins)])
    if not columns:
        raise QtmlError(f"The drive is a constant operator, which belongs in the device model. {FORMS}")
    return np.array(columns).T


@dataclass(frozen=True, eq=False)
class TimeDependence:
    """One or more drives that wait for the records' bins."""

    drives: tuple[Any, ...]

    @classmethod
    def of(cls, value: Any) -> "TimeDependence | None":
        """From a drive or a list of drives; None if they are given in another way, such as by numbers."""
        if isinstance(value, TimeDependence):
            return value
        if is_one_drive(value):
            return cls((value,))
        if isinstance(value, list | tuple) and any(map(is_one_drive, value)):
            return cls(tuple(value))
        return None

    def sampled(self, dt: float, bins: int, skip: int) -> NDArray[np.float64]:
        """(drives, bins, controls), with t = 0 after the first `skip` bins."""
        if not all(map(is_one_drive, self.drives)):
            raise QtmlError("`drive` mixes functions and numbers. Write a constant as `lambda t: 0.5`.")
        different = {id(drive): drive for drive in self.drives}
        means = {key: bin_means(drive, dt, max(bins - skip, 1)) for key, drive in different.items()}
        if len({mean.shape for mean in means.values()}) > 1:
            raise QtmlError("The drives differ in their number of controls. Give each a coefficient for every control.")
        return np.stack([means[id(drive)] for drive in self.drives])[:, (np.arange(bins) - skip).clip(0)]
