"""The rows' weights: those of a t law, at held-out distances and with its tails fitted."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._estimation.held_out import ridged
from .._estimation.span import in_span
from .columns import Table

_STEPS, _RIDGE, _FEWEST_DF = 4, 0.7, 2.0


def t_weights(table: Table, distances: Array) -> Array:
    """(nu + d) / (nu + s), with s scaled to its dimension d.

    For a t law, log s has the variance trigamma(d / 2) + trigamma(nu / 2), which gives nu.
    """
    d, field = jnp.maximum(table.dimensions, 1), 1 + jnp.iscomplexobj(table.u)
    shares = table.shares * (table.dimensions > 0)
    shares, half = linalg.ratio(shares, jnp.sum(shares)), field * d / 2
    # The offset keeps the rows near the centre from passing for heavy tails.
    relative = distances / d
    logs = jnp.log(jnp.where(shares > 0, relative, 1) + 1e-30)
    logs = jnp.log(relative * jnp.exp(-(shares @ logs)) + 0.5 / half)
    level = shares @ logs
    excess = shares @ ((logs - level) ** 2 - 1 / (half + 1.5))
    df = jnp.maximum(2 / field / jnp.maximum(excess, 1e-3), _FEWEST_DF)
    return (df + d) / (df + d * jnp.exp(logs - level))


def pilot_weights(table: Table, centred: bool) -> Array:
    """From steps towards the t fit whose ridge has the share 0.7 q / (q + n) of the trace."""
    (rows, columns), q = table.u.shape, table.dimension
    u = in_span(table.u, table.shares > 0)[1] if columns > rows + 1 else table.u
    share = _RIDGE * q / (q + table.size)

    def step(robust: Array, _: None) -> tuple[Array, None]:
        found = ridged(u, table.shares * robust, centred, 0.0, share / (1 - share) / q)
        return t_weights(table, found.distances), None

    return jax.lax.scan(step, table.robust, length=_STEPS)[0]
