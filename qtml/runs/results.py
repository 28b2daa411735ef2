"""A run's results as typed values, and the one place where they become `results.json`."""

import json
import math
import platform
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qtml
from qtml.atomic import write_text
from qtml.errors import QtmlError
from qtml.inference.findings import RUN
from qtml.recipe import describe

RESULTS_FORMAT = 1
TOO_GOOD = 4.0  # Standard errors by which the true states must be beaten for that to be flagged.


@dataclass
class Mean:
    """A mean over shots, and its standard error."""

    value: float
    stderr: float | None

    @classmethod
    def of(cls, terms: NDArray[np.float64]) -> "Mean":
        return cls(float(terms.mean()), float(terms.std(ddof=1)) / len(terms) ** 0.5 if len(terms) > 1 else None)


@dataclass
class Training:
    """How the training went.

    Attributes:
        steps: Of the optimizer.
        stopped: Why there were no more.
        learning_rate: The one that the optimizer was given, by a tuner if there was one.
        best_epoch: Counted from 1. It and `best_step` say where the result's weights are from, if they were chosen.
        started_from: The checkpoint whose weights it began with.
    """

    steps: int
    stopped: str
    learning_rate: float | None = None
    best_epoch: int | None = None
    best_step: int | None = None
    started_from: str | None = None


@dataclass
class Devices:
    """What a run ran on: the kind of device, the name of rank 0's, and how many processes and machines."""

    accelerator: str
    name: str
    ranks: int
    nodes: int

    def __str__(self) -> str:
        ranks = "1 rank" if self.ranks == 1 else f"{self.ranks} ranks"
        return f"{self.name}, {ranks}" + (f" on {self.nodes} nodes" if self.nodes > 1 else "")


@dataclass
class Data:
    """Which shots a run was made on."""

    sha256: str
    summary: dict[str, str]
    simulated: bool
    split: dict[str, int]
    seed: int
    provenance: dict[str, Any]


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "lightning", "numba", "numpy")}
    return {"qtml": qtml.__version__, "python": platform.python_version()} | libraries


@dataclass(kw_only=True)
class Results:
    """What every run reports. Each field is a key of `results.json`; scores go by split, `val` and `test`.

    Attributes:
        stderr: Of `cross_entropy`, each baseline and `trajectory_mse`, under those names.
        excess: The cross entropy less each baseline's, shot by shot; `held_out` is both splits together.
        device_model_distance: The mean of |Δr|² between a network's held-out trajectories and its device model's.
        checks: Those of every learner that failed. They join the learner's own.
    """

    format: int = RESULTS_FORMAT
    learner: str
    smooths: bool | None = None
    verdict: str | None = None
    checks: dict[str, Any]
    cross_entropy: dict[str, float]
    trajectory_mse: float | None
    device_model_distance: float | None = None
    baselines: dict[str, dict[str, float]]
    stderr: dict[str, Any]
    excess: dict[str, dict[str, Mean]]
    scores: dict[str, Mean]
    detector: dict[str, Any] | None
    epochs: int
    training: Training
    devices: Devices
    data: Data
    versions: dict[str, str] = field(default_factory=_versions)


def as_json(value: Any) -> Any:
    """Plain values. Fields that do not apply are left out; infinity and NaN, which strict JSON lacks, become null."""
    if is_dataclass(value):
        entries = {f.name: as_json(getattr(value, f.name)) for f in fields(value)}
        return {name: entry for name, entry in entries.items() if getattr(value, name) is not None}
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if hasattr(value, "tolist"):
        return as_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else describe(value)


def write_results(path: Path, results: Results, extra: Any) -> None:
    """Write `results.json`, with the fields or keys of `extra`, which a learner supplies, beside the common ones."""
    common, own = as_json(results), as_json(extra or {})
    if taken := (own.keys() & {f.name for f in fields(results)}) - {"checks"}:
        raise QtmlError(f"`extra_results` gives {', '.join(sorted(taken))}, which qtml writes itself. Use other keys.")
    checks = own.get("checks", {}) | common["checks"]
    folder = path.parent.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path.parent
    for check in checks.values():
        if "advice" in check:
            check["advice"] = check["advice"].replace(RUN, shlex.quote(str(folder)))
    entries = {"format": RESULTS_FORMAT, "learner": results.learner} | own | common | {"checks": checks}
    applicable = {key: entry for key, entry in entries.items() if entry != {}}
    write_text(path, json.dumps(applicable, indent=1, ensure_ascii=False) + "\n")
