"""Which bins of a padded record are in use."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.grid import ticks
from qtml.readers.mapping import ShotMapping, option
from qtml.shots.discrete import holds_bits, is_discrete

# Records are often padded with these, but they are legal samples too, so they never give a length.
_FILLERS = (0, -1)
_RUN = 8


def aligned(values: NDArray, mapping: ShotMapping) -> NDArray:
    """A view of (shots, bins, ...) in which the bins in use come first."""
    return values[:, ::-1] if mapping.align == "right" else values


def length_before_nan(record: NDArray[np.float32]) -> NDArray[np.int64]:
    """Each shot's bins up to the last one that is not NaN in every channel."""
    if not record.shape[1]:
        return np.zeros(len(record), np.int64)
    present = np.logical_or.reduce([~np.isnan(record[..., channel]) for channel in range(record.shape[2])])
    return np.where(present.any(1), record.shape[1] - present[:, ::-1].argmax(1), 0).astype(np.int64)


def _filled_edge(record: NDArray[np.float32], fills: Collection[float] = ()) -> tuple[float, int] | None:
    """The filler that runs along one edge of many shots, and that edge: 0 for the first, 1 for the last."""
    for value in (*_FILLERS, *fills) if record.shape[1] > _RUN else ():
        runs = [(edge == value).all((1, 2)) for edge in (record[:, :_RUN], record[:, -_RUN:])]
        # A coarse digitiser gives such runs by chance, but then as often at one edge as at the other.
        counts = [int((runs[edge] & ~runs[1 - edge]).sum()) for edge in (0, 1)]
        if max(counts) > 3 * min(counts) + 0.02 * len(record) and not _is_level(value, record):
            return value, int(np.argmax(counts))
    return None


def _is_level(value: float, record: NDArray[np.float32]) -> bool:
    """Whether runs of this value are a qubit's doing: a level of bits, or no photon."""
    return holds_bits(record) or (value == 0 and is_discrete(record))


def refuse_leading_nan(record: NDArray[np.float32], mapping: ShotMapping, length: NDArray[np.int64]) -> None:
    """For records whose NaN lie before the bins in use, where they are padding and not gaps."""
    record = aligned(record, mapping)[:, mapping.skip :]
    if not np.isnan(record[:, :1]).any():
        return
    leading = (record.shape[1] - length_before_nan(record[:, ::-1])) % record.shape[1]  # 0 for a blank shot.
    others = np.isnan(record[leading > 0, :, 0]).sum() - leading.sum()
    is_padded_after = (length_before_nan(record) < record.shape[1]) & (leading == 0) & (length > 0)
    varies = leading.min() < leading.max() and leading.max() > 1
    if varies and leading.sum() > 3 * others and (leading > 0).sum() > 1 + 0.02 * len(record) + is_padded_after.sum():
        other = "right" if mapping.align == "left" else "left"
        raise QtmlError(
            f"the records seem to be padded with NaN at the other end. Set {option('align', other)}. "
            f"If those samples are missing instead, set {option('nonfinite', 'drop')}."
        )


def refuse_time_as_channel(record: NDArray[np.float32], name: str) -> None:
    """For records that were stacked with their times."""
    is_clock = [ticks(channel) for channel in record[0, :256].T] if len(record) and record.shape[2] > 1 else []
    if sum(is_clock) == 1:
        raise QtmlError(
            f"channel {is_clock.index(True)} of `{name}` rises in even steps, so it is a time and no signal. Name the "
            f"others by their indices in {option('record')}, as in `{name}[:, :, 1]`."
        )


def refuse_unstated_padding(record: NDArray[np.float32], mapping: ShotMapping, fills: Collection[float]) -> None:
    """For records that come with no `length`."""
    if found := _filled_edge(record[:, mapping.skip :], fills):
        value, edge = found
        also = "" if edge else f", with {option('align', 'right')}, or leave leading samples out with {option('skip')}"
        raise QtmlError(
            f"the records seem to be padded with {value:g}, which is also a legal sample. Give the bins in use as "
            f"{option('length')}{also}. If there is no padding, set `length` to {record.shape[1]}."
        )


def refuse_wrong_alignment(record: NDArray[np.float32], length: NDArray[np.int64], mapping: ShotMapping) -> None:
    """For records whose padding lies where `align` says that the bins in use are."""
    padded = record[(length > 0) & (length <= record.shape[1] - _RUN)]
    if (found := _filled_edge(aligned(padded, mapping))) and found[1] == 0 and mapping.skip < _RUN:
        in_use = np.arange(record.shape[1]) < length[:, None]
        if is_discrete(aligned(record, mapping)[in_use]):  # Counts or bits, whatever they are padded with.
            return
        other = "right" if mapping.align == "left" else "left"
        raise QtmlError(f"the bins in use hold {found[0]}, and the padding does not. Set {option('align', other)}.")


def refuse_other_length(record: NDArray[np.float32], length: NDArray[np.int64], mapping: ShotMapping) -> None:
    """For lengths that come from a sweep's durations, where padding with NaN says otherwise."""
    padded = length_before_nan(aligned(record, mapping))
    differs = (padded < record.shape[1]) & (padded != length)
    if differs.any():
        raise QtmlError(
            f"a shot's duration is {length[differs][0]} bins, but its record has {padded[differs][0]} before its "
            f"padding. Give the bins in use as {option('length')}."
        )


def ends_in_fill(
    record: NDArray[np.float32], length: NDArray[np.int64], mapping: ShotMapping, fills: Collection[float]
) -> NDArray[np.bool_]:
    """The shots whose last bins in use all hold the source's fill value, and so were not written to their end."""
    unwritten, shots = np.zeros(len(record), bool), np.flatnonzero(length >= _RUN)
    for fill in fills:
        last = aligned(record, mapping)[shots[:, None], length[shots, None] - 1 - np.arange(_RUN)]
        unwritten[shots] |= (last == fill).all((1, 2))
    return unwritten


def has_blank_shots(record: NDArray[np.float32], length: NDArray[np.int64], mapping: ShotMapping) -> bool:
    """Whether some shots are zero throughout, as those of an acquisition that stopped early are."""
    suspects = (length >= _RUN) & ~aligned(record, mapping)[:, :_RUN].any((1, 2))
    return not record[suspects].any((1, 2)).all() and not is_discrete(record)
