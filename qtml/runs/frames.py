"""A run's numbers as pandas and xarray objects. Those libraries load slowly, so import this only where it is used."""

import logging
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.runs.wording import quantities, status_of, total_error
from qtml.shots.shots import Shots
from qtml.tables import Stored

log = logging.getLogger(__name__)

NUMBERS = ["value", "error", "stderr", "systematic", "low_95", "high_95", "true"]


def require_parameters(results: Stored) -> None:
    if "parameters" not in results:
        raise QtmlError(
            f"This run of {results['learner']} has no parameters. Fit a device model with SDELearner, or get "
            "parameters from a network's trajectories with DistilledLearner."
        )


def parameter_frame(results: Stored, detector: bool) -> pd.DataFrame:
    require_parameters(results)
    entries = quantities(results, every=True)
    if detector:
        entries |= {f"detector.{name}": entry for name, entry in results.get("calibration", {}).items()}
    frame = pd.DataFrame([_row(entry) for entry in entries.values()], index=pd.Index(list(entries), name="name"))
    frame = frame.astype(dict.fromkeys(NUMBERS, float))
    return frame if frame["true"].notna().any() else frame.drop(columns="true")


def _row(entry: dict[str, Any]) -> dict[str, Any]:
    """`results.json` has null for what is infinite."""
    value = math.inf if entry["value"] is None else entry["value"]
    low, high = entry.get("interval", (math.nan, math.nan))
    return {
        "value": value if entry.get("determined", True) else None,
        "error": total_error(entry),
        "stderr": entry.get("stderr"),
        "systematic": entry.get("systematic"),
        "unit": entry["unit"],
        "low_95": -math.inf if low is None else low,
        "high_95": math.inf if high is None else high,
        "status": status_of(entry),
        "true": entry.get("true"),
    }


def covariance_frame(results: Stored) -> pd.DataFrame:
    require_parameters(results)
    if stored := results.get("covariance"):
        return pd.DataFrame(stored["total"], index=stored["names"], columns=stored["names"])
    if "correlation" not in results:
        raise QtmlError("This run has no errors, since it was stopped or determined nothing. See its checks.")
    # The first releases kept the statistical correlation, and only the size of each systematic error.
    names = results["correlation"]["names"]
    stderr, systematic = (
        np.array([results["parameters"][name].get(key, 0.0) for name in names]) for key in ("stderr", "systematic")
    )
    matrix = np.outer(stderr, stderr) * results["correlation"]["matrix"] + np.diag(systematic**2)
    if (unknown := (np.outer(systematic, systematic) > 0) & ~np.eye(len(names), dtype=bool)).any():
        log.warning("This older run did not keep how its systematic errors are correlated. Those entries are NaN.")
    return pd.DataFrame(np.where(unknown, np.nan, matrix), index=names, columns=names)


def trajectory_array(states: NDArray[np.float32], shots: Shots, observables: list[str]) -> xr.DataArray:
    of_shots: dict[str, Any] = {
        "preparation": shots.preparation,
        "duration": shots.length * shots.dt,
        "condition": shots.condition,
    }
    if shots.has_readout:
        of_shots |= {"axis": shots.axis, "outcome": shots.outcome}
    coordinates: dict[str, Any] = {
        "shot": np.arange(len(shots)),
        "time": ("time", np.arange(states.shape[1]) * shots.dt, {"units": "µs"}),
        "observable": observables,
    }
    coordinates |= {name: ("shot", column) for name, column in of_shots.items() if column is not None}
    return xr.DataArray(states, coordinates, ("shot", "time", "observable"), name="trajectories")
