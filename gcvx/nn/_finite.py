"""Dropping a derivative that is not finite, in forward and in reverse mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._base import linalg
from .._base.autodiff import Push, attach


def _all_or_nothing(_: Any, vector: Array) -> Array:
    return jnp.where(linalg.all_finite(vector), vector, 0)


def _finite(tree: Any, _: Any, push: Push) -> Any:
    vector, unravel = ravel_pytree(push(lambda moved: moved))
    # Under vmap this gives each item its own copy of a shared tangent, to be dropped alone.
    vector = jnp.where(jnp.any(jax.tree.leaves(tree)[0]), vector, vector)
    # Solving I v = t is a way to act on cotangents too that keeps forward mode and vmap.
    return unravel(
        jax.lax.custom_linear_solve(lambda v: v, vector, _all_or_nothing, symmetric=True)
    )


def finite_derivative(tree: Any) -> Any:
    """`tree`, whose tangent or cotangent becomes zero as a whole if any part is not finite."""
    return attach(tree, tree, _finite)
