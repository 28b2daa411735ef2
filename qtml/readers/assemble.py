"""The one place where a mapping is applied to a reader's arrays, and the result is checked."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.labels import LONG_RECORD, STEADY
from qtml.readers import flat, grid, padding
from qtml.readers.arrays import Block
from qtml.readers.carrier import demodulated
from qtml.readers.conditions import is_blank, with_conditions
from qtml.readers.drives import Drives, coarse_drives, find_drive, is_ignored
from qtml.readers.ledger import Ledger
from qtml.readers.mapping import ShotMapping, as_mapping, option
from qtml.readers.records import Records, rebinned
from qtml.readers.settings import Settings, distinct, real_numbers, renamed
from qtml.readers.shot_columns import NEEDS_OUTCOME, ShotColumns
from qtml.readers.timing import timing_of
from qtml.shots.guards import BYTES_A_SHOT
from qtml.shots.shots import Shots, packed_start, ragged_rows

CHUNK_VALUES = 2_000_000


def _reads_outcomes(block: Block, mapping: ShotMapping) -> bool:
    """Whether the user says how to read the outcomes, which overrules what the layout implies of them."""
    return bool((mapping.given().keys() - set(block.applied)) & set(NEEDS_OUTCOME))


def _keys_for(block: Block, mapping: ShotMapping) -> ShotMapping:
    """The user's keys over those that the layout implies, but for those that the reader has acted on."""
    given = {key: value for key, value in mapping.given().items() if key not in block.applied}
    overruled = NEEDS_OUTCOME if _reads_outcomes(block, mapping) else ()
    return as_mapping({key: value for key, value in block.implied.items() if key not in overruled} | given)


