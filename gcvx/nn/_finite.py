"""Dropping a derivative that is not finite, in forward and in reverse mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir

from .._base.autodiff import precise


def _all_or_nothing(_: Any, vector: Array) -> Array:
    return jnp.where(jnp.all(jnp.isfinite(vector)), vector, 0)


def _kept(depth: int, tangents: dict[int, Array]) -> dict[int, Array]:
    if depth:
        return jax.vmap(lambda item: _kept(depth - 1, item))(tangents)
    # One vector, since the solve cannot be transposed if some of its operands are constant.
    vector, unravel = ravel_pytree(tangents)
    # Solving I v = t is a way to act on cotangents too that keeps forward mode and vmap.
    return unravel(
        jax.lax.custom_linear_solve(lambda v: v, vector, _all_or_nothing, symmetric=True)
    )


@precise
def _differentiated(leaves: Any, tangents: Any, *, depth: int) -> tuple[Any, Any]:
    kept = _kept(depth, {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)})
    return _finite.bind(*leaves, depth=depth), [kept.get(i, t) for i, t in enumerate(tangents)]


def _batched(leaves: Any, axes: Any, *, depth: int) -> tuple[Any, list[int]]:
    size = next(a.shape[axis] for a, axis in zip(leaves, axes, strict=True) if axis is not None)
    leaves = [batching.bdim_at_front(a, axis, size) for a, axis in zip(leaves, axes, strict=True)]
    return _finite.bind(*leaves, depth=depth + 1), [0] * len(leaves)


# The identity on arrays with `depth` batch axes. It is a primitive for the reason that `attach` is.
_finite = Primitive("gcvx_finite")
_finite.multiple_results = True
_finite.def_impl(lambda *leaves, depth: leaves)
_finite.def_abstract_eval(lambda *leaves, depth: leaves)
mlir.register_lowering(_finite, lambda _, *leaves, depth: leaves)
ad.primitive_jvps[_finite] = _differentiated
batching.primitive_batchers[_finite] = _batched


def finite_derivative(tree: Any) -> Any:
    """`tree`, whose tangent or cotangent becomes zero as a whole if any part is not finite."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _finite.bind(*leaves, depth=0))
