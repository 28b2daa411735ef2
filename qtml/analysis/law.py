"""A law across a sweep, fitted by generalized least squares: χ² = rᵀ C⁻¹ r, where C is the total covariance."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, stats

from qtml.analysis.figures import with_unit
from qtml.errors import QtmlError
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.runs.plots import BLUE, ORANGE, new_figure
from qtml.runs.run import Run
from qtml.runs.wording import swept
from qtml.shots.conditions import is_numeric
from qtml.tables import Table, html_table, text_table, with_error


def straight_line(x: Array, a: float, b: float) -> Array:
    return a * x + b


@dataclass(frozen=True, repr=False)
class Law:
    """What `Run.fit_law` returns. It shows as a table.

    Attributes:
        values: Each coefficient by name.
        errors: Their total errors.
        chi2: Of the sweep's values about the law.
        dof: The conditions less the coefficients.
        p_value: The chance of so large a χ² if the law holds; NaN if there are no degrees of freedom.
    """

    values: dict[str, float]
    errors: dict[str, float]
    chi2: float
    dof: int
    p_value: float
    _covariance: Array
    _function: Callable[..., Any]
    _points: tuple[Array, Array, Array]  # x, the values and their errors.
    _label: str

    def to_dataframe(self) -> pd.DataFrame:
        """The coefficients by name, with `value` and `error`."""
        return pd.DataFrame({"value": self.values, "error": self.errors}).rename_axis("name")

    def covariance(self) -> pd.DataFrame:
        """Of the coefficients."""
        return pd.DataFrame(self._covariance, index=list(self.values), columns=list(self.values))

    def figure(self) -> Figure:
        """The sweep's values with their total errors, and the law."""
        figure, ((panel,),) = new_figure(size=(4.6, 3.2))
        x = np.linspace(self._points[0].min(), self._points[0].max(), 200)
        law = np.broadcast_to(self._function(x, *self.values.values()), x.shape)
        panel.plot(x, law, color=ORANGE, label=f"the law: χ² = {self.chi2:.1f} for {self.dof} d.o.f.")
        panel.errorbar(*self._points, fmt="o", markersize=4, color=BLUE, label="the sweep (errors are correlated)")
        panel.set(xlabel="condition", ylabel=self._label)
        figure.legend(loc="outside upper center", frameon=False, fontsize="small")
        return figure

    def _table(self) -> Table:
        return ["coefficient", "value"], [[name, with_error(x, self.errors[name])] for name, x in self.values.items()]

    def _verdict(self) -> str:
        if not self.dof:
            return "There are as many coefficients as conditions, so nothing tests the law."
        misfit = " The law does not describe the sweep, so do not trust these errors."
        found = f"χ² = {self.chi2:.1f} for {self.dof} degrees of freedom (p = {self.p_value:.2g})."
        return found + misfit * (self.p_value < THRESHOLDS.alarm)

    def __repr__(self) -> str:
        return f"{text_table(*self._table())}\n\n{self._verdict()}"

    def _repr_html_(self) -> str:
        return f"{html_table(*self._table())}<p>{self._verdict()}</p>"


def fit_law(
    run: Run, name: str, law: Callable[..., Any] | None, x: Sequence[float] | None, guess: Sequence[float] | None
) -> Law:
    """As `Run.fit_law`."""
    entries, function = _entries(run, name), law or straight_line
    where, values = _abscissa(list(entries), x), np.array([entry["value"] for entry in entries.values()])
    names = [f"{name}[{label}]" for label in entries]
    covariance = run.covariance().reindex(index=names, columns=names).to_numpy()
    if not np.isfinite(covariance).all():
        raise QtmlError(f"This run is from an older qtml, which kept no total covariance of {name}. Fit it again.")
    coefficients = _coefficients(function, guess, len(values))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", optimize.OptimizeWarning)
            found, spread = optimize.curve_fit(function, where, values, guess, covariance, absolute_sigma=True)
    except (RuntimeError, optimize.OptimizeWarning, np.linalg.LinAlgError) as error:
        raise QtmlError(
            f"The law could not be fitted to {name} ({error}). Give a `guess`, or a law with fewer coefficients."
        ) from error
    residual, dof = values - function(where, *found), len(values) - len(found)
    chi2 = float(residual @ np.linalg.solve(covariance, residual))
    return Law(
        dict(zip(coefficients, found.tolist(), strict=True)),
        dict(zip(coefficients, np.sqrt(spread.diagonal()).tolist(), strict=True)),
        chi2,
        dof,
        float(stats.chi2.sf(chi2, dof)),
        spread,
        function,
        (where, values, np.sqrt(covariance.diagonal())),
        with_unit(name, next(iter(entries.values()))["unit"]),
    )


def _entries(run: Run, name: str) -> dict[str, dict[str, Any]]:
    columns = swept(run.results)
    if name not in columns:
        remedy = f"These have: {', '.join(columns)}." if columns else f"Fit a sweep with `vary: [{name}]`."
        raise QtmlError(f"`{name}` has no value for each condition in this run. {remedy}")
    if lacking := [label for label, entry in columns[name].items() if "stderr" not in entry]:
        raise QtmlError(
            f"{name} has no error bar at {', '.join(lacking)}, so no law can be fitted to it. Choose a quantity that "
            "the data determine, or a rate in place of a time."
        )
    return columns[name]


def _abscissa(labels: list[str], x: Sequence[float] | None) -> Array:
    if x is None and all(map(is_numeric, labels)):
        return np.array(labels, float)
    if x is None or np.shape(x) != (len(labels),) or not np.isfinite(x).all():
        raise QtmlError(f"Give `x` one number for each condition, in this order: {', '.join(labels)}.")
    return np.array(x, float)


def _coefficients(function: Callable[..., Any], guess: Sequence[float] | None, conditions: int) -> list[str]:
    arguments = list(inspect.signature(function).parameters.values())[1:]
    names = [each.name for each in arguments if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    if not names or (guess is not None and len(guess) != len(names)):
        raise QtmlError("`law` must take x and then each coefficient by name, and `guess` have one number for each.")
    if len(names) > conditions:
        raise QtmlError(
            f"The law has {len(names)} coefficients, and the sweep only {conditions} conditions. Use fewer."
        )
    return names
