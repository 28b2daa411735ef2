"""Signs of progress: a bar over chunks of shots, and a line whenever long work has been silent."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

log = logging.getLogger(__name__)

SILENCE = 7.0  # Seconds.

Chunk = TypeVar("Chunk", bound=Sized)


def counted(chunks: Iterable[Chunk], total: int, what: str) -> Iterator[Chunk]:
    """Yield the chunks, and show on a terminal how many of the `total` shots are done."""
    with tqdm(total=total, desc=what, unit=" shots", unit_scale=True, leave=False, disable=None) as bar:
        for chunk in chunks:
            yield chunk
            bar.update(len(chunk))


class _Work:
    """What was last said to be going on, and when the user last had a sign of it."""

    what, began, shown = "", 0.0, 0.0


def working_on(what: str, is_shown: bool = False) -> None:
    """Name the present work for `heartbeat`. `is_shown` says whether a line or a bar has just told the user of it."""
    _Work.what, _Work.began = what, time.monotonic()
    if is_shown:
        _Work.shown = _Work.began


@contextmanager
def heartbeat(what: str) -> Iterator[None]:
    """Log a line whenever nothing has been shown for `SILENCE` seconds."""
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(max(_Work.shown + SILENCE - time.monotonic(), 0)):
            if (now := time.monotonic()) >= _Work.shown + SILENCE:
                log.info("%s (%.0f s so far)", _Work.what, now - _Work.began)
                _Work.shown = now

    working_on(what, is_shown=True)
    thread = threading.Thread(target=beat, name="qtml-heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
