"""Leaving OpenBLAS's threads asleep, as they would spin on XLA's cores.

The limits are empirical, and affect speed alone.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from . import SPINS_THREADS

_UNTHREADED_ENTRIES = 1023
_LARGEST = 96
# Between these sizes of matrix OpenBLAS starts threads, and loses by them.
_THREADED, _WORTH_THREADS = 32, 1200

_lock, _limits = threading.Lock(), []  # type: ignore[var-annotated]


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (it loads the library that jaxlib calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


@contextlib.contextmanager
def one_thread(size: float) -> Iterator[None]:
    """For work on matrices of this size. The setting is global, so the last call restores it."""
    if not (SPINS_THREADS and _THREADED < size < _WORTH_THREADS):
        yield
        return
    with _lock:
        _limits.append(None if _limits else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def strip_width(height: int, columns: int) -> int:
    """How many of the right-hand side's columns to solve for at once."""
    if not SPINS_THREADS or height > _LARGEST or height * columns <= _UNTHREADED_ENTRIES:
        return max(columns, 1)
    return min(_UNTHREADED_ENTRIES // height, (columns + 1) // 2)