class Assembly:
    """One block under a mapping. Shapes and the bin width are checked at once, values as they are read."""

    def __init__(self, block: Block, mapping: ShotMapping) -> None:
        for reshape in (flat.with_time_column, flat.as_shots):
            block = reshape(block, _keys_for(block, mapping))
        self.block, self.mapping = block, _keys_for(block, mapping)
        self.records = Records(block, self.mapping)
        time_axis = self.records.order.index("bins")
        self.dt, self.time_unit, self.place = timing_of(block, self.mapping, self.records.views[0], time_axis)
        self.columns = ShotColumns(block, self.mapping, self.records, self.dt, _reads_outcomes(block, mapping))
        drive, indexed = find_drive(block, self.mapping, self.records, self.dt), "drive_index" in self.columns
        if indexed and not drive and not is_ignored(self.mapping):
            raise block.missing("drive", "drive")
        self.drives = drive and Drives(drive, block, self.records, self.mapping, indexed)
        if self.place is not None and (drive or self.columns.length_unit or self.mapping.align == "right"):
            raise QtmlError(
                "its time axis has gaps, which cannot go with a sampled drive, with durations or with `align`. "
                "Save the records on an even axis, with NaN for the missing samples."
            )

    def labels(self, key: str) -> set[str]:
        """The different preparations or axes, as the user spells them."""
        pieces = self.columns.views[key].pieces() if key in self.columns else ()
        spellings = getattr(self.mapping, f"{key}_labels")
        return {renamed(label, spellings) or label for piece in pieces for label in distinct(piece)[0]} - {""}

    def chunks(self, settings: Settings, ledger: Ledger) -> Iterator[Shots]:
        """The block's shots, a bounded number at a time."""
        records = self.records
        what = f"`{records.name}`, of shape {records.shape},"
        ledger.room.claim(records.shots * BYTES_A_SHOT, what)
        bins = records.shots * records.bins
        if "length" in self.columns:
            bins = sum(int(self.columns.length(rows).sum()) for rows in self.columns.runs(2**20))
        ledger.room.claim(bins * records.channels * 4 / self.mapping.rebin, what)
        if records.is_trace:
            ledger.note(
                f"Read `{records.name}` as one record of {records.bins:,} bins and {records.channels} channel(s)."
            )
        for note in [*self.block.notes, *self.columns.notes]:
            ledger.note(note)
        if len(pooled := records.sweep.pooled()) > 1:
            ledger.note(f"No setting varies along {' or '.join(pooled)}, so their shots all count as repetitions.")
        if self.columns.swept_duration:
            ledger.note(f"Each record ends at its `{self.columns.views['length'].name}`; `length` overrides that.")
        index = self.columns.views.get("drive_index")
        if self.drives and index and all(real_numbers(piece, "drive_index").all() for piece in index.pieces()):
            ledger.note("`drive_index` counts from 0, but is never 0. If yours counts from 1, subtract 1.")
        for rows in self.columns.runs(max(1, CHUNK_VALUES // (records.bins * records.channels + 8))):
            yield self._chunk(rows, settings, ledger)

    def _chunk(self, rows: slice, settings: Settings, ledger: Ledger) -> Shots:
        mapping, count = self.mapping, rows.stop - rows.start
        samples, length = self._samples(rows, ledger)
        if self.place is not None:
            samples, length = grid.spread(samples, self.place[ragged_rows(0 * length, length)], length)
        keep = np.ones(count, bool)
        if "herald" in self.columns and mapping.herald_range:
            herald = real_numbers(self.columns.read("herald", rows), "herald")
            keep = (mapping.herald_range[0] <= herald) & (herald <= mapping.herald_range[1])
            ledger.dropped["herald"] += int((~keep).sum())
        axis, outcome, faults = self._readout(rows, keep, settings)
        preparation, preparations = settings.preparation_index(self.columns.read("preparation", rows), mapping)
        is_long = self.records.is_trace or self.records.bins >= LONG_RECORD
        is_one_run = is_long and preparations == (STEADY,) and not self.drives
        keeps_gaps = mapping.nonfinite == "keep" or (mapping.nonfinite == "drop" and is_one_run)
        start, has_gaps = packed_start(length), np.zeros(count, bool)
        if not np.isfinite(samples).all():
            has_gaps, unusable = _mark_gaps(samples, length, mapping)
            faults["nonfinite"] |= unusable if keeps_gaps else unusable | has_gaps
        conditions = self.columns.read("condition", rows) if "condition" in self.columns else None
        if conditions is not None and (blank := is_blank(conditions) & keep).any():
            if mapping.nonfinite != "drop":
                raise QtmlError(
                    f"{self.block.shot(rows.start + int(blank.argmax()))} has no value in "
                    f"`{self.columns.views['condition'].name}`. Fill it in; or set {option('nonfinite', 'drop')} to "
                    f"leave such shots out, or {option('condition', 'none')} to pool all the shots."
                )
            faults["nonfinite"] |= blank
        waveforms = waveform = None
        if self.drives:
            index = self.columns.read("drive_index", rows) if self.drives.indexed else None
            waveforms, waveform, unsound = self.drives.read(rows, length, index)
            faults["nonfinite"] |= unsound
        for reason, fault in faults.items():
            if reason == "nonfinite" and mapping.nonfinite != "drop" and (fault & keep).any():
                raise QtmlError(
                    f"{self.block.shot(rows.start + int((fault & keep).argmax()))} has NaN, infinity or a missing "
                    f"value in its record{', its drive' if self.drives else ''} or its outcome. "
                    f"To leave such shots out, set {option('nonfinite', 'drop')}."
                )
            ledger.dropped[reason] += int((fault & keep).sum())
            keep &= ~fault
        labels = preparations, settings.axes
        shots = Shots(samples, start, length, self.dt, preparation, axis, outcome, *labels, self.block.calibrated)
        shots = replace(shots, waveforms=waveforms, waveform=waveform, may_have_gaps=bool(has_gaps[keep].any()))[keep]
        if shots.may_have_gaps:
            ledger.note("Some samples are missing. Their bins count as not observed.")
        if conditions is not None:
            shots = with_conditions(shots, conditions[keep])
        return coarsened(shots, mapping, ledger)

    def _samples(self, rows: slice, ledger: Ledger) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        """The bins in use, end to end, and their number in each shot."""
        record = self.records.read(rows)
        if self.block.calibrated and self.time_unit != 1:
            record *= np.sqrt(self.time_unit)  # Var ΔM = Δt, so increments scale as the root of the unit of time.
        if "length" in self.columns:
            length = self.columns.length(rows)
            padding.refuse_wrong_alignment(record, length, self.mapping)
            if self.columns.swept_duration:
                padding.refuse_other_length(record, length, self.mapping)
        else:
            padding.refuse_unstated_padding(record, self.mapping, self.records.fills)
            length = padding.length_before_nan(padding.aligned(record, self.mapping))
            if (length < self.records.bins).any():
                ledger.note("There is no `length`, so NaN or empty values at the edge of a record count as padding.")
        if self.mapping.nonfinite == "keep":
            padding.refuse_leading_nan(record, self.mapping, length)
        padding.refuse_time_as_channel(record, self.records.name)
        if padding.has_blank_shots(record, length, self.mapping):
            ledger.note("Some records are exactly zero throughout. A fit drops them.")
        record[padding.ends_in_fill(record, length, self.mapping, self.records.fills)] = np.nan
        samples = record.reshape(-1, self.records.channels)
        if (length == self.records.bins).all():
            return samples, length
        used = padding.aligned(np.arange(self.records.bins) < length[:, None], self.mapping)
        return samples.compress(used.ravel(), axis=0), length

    def _readout(
        self, rows: slice, keep: NDArray[np.bool_], settings: Settings
    ) -> tuple[NDArray[np.int16], NDArray[np.int8], dict[str, NDArray[np.bool_]]]:
        """Each shot's axis and outcome, and masks of the shots whose readout cannot be used."""
        outcome, nonfinite = np.zeros(len(keep), np.int8), np.zeros(len(keep), bool)
        if "axis" not in self.columns:
            return np.full(len(keep), -1, np.int16), outcome, {"nonfinite": nonfinite}
        axis, negative = settings.axis_index(self.columns.read("axis", rows), self.mapping)
        values, read = self.columns.read("outcome", rows), keep & (axis >= 0)
        if stray := set(distinct(values[keep & ~read])[0]) - {"", "0"}:
            raise QtmlError(f"a shot has the outcome {min(stray)[:40]} but no axis. Give it one, or leave both empty.")
        outcome[read], found = settings.outcome(values[read], self.mapping)
        outcome[negative & (np.abs(outcome) == 1)] *= -1
        faults = {reason: np.zeros(len(keep), bool) for reason in found}
        for reason, fault in found.items():
            faults[reason][read] = fault
        return axis, outcome, faults


def _mark_gaps(
    samples: NDArray[np.float32], length: NDArray[np.int64], mapping: ShotMapping
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Make each bin that lacks a channel NaN in all. Gives the shots that have such bins, and those of no use.

    Of no use are a shot that holds infinity, unless `nonfinite` is drop, and one of which nothing was written.
    """
    start, rows = packed_start(length), np.flatnonzero(~np.isfinite(samples).all(1))
    owner = np.searchsorted(start + length, rows, side="right")
    in_use = rows - start[owner] >= mapping.skip
    missing = np.bincount(owner[in_use], minlength=len(length))
    unusable = (missing > 0) & (missing == length - mapping.skip)
    if mapping.nonfinite != "drop":
        unusable[owner[in_use & np.isinf(samples[rows]).any(1)]] = True
    samples[rows] = np.nan
    return missing > 0, unusable


def coarsened(shots: Shots, mapping: ShotMapping, ledger: Ledger) -> Shots:
    """The shots after `demodulate`, `skip` and `rebin`, entered in the ledger."""
    if mapping.demodulate is not None:
        shots, mapping = demodulated(shots, mapping, ledger)
    shots, cut = rebinned(shots, mapping)
    if mapping.remainder == "drop":
        ledger.dropped["remainder"] += int(cut.sum())
        shots = shots[~cut]
    elif cut.any():
        ledger.note("Rebinning trimmed the last samples of some shots, so their records end before their readouts.")
    ledger.kept += len(shots)
    ledger.kept_bins += int(shots.length.sum())
    return replace(coarse_drives(shots, mapping), provenance=ledger.provenance())
