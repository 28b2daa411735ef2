"""How kernels are compiled and cached on disk."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from qtml.code_cache import is_cached, remove_stale, source_digest

log = logging.getLogger(__name__)

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}


class _Announcer(event.Listener):
    """Says why nothing else happens for a while."""

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function.__module__.startswith("qtml.") and not function.targetoptions.get("no_cpython_wrapper"):
            log.info(
                "Compiling %s.%s for this processor, once", function.__module__.rpartition(".")[2], function.__name__
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def device_function(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call. LLVM inlines it."""
    return numba.njit(function, **_OPTIONS, **_INLINED)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use and cache it on disk: beside the source, or else in the user's cache.

    Numba names the files after the function's qualified name. So that name gets a digest of every source that the
    function's module imports, which covers the helpers and constants that are compiled in.
    """
    file = function.__code__.co_filename
    digest = source_digest(function.__module__, file)
    function.__qualname__ += f"_{digest}"
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # No folder is writable, so compile in every process.
        return numba.njit(function, **_OPTIONS, **options)
    if compiled is not function and (folder := compiled.stats.cache_path):  # NUMBA_DISABLE_JIT gives the function back.
        remove_stale(folder, file, digest)
    return compiled


def awaits_caching(compiled: Any) -> bool:
    """Whether a kernel would be kept on disk, and is not yet."""
    folder = compiled.stats.cache_path if hasattr(compiled, "stats") else None
    return folder is not None and not is_cached(folder, compiled.__qualname__)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing, so that it and its helpers need not count references to arrays."""
    return kernel(function, _nrt=False)
