"""`center="pairs"`: the rows' pairwise differences, which need no centre."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import linalg
from .model import Estimate, Model
from .spatial_median import SpatialMedian

# Up to this many rows every pair is used. Above it each row meets twice `_OFFSETS` others.
_ALL_PAIRS_UP_TO = 256
_OFFSETS = 64


def _indices(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows i and j of each pair. Every row is in equally many."""
    if n <= _ALL_PAIRS_UP_TO:
        return np.triu_indices(n, 1)  # type: ignore[return-value]
    # Offsets spread over the whole sample, as neighbours in time are often alike.
    offsets = 1 + np.arange(1, _OFFSETS + 1) * ((n - 1) // 2 - 1) // _OFFSETS
    first = np.tile(np.arange(n), _OFFSETS)
    return first, (first + np.repeat(offsets, n)) % n


class Pairs(SpatialMedian):
    """The spatial median is only reported, as the location."""

    name, subtracted, variance_ratio = "pairs", False, 2

    def centred(self, x: Array, weights: Array, centre: Array) -> tuple[Array, Array]:
        """The last difference is the zero between copies of a row."""
        n = len(x)
        i, j = _indices(n)
        copies = jnp.sum(weights * jnp.maximum(weights - 1, 0)) / 2 * (2 * len(i) / (n * (n - 1)))
        rows = jnp.concatenate([linalg.offsets_from(x[i], x[j]), jnp.zeros_like(x[:1])])
        return rows, jnp.append(weights[i] * weights[j], copies)

    def count(self, n: int) -> int:
        return n * (n - 1) // 2 if n <= _ALL_PAIRS_UP_TO else n * _OFFSETS

    def most_rows(self, n: int) -> float:
        """Where only some pairs are used, padding would change which."""
        return max(n, _ALL_PAIRS_UP_TO)

    def by_row(self, values: Array, shares: Array, n: int) -> Array:
        """The weighted mean over the pairs that hold the row."""
        i, j = _indices(n)

        def total(a: Array) -> Array:
            return jnp.zeros(n, a.dtype).at[i].add(a[:-1]).at[j].add(a[:-1])

        return linalg.ratio(total(values * shares), total(shares))

    def score(self, score: Callable[[Array], Any], model: Model, rows: Array) -> Any:
        """The mean score of a row's differences from the training rows."""

        def against_training(row: Array) -> Any:
            found = score(linalg.offsets_from(row, model.x))
            mass = jnp.sum(model.weights * found.counted)
            values = jnp.sum(model.weights * jnp.where(model.weights > 0, found.values, 0))
            return type(found)(linalg.ratio(values, mass), (mass > 0).astype(mass.dtype))

        return jax.lax.map(against_training, rows)

    def held_out(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, float]:
        """Holding out both rows of a pair removes all their other pairs too."""
        weights, objective = estimate.model.weights, estimate.objective
        others = jnp.maximum(jnp.sum(jnp.maximum(weights, weights > 0)) - 1, 1)
        logs = jnp.where(objective.rows.shares > 0, estimate.solved.logs, 0)
        return objective.profile.psi(logs) / others, 0.0
