"""Values that were measured elsewhere. Each adds a Gaussian term to the log-likelihood."""

import difflib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qtml.errors import QtmlError
from qtml.inference.terms.conflict import conflict_with
from qtml.physics.model import DeviceModel

# A time is known as its inverse, which is a sum of the model's rates.
TIMES = {
    "t1": {"gamma_up": 1.0, "gamma_down": 1.0},
    "t1_rho": {"gamma_up": 0.5, "gamma_down": 0.5, "gamma_phi": 1.0},
    "t2": {"gamma_up": 0.5, "gamma_down": 0.5, "gamma_phi": 1.0},  # But see `_as_bound`.
}


class Known(NamedTuple):
    """Σ weights × parameters = value ± stderr."""

    name: str
    weights: dict[str, float]
    value: float
    stderr: float

    @property
    def slopes(self) -> dict[str, float]:
        """The weights, with that of the term which stands for a conflict with the shots."""
        return self.weights | {conflict_with(self.name): -1.0}

    def pull(self, numbers: Mapping[str, float]) -> float:
        """How far a hypothesis with these numbers is from it, in standard errors."""
        return (sum(slope * numbers.get(name, 0.0) for name, slope in self.slopes.items()) - self.value) / self.stderr


def parse_known(known: Mapping[str, Sequence[float]] | None, model: DeviceModel) -> tuple[Known, ...]:
    """From a learner's argument `known`."""
    parsed = {name: _parsed(name, pair, model) for name, pair in (known or {}).items()}
    times = parsed.keys() - model.parameters.keys()
    for name in times & {"t1_rho", "t2"} if "t1" in times else ():
        parsed[name] = _of_dephasing(parsed[name], parsed["t1"])
    if "t2" in times:
        parsed["t2"] = _as_bound(parsed["t2"])
        if parsed.keys() & {"t1_rho", "gamma_phi"}:  # Then the bound adds nothing.
            del parsed["t2"]
    return tuple(parsed.values())


def _of_dephasing(time: Known, t1: Known) -> Known:
    """With the T1 that was given, and not with the fit's, which the tone may have shortened."""
    return Known(time.name, {"gamma_phi": 1.0}, time.value - t1.value / 2, math.hypot(time.stderr, t1.stderr / 2))


def _as_bound(t2: Known) -> Known:
    """A drive decouples slow noise, so γ_φ may lie anywhere from 0 to what a T2 gives, B = 1/T2 − 1/2T1.

    Its prior is B/2, with the variance of an even spread over that range.
    """
    weights = {name: weight if name == "gamma_phi" else weight / 2 for name, weight in t2.weights.items()}
    return Known(t2.name, weights, t2.value / 2, math.sqrt(max(t2.value, 0) ** 2 / 12 + t2.stderr**2 / 3))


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
    """The parameters that a fit must learn if it is to heed these. T2 and T1ρ free γ_φ alone."""
    names = (["gamma_phi"] if "gamma_phi" in each.weights else list(each.weights) for each in known)
    return list(dict.fromkeys(name for part in names for name in part))
