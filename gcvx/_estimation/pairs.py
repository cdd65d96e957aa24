"""The pairwise differences behind `center="pairs"`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .centres import offsets_from

# Up to this many rows every pair is used. Above it each row meets twice `_OFFSETS` others.
ALL_PAIRS_UP_TO = 256
_OFFSETS = 64


def indices(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows i and j of each pair. Every row is in equally many."""
    if n <= ALL_PAIRS_UP_TO:
        return np.triu_indices(n, 1)  # type: ignore[return-value]
    # Offsets spread over the whole sample, as neighbours in time are often alike.
    offsets = 1 + np.arange(1, _OFFSETS + 1) * ((n - 1) // 2 - 1) // _OFFSETS
    first = np.tile(np.arange(n), _OFFSETS)
    return first, (first + np.repeat(offsets, n)) % n


def count(n: int) -> int:
    return n * (n - 1) // 2 if n <= ALL_PAIRS_UP_TO else n * _OFFSETS


def differences(x: Array, weights: Array) -> tuple[Array, Array]:
    """The differences and their weights. The last is the zero between copies of a row."""
    n = len(x)
    i, j = indices(n)
    copies = jnp.sum(weights * jnp.maximum(weights - 1, 0)) / 2 * (2 * len(i) / (n * (n - 1)))
    rows = jnp.concatenate([offsets_from(x[i], x[j]), jnp.zeros_like(x[:1])])
    return rows, jnp.append(weights[i] * weights[j], copies)


def row_means(values: Array, shares: Array, n: int) -> Array:
    """For each row, the weighted mean of `values` over the pairs that hold it."""
    i, j = indices(n)

    def total(a: Array) -> Array:
        return jnp.zeros(n, a.dtype).at[i].add(a[:-1]).at[j].add(a[:-1])

    mass = total(shares)
    return total(values * shares) / jnp.where(mass > 0, mass, 1)
