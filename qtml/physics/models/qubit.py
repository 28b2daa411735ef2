"""What the shipped models of one qubit share."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from qtml.physics.model import RATE, DeviceModel, Values, fixed_names, shown_parameters
from qtml.physics.parts import BARE, PARTS, SPAM, prepared, read_out


class QubitModel(DeviceModel):
    """A qubit with SPAM, monitored with the efficiency `eta` at the strength `gamma_d`.

    A subclass of a larger system embeds these preparations and readouts in its own Hilbert space.
    """

    groups: ClassVar = {"relaxation": tuple(PARTS["relaxation"]), SPAM: tuple(PARTS[SPAM])}

    def preparations(self, p: Values) -> Mapping[str, Any]:
        return prepared(super().preparations(p), BARE, p)

    def readouts(self, p: Values) -> Mapping[str, Mapping[int, Any]]:
        return read_out(super().readouts(p), BARE, p)

    def derived(self, p: Values) -> Mapping[str, tuple[Any, str]]:
        quantities = {"measurement_rate": (p["eta"] * p["gamma_d"], RATE)}
        if shown_parameters(self).keys() & set(self.groups["relaxation"]):
            total = p["gamma_up"] + p["gamma_down"]
            quantities["t1"] = (1 / total, "µs")
            if "gamma_up" in shown_parameters(self) and not self.values["omega_r"]:
                quantities["excited_population"] = (p["gamma_up"] / total, "")
        return quantities


def recast(model: DeviceModel, kind: Callable[..., QubitModel], **structure: Any) -> Any:
    """A model of another kind. The parameters that both have keep their values, and whether they are free or fixed."""
    shared = [name for name in kind(**structure).parameters if name in model.parameters]
    fixed, free = ([name for name in shared if name in names] for names in (fixed_names(model), model.free))
    return kind(**{name: model.values[name] for name in shared}, **structure, fixed=fixed, free=free)
