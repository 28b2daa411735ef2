"""Any HDF5 file: its datasets by path, and a `dt` attribute."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qtml.errors import QtmlError
from qtml.readers.arrays import FOREIGN_ATTRIBUTES, Block, Field
from qtml.readers.formats.fills import with_fills, with_valid_range
from qtml.readers.mapping import ShotMapping, split_names
from qtml.readers.settings import text
from qtml.shots.guards import local_node

# Room for the compressed chunks that consecutive reads share, which would otherwise be unpacked again for each.
_CHUNK_CACHE = {"rdcc_nbytes": 1 << 27, "rdcc_nslots": 100_003}
_IN_USE = ("unable to lock", "already open for write", "locking flag", "locking 'ignore", "SWMR")
_APPENDED_LOG = re.compile(r"/?Log_([1-9]\d*)/")

MANY_CHUNKS = 1_000_000  # Along one axis.


def open_hdf5(path: Path) -> h5py.File:
    """The file, read-only."""
    try:
        return h5py.File(path, "r", locking="best-effort", **_CHUNK_CACHE)
    except OSError as error:
        if not any(sign in str(error) for sign in _IN_USE):
            raise
        raise QtmlError(
            "a program has it open, and may still be writing to it. Close it there, or wait until the acquisition "
            "ends. If that program crashed, run `h5clear -s` on a copy of the file."
        ) from error


def leaves(group: h5py.Group, prefix: str = "", seen: set[Any] | None = None, links: bool = True) -> Iterator[str]:
    """The paths below a group of everything but groups. No link is followed; `links` lists them."""
    seen = set() if seen is None else seen
    seen.add(group.id)
    for name in group:
        if name.startswith("#"):  # MATLAB's heap, with one dataset for each element of a cell array.
            continue
        is_hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
        if not (is_hard and isinstance(child := group[name], h5py.Group)):
            if is_hard or links:
                yield prefix + name
        elif child.id not in seen:
            yield from leaves(child, f"{prefix}{name}/", seen, links)


def dataset(group: h5py.Group, path: str) -> h5py.Dataset:
    """The dataset at `path`, if its values are in this file."""
    node = local_node(group, path)
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        raise QtmlError(f"`{path}` is not an array. Name another in the mapping.")
    if node.size and not node.id.get_storage_size():
        raise QtmlError(f"`{path}` was created but never written. The acquisition may have stopped; save it again.")
    # HDF5 takes memory for each chunk that is read, even for one that was never written.
    pieces = max(size // chunk for size, chunk in zip(node.shape, node.chunks, strict=True)) if node.chunks else 0
    if pieces > MANY_CHUNKS and node.id.get_num_chunks() < pieces / 100:
        raise QtmlError(f"`{path}` was almost never written. The acquisition may have stopped; save what there is.")
    require_filters(node)
    return node


def require_filters(node: h5py.Dataset) -> None:
    """Raise if a dataset is compressed in a way that this installation cannot undo."""
    plan = node.id.get_create_plist()
    for code, _, _, name in map(plan.get_filter, range(plan.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # Registers Blosc, Zstandard, LZ4 and others.
        if not h5py.h5z.filter_avail(code):
            try:
                node[(slice(0, 1),) * node.ndim]  # The writer may have skipped an optional filter.
            except OSError:
                label = f"{code} {text(name)[:40]}".strip()
                raise QtmlError(
                    f"`{node.name.lstrip('/')}` is compressed with the HDF5 filter {label}, "
                    "which is not installed. Run `pip install hdf5plugin`, or save the file with gzip."
                ) from None


def _values(node: h5py.Dataset) -> Any:
    """A dataset as an array. Each of its elements may be an array itself."""
    if node.dtype.shape:
        return Field(node)
    if node.dtype.kind not in "iufc":
        return node
    fills = [node.fillvalue, *(node.attrs.get(name, 0) for name in ("_FillValue", "missing_value"))]
    return with_valid_range(with_fills(node, fills), node.attrs, {})


def _name_dimensions(block: Block, path: str, node: h5py.Dataset, group: h5py.Group) -> None:
    """Enter the labels and the scales of a dataset's axes, if it has any."""
    if not ("DIMENSION_LABELS" in node.attrs or "DIMENSION_LIST" in node.attrs):
        return
    names = []
    for axis, dimension in enumerate(node.dims):
        scales = [scale.name.removeprefix(group.name).lstrip("/") for scale in dimension.values() if scale.name]
        names.append(dimension.label or (scales[0].rpartition("/")[2] if scales else f"axis {axis} of {path}"))
        block.dimensions |= dict.fromkeys(scales, (names[-1],))
    block.dimensions[path] = tuple(names)


def attribute(node: Any, *names: str) -> str:
    """The first of these attributes that a node has, as text."""
    value: Any = next((node.attrs[name] for name in names if name in node.attrs), "")
    return text(value.item() if getattr(value, "size", 0) == 1 else value)


def block_of(group: h5py.Group, layout: str, wrap: Callable[[h5py.Dataset], Any] = _values) -> Block:
    """Every dataset below a group. Attributes of groups and records count too, where no dataset has their name."""
    block = Block(layout, {})

    def open_dataset(path: str) -> Any:
        node = dataset(group, path)
        block.units[path] = attribute(node, "units", "unit") or block.units.get(path, "")
        _name_dimensions(block, path, node, group)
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


def _is_labber(block: Block) -> bool:
    return "Data/Data" in block.arrays and any(name.startswith("Traces/") for name in block.arrays)


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The whole file as one block; or one for each log that Labber appended, unless the mapping names one."""
    with open_hdf5(path) as file:
        block = block_of(file, "HDF5")
        if not _is_labber(block):
            yield block
            return
        block.layout = "Labber"
        appended = {int(match[1]) for name in block.arrays if (match := _APPENDED_LOG.match(name))}
        if any(_APPENDED_LOG.match(name) for name in split_names(mapping.record or [])):
            appended = set()
        logs = {f"Log_{number}": block_of(file[f"Log_{number}"], "Labber") for number in sorted(appended)}
        for name, log in logs.items():
            log.part = name
            finding = "is read too" if _is_labber(log) else "holds no traces, and is left out"
            block.notes.append(f"The appended log `{name}` {finding}.")
        yield from [block, *filter(_is_labber, logs.values())]
