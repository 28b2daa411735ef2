"""`SweptModel`: a device model of which some parameters have one value for each condition of a sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qtml.errors import QtmlError
from qtml.physics.model import DeviceModel, Operators, Parameter, Values, fixed_names, tensors_of, terms_of, vector_of


def at_condition(name: str, label: str) -> str:
    return f"{name}[{label}]"


def _is_named(label: str, condition: str | float | None) -> bool:
    try:
        return label == condition or math.isclose(float(label), float(str(condition)), rel_tol=1e-7)
    except ValueError:
        return False


class SweptModel(DeviceModel):
    """Its parameters are the shared ones and, for each of `vary`, `name[label]`. Its operators are the first's."""

    def __init__(self, model: DeviceModel, vary: Sequence[str], conditions: Sequence[str]) -> None:
        self.model, self.vary, self.conditions = model, list(vary), list(conditions)
        vars(self)["groups"] = {name: members for name, members in model.groups.items() if not set(members) & set(vary)}
        vars(self)["iq_phase"] = model.iq_phase
        parameters: dict[str, Parameter] = {}
        for name, parameter in model.parameters.items():
            own = {at_condition(name, label): replace(parameter, free=True) for label in conditions}
            parameters |= own if name in vary else {name: parameter}
        super().__init__(parameters, [name for name in fixed_names(model) if name in parameters])

    def names_at(self, label: str) -> dict[str, str]:
        """For each parameter of the plain model, its name here."""
        return {name: at_condition(name, label) if name in self.vary else name for name in self.model.parameters}

    def at(self, condition: str | float | None) -> DeviceModel:
        """The plain model of one condition."""
        label = next((label for label in self.conditions if _is_named(label, condition)), None)
        if label is None:
            raise QtmlError(
                f"This model is of a sweep, with one {' and '.join(self.vary)} for each condition. Choose one, as in "
                f"`model.at({self.conditions[0]!r})`. It has: {', '.join(self.conditions)}."
            )
        model = self.model.with_values(**{name: self.values[here] for name, here in self.names_at(label).items()})
        model.parameters = {name: self.parameters[here] for name, here in self.names_at(label).items()}
        return model

    def to_qutip(self, condition: str | float | None = None) -> dict[str, Any]:
        """The operators of one condition."""
        return self.at(condition).to_qutip()

    def _local(self, p: Values, label: str | None = None) -> dict[str, Tensor]:
        return {name: p[here] for name, here in self.names_at(label or self.conditions[0]).items()}

    def operators(self, p: Values) -> Operators:
        return terms_of(self.model, self._local(p))

    def preparations(self, p: Values) -> Mapping[str, Any]:
        return self.model.preparations(self._local(p))

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        return self.model.readouts(self._local(p))

    def observables(self) -> Mapping[str, Any]:
        return self.model.observables()

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        """One for each condition, of those that depend on a parameter which varies."""
        first = self.at(self.conditions[0])
        found: dict[str, tuple[Any, str]] = {}
        generic = vector_of(first) + 1e-3
        moved = generic + 1e-3 * torch.tensor([name in self.vary for name in first.parameters])
        before, after = (first.derived(tensors_of(first, vector)) for vector in (generic, moved))
        by_label = {label: first.derived(self._local(p, label)) for label in self.conditions}
        for name in before:
            own = {at_condition(name, label): each[name] for label, each in by_label.items()}
            found |= own if before[name][0] != after[name][0] else {name: by_label[self.conditions[0]][name]}
        return found

    def checks(self, states: Tensor) -> Mapping[str, tuple[bool, str, str]]:
        return self.model.checks(states)


def devices_of(model: DeviceModel) -> list[DeviceModel]:
    """The plain model of each condition; with no sweep, the model itself."""
    return [model.at(label) for label in model.conditions] if isinstance(model, SweptModel) else [model]


def plain_model(model: DeviceModel) -> DeviceModel:
    """What a sweep was made from, for its class and its structure."""
    return model.model if isinstance(model, SweptModel) else model
