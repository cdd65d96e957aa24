"""Spreading a batch of small problems over a CPU's cores, for calls made outside `jit`.

XLA runs a loop over small problems on one core, so each core is given a loop of its own.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from .._base.compilation import outside_traces
from .request import Request, Sample, batch_shape, core_ranks

# Less than this is done before threads would pay.
_BYTES_PER_CORE = 2**22
# From this size the libraries run threads of their own, which ours would only disturb.
_LARGEST_MATRIX = 64


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _parts(request: Request, sample: Sample, batch: tuple[int, ...]) -> int:
    arrays = [a for a in jax.tree.leaves((request, sample)) if isinstance(a, jax.Array)]
    if not batch or not outside_traces(request, sample) or request.resources.mesh is not None:
        return 1
    local = all([device.platform for device in a.devices()] == ["cpu"] for a in arrays)
    size = request.item_bytes(sample.x)
    if not local or request.resources.foreign or request.size(sample.x) >= _LARGEST_MATRIX:
        return 1
    worthwhile = math.prod(batch) * size // _BYTES_PER_CORE
    room = request.resources.memory // (4 * size * request.resources.width(4 * size))
    return max(1, int(min(core_count(), batch[0], worthwhile, room)))


@functools.partial(jax.jit, static_argnums=1)
def _joined(results: list[Any], count: int) -> Any:
    def join(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate([*parts[:-1], parts[-1][sum(map(len, parts)) - count :]])

    return jax.tree.map(join, *results)


def on_cores(
    function: Callable[[Request, Sample], Any], request: Request, sample: Sample, alpha_axes: int
) -> Any:
    """`function(request, sample)`, with the batch's first axis split between threads."""
    batch = batch_shape(sample, alpha_axes)
    parts = _parts(request, sample, batch)
    if parts == 1:
        return function(request, sample)
    # Equal parts share one compiled program, so the last overlaps its neighbour.
    size, x64 = math.ceil(batch[0] / parts), jax.config.values["jax_enable_x64"]

    def run(start: int) -> Any:
        first = min(start, batch[0] - size)
        with jax.enable_x64(x64):  # This setting belongs to a thread.
            own = Sample(
                *(
                    a[first : first + size]
                    if a is not None and a.ndim == len(batch) + rank and len(a) > 1
                    else a
                    for a, rank in zip(sample, core_ranks(alpha_axes), strict=True)
                )
            )
            return jax.block_until_ready(function(request, own))

    with ThreadPoolExecutor(parts) as pool:
        return _joined(list(pool.map(run, range(0, batch[0], size))), batch[0])
