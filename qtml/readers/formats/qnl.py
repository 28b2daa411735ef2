"""The layout of Berkeley's Quantum Nanoelectronics Laboratory: /prep_<name>/meas_<axis>/t_<n>/ in HDF5."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

import h5py

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, held
from qtml.readers.formats.hdf5 import block_of, open_hdf5
from qtml.readers.mapping import ShotMapping, option, split_names
from qtml.shots.guards import local_node

_RECORDS = ("I_binned", "I_binned_filtered", "I_filtered")


def natural_order(name: str) -> list[object]:
    """A sort key that puts t_2 before t_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def _below(file: h5py.File, parents: list[str], prefix: str) -> list[str]:
    paths = (
        f"{parent}/{name}".lstrip("/")
        for parent in parents
        for name in sorted(local_node(file, parent), key=natural_order)
        if name.startswith(prefix)
    )
    return [path for path in paths if isinstance(local_node(file, path), h5py.Group)]


def groups(file: h5py.File) -> list[str]:
    """The paths of the groups of shots; none if the file is not in this layout."""
    return _below(file, _below(file, ["", *_below(file, [""], "prep_")], "meas_"), "t_")


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """One block for each group."""
    with open_hdf5(path) as file:
        paths = groups(file)
        flipped = _flipped(paths, mapping)
        # One kind of record for the whole file, since filtered and unfiltered ones do not mix.
        name = next((name for name in _RECORDS if any(name in file[path] for path in paths)), _RECORDS[0])
        record = split_names(mapping.record or [name, "Q" + name[1:]])
        if mapping.record is None and not any(record[1] in file[path] for path in paths):
            record = record[:1]
        dt = "dt_filtered" if "filtered" in record[0] else "dt_binned"
        for part in paths:
            block = block_of(local_node(file, part), "QNL")
            block.part, block.flip = part, part in flipped
            block.implied = {"record": record, "dt": dt, "outcome": "final_ro_results", "ground_label": 0}
            block.units.update(dt_binned="s", dt_filtered="s")
            *preparation, axis, _ = (level.partition("_")[2] for level in part.split("/"))
            block.arrays["axis"] = held(axis)
            if mapping.axis is not None or (preparation and mapping.preparation is not None):
                raise QtmlError(
                    "its groups name their own settings. Respell them with `preparation_labels` or `axis_labels`."
                )
            if preparation:
                block.arrays["preparation"] = held(preparation[0])
            elif mapping.preparation is None:
                raise QtmlError(
                    f"it has no prep_ groups, so the preparation is unknown. Set {option('preparation', 'g')}."
                )
            if mapping.record is None and name != _RECORDS[0]:
                block.notes.append(f"{path.name} has no {_RECORDS[0]}, so the low-passed {name} was read.")
            yield block


def _flipped(paths: list[str], mapping: ShotMapping) -> set[str]:
    """The groups that `flip_groups` names, themselves or through a group above them."""
    flipped = set()
    for pattern in split_names(mapping.flip_groups or []):
        found = {path for path in paths if any(fnmatchcase(path, pattern.strip("/") + end) for end in ("", "/*"))}
        if not found:
            raise QtmlError(f"no group matches `{pattern}` in {option('flip_groups')}. They are named like {paths[0]}.")
        flipped |= found
    return flipped
