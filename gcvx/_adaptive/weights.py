"""The rows' weights: those of a t law, at held-out distances and with its tails fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.trees import when
from .columns import Table
from .held_out import FreeRows

_STEPS, _FEWEST_DF = 4, 2.0


class Weights(NamedTuple):
    robust: Array
    distances: Array  # in the free columns, from the fit to the other rows


def freedom(table: Table, robust: Array, distances: Array) -> Array:
    """The distances' degrees of freedom over their dimension: below 1 where columns are dependent.

    It is their weighted mean, unless that is near enough to 1 to be sampling error.
    """
    weights = table.shares * robust * (table.dimensions > 0)
    mean = linalg.ratio(weights @ (distances / jnp.maximum(table.dimensions, 1)), jnp.sum(weights))
    return mean + (1 - mean) * jnp.clip((mean - 0.7) / 0.15, 0, 1)


def t_weights(table: Table, distances: Array, dimensions: Array) -> tuple[Array, Array, Array]:
    """(nu + d) / (nu + s), with s scaled to its dimension d; nu; and the typical s / d.

    For a t law, log s has the variance trigamma(d / 2) + trigamma(nu / 2), which gives nu.
    """
    d, field = jnp.maximum(dimensions, 1), 1 + jnp.iscomplexobj(table.u)
    shares = table.shares * (table.dimensions > 0)
    shares, half = linalg.ratio(shares, jnp.sum(shares)), field * d / 2
    # The offset keeps the rows near the centre from passing for heavy tails.
    relative = jnp.where(shares > 0, distances / jnp.maximum(table.dimensions, 1), 1)
    typical = jnp.exp(shares @ jnp.log(relative + 1e-30))
    logs = jnp.log(relative / typical + 0.5 / half)
    level = shares @ logs
    excess = shares @ ((logs - level) ** 2 - 1 / (half + 1.5))
    df = jnp.maximum(2 / field / jnp.maximum(excess, 1e-3), _FEWEST_DF)
    return jnp.where(shares > 0, (df + d) / (df + d * jnp.exp(logs - level)), 1), df, typical


def pilot_weights(table: Table, centred: bool) -> Weights:
    """From steps towards the t fit with a ridge, which every other step chooses anew."""
    rows = FreeRows.of(table, table.u, centred)

    def step(state: tuple[Weights, Array], chooses: Array) -> tuple[tuple[Weights, Array], None]:
        found, ridge = state
        weighted = rows.weighted(table.shares * found.robust)
        ridge = when(chooses, lambda: rows.best_ridge(weighted)[0], ridge)
        fit = rows.ridged(weighted, ridge * weighted.trace)
        distances = fit.distances * fit.inflation
        dimensions = table.dimensions * freedom(table, found.robust, distances)
        return (Weights(t_weights(table, distances, dimensions)[0], distances), ridge), None

    start = Weights(table.robust, table.robust), jnp.zeros_like(rows.q)
    return jax.lax.scan(step, start, jnp.arange(_STEPS) % 2 == 0)[0][0]
