"""Limits and checks that keep a damaged or hostile file from doing harm."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from qtml.errors import QtmlError
from qtml.tables import printable

BYTES_A_SHOT = 24  # Its length, settings and outcome.
MAX_BINS = 100_000_000
MAX_CHANNELS = 16
MAX_SHOTS = 1_000_000_000
MAX_LINKS = 16


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Name the source in every error. Parsers raise all kinds of exception on a damaged file; these become ours."""
    try:
        yield
    except QtmlError as error:
        raise QtmlError(printable(f"{name}: {error}")) from error.__cause__
    except FileNotFoundError as error:
        raise QtmlError(printable(f"Cannot read {name}: {error.strerror}. Check the path.")) from error
    except PermissionError as error:  # Which is also what Windows says of a file that a spreadsheet has open.
        advice = "Check its permissions, and close it in any program that has it open."
        raise QtmlError(printable(f"Cannot read {name}: {error.strerror}. {advice}")) from error
    except MemoryError as error:
        raise QtmlError(printable(f"{name}: it does not fit in memory. Split it into several files.")) from error
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"[:200]
        raise QtmlError(
            printable(f"{name}: cannot be read ({cause}). It may be truncated or corrupt; copy or save it again.")
        ) from error


@dataclass
class Room:
    """Bytes still free in memory or on a disk, claimed before anything is read into them."""

    free: float
    place: str
    remedy: str

    def claim(self, size: float, what: str) -> None:
        """Take `size` bytes for `what`, or refuse."""
        if size > self.free:
            raise QtmlError(
                f"{what} would take {size / 1e9:,.2f} GB, but {self.place} has room for {self.free / 1e9:,.2f} GB. "
                f"{self.remedy}"
            )
        self.free -= size


def memory_room(remedy: str = "Split the data into several files.") -> Room:
    """A third of the physical memory, since reading and joining hold up to three copies."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 64e9
    return Room(total / 3, "memory", remedy)


def disk_room(target: Path | None = None, remedy: str = "Free some space, or write elsewhere.") -> Room:
    """The free space where `target` will be written; by default, in the temporary folder."""
    if target is None:
        return Room(shutil.disk_usage(tempfile.gettempdir()).free, "the temporary folder", "Set TMPDIR to another.")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    return Room(shutil.disk_usage(folder).free, f"the disk of {target}", remedy)


def local_node(group: h5py.Group, path: str, depth: int = 0) -> Any:
    """The HDF5 group or dataset at `path`, or None. Refuses one whose contents lie in another file."""
    elsewhere = QtmlError(f"`{path}` points to another file, which qtml never follows. Copy the data into this file.")
    if depth > MAX_LINKS:
        raise QtmlError(f"The links at `{path}` form a loop. Save the file again without them.")
    node = group.file if path.startswith("/") else group
    for part in (part for part in path.split("/") if part not in ("", ".")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        if isinstance(link, h5py.ExternalLink):
            raise elsewhere
        node = local_node(node, link.path, depth + 1) if isinstance(link, h5py.SoftLink) else node[part]
    if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
        raise elsewhere
    return node
