"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5 with the axes reversed."""

import struct
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, held, stacked
from qtml.readers.formats.hdf5 import attribute, block_of, dataset, leaves, open_hdf5
from qtml.readers.formats.matlab_tags import check_tags
from qtml.readers.mapping import ShotMapping
from qtml.shots.guards import memory_room

_OBJECT = "is a MATLAB string, categorical or table, which only MATLAB can read. Save it as cellstr(...) or numbers."


def is_version_4(head: bytes) -> bool:
    """Such a file has no signature. It opens with a variable's type, rows, columns, complex flag and name."""
    for order, machine in (("<", 0), (">", 1000)) if len(head) > 20 else ():
        kind, rows, columns, is_complex, size = struct.unpack_from(f"{order}5i", head)
        known = 0 <= kind - machine <= 52 and kind % 10 <= 2 and min(rows, columns) >= 0 and is_complex in (0, 1)
        if (
            known
            and size > 1
            and head[20 : 20 + size].endswith(b"\0")
            and head[20 : 19 + size].decode("latin-1").isidentifier()
        ):
            return True
    return False


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The variables of a file of version 7 or older, which are read whole. A struct's fields are `struct/field`."""
    from scipy.io import loadmat

    room = memory_room("Save it with -v7.3, which is read a piece at a time.")
    room.claim(path.stat().st_size, "the file")
    with path.open("rb") as file:
        if not is_version_4(file.read(128)):
            check_tags(path.read_bytes(), room)
        file.seek(0)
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
    elif value.dtype.names:
        for field in value.dtype.names:
            _add(block, f"{name}/{field}", value[field])
    elif value.dtype.kind == "O" and (fields := _shared_fields(list(value.flat))):
        block.arrays[name] = partial(_refuse_structs, name, fields)
        for field in fields:
            cells = np.fromiter((cell.flat[0][field] for cell in value.flat), object, value.size)
            _add(block, f"{name}/{field}", cells.reshape(value.shape))
    elif value.dtype.kind == "O":
        block.arrays[name] = cache(lambda: _cells(name, list(value.flat), value.shape))
    else:
        block.arrays[name] = held(value)


def _refuse(name: str) -> None:
    raise QtmlError(f"`{name}` {_OBJECT}")


def _shared_fields(cells: list[Any]) -> list[str]:
    """The fields that all cells have, if each is one struct."""
    fields = [cell.dtype.names or () if type(cell) is np.ndarray and cell.size == 1 else () for cell in cells]
    return [field for field in (fields[0] if fields else ()) if all(field in others for others in fields)]


def _refuse_structs(name: str, fields: list[str]) -> None:
    raise QtmlError(f"`{name}` holds structs, with the fields {', '.join(fields)}. Name one, as `{name}/{fields[0]}`.")


def _cells(name: str, cells: list[Any], shape: tuple[int, ...]) -> Any:
    """A cell array with a label, a number or a record in each cell."""
    arrays = [np.asarray(cell) for cell in cells]
    if any(array.dtype.kind in "OV" for array in arrays if array.size):
        raise QtmlError(f"`{name}` holds further cells or structs. Save it as one matrix, or with one in each cell.")
    if all(array.size <= 1 for array in arrays):
        return np.array([array.item() if array.size else "" for array in arrays]).reshape(shape)
    if len(cells) not in shape:
        raise QtmlError(f"`{name}` is a grid of cells that hold arrays. Save it, and the settings, as `{name}(:)`.")
    is_vector = all(array.size in (0, *array.shape) for array in arrays)
    return stacked(name, [array.ravel() for array in arrays] if is_vector else arrays)


class _Reversed:
    """A dataset with its axes in MATLAB's order."""

    def __init__(self, node: h5py.Dataset) -> None:
        self.node, self.shape = node, node.shape[::-1]

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        return np.asarray(self.node[where[::-1]]).T


def read_hdf5(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The variables of a file of version 7.3."""
    with open_hdf5(path) as file:
        block = block_of(file, "MATLAB v7.3", _variable)
        for name in list(leaves(file, links=False)):
            if fields := _fields_in_cells(file[name]):
                block.arrays[name] = partial(_refuse_structs, name, fields)
                block.arrays |= {f"{name}/{field}": partial(_field_of_cells, file, name, field) for field in fields}
        block.arrays = {name: cache(array) for name, array in block.arrays.items()}
        yield block


def _fields_in_cells(node: Any) -> list[str]:
    """The fields of the first cell, if this is a cell array of structs."""
    if attribute(node, "MATLAB_class") != "cell" or "MATLAB_empty" in node.attrs or node.is_virtual or node.external:
        return []
    first = node.file[node[(0,) * node.ndim]]
    return list(first) if isinstance(first, h5py.Group) else []


def _field_of_cells(file: h5py.File, name: str, field: str) -> Any:
    node = dataset(file, name)
    memory_room().claim(node.size * 8, f"`{name}`")
    references = np.asarray(node[()]).T
    cells = [_variable(dataset(file[reference], field), True) for reference in references.flat]
    return _cells(f"{name}/{field}", cells, references.shape)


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
    if not isinstance(node, h5py.Dataset):
        raise QtmlError("a cell array mixes structs with other values. Save it with one kind of value in all cells.")
    if node.is_virtual or node.external:
        raise QtmlError("a cell points to another file, which qtml never follows. Copy the data into this file.")
    return node
