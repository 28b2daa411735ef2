"""Shots with bins that were not observed, made fit for a learner that needs every bin."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from qtml.errors import QtmlError
from qtml.labels import STEADY
from qtml.shots.guards import memory_room
from qtml.shots.joining import concatenate
from qtml.shots.shots import Shots, packed_start

logger = logging.getLogger(__name__)


def without_gaps(shots: Shots) -> Shots:
    """The shots as they are if every bin was observed, and otherwise a copy that holds no NaN.

    Records in the steady state are split at their gaps, since each stretch begins in that state too. After a
    preparation, or under a sampled drive, the state at the end of a gap is unknown, so such shots are dropped.
    """
    if not shots.has_gaps:
        return shots
    remedy = "Import the original data again with --nonfinite drop, or fit a part of them."
    memory_room(remedy).claim(int(shots.length.sum()) * shots.channels * 4, "The shots without their gaps")
    if shots.preparations == (STEADY,) and shots.waveforms is None:
        return _split(shots)
    damaged = shots.unobserved > 0
    count = int(damaged.sum())
    if count > len(shots) / 2:
        raise QtmlError(
            f"{count:,} of {len(shots):,} shots have missing samples, and here every bin is needed. If their first "
            "samples are missing, set the mapping key `skip`; if the gaps are padding, `length`. Records that begin at "
            f"no particular time and have no sampled drive are split at their gaps: set `preparation` to {STEADY}. "
            "To use only the whole shots, set `nonfinite` to drop."
        )
    logger.warning("Dropped %s of %s shots, which have missing samples.", f"{count:,}", f"{len(shots):,}")
    dropped = Counter(shots.provenance.get("dropped", {})) + Counter(nonfinite=count)
    whole = concatenate([shots[~damaged]])
    return replace(whole, may_have_gaps=False, provenance=shots.provenance | {"dropped": dict(dropped)})


def _split(shots: Shots) -> Shots:
    """Each stretch of observed bins as a shot. Only one that reaches the record's end keeps the readout."""
    samples, begins = shots.packed_samples(), packed_start(shots.length)
    observed = ~np.isnan(samples[:, 0])
    cuts = np.union1d(np.flatnonzero(np.diff(observed)) + 1, begins[shots.length > 0])
    length = np.diff(cuts, append=len(samples))
    first, length = cuts[observed[cuts]], length[observed[cuts]]
    if not len(first):
        raise QtmlError("Every bin of the records is missing. If `rebin` is set, each wide bin has a gap: lower it.")
    owner = np.searchsorted(begins, first, side="right") - 1
    stretches = shots[owner]
    is_last = first + length == begins[owner] + stretches.length
    note = f"Split the records into {len(first):,} stretches at their {int((~observed).sum()):,} missing bin(s)."
    logger.warning(note)
    return replace(
        stretches,
        samples=samples[observed],
        start=packed_start(length),
        length=length,
        axis_index=np.where(is_last, stretches.axis_index, -1).astype(np.int16),
        outcome=stretches.outcome * is_last,
        truth=None,
        may_have_gaps=False,
        provenance=shots.provenance | {"notes": [*shots.provenance.get("notes", ()), note]},
    )
