"""Dropping a derivative that is not finite, in forward and in reverse mode."""

from typing import Any

import jax
import jax.numpy as jnp


def _all_or_nothing(_: Any, tree: Any) -> Any:
    finite = jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]).all()
    return jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), tree)


@jax.custom_jvp
def finite_derivative(tree: Any) -> Any:
    """`tree`, whose tangent or cotangent becomes zero as a whole if any part is not finite."""
    return tree


@finite_derivative.defjvp
def _jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    # Solving I v = t is the one way to act on cotangents too that keeps forward mode and vmap.
    tangent = jax.lax.custom_linear_solve(lambda v: v, *tangents, _all_or_nothing, symmetric=True)
    return finite_derivative(*primals), tangent
