"""Values that were measured elsewhere. Each adds a Gaussian term to the log-likelihood."""

import difflib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qtml.errors import QtmlError
from qtml.physics.model import DeviceModel

# A time is known as its inverse, which is a sum of the model's rates.
TIMES = {
    "t1": {"gamma_up": 1.0, "gamma_down": 1.0},
    "t2": {"gamma_up": 0.5, "gamma_down": 0.5, "gamma_phi": 1.0},
}


class Known(NamedTuple):
    """Σ weights × parameters = value ± stderr."""

    name: str
    weights: dict[str, float]
    value: float
    stderr: float

    def pull(self, model: DeviceModel) -> float:
        """How far the model is from it, in standard errors."""
        return (sum(weight * model.values[name] for name, weight in self.weights.items()) - self.value) / self.stderr


def parse_known(known: Mapping[str, Sequence[float]] | None, model: DeviceModel) -> tuple[Known, ...]:
    """From a learner's argument `known`."""
    return tuple(_parsed(name, pair, model) for name, pair in (known or {}).items())


def _parsed(name: str, pair: Sequence[float], model: DeviceModel) -> Known:
    try:
        value, stderr = map(float, pair)
    except (TypeError, ValueError):
        value = stderr = math.nan
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        raise QtmlError(
            f"`known` gives {name} as {pair!r}. Give [value, standard error], with an error above zero. "
            "A value that is exact belongs in the model, with its name in `fixed`."
        )
    kind = type(model).__name__
    if name in model.parameters:
        low, high = model.parameters[name].low, model.parameters[name].high
        if not low - 3 * stderr <= value <= high + 3 * stderr:
            raise QtmlError(f"`known` gives {name} as {value:g}, which is not physical. Give {low:g} to {high:g}.")
        return Known(name, {name: 1.0}, value, stderr)
    if name not in TIMES:
        options = [*model.parameters, *TIMES]
        close = difflib.get_close_matches(name.lower(), options, 1)
        advice = f"Did you mean `{close[0]}`?" if close else f"It takes: {', '.join(options)}."
        raise QtmlError(f"`known` names `{name}`, which {kind} does not have. {advice}")
    needed = "gamma_down" if name == "t1" else "gamma_phi"
    if needed not in model.parameters:
        raise QtmlError(f"`known` gives {name}, but {kind} has no `{needed}`. Give its own rates by name instead.")
    if value <= 0:
        raise QtmlError(f"`known` gives {name} as {value:g}. Give a time above zero, in µs.")
    weights = {rate: weight for rate, weight in TIMES[name].items() if rate in model.parameters}
    return Known(name, weights, 1 / value, stderr / value**2)


def freed_by(known: Sequence[Known]) -> list[str]:
    """The parameters that a fit must learn if it is to heed these. T2 frees γ_φ alone."""
    names = (["gamma_phi"] if "gamma_phi" in each.weights else list(each.weights) for each in known)
    return list(dict.fromkeys(name for part in names for name in part))
