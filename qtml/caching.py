"""Keeping what is costly to build, for all the threads that share a pass."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

Built = TypeVar("Built")

_building = threading.RLock()  # Building is Python's work, so two threads would gain nothing by it.


def built_once(method: Callable[..., Built]) -> Callable[..., Built]:
    """Keep a method's result for each set of arguments, as long as its object lives."""

    @wraps(method)
    def kept(self: Any, *arguments: Any) -> Built:
        results = vars(self).setdefault(f"_{method.__name__}_results", {})
        if arguments not in results:
            with _building:
                if arguments not in results:
                    results[arguments] = method(self, *arguments)
        return results[arguments]

    return kept
