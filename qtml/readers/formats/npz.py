"""NumPy's .npz and .npy files. Nothing is unpickled, and a large array is read a piece at a time."""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, held
from qtml.readers.mapping import ShotMapping
from qtml.shots.guards import disk_room

IN_MEMORY = 1 << 25
_PIECE = 1 << 22


class _Stored:
    """An array in .npy form at the current position of a file."""

    def __init__(self, file: IO[bytes], name: str, size: int) -> None:
        origin = file.tell()
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        self.shape, self.fortran, self.dtype = read_header(file)
        self.file, self.offset = file, file.tell()
        if self.dtype.hasobject:
            raise QtmlError(
                f"`{name}` holds pickled Python objects, which qtml never loads. "
                "Save labels with `.astype(str)`, and records as one padded array with `length`."
            )
        if min(self.shape, default=0) < 0 or self.offset - origin + prod(self.shape) * self.dtype.itemsize > size:
            raise QtmlError(
                f"`{name}` declares the shape {self.shape} but holds less. The file is truncated or corrupt."
            )

    def load(self) -> NDArray[Any]:
        values = np.frombuffer(self.file.read(), self.dtype, prod(self.shape))
        return values.reshape(self.shape, order="F" if self.fortran else "C")

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        # A map for each read, so that the pages of earlier reads do not pile up in this process.
        mapped = np.memmap(self.file, self.dtype, "r", self.offset, self.shape, "F" if self.fortran else "C")
        return np.array(mapped[where])


def read(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """The arrays of an .npz file."""
    with zipfile.ZipFile(path) as archive, ExitStack() as stack:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise QtmlError("it is a zip file with no NumPy arrays. Unpack it; save a spreadsheet as CSV.")
        for member in archive.infolist():
            archive.open(member).close()  # Compares the two copies of its name: a damaged one would hide an array.
        yield Block("npz", {m.filename[:-4]: cache(partial(_open, path, archive, m, stack)) for m in members})


def _open(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, stack: ExitStack) -> Any:
    name, size = member.filename[:-4], member.file_size
    with archive.open(member) as stream:
        stored = _Stored(stream, name, size)
        if size <= IN_MEMORY:
            return stored.load()
        if member.compress_type == zipfile.ZIP_STORED:
            while stream.read(_PIECE):  # Reaching the end checks the CRC.
                pass
            file = stack.enter_context(path.open("rb"))
            file.seek(member.header_offset + 26)
            file.seek(sum(struct.unpack("<HH", file.read(4))), 1)  # Past the name and extra field of the zip header.
            return _Stored(file, name, size)
        disk_room().claim(size, f"unpacking `{name}`")
        unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        stream.seek(0)
        shutil.copyfileobj(stream, unpacked, _PIECE)
        unpacked.seek(0)
        return _Stored(unpacked, name, size)


def read_npy(path: Path, mapping: ShotMapping) -> Iterator[Block]:
    """An .npy file, as the record."""
    with path.open("rb") as file:
        size = path.stat().st_size
        stored = _Stored(file, "record", size)
        yield Block("npy", {"record": held(stored.load() if size <= IN_MEMORY else stored)})
