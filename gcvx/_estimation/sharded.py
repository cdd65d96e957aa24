"""Accepting arrays that are already spread over devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .._base.trees import is_concrete

T = TypeVar("T")


def _is_explicit(leaf: Any) -> bool:
    return (
        isinstance(leaf, jax.Array)
        and AxisType.Explicit in jax.typeof(leaf).sharding.mesh.axis_types
    )


def on_shards(function: Callable[..., T], *args: Any) -> T:
    """Call `function` with the compiler left to partition it, whatever the arrays' kind of mesh."""
    explicit = [leaf for leaf in jax.tree.leaves(args) if _is_explicit(leaf)]
    if not explicit:
        return function(*args)
    if is_concrete(args) and jax.sharding.get_abstract_mesh().empty:

        def relabel(leaf: Any) -> Any:
            if not _is_explicit(leaf):
                return leaf
            mesh = Mesh(leaf.sharding.mesh.devices, leaf.sharding.mesh.axis_names)
            return jax.device_put(leaf, NamedSharding(mesh, leaf.sharding.spec))

        return function(*jax.tree.map(relabel, args))
    arrays, rest = eqx.partition(args, eqx.is_array)
    everywhere = NamedSharding(jax.typeof(explicit[0]).sharding.mesh, PartitionSpec())
    call = jax.sharding.auto_axes(
        lambda a: function(*eqx.combine(a, rest)), out_sharding=everywhere
    )
    return call(arrays)
