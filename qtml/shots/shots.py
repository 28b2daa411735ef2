"""`Shots`: a data set of records, each with its preparation and its final readout."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.labels import AXES, PREPARATIONS
from qtml.shots.conditions import condition_values, with_ordered_conditions

_SLICED_BINS = 256  # From this mean length on, copying each record whole beats an index for each sample.


def ragged_rows(start: NDArray[np.int64], length: NDArray[np.int64]) -> NDArray[np.int64]:
    """The rows `start[i] … start[i] + length[i] − 1` of every i, end to end."""
    return np.repeat(start - packed_start(length), length) + np.arange(length.sum())


def packed_start(length: NDArray[np.int64]) -> NDArray[np.int64]:
    """Where each piece starts when pieces of these lengths lie end to end."""
    return np.cumsum(length, dtype=np.int64) - length


@dataclass(frozen=True, eq=False, repr=False)
class Truth:
    """What only a simulation knows.

    Attributes:
        probability: The probability that the true final state gave to the observed outcome, (shots,) float32.
        states: True trajectories end to end, n + 1 rows for a shot of n bins, (rows, observables) float32.
        start: Each shot's first row of `states`, or −1 where its trajectory was not kept, (shots,) int64.
        parameters: The simulated device's parameters, by name.
    """

    probability: NDArray[np.float32]
    states: NDArray[np.float32]
    start: NDArray[np.int64]
    parameters: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Shots:
    """Measurement records in the order of acquisition. Get them from `qtml.load_shots` or `qtml.simulate`.

    `len(shots)` counts them, and `shots[i:j]`, `shots[indices]` or `shots[mask]` selects some without copying records.
    Public are `record`, `dt`, `length`, `preparation`, `axis`, `outcome`, `condition`, `channels`, `provenance`
    and `without_gaps`.

    Attributes:
        samples: All records end to end, with no padding, (rows, channels) float32. May be mapped from a file.
            A bin that was not observed is NaN in every channel.
        start: Each shot's first row of `samples`, (shots,) int64.
        length: Bins in each shot, (shots,) int64.
        dt: Bin width in µs.
        preparation_index: Into `preparations`, (shots,) int16.
        axis_index: Into `axes`, or −1 for a shot with no readout, (shots,) int16.
        outcome: +1 or −1, or 0 for a shot with no readout, (shots,) int8.
        calibrated: Whether the samples are known to be increments ΔM, and not in a digitiser's units.
        provenance: Where the shots came from, as JSON values.
        waveforms: The distinct sampled drives, (waveforms, at least the longest shot's bins, controls) float32.
        waveform: Each shot's index into `waveforms`, (shots,) int32.
        conditions: The labels of a sweep's settings, as text; empty if the shots have none.
        condition_index: Each shot's index into `conditions`, (shots,) int32.
        overlap: For pieces of long records: how many leading samples each shot shares with the one before it.
        may_have_gaps: False promises that every bin was observed, so that `has_gaps` need not read the samples.
    """

    samples: NDArray[np.float32]
    start: NDArray[np.int64]
    length: NDArray[np.int64]
    dt: float
    preparation_index: NDArray[np.int16]
    axis_index: NDArray[np.int16]
    outcome: NDArray[np.int8]
    preparations: tuple[str, ...] = PREPARATIONS
    axes: tuple[str, ...] = AXES
    calibrated: bool = False
    truth: Truth | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    waveforms: NDArray[np.float32] | None = None
    waveform: NDArray[np.int32] | None = None
    conditions: tuple[str, ...] = ()
    condition_index: NDArray[np.int32] | None = None
    overlap: int = 0
    may_have_gaps: bool = False

    def __len__(self) -> int:
        return len(self.length)

    def __getitem__(self, which: Any) -> "Shots":
        which = [which] if isinstance(which, int | np.integer) else which
        truth = self.truth and replace(
            self.truth, probability=self.truth.probability[which], start=self.truth.start[which]
        )
        names = ("start", "length", "preparation_index", "axis_index", "outcome", "waveform", "condition_index")
        columns = {name: column[which] for name in names if (column := getattr(self, name)) is not None}
        return replace(self, truth=truth, **columns)

    def spread(self, count: int) -> "Shots":
        """At most `count` shots, drawn at random but always the same, in their order."""
        if len(self) <= count:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), count, replace=False))]

    @property
    def channels(self) -> int:
        """1 for homodyne detection (I), 2 for heterodyne (I and Q)."""
        return int(self.samples.shape[1])

    @property
    def controls(self) -> int:
        """Of the sampled drives; 0 if there are none."""
        return 0 if self.waveforms is None else int(self.waveforms.shape[2])

    @property
    def longest(self) -> int:
        """Bins in the longest shot."""
        return int(self.length.max(initial=0))

    @property
    def has_readout(self) -> bool:
        """Whether any shot has a final readout."""
        return bool((self.axis_index >= 0).any())

    @cached_property
    def unobserved(self) -> NDArray[np.int64]:
        """How many of each shot's bins were not observed, (shots,)."""
        if not self.may_have_gaps:
            return np.zeros_like(self.length)
        counts = []
        for chunk in self.chunks():
            rows = np.flatnonzero(np.isnan(chunk.packed_samples()[:, 0]))
            counts.append(np.diff(np.searchsorted(rows, np.cumsum(chunk.length)), prepend=0))
        return np.concatenate(counts)

    @property
    def has_gaps(self) -> bool:
        """Whether any bin of any shot was not observed."""
        return self.may_have_gaps and bool(self.unobserved.any())

    def without_gaps(self) -> "Shots":
        """Shots in which every bin was observed: steady records split at their gaps, other damaged shots dropped."""
        from qtml.shots.gaps import without_gaps

        return without_gaps(self)

    @property
    def preparation(self) -> NDArray[np.str_]:
        """Each shot's preparation label, such as `+z`."""
        return np.array(self.preparations)[self.preparation_index]

    @property
    def axis(self) -> NDArray[np.str_]:
        """Each shot's readout axis, such as `x`; empty for a shot with no readout."""
        return np.array([*self.axes, ""])[self.axis_index]

    @property
    def condition(self) -> NDArray[np.float64] | NDArray[np.str_] | None:
        """Each shot's condition: numbers if all are, and otherwise text. None if the shots have no conditions."""
        return None if self.condition_index is None else condition_values(self.conditions)[self.condition_index]

    @property
    def record(self) -> NDArray[np.float32]:
        """A copy of the records, (shots, longest, channels), with NaN in gaps and past each shot's end."""
        record = np.full((len(self), self.longest, self.channels), np.nan, np.float32)
        record[np.arange(self.longest) < self.length[:, None]] = self.packed_samples()
        return record

    def packed_samples(self) -> NDArray[np.float32]:
        """A copy of these shots' samples alone, end to end."""
        if self.length.sum() > _SLICED_BINS * len(self):
            return np.concatenate([self.samples[i : i + n] for i, n in zip(self.start, self.length, strict=True)])
        return np.take(self.samples, ragged_rows(self.start, self.length), axis=0)

    def chunks(self, bins: int = 2_000_000) -> Iterator["Shots"]:
        """Consecutive runs of shots, each of about `bins` bins, to bound the memory of a pass over the data."""
        edges = np.flatnonzero(np.diff(packed_start(self.length + 1) // bins)) + 1
        for first, last in zip([0, *edges], [*edges, len(self)], strict=True):
            yield self[first:last]

    def fingerprint(self) -> str:
        """SHA-256 of the records, drives, settings and outcomes. It does not depend on the file that held them."""
        digest = hashlib.sha256(
            repr((float(np.float32(self.dt)), self.channels, self.preparations, self.axes)).encode()
        )
        for column in (self.length, self.preparation_index, self.axis_index, self.outcome):
            digest.update(column.astype("<i8").data)
        for chunk in self.chunks():
            first = int(chunk.start[0]) if len(chunk) else 0
            is_packed = np.array_equal(chunk.start, first + packed_start(chunk.length))  # Then nothing is copied.
            samples = self.samples[first : first + chunk.length.sum()] if is_packed else chunk.packed_samples()
            digest.update(samples.ravel().data)
        if self.waveforms is not None and self.waveform is not None:
            for chunk in self.chunks():  # The values that the shots use, however the table is arranged.
                rows = np.repeat(np.asarray(chunk.waveform), chunk.length)
                bins = ragged_rows(np.zeros_like(chunk.length), chunk.length)
                digest.update((self.waveforms[rows, bins] + np.float32(0)).tobytes())
        if (ordered := with_ordered_conditions(self)).condition_index is not None:
            digest.update(repr(ordered.conditions).encode() + ordered.condition_index.astype("<i8").tobytes())
        return digest.hexdigest()

    def summary(self) -> dict[str, str]:
        """A few lines that describe the shots."""
        shortest = int(self.length.min()) if len(self) else 0
        lines = {
            "shots": f"{len(self):,}",
            "channels": str(self.channels),
            "bin width": f"{self.dt:g} µs",
            "durations": f"{shortest * self.dt:g} to {self.longest * self.dt:g} µs",
            "preparations": " ".join(self.preparations[i] for i in np.unique(self.preparation_index)),
            "readout axes": " ".join(self.axes[i] for i in np.unique(self.axis_index) if i >= 0) or "none",
            "units": "increments ΔM" if self.calibrated else "as recorded",
        }
        if self.has_gaps:
            lines["not observed"] = f"{self.unobserved.sum():,} bin(s) in {np.count_nonzero(self.unobserved):,} shot(s)"
        if self.waveforms is not None and self.waveform is not None:
            counts = {"waveform": len(np.unique(self.waveform)), "control": self.waveforms.shape[2]}
            lines["sampled drives"] = ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items())
        if self.condition_index is not None:
            labels = [self.conditions[i] for i in np.unique(self.condition_index)]
            shown = labels if len(labels) <= 8 else [*labels[:4], "…", f"{labels[-1]} ({len(labels):,} in all)"]
            lines["conditions"] = ", ".join(shown)
        return lines

    def __repr__(self) -> str:
        return f"Shots({'; '.join(f'{name}: {value}' for name, value in self.summary().items())})"

    def _repr_html_(self) -> str:
        from qtml.tables import html_table

        return html_table(["Shots", ""], list(self.summary().items()))


def channel_names(shots: Shots) -> list[str]:
    return list("IQ"[: shots.channels]) if shots.channels <= 2 else [f"channel {c + 1}" for c in range(shots.channels)]
