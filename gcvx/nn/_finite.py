"""Dropping a derivative that is not finite, in forward and in reverse mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._base.autodiff import precise


def _all_or_nothing(_: Any, vector: Array) -> Array:
    return jnp.where(jnp.all(jnp.isfinite(vector)), vector, 0)


@jax.custom_jvp
def finite_derivative(tree: Any) -> Any:
    """`tree`, whose tangent or cotangent becomes zero as a whole if any part is not finite."""
    return tree


@precise
def _jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(tangents[0])
    # One vector, since the solve cannot be transposed if some of its operands are constant.
    moving = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)}
    vector, unravel = ravel_pytree(moving)
    # Solving I v = t is a way to act on cotangents too that keeps forward mode and vmap.
    kept = unravel(
        jax.lax.custom_linear_solve(lambda v: v, vector, _all_or_nothing, symmetric=True)
    )
    leaves = [kept.get(i, leaf) for i, leaf in enumerate(leaves)]
    return finite_derivative(*primals), jax.tree.unflatten(structure, leaves)


finite_derivative.defjvp(_jvp, symbolic_zeros=True)
