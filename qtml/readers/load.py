"""`load_shots` and `save_shots`, and the stream of chunks behind them and `qtml import`."""

import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qtml.errors import QtmlError
from qtml.readers.assemble import Assembly, coarsened
from qtml.readers.conditions import BY_FILE, NO_CONDITION, conditions_of_files, says, with_conditions
from qtml.readers.formats import qnl
from qtml.readers.ledger import Ledger
from qtml.readers.mapping import MappingLike, ShotMapping, as_mapping, option
from qtml.readers.settings import MAX_LABELS, Settings
from qtml.readers.sources import Source, find_sources
from qtml.shots.conditions import with_ordered_conditions
from qtml.shots.file import read_shots, stream_shots, write_shots
from qtml.shots.guards import BYTES_A_SHOT, Room, memory_room, reading
from qtml.shots.joining import concatenate, require_alike
from qtml.shots.shots import Shots

# The keys that can be applied to shots that are already qtml's own, or that such shots satisfy anyway.
_RESHAPING_KEYS = {"skip", "rebin", "demodulate", "condition"}
_HARMLESS_KEYS = {"remainder", "leakage", "nonfinite", "custom_labels", "encoding"}
_IMPORT_INSTEAD = "Convert it with `qtml import`; that file is mapped, not loaded."


def load_shots(source: Any, mapping: MappingLike = None, **options: Any) -> Shots:
    """Read shots from files or from memory. A file's format is judged by its content.

        load_shots({"record": record, "dt": 0.04, "preparation": "+z", "axis": axis, "outcome": outcome})
        load_shots("run.h5", record=["I", "Q"], time_unit="ns", ground_label=0)
        load_shots(trace, dt=0.04)

    Args:
        source: A file, a folder, a dict of arrays, a NumPy array of records, a `DataFrame`, an `xarray.Dataset`, a
            result of QuTiP's `smesolve` or dynamiqs's `dsmesolve`, or `Shots`; or a list of these, as one data set.
        mapping: What the source does not say about itself: a `ShotMapping`, a dict of its keys, or a YAML file.
        options: Keys of `ShotMapping`. They take precedence over `mapping`.

    Raises:
        QtmlError: If the source is damaged or ambiguous. The message names the key that settles it.
    """
    keys = as_mapping(mapping, **options)
    sources, _ = find_sources(source, keys)
    if _is_finished(sources, keys):
        return with_ordered_conditions(_own_shots(sources[0]))
    chunks = list(read_chunks(source, keys, memory_room(_IMPORT_INSTEAD)))
    return with_ordered_conditions(replace(concatenate(chunks), provenance=chunks[-1].provenance))


