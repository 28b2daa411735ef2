"""Any HDF5 file: its datasets by path, and a `dt` attribute."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qtml.errors import QtmlError
from qtml.readers.arrays import FOREIGN_ATTRIBUTES, Block
from qtml.readers.mapping import ShotMapping
from qtml.readers.settings import text
from qtml.shots.guards import local_node

# Room for the compressed chunks that consecutive reads share, which would otherwise be unpacked again for each.
_CHUNK_CACHE = {"rdcc_nbytes": 1 << 27, "rdcc_nslots": 100_003}


def open_hdf5(path: Path) -> h5py.File:
    """The file, read-only."""
    return h5py.File(path, "r", locking="best-effort", **_CHUNK_CACHE)


def leaves(group: h5py.Group, prefix: str = "", seen: set[Any] | None = None) -> Iterator[str]:
    """The paths below a group of everything but groups. No link is followed."""
    seen = set() if seen is None else seen
    seen.add(group.id)
    for name in group:
        if name.startswith("#"):  # MATLAB's heap, with one dataset for each element of a cell array.
            continue
        is_hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
        if not (is_hard and isinstance(child := group[name], h5py.Group)):
            yield prefix + name
        elif child.id not in seen:
            yield from leaves(child, f"{prefix}{name}/", seen)


def dataset(group: h5py.Group, path: str) -> h5py.Dataset:
    """The dataset at `path`, if its values are in this file."""
    node = local_node(group, path)
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        raise QtmlError(f"`{path}` is not an array. Name another in the mapping.")
    if node.size and not node.id.get_storage_size():
        raise QtmlError(f"`{path}` was created but never written. The acquisition may have stopped; save it again.")
    return node


def attribute(node: Any, *names: str) -> str:
    """The first of these attributes that a node has, as text."""
    value: Any = next((node.attrs[name] for name in names if name in node.attrs), "")
    return text(value.item() if getattr(value, "size", 0) == 1 else value)


def block_of(group: h5py.Group, layout: str, wrap: Callable[[h5py.Dataset], Any] = lambda node: node) -> Block:
    """Every dataset below a group. Attributes of groups and records count too, where no dataset has their name."""
    block = Block(layout, {})

    def open_dataset(path: str) -> Any:
        node = dataset(group, path)
        block.units[path] = attribute(node, "units", "unit") or block.units.get(path, "")
        return wrap(node)

    block.arrays = {path: partial(open_dataset, path) for path in leaves(group)}
    records = [path for path in block.arrays if path.lower().rpartition("/")[2] == "record"]
    folders = dict.fromkeys(["", *(path.rpartition("/")[0] for path in block.arrays)])
    for path in [*records, *folders]:
        node, folder = local_node(group, path), path if path in folders else path.rpartition("/")[0]
        for name in node.attrs if node else ():
            key = f"{folder}/{name}".lstrip("/")
            wanted = name.lower() not in FOREIGN_ATTRIBUTES if path in folders else name.lower() == "dt"
            if wanted and key not in block.arrays:
                block.arrays[key] = partial(_attribute_array, node, name)
            block.units.setdefault(key, attribute(node, f"{name}_units", f"{name}_unit"))
    return block


def _attribute_array(node: Any, name: str) -> Any:
    return np.asarray(node.attrs[name])


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The whole file as one block."""
    with open_hdf5(path) as file:
        yield block_of(file, "HDF5")
