"""Solves that are too small for OpenBLAS to start threads, which would spin on XLA's cores.

The limits are empirical, and affect speed alone.
"""

from . import SPINS_THREADS

_UNTHREADED_ENTRIES = 1023
_LARGEST = 96


def strip_width(height: int, columns: int) -> int:
    """How many of the right-hand side's columns to solve for at once."""
    if not SPINS_THREADS or height > _LARGEST or height * columns <= _UNTHREADED_ENTRIES:
        return max(columns, 1)
    return min(_UNTHREADED_ENTRIES // height, (columns + 1) // 2)
