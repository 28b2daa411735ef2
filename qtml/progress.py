"""A progress bar over chunks of shots."""

from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from tqdm import tqdm

Chunk = TypeVar("Chunk", bound=Sized)


def counted(chunks: Iterable[Chunk], total: int, what: str) -> Iterator[Chunk]:
    """Yield the chunks, and show on a terminal how many of the `total` shots are done."""
    with tqdm(total=total, desc=what, unit=" shots", unit_scale=True, leave=False, disable=None) as bar:
        for chunk in chunks:
            yield chunk
            bar.update(len(chunk))
