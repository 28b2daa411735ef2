"""Blocks in the order of acquisition as conditions, to follow a drift."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD, STEADY
from qtml.shots.shots import Shots, packed_start


def with_blocks(shots: Shots, count: int) -> Shots:
    """The shots with `count` equal blocks as their conditions, labelled 1, 2, … in the order of acquisition.

    Records that are fewer than the blocks are cut where a block ends. The pieces share the samples, and each starts in
    the steady state.
    """
    if count < 1:
        raise QtmlError(f"`blocks` is {count}. Give at least 1, or leave it out.")
    if shots.condition_index is not None:
        raise QtmlError(
            "The shots have conditions already, so blocks cannot serve as theirs. "
            "Leave `blocks` out, or set the mapping key `condition` to none."
        )
    if len(shots) >= count:
        block = np.arange(len(shots)) * count // len(shots)
    else:
        _require_cuttable(shots, count)
        edges = np.arange(count) * int(shots.length.sum()) // count
        shots = _cut_at(shots, edges)
        block = np.searchsorted(edges, packed_start(shots.length), side="right") - 1
    return replace(shots, conditions=tuple(str(k + 1) for k in range(count)), condition_index=block.astype(np.int32))


def _require_cuttable(shots: Shots, count: int) -> None:
    is_long = shots.preparations == (STEADY,) or shots.longest >= LONG_RECORD
    if not is_long or shots.has_readout or shots.waveforms is not None or shots.length.sum() < count:
        raise QtmlError(
            f"{len(shots):,} shot(s) are too few for {count:,} `blocks`, and only long records with no readout and no "
            "sampled drive can be cut. Give fewer blocks."
        )


def _cut_at(shots: Shots, edges: NDArray[np.int64]) -> Shots:
    """Pieces that begin where a record does, or at one of `edges`, which count the bins of all records together."""
    begins, total = packed_start(shots.length), shots.length.sum()
    cuts = np.union1d(edges, begins[begins < total])
    owner = np.searchsorted(begins, cuts, side="right") - 1
    pieces, offset = shots[owner], cuts - begins[owner]
    truth = pieces.truth and replace(
        pieces.truth, start=np.where(pieces.truth.start >= 0, pieces.truth.start + offset, -1)
    )
    return replace(
        pieces,
        start=pieces.start + offset,
        length=np.diff(cuts, append=total),
        preparations=(STEADY,),
        preparation_index=np.zeros(len(cuts), np.int16),
        truth=truth,
    )
