"""The rows' weights: those of a t law, at held-out distances and with its tails fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._estimation.law import Law, Roots
from .columns import Table
from .held_out import FreeRows

_STEPS, _FEWEST_DF = 4, 2.0


class Weights(NamedTuple):
    robust: Array
    log_scale: Array  # from the scatter under these weights to the bulk's covariance


def _t_weights(table: Table, distances: Array) -> Array:
    """(nu + d) / (nu + s), with s scaled to its dimension d.

    For a t law, log s has the variance trigamma(d / 2) + trigamma(nu / 2), which gives nu.
    """
    d, field = jnp.maximum(table.dimensions, 1), 1 + jnp.iscomplexobj(table.u)
    shares = table.shares * (table.dimensions > 0)
    shares, half = linalg.ratio(shares, jnp.sum(shares)), field * d / 2
    # The offset keeps the rows near the centre from passing for heavy tails.
    relative = jnp.where(shares > 0, distances / d, 1)
    logs = jnp.log(relative * jnp.exp(-(shares @ jnp.log(relative + 1e-30))) + 0.5 / half)
    level = shares @ logs
    excess = shares @ ((logs - level) ** 2 - 1 / (half + 1.5))
    df = jnp.maximum(2 / field / jnp.maximum(excess, 1e-3), _FEWEST_DF)
    return jnp.where(shares > 0, (df + d) / (df + d * jnp.exp(logs - level)), 1)


def _log_scale(table: Table, robust: Array, distances: Array) -> Array:
    """The bulk's typical distance is that of Gaussian rows, unless that exceeds the mean distance:
    light tails have their plain variance."""
    logs = jnp.log(distances + jnp.finfo(distances.dtype).tiny)
    roots = Roots.of(logs, table.dimensions, jnp.iscomplexobj(table.u))
    typical = Law.of(roots, table.shares * (table.dimensions > 0)).centre ** 3
    shares = table.shares * jnp.any(table.seen & table.free, axis=1)
    relative = distances / jnp.maximum(jnp.sum(table.seen & table.free, axis=1), 1)
    plain, weighted = (linalg.ratio(w @ relative, jnp.sum(w)) for w in (shares, shares * robust))
    found = linalg.ratio(jnp.minimum(typical, plain), weighted)
    return jnp.log(jnp.where(found > 0, found, 1))


def pilot_weights(table: Table, centred: bool) -> Weights:
    """From steps towards the t fit with a ridge."""
    rows = FreeRows.of(table, table.u, centred)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        distances = rows.ridged(table.shares * state[0]).distances
        return (_t_weights(table, distances), distances), None

    robust, distances = jax.lax.scan(step, (table.robust, table.robust), length=_STEPS)[0]
    return Weights(robust, _log_scale(table, robust, distances))
