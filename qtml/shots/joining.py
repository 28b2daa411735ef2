"""Joining parts into one data set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qtml.errors import QtmlError
from qtml.labels import PREPARATIONS, SECOND_EXCITED
from qtml.shots.conditions import joined_index
from qtml.shots.drive_table import DriveTable
from qtml.shots.shots import Shots, Truth, packed_start, ragged_rows

_WITH_F = {PREPARATIONS, (*PREPARATIONS, SECOND_EXCITED)}


def require_alike(first: Shots, other: Shots) -> None:
    """Raise unless the two can be parts of one data set."""
    if not np.isclose(first.dt, other.dt, rtol=1e-6, atol=0):
        raise QtmlError(f"The bin widths differ ({first.dt:g} and {other.dt:g} µs). Rebin them, or fit them apart.")
    if first.channels != other.channels:
        raise QtmlError(f"The records have {first.channels} and {other.channels} channels. Fit them apart.")
    # A part of a file need not hold every label: f follows the qubit's six once a shot has it.
    if first.axes != other.axes or {first.preparations, other.preparations} not in ({first.preparations}, _WITH_F):
        raise QtmlError("The shots use different preparation or readout labels. Fit them apart.")
    if len({None if s.waveforms is None else s.waveforms.shape[-1] for s in (first, other)}) > 1:
        raise QtmlError("The shots differ in their number of sampled drives. Give `drive` for all of them.")


def concatenate(parts: Sequence[Shots]) -> Shots:
    """The parts as one data set in memory, with the first one's provenance. Conditions are kept if all have them."""
    first = parts[0]
    for part in parts:
        require_alike(first, part)
    columns = ("length", "preparation_index", "axis_index", "outcome")
    joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in columns}
    if first.waveforms is not None:
        drives = DriveTable()
        joined["waveform"] = np.concatenate([drives.add(part) for part in parts])
        joined["waveforms"] = drives.waveforms()
    places: dict[str, int] = {}
    has_conditions = all(part.condition_index is not None for part in parts)
    index = np.concatenate([joined_index(part, places) for part in parts]) if has_conditions else None
    samples = [part.packed_samples() for part in parts]
    return replace(
        first,
        samples=samples[0] if len(parts) == 1 else np.concatenate(samples),
        preparations=max((part.preparations for part in parts), key=len),
        conditions=tuple(places),
        condition_index=index,
        start=packed_start(joined["length"]),
        calibrated=all(part.calibrated for part in parts),
        may_have_gaps=any(part.may_have_gaps for part in parts),
        truth=_concatenate_truth(parts),
        **joined,
    )


def _concatenate_truth(parts: Sequence[Shots]) -> Truth | None:
    truths = [part.truth for part in parts if part.truth is not None]
    if len(truths) < len(parts) or any(truth.parameters != truths[0].parameters for truth in truths):
        return None
    rows = [np.where(truth.start >= 0, part.length + 1, 0) for truth, part in zip(truths, parts, strict=True)]
    all_rows = np.concatenate(rows)
    return Truth(
        probability=np.concatenate([truth.probability for truth in truths]),
        states=np.concatenate([t.states[ragged_rows(t.start, n)] for t, n in zip(truths, rows, strict=True)]),
        start=np.where(all_rows > 0, packed_start(all_rows), -1),
        parameters=truths[0].parameters,
    )
