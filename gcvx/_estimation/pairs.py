"""`center="pairs"`: the rows' pairwise differences, which need no centre.

The pairs are (i, i + k mod n) for every row i and some offsets k. Those up to n / 2 give them all.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import linalg
from .._run.maps import map_items
from .._run.resources import Resources
from .._terms.data import Objective
from .._terms.pairs import PairObjective
from .model import Centring, Estimate, Model, copies
from .spatial_median import SpatialMedian

# Up to this many rows the differences are stored.
STORED_UP_TO = 256
# Up to this many every pair is used. Above it each row meets twice `_OFFSETS` others.
ALL_UP_TO = 5000
_OFFSETS = 64


def _offsets(n: int) -> np.ndarray:
    if n <= ALL_UP_TO:
        return np.arange(1, n // 2 + 1, dtype=np.int32)
    # They spread over the whole sample, as neighbours in time are often alike.
    return (1 + np.arange(1, _OFFSETS + 1) * ((n - 1) // 2 - 1) // _OFFSETS).astype(np.int32)


def _partners(n: int) -> Array:
    """For each offset and row. A row is also its own partner's, half way round."""
    return (jnp.arange(n, dtype=jnp.int32) + _offsets(n)[:, None]) % n


def _weights(weights: Array) -> Array:
    """Of the pairs, and last of the zero difference between copies of a row."""
    n, offsets = len(weights), _offsets(len(weights))
    once = np.where(2 * offsets == n, 0.5, 1).astype(weights.dtype)
    within = jnp.sum(weights * (copies(weights) - 1)) * float(once.sum() / (n - 1))
    return jnp.append(once[:, None] * weights * weights[_partners(n)], within)


def lengths(x: Array) -> Array:
    """Of the differences, without overflow, and without storing those."""

    def at(offset: Array) -> Array:
        d = linalg.offsets_from(x, jnp.roll(x, -offset, axis=0))
        peak = jax.lax.stop_gradient(jnp.max(jnp.abs(d), axis=1))
        squares = jnp.sum(linalg.abs2(d / jnp.where(peak > 0, peak, 1)[:, None]), axis=1)
        return peak * jnp.sqrt(squares + (peak == 0))

    offsets = jnp.asarray(_offsets(len(x)))
    return jnp.append(
        map_items(jax.checkpoint(at), offsets, Resources().width(4 * x.nbytes), None), 0
    )


class Pairs(SpatialMedian):
    """The spatial median is only reported, as the location."""

    name, subtracted, variance_ratio = "pairs", False, 2

    def centred(self, x: Array, weights: Array, centre: Array) -> tuple[Array, Array]:
        rows = linalg.offsets_from(x, x[_partners(len(x))]).reshape(-1, x.shape[1])
        return jnp.concatenate([rows, jnp.zeros_like(x[:1])]), _weights(weights)

    def caveat(self, n: int) -> str | None:
        if n <= ALL_UP_TO:
            return None
        return (
            f"The pairs were sampled, as there are over {ALL_UP_TO:,} rows: each is paired with "
            f"{2 * _OFFSETS} others. So the estimate depends slightly on the order of the rows."
        )

    def count(self, n: int) -> int:
        return n * len(_offsets(n))

    def most_rows(self, n: int) -> float:
        """Where only some pairs are used, padding would change which."""
        return max(n, ALL_UP_TO)

    def by_row(self, values: Array, shares: Array, n: int) -> Array:
        """The weighted mean over the pairs that hold the row."""

        def total(a: Array) -> Array:
            a = a[:-1].reshape(-1, n)
            return jnp.sum(a, axis=0).at[_partners(n)].add(a)

        return linalg.ratio(total(values * shares), total(shares))

    def score(self, score: Callable[[Array], Any], model: Model, rows: Array) -> Any:
        """The mean score of a row's differences from the training rows."""

        def against_training(row: Array) -> Any:
            found = score(linalg.offsets_from(row, model.x))
            total_weight = jnp.sum(model.weights * found.counted)
            values = jnp.sum(model.weights * jnp.where(model.weights > 0, found.values, 0))
            return type(found)(
                linalg.ratio(values, total_weight), (total_weight > 0).astype(total_weight.dtype)
            )

        return jax.lax.map(against_training, rows)

    def held_out(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, float]:
        """Holding out both rows of a pair removes all their other pairs too."""
        weights, objective = estimate.model.weights, estimate.objective
        others = jnp.maximum(jnp.sum(copies(weights) * (weights > 0)) - 1, 1)
        logs = jnp.where(objective.rows.shares > 0, estimate.solved.logs, 0)
        return objective.profile.psi(logs) / others, 0.0


@dataclasses.dataclass(frozen=True)
class ManyPairs(Pairs):
    """For `PairRoute`. Only the differences' lengths are stored, as rows of one column."""

    q: int

    def centred(self, x: Array, weights: Array, centre: Array) -> tuple[Array, Array]:
        return lengths(x)[:, None], _weights(weights)

    def objective(self, model: Model, alpha: Array) -> Objective:
        n, counted = len(model.x), model.rows.shares > 0
        weights = model.weights / jnp.max(model.weights)
        total = (
            jnp.sum(jnp.where(counted, _weights(model.weights), 0)) / jnp.max(model.weights) ** 2
        )
        return PairObjective(
            model.rows,
            model.profile,
            model.penalty,
            alpha,
            x=Centring.centred(self, model.x, weights, model.centre)[0]
            * jnp.exp(-model.log_unit / 2),
            weights=weights * jax.lax.rsqrt(jnp.where(total > 0, total, 1)),
            offsets=None if n <= ALL_UP_TO else jnp.asarray(_offsets(n)),
            floor=model.floor,
        )

    def count(self, n: int) -> int:
        """As many rows of q columns as take the same memory."""
        return max(n, 3 * super().count(n) // self.q)
