"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5 with the axes reversed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, held
from qtml.readers.hdf5 import attribute, block_of, open_hdf5
from qtml.readers.mapping import ShotMapping
from qtml.readers.matlab_tags import check_tags
from qtml.shots.guards import memory_room

_OBJECT = "is a MATLAB string, categorical or table, which only MATLAB can read. Save it as cellstr(...) or numbers."


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The variables of a file of version 7 or older, which are read whole. A struct's fields are `struct/field`."""
    from scipy.io import loadmat

    room = memory_room("Save it with -v7.3, which is read a piece at a time.")
    room.claim(path.stat().st_size, "the file")
    check_tags(path.read_bytes(), room)
    with path.open("rb") as file:
        variables = loadmat(file)
    block = Block("MATLAB", {})
    for name, value in variables.items():
        _add(block, name, value)
    yield block


def _add(block: Block, name: str, value: Any) -> None:
    kind = type(value).__name__
    if kind == "MatlabOpaque":  # SciPy files it under the name None; its own name is its first field.
        name = value.flat[0][0].decode() if name == "None" else name
        block.arrays[name] = lambda: _refuse(name)
    elif name.startswith("__") or not isinstance(value, np.ndarray):
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            _add(block, f"{name}/{field}", value.flat[0][field])
    elif value.dtype.kind == "O":
        block.arrays[name] = lambda: _cells(name, list(value.flat), value.shape)
    else:
        block.arrays[name] = held(value)


def _refuse(name: str) -> None:
    raise QtmlError(f"`{name}` {_OBJECT}")


def _cells(name: str, cells: list[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if any(np.size(cell) > 1 for cell in cells):
        raise QtmlError(f"`{name}` is a cell array of arrays. Save records as one padded matrix, with `length`.")
    return np.array([np.asarray(cell).item() if np.size(cell) else "" for cell in cells]).reshape(shape)


class _Reversed:
    """A dataset with its axes in MATLAB's order."""

    def __init__(self, node: h5py.Dataset) -> None:
        self.node, self.shape = node, node.shape[::-1]

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        return np.asarray(self.node[where[::-1]]).T


def read_hdf5(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The variables of a file of version 7.3."""
    with open_hdf5(path) as file:
        yield block_of(file, "MATLAB v7.3", _variable)


def _variable(node: h5py.Dataset, in_cell: bool = False) -> Any:
    # Finding the name of a cell means searching the whole file.
    name, kind = "a cell" if in_cell else node.name.lstrip("/"), attribute(node, "MATLAB_class")
    if "MATLAB_object_decode" in node.attrs:
        _refuse(name)
    is_cell = h5py.check_ref_dtype(node.dtype) is h5py.Reference
    if not (kind == "char" or is_cell or in_cell or "MATLAB_empty" in node.attrs):
        return _Reversed(node)
    memory_room().claim(node.size * 8, f"`{name}`")
    values = np.asarray(node[()]).T
    if "MATLAB_empty" in node.attrs:  # The dataset holds the shape.
        return np.zeros(values.ravel() if 0 in values else 0)
    if kind == "char":
        codes = np.ascontiguousarray(np.atleast_2d(values), np.uint32)
        return codes.view(f"U{codes.shape[-1]}")[..., 0]
    if is_cell and not in_cell:
        return _cells(name, [_variable(_referred(node.file, ref), True) for ref in values.flat], values.shape)
    return values


def _referred(file: h5py.File, reference: h5py.Reference) -> h5py.Dataset:
    node = file[reference]
    if node.is_virtual or node.external:
        raise QtmlError("a cell points to another file, which qtml never follows. Copy the data into this file.")
    return node
