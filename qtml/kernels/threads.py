"""How kernels are spread over threads.

Plain threads and `nogil` compile much faster than Numba's `parallel=True`, and bring no second OpenMP pool. Torch's own
OpenMP threads are borrowed where possible: after each operation they spin for milliseconds, on the very cores that
other threads would need.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def thread_count(blocks: int) -> int:
    """How many threads share `blocks` pieces of work: as many as torch uses, at the most."""
    return max(1, min(torch.get_num_threads(), blocks))


def run_threads(compiled: Any, threads: int, *arguments: Any) -> None:
    """Call `compiled(thread, threads, *arguments)` for each thread, and wait for all."""
    if threads == 1:
        compiled(0, 1, *arguments)
    else:
        (on_openmp if openmp() else on_pool)(lambda thread: compiled(thread, threads, *arguments), threads)


@cache
def openmp() -> Any:
    """GNU's OpenMP, if torch has loaded it."""
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "GOMP_parallel") else None


def on_openmp(work: Callable[[int], None], threads: int) -> None:
    done: list[int] = []
    errors: list[BaseException] = []

    def task(_: Any) -> None:
        try:
            for thread in range(openmp().omp_get_thread_num(), threads, openmp().omp_get_num_threads()):
                work(thread)
                done.append(thread)
        except BaseException as error:  # ctypes would swallow it.
            errors.append(error)

    openmp().GOMP_parallel(_TASK(task), None, torch.get_num_threads(), 0)
    if errors or len(done) < threads:  # Only Ctrl-C can strike outside the `try`.
        raise errors[0] if errors else KeyboardInterrupt


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="qtml")


def on_pool(work: Callable[[int], None], threads: int) -> None:
    others = [_pool(os.getpid()).submit(work, thread) for thread in range(1, threads)]
    try:
        work(0)
    finally:
        for other in others:
            other.result()
