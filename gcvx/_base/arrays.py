"""The operations that differ between NumPy and `jax.numpy`, for code that is written once for both.

Such code takes its namespace `xp` from its arrays. On NumPy's it calls no JAX, and so compiles
nothing and may run in a host callback.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from . import lapack
from .linalg import Array, namespace
from .trees import when

T = TypeVar("T")


def special(xp: Any) -> Any:
    return scipy.special if xp is np else jax.scipy.special


def branch(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    if namespace(condition) is np:
        return compute() if condition else otherwise
    return when(condition, compute, otherwise)


def repeat(
    xp: Any,
    step: Callable[[T, Any], T],
    state: T,
    items: Any,
    settled: Callable[[T, T], Any] | None = None,
) -> T:
    """`state = step(state, item)` for each item. NumPy stops once `settled(old, new)`."""
    if xp is not np:
        return jax.lax.scan(lambda state, item: (step(state, item), None), state, items)[0]
    for item in items:
        last, state = state, step(state, item)
        if settled is not None and settled(last, state):
            break
    return state


def while_loop(xp: Any, goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if xp is not np:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def each(xp: Any, function: Callable[[Any], Array], items: Array) -> Array:
    """The results for each item in turn, stacked."""
    return np.stack([*map(function, items)]) if xp is np else jax.lax.map(function, items)


def add_at(total: Array, index: Any, values: Array) -> Array:
    """`total` plus `values` at `index`, which may repeat. NumPy's `total` is overwritten."""
    if namespace(total, values) is not np:
        return jnp.asarray(total).at[index].add(values)
    if isinstance(index, tuple):  # NumPy is fast for a flat index only
        flat, values = np.broadcast_arrays(np.ravel_multi_index(index, total.shape), values)
        total = np.ascontiguousarray(total)
        np.add.at(total.reshape(-1), flat.ravel(), values.ravel().astype(total.dtype, copy=False))
    else:
        np.add.at(total, index, values)
    return total


def segment_sum(values: Array, labels: Array, count: int) -> Array:
    if namespace(values, labels) is np:
        return np.bincount(labels, values, count)
    return jax.ops.segment_sum(values, labels, count)


def segment_min(values: Array, labels: Array, count: int) -> Array:
    if namespace(values, labels) is not np:
        return jax.ops.segment_min(values, labels, count)
    np.minimum.at(found := np.full(count, values.max()), labels, values)
    return found


def eigh(a: Array) -> Any:
    """Of a finite matrix, with ascending eigenvalues."""
    return np.linalg.eigh(a) if namespace(a) is np else lapack.eigh(a)


def _or_nan(compute: Callable[..., Array], *matrices: Array) -> Array:
    """NumPy raises where JAX gives NaN."""
    try:
        return compute(*matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices[-1], np.nan)


def whitener(a: Array) -> Array:
    """L^-1 for A = L L^H, or NaN."""
    if namespace(a) is not np:
        return lapack.whitener(a)
    # The transpose is upper triangular, so that elimination exchanges no rows.
    return _or_nan(lambda a: np.linalg.inv(np.linalg.cholesky(a).mT).mT, a)


def solve(a: Array, b: Array) -> Array:
    """A^-1 b, or NaN."""
    return _or_nan(np.linalg.solve, a, b) if namespace(a, b) is np else lapack.solve(a, b)


def qr(a: Array) -> Any:
    return np.linalg.qr(a) if namespace(a) is np else lapack.qr(a)


def singular_values(tall: Array) -> Array:
    """In descending order."""
    if namespace(tall) is np:
        return np.linalg.svd(tall, compute_uv=False)
    # The triangular factor has them, at a fraction of the cost.
    return lapack.singular_values(lapack.qr_upper(jax.lax.stop_gradient(tall)))
