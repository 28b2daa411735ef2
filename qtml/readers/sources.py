"""Which reader a source needs, judged by its content; and the files that a folder or a list stands for."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qtml.errors import QtmlError
from qtml.readers.arrays import Block
from qtml.readers.formats import frames, hdf5, matlab, memory, netcdf, npz, qnl, simulators, table, text
from qtml.readers.mapping import ShotMapping
from qtml.shots.file import is_shot_file
from qtml.shots.guards import reading
from qtml.shots.shots import Shots

Reader = Callable[[Any, ShotMapping], Iterator[Block]]

_MAGIC: dict[bytes, Reader] = {
    b"PK\x03\x04": npz.read,
    b"PK\x05\x06": npz.read,
    b"\x93NUMPY": npz.read_npy,
    b"CDF\x01": netcdf.read,
    b"CDF\x02": netcdf.read,
}
_PACKAGES: dict[str, Reader] = {
    "xarray": netcdf.read_dataset,
    "pandas": frames.read,
    "qutip": simulators.read_qutip,
    "dynamiqs": simulators.read_dynamiqs,
}
# In a folder, a file with such a name is never passed over: if it is damaged, its shots must not go missing quietly.
_DATA_SUFFIXES = {".npz", ".npy", ".h5", ".hdf5", ".hdf", ".mat", ".nc", ".csv", ".tsv"}


@dataclass
class Source:
    """One file or object. `reader` is None for shots that are already qtml's own."""

    value: Any
    reader: Reader | None

    @property
    def name(self) -> str:
        """What messages call it."""
        if isinstance(self.value, Path):
            return str(self.value)
        return "the arrays" if self.reader is memory.read else f"the {type(self.value).__name__}"


def find_sources(source: Any, mapping: ShotMapping) -> tuple[list[Source], list[Path]]:
    """The sources in order, and the files in folders that were passed over because they hold no data."""
    sources, passed_over, seen = [], [], set()
    for value in source if isinstance(source, list | tuple) else [source]:
        if not isinstance(value, str | os.PathLike):
            sources.append(Source(value, _object_reader(value)))
            continue
        given = Path(value).expanduser()
        for path in files_of(given):
            with reading(path):
                if path != given and not _holds_data(path, mapping):
                    passed_over.append(path)
                    continue
                identity = path.stat().st_dev, path.stat().st_ino or path.resolve()
                if identity in seen:
                    raise QtmlError("it is given twice, which would count its shots twice. Give it once.")
                seen.add(identity)
                sources.append(Source(path, _file_reader(path)))
    if not sources:
        raise QtmlError(f"There are no data files in {source}. Folders inside a folder are not searched.")
    return sources, passed_over


def files_of(path: Path) -> list[Path]:
    """The path itself, or what a folder holds, in natural order and without hidden files."""
    with reading(path):
        if not path.is_dir():
            return [path]
        visible = (child for child in path.iterdir() if not child.name.startswith((".", "~$")))
        return sorted(visible, key=lambda child: qnl.natural_order(child.name))


def _object_reader(value: Any) -> Reader | None:
    if isinstance(value, Shots):
        return None
    for kind in type(value).__mro__:
        if reader := _PACKAGES.get(kind.__module__.partition(".")[0]):
            return reader
    if isinstance(value, Mapping | np.ndarray):
        return memory.read
    raise QtmlError(
        f"Cannot read shots from a {type(value).__name__}. Give a path, a NumPy array, a dict of arrays such as "
        "{'record': ..., 'dt': ..., 'preparation': ...}, a DataFrame, an xarray.Dataset, "
        "or a result of QuTiP or dynamiqs."
    )


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise QtmlError("it is not a regular file. Save the data to one.")
    with path.open("rb") as file:
        return file.read(128)


def _is_matlab(head: bytes) -> bool:
    return head[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or head.startswith(b"MATLAB 7.3 MAT-file")


def _holds_data(path: Path, mapping: ShotMapping) -> bool:
    if path.is_dir():
        return False
    if path.suffix.lower() in _DATA_SUFFIXES:
        return True
    head = _head(path)
    if head.startswith(b"PK"):
        return b".npy" in head
    if head.startswith(tuple(_MAGIC)) or _is_matlab(head) or matlab.is_version_4(head):
        return True
    return h5py.is_hdf5(path) or table.is_table(path, mapping)


def _file_reader(path: Path) -> Reader | None:
    head = _head(path)
    for magic, reader in _MAGIC.items():
        if head.startswith(magic):
            return reader
    if h5py.is_hdf5(path):
        return matlab.read_hdf5 if _is_matlab(head) else _hdf5_reader(path)
    if _is_matlab(head) or matlab.is_version_4(head):
        return matlab.read
    if not head:
        raise QtmlError("the file is empty. Copy or save it again.")
    if head[:1] == b"\x80" and head[1:2] in b"\2\3\4\5":
        raise QtmlError("it is a pickle, which qtml never loads. Save the arrays with numpy.savez.")
    if text.encoding_of(path) is None:
        raise QtmlError(
            "it is damaged, or in none of the formats that qtml reads: npz, HDF5, MATLAB, netCDF, CSV, TSV."
        )
    if kind := text.markup_of(path):
        raise QtmlError(
            f"it is {kind}, which qtml does not read. Load it in Python, then pass its arrays to `qtml.load_shots` "
            "or save them with numpy.savez."
        )
    return table.read


def _hdf5_reader(path: Path) -> Reader | None:
    with hdf5.open_hdf5(path) as file:
        if is_shot_file(file):
            return None
        if netcdf.is_netcdf(file):
            return netcdf.read
        return qnl.read if qnl.groups(file) else hdf5.read
