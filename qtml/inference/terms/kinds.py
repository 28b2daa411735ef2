"""Every kind of term of the apparatus, in the order in which results list them."""

from functools import cache

from qtml.errors import QtmlError
from qtml.inference.terms import (
    by_condition,
    drift,
    idle_wait,
    kicks,
    mean_record,
    onset,
    scatter,
    sharpness,
    shot_offset,
    tone,
    unrecorded_time,
)
from qtml.inference.terms.base import PREFIX, TermKind

KINDS: list[TermKind] = [
    unrecorded_time.UnrecordedTime(),
    kicks.StartTurn(),
    kicks.StartLoss(),
    kicks.EndTurn(),
    kicks.EndLoss(),
    idle_wait.IdleWait(),
    scatter.Scatter(),
    onset.Onset(),
    mean_record.MeanRecord(),
    tone.Tone(),
    shot_offset.ShotOffset(),
    drift.OffsetDrift(),
    drift.GainDrift(),
    drift.AngleDrift(),
    by_condition.ByCondition(),
    sharpness.Sharpness(),
]


@cache
def kind_of(name: str) -> TermKind | None:
    """The kind that owns a parameter; None for those of the model and of the calibration."""
    if not name.startswith(PREFIX):
        return None
    for kind in KINDS:
        if name.split(".")[1] in kind.keys:
            return kind
    raise QtmlError(f"This fit has the term `{name}`, which this qtml does not know. Upgrade qtml.")
