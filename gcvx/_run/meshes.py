"""Calling code that is written for one device on sharded arrays, and inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec

T = TypeVar("T")


def varying_axes(array: Any) -> frozenset[Any]:
    """The axes of `shard_map` along which the devices hold different values."""
    return jax.typeof(array).manual_axis_type.varying


def _typed(aval: Any, *, axes: frozenset[Any], before: frozenset[Any]) -> Any:
    # A callback's results come with no mesh in their types.
    sharding = aval.sharding
    if sharding.mesh.empty:
        sharding = sharding.update(mesh=jax.sharding.get_abstract_mesh())
    typed = aval.manual_axis_type.update(varying=axes)
    return aval.update(sharding=sharding, manual_axis_type=typed)


def _retyped(array: Any, axes: frozenset[Any]) -> Any:
    return _retype.bind(array, axes=axes, before=varying_axes(array))


# The identity, but for the axes in its type. Unlike `pcast` it has no sum in its transpose.
_retype = Primitive("gcvx_retype")
_retype.def_abstract_eval(_typed)
ad.deflinear2(_retype, lambda cotangent, _, *, axes, before: [_retyped(cotangent, before)])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda _, array, **__: [array])


def _within_shard_map(function: Callable[[Any], T], arrays: Any) -> T:
    """A loop whose first state is a constant fails the check of varying axes. No device talks to
    another here, so every array is typed as the same on all, and the results as varying."""
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(arrays)))
    if not axes:
        return function(arrays)

    def enter(a: Any) -> Any:
        # The derivative of a shared argument, such as a parameter, is summed over the devices.
        shared = tuple(axes - varying_axes(a))
        return _retyped(jax.lax.pcast(a, shared, to="varying") if shared else a, frozenset())

    found = function(jax.tree.map(enter, arrays))
    return jax.tree.map(lambda a: _retyped(a, axes) if eqx.is_array(a) else a, found)


def explicit_mesh(tree: Any) -> Any:
    """The mesh whose explicit axes are in force, or are in these arrays' types; else None."""
    meshes = [
        jax.typeof(a).sharding.mesh for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)
    ]
    meshes.insert(0, jax.sharding.get_abstract_mesh())
    return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)


def leading_spec(array: Any, axes: int) -> tuple[Any, ...]:
    """How the first `axes` axes are sharded, as far as the array's type says."""
    return tuple(jax.typeof(array).sharding.spec)[:axes]


def on_any_mesh(function: Callable[..., T], args: Any, spec: tuple[Any, ...]) -> T:
    """`function(*args)` under a trace. Its results' leading axes are sharded by `spec`."""
    arrays, rest = eqx.partition(args, eqx.is_array)

    def call(arrays: Any) -> T:
        return _within_shard_map(lambda own: function(*eqx.combine(own, rest)), arrays)

    if (mesh := explicit_mesh(arrays)) is None:
        return call(arrays)
    # The compiler is left to partition the work.
    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    return jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=sharding)(arrays)
