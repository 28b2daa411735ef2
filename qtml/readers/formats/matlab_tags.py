"""A check of an old MATLAB file's structure. SciPy trusts its type tags, and a damaged one crashes the process."""

import struct
import zlib
from collections.abc import Iterator
from math import prod

from qtml.errors import QtmlError
from qtml.shots.guards import Room

_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 4, 5, 15, 17
_COMPLEX = 0x800


def check_tags(content: bytes, room: Room) -> None:
    """Raise unless every element has a known type and fits in its parent, and all of them fit in `room`."""
    order = "<" if content[126:128] == b"IM" else ">"
    for kind, body in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            (size,) = struct.unpack_from(f"{order}4xI", zlib.decompressobj().decompress(body[:4096], 8))
            room.claim(size, "one of its variables")
            inflater = zlib.decompressobj()
            inflated = inflater.decompress(body, size + 16)
            _require(inflater.eof)
            kind, body = next(_elements(memoryview(inflated), order))
        _require(kind == _MATRIX)
        _check_matrix(body, order)


def _require(condition: object) -> None:
    if not condition:
        raise QtmlError("it is a truncated or corrupt MATLAB file. Copy or save it again.")


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        _require(at + 8 <= len(content))
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # Up to four bytes share their tag's eight.
            _require(kind >> 16 <= 4 and kind & 0xFFFF in _VALUE_TYPES)
            yield kind & 0xFFFF, content[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            _require(at + 8 + size <= len(content))
            yield kind, content[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(body: memoryview, order: str) -> None:
    """A matrix holds its flags, its shape and its name, then values or further matrices."""
    parts = list(_elements(body, order))
    if not parts:
        return
    _require(len(parts) >= 3 and len(parts[0][1]) == 8)
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    family = flags & 0xFF
    if family not in (_SPARSE, _OPAQUE):
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}I", parts[1][1])
        _require(shape and prod(shape) <= len(body) and (family != _CELL or prod(shape) == len(parts) - 3))
    holds_values = _CHAR <= family <= _LAST_NUMERIC
    if holds_values:
        _require(len(parts) == 4 + bool(flags & _COMPLEX) + 2 * (family == _SPARSE))
    for kind, part in parts:
        _require(kind in _VALUE_TYPES or (kind == _MATRIX and not holds_values))
        if kind == _MATRIX:
            _check_matrix(part, order)
