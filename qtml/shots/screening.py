"""Shots that the acquisition spoiled, found with no model: blank records, copies, and outcomes that have slipped."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.shots.discrete import is_discrete
from qtml.shots.shots import Shots, packed_start
from qtml.shots.slips import find_slip

log = logging.getLogger(__name__)

KEY = "screening"  # In the provenance of the shots that are left.
PROBES = 6  # The samples of each record that are compared first.
IMPOSSIBLE = 1e-3  # The chance that noise alone gives one such record in the whole file.

Mask = NDArray[np.bool_]


def screened(shots: Shots) -> Shots:
    """Without the blank records and the copies. What was found is announced, and kept in the provenance."""
    found: dict[str, Any] = {"slip": find_slip(shots)}
    keep = np.ones(len(shots), bool)
    if shots.longest and not is_discrete(shots.spread(200).packed_samples()):  # Counts and bits repeat by nature.
        probes = _probes(shots)
        is_constant = _is_constant(shots, probes)
        certain = _least_length(shots[~is_constant])
        blank = _blank(shots, probes, is_constant, certain)
        copies = _copies(shots, probes, ~blank, certain)
        keep, found = ~(blank | copies), found | {"blank": int(blank.sum()), "copies": int(copies.sum())}
    if not (found := {key: value for key, value in found.items() if value}):
        return shots
    for line in in_words(found):
        log.warning("%s.", line[0].upper() + line[1:])
    return replace(shots[keep], provenance=shots.provenance | {KEY: found})


def in_words(found: dict[str, Any]) -> list[str]:
    lines = []
    if count := found.get("blank"):
        lines.append(f"dropped {count:,} shots whose records are all zeros or constant, as after a missed trigger")
    if count := found.get("copies"):
        lines.append(f"dropped {count:,} shots that are copies of earlier ones, as if a buffer was saved again")
    if slip := found.get("slip"):
        where = f"from about shot {slip['first']:,} on, " if slip["first"] else ""
        which = ("shot", "second shot", "third shot")[abs(slip["by"]) - 1] + (" before" if slip["by"] > 0 else " after")
        lines.append(f"the outcomes have slipped against the records: {where}each belongs to the {which}")
    return lines


def _probes(shots: Shots) -> NDArray[np.float32]:
    """From the first sample to the last, (shots, PROBES, channels). Those of a shot with no bins mean nothing."""
    rows = shots.start[:, None] + (shots.length[:, None] - 1).clip(0) * np.arange(PROBES) // (PROBES - 1)
    return np.take(shots.samples, rows, axis=0, mode="clip")


def _all_in_each(shots: Shots, holds: Mask) -> Mask:
    """Given for each of the shots' packed samples. Each shot must have one."""
    return np.logical_and.reduceat(holds, packed_start(shots.length)) if len(shots) else np.zeros(0, bool)


def _is_constant(shots: Shots, probes: NDArray[np.float32]) -> Mask:
    found = (shots.length > 0) & (probes[:, 0] == probes[:, -1]).all(1)
    constant = []
    for part in shots[found].chunks():
        first = np.repeat(part.samples[part.start], part.length, axis=0)
        constant.append(_all_in_each(part, (part.packed_samples() == first).all(1)))
    found[found] = np.concatenate(constant)
    return found


def _least_length(others: Shots) -> float:
    """From which noise cannot repeat a record. With a coarse digitiser, short ones are often alike."""
    samples = others.spread(max(20, int(200_000 / (others.length.sum() / (len(others) + 1) + 1)))).packed_samples()
    chance = (1 + (samples[1:] == samples[:-1]).all(1).sum()) / (2 + len(samples))
    return float(1 + np.log(IMPOSSIBLE / (len(others) + 1) ** 2) / np.log(chance)) if len(others) else np.inf


def _blank(shots: Shots, probes: NDArray[np.float32], is_constant: Mask, certain: float) -> Mask:
    """A short record is blank if it holds the value of the long blank ones, and that is likelier than by chance."""
    blank, is_long = is_constant & (shots.length >= certain), shots.length >= certain
    if blank.any():
        values, counts = np.unique(probes[blank, 0], axis=0, return_counts=True)
        is_fill = (probes[:, 0] == values[counts.argmax()]).all(1)
        chance = (is_fill & ~is_constant).sum() / (~is_constant).sum()
        blank |= is_constant & is_fill & (chance**shots.length < blank.sum() / is_long.sum())
    return blank


def _copies(shots: Shots, probes: NDArray[np.float32], among: Mask, certain: float) -> Mask:
    """Those whose record an earlier shot has too. A short one counts if the long one before it was copied with it."""
    places = np.flatnonzero(among & (shots.length >= certain))
    factors = np.random.default_rng(0).integers(2**63, size=probes[0].size, dtype=np.uint64)
    keys = (probes.reshape(len(shots), -1).view(np.uint32) @ factors + shots.length.astype(np.uint64))[places]
    copies = np.zeros(len(shots), bool)
    if np.diff(np.sort(keys)).all():
        return copies
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    back = np.zeros(len(shots), np.int64)
    back[places] = places - places[first[group]]
    previous = places[(np.searchsorted(places, np.arange(len(shots)), side="right") - 1).clip(0)]
    suspects = np.flatnonzero(among & (back[previous] > 0) & (np.arange(len(shots)) >= back[previous]))
    originals = suspects - back[previous[suspects]]
    is_alike = shots.length[suspects] == shots.length[originals]
    for column in (shots.preparation_index, shots.axis_index, shots.outcome):
        is_alike &= (column[suspects] == column[originals]) | (shots.length[suspects] >= certain)
    copies[suspects] = is_alike
    compared = is_alike & (shots.length[suspects] > 0)
    pairs = zip(shots[suspects[compared]].chunks(), shots[originals[compared]].chunks(), strict=True)
    same = [_all_in_each(a, (a.packed_samples() == b.packed_samples()).all(1)) for a, b in pairs]
    copies[suspects[compared]] = np.concatenate(same)
    return copies
