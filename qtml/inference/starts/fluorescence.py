"""The signs that a plain qubit was fitted to records of fluorescence."""

import math

from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.models.rabi import RabiModel


def sign_of_fluorescence(hypothesis: Hypothesis, sees_nothing: bool = False) -> str | None:
    """In words. The fit tilts L far from z, or has too little dephasing beside the relaxation to explain the signal.

    Args:
        sees_nothing: Whether the records do not follow the filter at all.
    """
    values = hypothesis.model.values
    if not isinstance(hypothesis.model, RabiModel) or not hypothesis.is_driven:
        return None
    tilt = math.hypot(*(values[name] for name in hypothesis.added if name.startswith("tilt")))
    if tilt > THRESHOLDS.largest_tilt:
        return f"the measured operator lies {math.degrees(math.atan(tilt)):.0f}° from σz"
    emits = "gamma_down" in hypothesis.added and values["gamma_down"] > values["gamma_d"]
    if emits and (sees_nothing or values["eta"] == 1):
        return "the qubit relaxes faster than the measurement dephases it"
    return None
