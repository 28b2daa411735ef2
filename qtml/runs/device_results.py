"""What a fit of a device model adds to a run's results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qtml.inference.findings import Findings
from qtml.physics.model import DeviceModel, tensors_of, terms_of
from qtml.physics.operators import operator


@dataclass
class Spread:
    """An ensemble: the member that is the result, each member's loss, and how their parameters scatter."""

    chosen: int
    val_loss: list[float]
    std: dict[str, float]
    quartiles: dict[str, list[float]]

    @classmethod
    def of(cls, models: Sequence[DeviceModel], chosen: int, losses: list[float]) -> "Spread":
        columns = {name: [model.values[name] for model in models] for name in models[chosen].free}
        std = {name: float(np.std(column, ddof=1)) for name, column in columns.items()}
        quartiles = {name: np.percentile(column, [0, 25, 50, 75, 100]).tolist() for name, column in columns.items()}
        return cls(chosen, losses, std, quartiles)


@dataclass(kw_only=True)
class DeviceResults(Findings):
    """Each field is a key of `results.json`, as docs/results.md describes it."""

    model: str
    ensemble: Spread | None = None
    operators: dict[str, Any]


def operators_of(fitted: DeviceModel, true: DeviceModel | None) -> dict[str, Any]:
    """The fitted operators, and the true ones if they are known."""
    return {"fitted": operators_entry(fitted)} | ({"true": operators_entry(true)} if true else {})


def operators_entry(model: DeviceModel) -> dict[str, Any]:
    """H and each L as nested lists, with (real, imaginary) innermost."""
    terms = terms_of(model, tensors_of(model))
    named = {f"L{i + 1 if len(terms.measured) > 1 else ''}": m[0] for i, m in enumerate(terms.measured)}
    return {
        n: torch.view_as_real(operator(m).resolve_conj()).tolist()
        for n, m in ({"H": terms.hamiltonian} | named).items()
    }
