"""Mapping over many problems within one program: in chunks, and over a mesh of devices."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh, PartitionSpec

from .._base.chunks import in_chunks, padded


def on_each_device(function: Callable[..., Any], mesh: Mesh | None, *args: Any) -> Any:
    """Run the same program on every device of the mesh, each with a copy of the arguments."""
    if mesh is None:
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    return jax.shard_map(
        lambda own: function(*eqx.combine(own, rest)),
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(arrays)


def map_chunks(function: Callable[[Any], Any], items: Any, width: int, mesh: Mesh | None) -> Any:
    """Apply a batched `function` to equal chunks of the leading axis, and join the results.

    With a mesh, which needs `on_each_device`, each device takes a share and gets the whole result.
    """
    if mesh is None:
        return in_chunks(function, items, width)
    count = len(jax.tree.leaves(items)[0])
    share, axes = math.ceil(count / mesh.size), mesh.axis_names
    start = share * jax.lax.axis_index(axes)
    own = jax.tree.map(
        lambda a: jax.lax.dynamic_slice_in_dim(a, start, share), padded(items, share * mesh.size)
    )
    results = in_chunks(function, own, width)
    return jax.tree.map(lambda a: jax.lax.all_gather(a, axes, tiled=True)[:count], results)


def map_items(function: Callable[[Any], Any], items: Any, width: int, mesh: Mesh | None) -> Any:
    """Apply `function` to each item along the leading axis, `width` at a time."""

    def chunk(part: Any) -> Any:
        if len(jax.tree.leaves(part)[0]) > 1:
            return jax.vmap(function)(part)
        # Without vmap, loops and branches need no masks.
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], part)))

    return map_chunks(chunk, items, width, mesh)