def save_shots(shots: Shots, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write shots to a file of qtml's own, which appears whole or not at all. `load_shots` reads it back."""
    if not isinstance(shots, Shots):
        raise QtmlError(f"save_shots takes Shots and then a path, not a {type(shots).__name__}. See load_shots.")
    target = Path(path).expanduser()
    if not overwrite and target.is_file():
        raise QtmlError(f"{target} already exists. Choose another name, or pass overwrite=True to replace it.")
    write_shots(target, [shots], overwrite=overwrite)


def read_chunks(source: Any, mapping: MappingLike = None, room: Room | None = None) -> Iterator[Shots]:
    """The shots of `load_shots`, a bounded number at a time. The last chunk has the whole provenance.

    A source that declares more than fits in `room` is refused before its records are read.
    """
    keys = as_mapping(mapping)
    ledger = Ledger(keys, room or Room(np.inf, "", ""))
    sources, passed_over = find_sources(source, keys)
    if _is_finished(sources, keys):
        yield from _claimed_chunks(sources[0], ledger)
        return
    if passed_over:
        ledger.note(f"Passed over what is not a data file: {', '.join(path.name for path in passed_over)}.")
    if keys.flip_groups and not any(each.reader is qnl.read for each in sources):
        raise QtmlError("`flip_groups` applies to QNL files only. Leave it out.")
    labels = conditions_of_files([each.value for each in sources], keys)
    inner = replace(keys, condition=NO_CONDITION) if labels else keys  # For what lies within each source.
    settings = _custom_settings(sources, inner) if keys.custom_labels else Settings()
    first = None
    for place, each in enumerate(sources):
        ledger.sources.append(_entry(each) | ({"condition": labels[place]} if labels else {}))
        for chunk in (_raw_chunks if each.reader else _own_chunks)(each, inner, settings, ledger):
            if labels:
                chunk = with_conditions(chunk, np.array([labels[place]]))
            first = chunk[:0] if first is None else first
            if (first.condition_index is None) != (chunk.condition_index is None):
                ledger.note("Only some of the shots have a `condition`, so it is passed over for all.")
            chunk = replace(chunk, provenance=ledger.provenance())
            with reading(each.name):
                require_alike(first, chunk)
            yield chunk
    with reading(sources[0].name if len(sources) == 1 else "the sources"):
        settings.finish()
    _refuse_copies(ledger.sources)
    ledger.close()


def _is_finished(sources: list[Source], mapping: ShotMapping) -> bool:
    """Whether the source is one set of qtml's own shots, to be taken as it is."""
    if any(source.reader for source in sources):
        return False
    given = mapping.given().keys() - _HARMLESS_KEYS
    if idle := given - _RESHAPING_KEYS:
        raise QtmlError(
            f"{sources[0].name} is already in qtml's own form, so `{min(idle)}` does not apply. "
            "Leave it out, or import the original data again."
        )
    return len(sources) == 1 and not given


def _own_shots(source: Source, verify: bool = True) -> Shots:
    return source.value if isinstance(source.value, Shots) else read_shots(source.value, verify=verify)


def _entry(source: Source) -> dict[str, Any]:
    if not isinstance(source.value, Path):
        return {"name": source.name}
    return {"name": source.value.name, "bytes": source.value.stat().st_size}


def _claimed_chunks(source: Source, ledger: Ledger) -> Iterator[Shots]:
    shots = _own_shots(source, verify=False)
    with reading(source.name):
        size = int(shots.length.sum()) * shots.channels * 4 / ledger.mapping.rebin + len(shots) * BYTES_A_SHOT
        ledger.room.claim(size, "its shots")
    return stream_shots(source.value) if isinstance(source.value, Path) else shots.chunks()


def _raw_chunks(source: Source, mapping: ShotMapping, settings: Settings, ledger: Ledger) -> Iterator[Shots]:
    assert source.reader
    with reading(source.name):
        for count, block in enumerate(source.reader(source.value, mapping)):
            with reading(block.part) if block.part else nullcontext():
                assembly = Assembly(block, mapping)
            if (listed := assembly.columns.listed) and (count or len(ledger.sources) > 1):
                raise QtmlError(
                    f"`{listed[0]}` gives a value for each shot, but the shots come in several parts. "
                    "Load each part by itself, then join them with load_shots([first, second])."
                )
            ledger.sources[-1]["layout"] = block.layout
            with reading(block.part) if block.part else nullcontext():
                yield from assembly.chunks(settings, ledger)


def _own_chunks(source: Source, mapping: ShotMapping, settings: Settings, ledger: Ledger) -> Iterator[Shots]:
    if mapping.condition is not None and not says(mapping, NO_CONDITION):
        raise QtmlError(
            f"{source.name} is already in qtml's own form, and has no other arrays. "
            f"Give {option('condition')} as a list with one value for each file, or as the word {BY_FILE}."
        )
    for count, chunk in enumerate(_claimed_chunks(source, ledger)):
        if mapping.condition is not None:
            chunk = replace(chunk, conditions=(), condition_index=None)
        if count == 0:
            ledger.sources[-1].update(layout="qtml", provenance=chunk.provenance)
            ledger.inherited.update(chunk.provenance.get("dropped", {}))
        with reading(source.name):
            yield coarsened(settings.adopt(chunk) if mapping.custom_labels else chunk, mapping, ledger)


def _custom_settings(sources: list[Source], mapping: ShotMapping) -> Settings:
    """A first pass over the labels alone, since every chunk must index the same sorted list."""
    preparations: set[str] = set()
    axes: set[str] = set()
    for source in sources:
        if source.reader is None:
            shots = _own_shots(source, verify=False)
            preparations, axes = preparations | set(shots.preparations), axes | set(shots.axes)
            continue
        with reading(source.name):
            for block in source.reader(source.value, mapping):
                assembly = Assembly(block, mapping)
                preparations, axes = preparations | assembly.labels("preparation"), axes | assembly.labels("axis")
                if max(len(preparations), len(axes)) > MAX_LABELS:
                    raise QtmlError(f"it has over {MAX_LABELS:,} different labels. Check which arrays are named.")
    return Settings(tuple(sorted(preparations)), tuple(sorted(axes)))


def _refuse_copies(entries: list[dict[str, Any]]) -> None:
    """A raw file beside its own import would count every shot twice."""
    raw = {(entry["name"], entry["bytes"]) for entry in entries if "bytes" in entry and "provenance" not in entry}
    for entry in entries:
        for origin in entry.get("provenance", {}).get("sources", ()):
            if isinstance(origin, dict) and (origin.get("name"), origin.get("bytes")) in raw:
                raise QtmlError(
                    f"{entry['name']} was imported from {origin['name']}, so reading both would count the same shots "
                    "twice. Give one of them."
                )
