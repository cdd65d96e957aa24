"""Cutting a call outside `jit` into parts, for a CPU's cores and so that it can be interrupted."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from .resources import Resources
from .stages import compiled

_LONGEST = 2e10  # operations


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _has_default_placement() -> bool:
    """Whether none of the settings is in force that another thread would not inherit."""
    settings = jax.config.jax_default_device, jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return not any(settings) and jax.sharding.get_abstract_mesh().empty


def threads_for(room: Resources) -> int:
    """How many threads may share the work. XLA runs a loop over small problems on one core."""
    free = _has_default_placement() and threading.main_thread().is_alive()
    return core_count() if free and room.on_cpu and not room.foreign else 1


def count_for(operations: float, room: Resources) -> int:
    """How many parts keep each to a few seconds. A running program cannot be stopped."""
    return math.ceil(operations / (_LONGEST if room.on_cpu else 100 * _LONGEST))


@compiled
def _join(results: list[Any], count: int) -> Any:
    def join(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate([*parts[:-1], parts[-1][sum(map(len, parts)) - count :]])

    return jax.tree.map(join, *results)


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    """`function` of each item, begun as soon as that exists. An interrupt abandons the rest."""
    x64 = jax.enable_x64.value

    def run(item: Any) -> Any:
        with jax.enable_x64(x64):  # This setting belongs to a thread.
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(threads)
    try:
        return list((pool.map if threads > 1 else map)(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_parts(function: Callable[[slice], Any], count: int, parts: int, threads: int) -> Any:
    """`function` of about `parts` slices of `range(count)`, joined along the leading axis."""
    # Equal parts share one compiled program, so the last overlaps its neighbour.
    size = math.ceil(count / (threads * math.ceil(max(parts, 1) / threads)))
    slices = [slice(i := min(start, count - size), i + size) for start in range(0, count, size)]
    if len(slices) == 1:
        return function(slices[0])
    return _join(in_threads(function, slices, threads), count)
