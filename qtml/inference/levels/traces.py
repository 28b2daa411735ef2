"""`Traces`: shots end to end, as a chain's recursions take them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.inference.levels.baseline import Baseline, Rows
from qtml.inference.levels.densities import Density
from qtml.inference.terms.apparatus import source_of
from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS
from qtml.labels import STEADY
from qtml.shots.shots import Shots, ragged_rows

CONTINUED = "continued"  # The label of a piece that `recut` begins within a record. It starts in the steady state.


@dataclass(frozen=True, eq=False)
class Traces:
    """Some shots, and their samples.

    Attributes:
        values: As the density reads them, with zeros where a bin was not observed, (bins, width).
        group: Each shot's index into the chain's conditions.
    """

    shots: Shots
    values: Array
    observed: NDArray[np.bool_]
    group: Rows
    _corrected: dict[Baseline, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, shots: Shots, density: Density, group: Rows) -> "Traces":
        values = density.values(shots.packed_samples())
        observed = ~np.isnan(values[:, 0])
        values[~observed] = 0
        return cls(shots, values, observed, group)

    @cached_property
    def edges(self) -> Rows:
        return np.r_[0, self.shots.length.cumsum()]

    @cached_property
    def rows(self) -> Rows:
        """Each bin's place in the acquisition."""
        return ragged_rows(self.shots.start, self.shots.length)

    @cached_property
    def time(self) -> Rows:
        """Each bin's place in its shot."""
        return ragged_rows(0 * self.shots.start, self.shots.length)

    @cached_property
    def is_prepared(self) -> NDArray[np.bool_]:
        return ~np.isin(self.shots.preparation, (STEADY, CONTINUED))

    @property
    def given(self) -> Rows:
        """How many leading bins of each shot belong to the piece before it."""
        label = CONTINUED if CONTINUED in self.shots.preparations else STEADY
        return np.minimum(self.shots.overlap * (self.shots.preparation == label), self.shots.length)

    @cached_property
    def history(self) -> Rows:
        """How many bins of its shot were observed just before each bin, with no gap; −1 if it was not itself."""
        if self.observed.all():
            return self.time
        index = np.arange(len(self.observed))
        return np.minimum(self.time, index - np.maximum.accumulate(np.where(self.observed, -1, index)) - 1)

    @cached_property
    def spans(self) -> list[tuple[int, slice]]:
        """Each run of shots of one condition, as its index and its bins."""
        cuts = [0, *(np.flatnonzero(np.diff(self.group)) + 1), len(self.group)]
        return [(int(self.group[a]), slice(self.edges[a], self.edges[b])) for a, b in pairwise(cuts) if b > a]

    def each_bin(self, of_shots: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(of_shots, self.shots.length, axis=0)

    def by_shot(self, of_bins: Array) -> Array:
        """Sums over each shot's bins."""
        sums, filled = np.zeros((len(self.shots), *of_bins.shape[1:])), self.shots.length > 0
        sums[filled] = np.add.reduceat(of_bins, self.edges[:-1][filled]) if filled.any() else 0
        return sums

    def corrected(self, baseline: Baseline) -> Array:
        """The values less a baseline, if that is of their data set."""
        if not baseline.components or baseline.source != source_of(self.shots):
            return self.values
        if baseline not in self._corrected:
            if len(self._corrected) > 3:
                self._corrected.clear()
            self._corrected[baseline] = self.values - baseline.at(self.rows)
        return self._corrected[baseline]


def joined(pieces: Shots) -> Shots:
    """Pieces of long records as the longest stretches that they cover, overlaps and all."""
    if not pieces.overlap:
        return pieces
    stop = pieces.start + pieces.length
    begins = np.flatnonzero(np.r_[True, (pieces.start[1:] >= stop[:-1]) | (pieces.start[1:] < pieces.start[:-1])])
    stretches = pieces[begins]
    return replace(stretches, length=np.maximum.reduceat(stop, begins) - stretches.start, overlap=0, truth=None)


def sample_of(shots: Shots, bins: int) -> Shots:
    """Shots that hold about so many bins, joined where they are neighbouring pieces."""
    own = max(shots.length.mean() - shots.overlap, 1)
    return joined(shots.spread(max(int(bins / own), THRESHOLDS.least_shots)))


def recut(shots: Shots, memory: int, count: int) -> Shots:
    """The same scored bins, in pieces that overlap by at most `memory` bins. Few shots are cut into some `count`.

    The errors come from the scatter between pieces, of which there must be many.
    """
    labels, shots = (*shots.preparations, CONTINUED), replace(shots, truth=None)
    if shots.overlap:
        overlap, continues = min(shots.overlap, memory), shots.preparation == STEADY
        first = np.minimum((shots.overlap - overlap) * continues, shots.length)
        stop = shots.length
    else:
        overlap, counts = memory, np.minimum(count // len(shots), shots.length // (2 * memory)).clip(1)
        owner, place = np.repeat(np.arange(len(shots)), counts), ragged_rows(0 * counts, counts)
        shots, continues = shots[owner], place > 0
        first, stop = (shots.length * n // counts[owner] for n in (place, place + 1))
        first -= overlap * continues
    index = np.where(continues, len(labels) - 1, shots.preparation_index).astype(np.int16)
    shots = replace(shots, start=shots.start + first, length=stop - first, overlap=overlap)
    return replace(shots, preparations=labels, preparation_index=index)
