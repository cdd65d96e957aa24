"""Mapping over many problems in chunks that suit the backend, the memory and the devices."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

DEFAULT_MEMORY = 2**30
# A CPU is fastest while a chunk stays in cache; a GPU wants the widest chunk that fits.
_CACHE = 2**21
_AXIS = "problems"


class Resources(NamedTuple):
    """The bytes of working memory to plan for on each device, and the devices to spread over."""

    memory: int = DEFAULT_MEMORY
    mesh: Mesh | None = None

    def width(self, item_bytes: float, *, cached: bool = True) -> int:
        """How many items to work on at once."""
        in_cache = cached and jax.default_backend() == "cpu"
        return max(1, int(min(self.memory, _CACHE if in_cache else math.inf) // item_bytes))


def resources(memory: float | None, mesh: Mesh | None) -> Resources:
    if memory is not None and not (isinstance(memory, int | float) and 0 < memory < math.inf):
        raise ValueError(f"`memory` must be a positive number of bytes, but is {memory!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    flat = None if mesh is None else Mesh(mesh.devices.reshape(-1), (_AXIS,))
    return Resources(DEFAULT_MEMORY if memory is None else int(memory), flat)


def device_memory() -> float:
    """The bytes that one device has in all."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**36


def check_room(needed: float, what: str, alternative: str) -> None:
    """Refuse at once what would exhaust the device."""
    if needed > DEFAULT_MEMORY and needed > (limit := device_memory()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.0f} GB, and the limit on this device is "
            f"{limit / 1e9:,.0f} GB. {alternative}"
        )


def _padded(items: Any, total: int) -> Any:
    def pad(a: Array) -> Array:
        return jnp.concatenate([a, jnp.repeat(a[-1:], total - len(a), axis=0)])

    return jax.tree.map(lambda a: a if len(a) == total else pad(a), items)


def map_chunks(function: Callable[[Any], Any], items: Any, width: int, mesh: Mesh | None) -> Any:
    """Apply a batched `function` to equal chunks of the leading axis, and join the results."""
    count = len(jax.tree.leaves(items)[0])
    if mesh is not None:
        share = PartitionSpec(_AXIS)
        spread = jax.shard_map(
            lambda local: map_chunks(function, local, width, None),
            mesh=mesh,
            in_specs=(share,),
            out_specs=share,
            check_vma=False,
        )
        results = spread(_padded(items, math.ceil(count / mesh.size) * mesh.size))
        # Every process then holds the whole result and can read it.
        everywhere = NamedSharding(mesh, PartitionSpec())
        results = jax.lax.with_sharding_constraint(results, everywhere)
        return jax.tree.map(lambda a: a[:count], results)
    chunks = math.ceil(count / width)
    if chunks == 1:
        return function(items)
    width = math.ceil(count / chunks)
    stacked = jax.tree.map(
        lambda a: a.reshape(chunks, width, *a.shape[1:]), _padded(items, chunks * width)
    )
    results = jax.lax.map(function, stacked)
    return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:])[:count], results)


def map_items(function: Callable[[Any], Any], items: Any, width: int, mesh: Mesh | None) -> Any:
    """Apply `function` to each item along the leading axis, `width` at a time."""

    def chunk(part: Any) -> Any:
        if len(jax.tree.leaves(part)[0]) > 1:
            return jax.vmap(function)(part)
        # Without vmap, loops and branches need no masks.
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], part)))

    return map_chunks(chunk, items, width, mesh)
