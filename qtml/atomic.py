"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qtml.errors import QtmlError


@contextmanager
def atomic_path(target: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path beside `target`; when the block ends, flush it to disk and rename it to `target`.

    If the block fails, whatever was at `target` stays as it was.
    """
    target = Path(target)
    if target.is_dir():
        raise QtmlError(f"{target} is a folder. Give the name of a file to write.")
    if not overwrite and target.exists():
        raise QtmlError(f"{target} already exists. Choose another name, or pass --overwrite to replace it.")
    staged = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        staged.touch()
        yield staged
        with staged.open("rb+") as file:
            os.fsync(file.fileno())
        staged.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise QtmlError(f"Cannot write {target}: {reason}. Free some space, or choose a writable folder.") from error
    finally:
        with suppress(OSError):
            staged.unlink()


def write_text(target: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(target, overwrite=True) as staged:
        staged.write_text(text, encoding="utf-8")
