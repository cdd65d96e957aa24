"""Loops over equal chunks of a leading axis, which compile their body once."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .trees import when

# Marked rows are taken in this many chunks, if the table has enough entries to repay that.
_CHUNKS, _LARGE = 8, 2**15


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


def _marked_chunks(marked: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """`function` of each chunk of the marked rows, filled up with zeros; zeros after the last."""
    n, places = len(marked), jnp.cumsum(marked) - 1
    total = n + -n % _CHUNKS
    rows = jnp.full(total, n).at[jnp.where(marked, places, total)].set(jnp.arange(n), mode="drop")

    def of(rows: Array) -> Any:
        return function(*(a.at[rows].get(mode="fill", fill_value=0) for a in arrays))

    chunks = rows.reshape(_CHUNKS, -1)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of, chunks[0]))
    return jax.lax.map(lambda rows: when(rows[0] < n, lambda: of(rows), zeros), chunks), places


def _masked(marked: Array, arrays: Any) -> Any:
    return jax.tree.map(lambda a: jnp.where(marked.reshape(-1, *[1] * (a.ndim - 1)), a, 0), arrays)


def sum_over(marked: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """A sum over the marked rows, at their cost alone. Rows of zeros must add nothing to it."""
    if arrays[0].size < _LARGE:
        return function(*_masked(marked, arrays))
    return jax.tree.map(lambda a: a.sum(axis=0), _marked_chunks(marked, function, *arrays)[0])


def map_over(marked: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """A function of each marked row, at their cost alone, and zeros for the others."""
    if arrays[0].size < _LARGE:
        return _masked(marked, function(*arrays))
    found, places = _marked_chunks(marked, function, *arrays)
    return _masked(marked, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[places], found))
