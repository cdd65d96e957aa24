"""Running a driver of one problem on a batch, over a CPU's cores and over devices."""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .._base import mapping, progress
from .._base.padding import may_pad
from .._base.stages import compiled, entry_point, has_default_placement
from .._base.trees import is_concrete, replaced
from .._estimation.request import Request, Sample, batch_shape, core_ranks

# Less than this is done before threads would pay.
_BYTES_PER_CORE = 2**22
# From this size the libraries run threads of their own, which ours would only disturb.
_LARGEST_MATRIX = 64
# From this many entries, passing the rows between stages would be a large part of a fit.
_LARGE_FIT = 2**18


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _entries(one: Any, request: Request, sample: Sample, alpha_axes: int) -> float:
    size = math.prod(sample.x.shape[-2:])
    return math.prod(batch_shape(sample, alpha_axes)) * size * request.fits_at_once


@functools.partial(compiled, work=_entries)
def _mapped(one: Callable[..., Any], request: Request, sample: Sample, alpha_axes: int) -> Any:
    """The whole batch as one program. The mesh goes to the batch or, without one, to the folds."""
    batch, room = batch_shape(sample, alpha_axes), request.resources
    if not batch:
        return mapping.on_each_device(one, room.mesh, request, sample)
    width = room.lanes(request.item_bytes(sample.x))

    def run(request: Request, sample: Sample) -> Any:
        varying = {
            name: jnp.broadcast_to(a, batch + core).reshape(math.prod(batch), *core)
            for name, a, rank in zip(Sample._fields, sample, core_ranks(alpha_axes), strict=True)
            if a is not None and a.ndim > rank
            for core in [a.shape[a.ndim - rank :]]
        }
        share = room._replace(memory=max(1, room.memory // width), mesh=None)
        inner = replaced(request, resources=share)
        found = mapping.map_items(
            lambda own: one(inner, sample._replace(**own)), varying, width, room.mesh
        )
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), found)

    return mapping.on_each_device(run, room.mesh, request, sample)


@entry_point
def _single(one: Callable[..., Any], request: Request, sample: Sample) -> Any:
    return one(request, sample)


@compiled
def _joined(results: list[Any], count: int) -> Any:
    def join(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate([*parts[:-1], parts[-1][sum(map(len, parts)) - count :]])

    return jax.tree.map(join, *results)


def _threads(request: Request, sample: Sample, batch: tuple[int, ...]) -> int:
    """XLA runs a loop over small problems on one core, so each core is given a loop of its own."""
    arrays: Any = [a for a in jax.tree.leaves((request, sample)) if isinstance(a, jax.Array)]
    on_cpu = jax.default_backend() == "cpu" or (arrays and arrays[0].device.platform == "cpu")
    size, room = request.item_bytes(sample.x), request.resources
    if not on_cpu or room.foreign or request.route.size(*sample.x.shape[-2:]) >= _LARGEST_MATRIX:
        return 1
    if not (has_default_placement() and threading.main_thread().is_alive()):
        return 1
    worthwhile = math.prod(batch) * size // (4 * _BYTES_PER_CORE)
    return max(
        1, int(min(core_count(), batch[0], worthwhile, room.memory // size // room.width(size)))
    )


def _in_parts(one: Callable[..., Any], request: Request, sample: Sample, alpha_axes: int) -> Any:
    """Split the batch's first axis between threads, and into the steps of a progress bar."""
    batch = batch_shape(sample, alpha_axes)
    threads, x64, tick = _threads(request, sample, batch), jax.enable_x64.value, progress.ticker()
    # Equal parts share one compiled program, so the last overlaps its neighbour.
    size = math.ceil(batch[0] / (threads * (10 if tick else 1)))

    def run(start: int) -> Any:
        rows = slice(first := min(start, batch[0] - size), first + size)
        own = (
            a[rows] if a is not None and a.ndim == len(batch) + rank and len(a) > size else a
            for a, rank in zip(sample, core_ranks(alpha_axes), strict=True)
        )
        with jax.enable_x64(x64):  # This setting belongs to a thread.
            found = jax.block_until_ready(_mapped(one, request, Sample(*own), alpha_axes))
        if tick:
            tick(min(size, batch[0] - start) / batch[0])
        return found

    if size == batch[0]:
        return run(0)
    pool = ThreadPoolExecutor(threads)
    try:
        parts = (pool.map if threads > 1 else map)(run, range(0, batch[0], size))
        return _joined(list(parts), batch[0])
    finally:
        pool.shutdown(cancel_futures=True)


def _is_explicit(leaf: Any) -> bool:
    mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else None
    return mesh is not None and AxisType.Explicit in mesh.axis_types


def _automatic(leaf: Any) -> Any:
    if not _is_explicit(leaf):
        return leaf
    mesh = Mesh(leaf.sharding.mesh.devices, leaf.sharding.mesh.axis_names)
    return jax.device_put(leaf, NamedSharding(mesh, leaf.sharding.spec))


def run(one: Callable[..., Any], request: Request, sample: Sample, alpha_axes: int) -> Any:
    """`one(request, sample)` for each problem. `alpha_axes` is how many axes its alpha has."""
    args = (one, request, sample, alpha_axes)
    if request.resources.mesh is None and may_pad(args):
        if batch_shape(sample, alpha_axes):
            return _in_parts(*args)
        if request.validation is not None or sample.x.size < _LARGE_FIT:
            return _single(*args[:3])
    # The compiler is left to partition the work, whatever the arrays' kind of mesh.
    explicit = [leaf for leaf in jax.tree.leaves(args) if _is_explicit(leaf)]
    if not explicit or (is_concrete(args) and jax.sharding.get_abstract_mesh().empty):
        return _mapped(*jax.tree.map(_automatic, args))
    arrays, rest = eqx.partition(args, eqx.is_array)
    everywhere = NamedSharding(jax.typeof(explicit[0]).sharding.mesh, PartitionSpec())
    call = jax.sharding.auto_axes(lambda a: _mapped(*eqx.combine(a, rest)), out_sharding=everywhere)
    return call(arrays)
