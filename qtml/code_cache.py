"""What keeps Numba's cache fresh. Numba itself notices changes to a kernel's own file only."""

import hashlib
import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

# A pattern, since parsing every source would add to the start of each command.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def source_digest(module: str, file: str) -> str:
    """A digest of a module's source and of all that it imports from its own package, directly or not."""
    path = Path(file)
    root, package = path.parents[min(module.count("."), len(path.parents) - 1)], module.partition(".")[0]
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in sources or name.partition(".")[0] != package:
            continue
        if (source := root / f"{name.replace('.', '/')}.py").is_file():
            sources[name] = source.read_bytes()
            waiting += _imported_names(sources[name])
    return hashlib.sha256(b"\0".join(sources[name] for name in sorted(sources))).hexdigest()[:12]


@lru_cache(maxsize=256)
def _imported_names(source: bytes) -> list[str]:
    """All that may be a module: `from a import b` gives `a` and `a.b`."""
    names: list[str] = []
    for parent, listed in _IMPORT.findall(source.decode(errors="replace")):
        words = re.findall(r"[\w.]+", listed)
        names += [parent, *(f"{parent}.{word}" for word in words)] if parent else words
    return names


def is_cached(folder: str, kernel: str) -> bool:
    """Whether there is machine code for the kernel of this qualified name."""
    return any(Path(folder).glob(f"*.{kernel}-*.nbi"))


def remove_stale(folder: str, file: str, digest: str) -> None:
    """Delete the machine code that other versions of the sources left for the kernels of one file."""
    for cached in Path(folder).glob(f"{Path(file).stem}.*.nb[ic]"):
        if digest not in cached.name:
            with suppress(OSError):  # Another process may have been first.
                cached.unlink()
