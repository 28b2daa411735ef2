"""How kernels are spread over threads.

Plain threads and `nogil` compile much faster than Numba's `parallel=True`, and bring no second OpenMP pool. Torch's own
OpenMP threads are borrowed where possible: after each operation they spin for milliseconds, on the very cores that
other threads would need.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_local = threading.local()


def thread_count(blocks: int) -> int:
    """How many threads share `blocks` pieces of work: as many as torch uses at the most, and one if all are busy."""
    return 1 if getattr(_local, "is_one_of_many", False) else max(1, min(torch.get_num_threads(), blocks))


def run_threads(work: Any, threads: int, *arguments: Any) -> None:
    """Call `work(thread, threads, *arguments)` for each thread, and wait for all. It should mostly free the GIL."""
    if threads == 1:
        work(0, 1, *arguments)
        return

    def one_of_many(thread: int) -> None:
        _local.is_one_of_many = True
        try:
            work(thread, threads, *arguments)
        finally:
            _local.is_one_of_many = False

    (on_openmp if openmp() else on_pool)(one_of_many, threads)


def one_blas_thread() -> AbstractContextManager[Any]:
    """For NumPy and SciPy. Their matrices are small here, and their idle threads spin on the cores that torch needs."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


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
