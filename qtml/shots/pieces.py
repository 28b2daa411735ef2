"""Long records as many pieces, so that splits, errors and lanes go by stretches of time."""

from dataclasses import replace

import numpy as np

from qtml.labels import STEADY
from qtml.shots.shots import Shots, ragged_rows

FEW_SHOTS, LONG, VERY_LONG = 100, 500, 8192  # So few shots are cut if they are long, and any if they are very long.
PIECES = 1500  # What is aimed at.
SHORTEST, LONGEST = 64, 2048  # Bins that a piece has to itself.
SPARE_BINS = 1_000_000  # What a pass may spend on longer overlaps.


def in_pieces(shots: Shots) -> Shots:
    """The shots as they are, or cut if they are few and long. The pieces share the samples.

    A later piece starts in the steady state, `overlap` bins early. The filter forgets its start over those, and the
    likelihood takes them as given. A record's first piece keeps its preparation, and its last one the readout.
    """
    is_long = shots.longest > VERY_LONG or (len(shots) < FEW_SHOTS and shots.longest >= LONG)
    if not is_long or shots.waveforms is not None or shots.overlap:
        return shots
    total = int(shots.length.sum())
    own = min(max(total // PIECES, SHORTEST), LONGEST)
    overlap = min(max(SPARE_BINS * own // total, own // 8), 4 * own, LONGEST // 2, shots.longest // 8)
    counts = np.maximum(np.rint((shots.length - overlap) / own), 1).astype(np.int64)
    owner, place = np.repeat(np.arange(len(shots)), counts), ragged_rows(0 * counts, counts)
    pieces, spans = shots[owner], (shots.length - overlap).clip(0)[owner]
    first, stop = (spans * n // counts[owner] for n in (place, place + 1))
    is_last, labels = place + 1 == counts[owner], tuple(dict.fromkeys([*shots.preparations, STEADY]))
    truth = pieces.truth and replace(
        pieces.truth, start=np.where(pieces.truth.start < 0, -1, pieces.truth.start + first)
    )
    return replace(
        pieces,
        start=pieces.start + first,
        length=np.minimum(stop + overlap, pieces.length) - first,
        preparations=labels,
        preparation_index=np.where(place, labels.index(STEADY), pieces.preparation_index).astype(np.int16),
        axis_index=np.where(is_last, pieces.axis_index, -1).astype(np.int16),
        outcome=pieces.outcome * is_last,
        truth=truth,
        overlap=overlap,
    )
