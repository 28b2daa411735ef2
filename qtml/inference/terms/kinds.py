"""Every kind of term of the apparatus, in the order in which results list them."""

from functools import cache
from pkgutil import resolve_name

from qtml.errors import QtmlError
from qtml.inference.terms.base import PREFIX, TermKind

_LISTED = [  # As file:class.
    "unrecorded_time:UnrecordedTime",
    "kicks:StartTurn",
    "kicks:StartLoss",
    "kicks:EndTurn",
    "kicks:EndLoss",
    "drive_edges:DriveEdges",
    "idle_wait:IdleWait",
    "scatter:Scatter",
    "onset:Onset",
    "amplifier:Amplifier",
    "mean_record:MeanRecord",
    "tone:Tone",
    "shot_offset:ShotOffset",
    "drift:OffsetDrift",
    "drift:GainDrift",
    "drift:AngleDrift",
    "by_condition:ByCondition",
    "sharpness:Sharpness",
    "conflict:Conflict",
]
KINDS: list[TermKind] = [resolve_name(f"qtml.inference.terms.{entry}")() for entry in _LISTED]


@cache
def kind_of(name: str) -> TermKind | None:
    """The kind that owns a parameter; None for those of the model and of the calibration."""
    if not name.startswith(PREFIX):
        return None
    for kind in KINDS:
        if name.split(".")[1] in kind.keys:
            return kind
    raise QtmlError(f"This fit has the term `{name}`, which this qtml does not know. Upgrade qtml.")
