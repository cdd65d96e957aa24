"""Loops over equal chunks of a leading axis, which compile their body once."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def padded(items: Any, total: int) -> Any:
    def pad(a: Array) -> Array:
        return jnp.concatenate([a, jnp.repeat(a[-1:], total - len(a), axis=0)])

    return jax.tree.map(lambda a: a if len(a) == total else pad(a), items)


def in_chunks(function: Callable[[Any], Any], items: Any, width: int) -> Any:
    """Apply a batched `function` to at most `width` items at a time, and join the results."""
    count = len(jax.tree.leaves(items)[0])
    chunks = math.ceil(count / width)
    if chunks == 1:
        return function(items)
    width = math.ceil(count / chunks)
    stacked = jax.tree.map(
        lambda a: a.reshape(chunks, width, *a.shape[1:]), padded(items, chunks * width)
    )
    results = jax.lax.map(function, stacked)
    return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:])[:count], results)
