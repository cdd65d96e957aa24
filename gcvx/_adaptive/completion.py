"""Filling a table's gaps, by steps of EM for a t law with a ridge."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._estimation.gaps import Gaps, Patterns
from .columns import Table
from .weights import t_weights

_STEPS, _RIDGE = 24, 0.7


def completed(table: Table, patterns: Patterns, centred: bool) -> Table:
    """With conditional means in the gaps, and their mean conditional covariance as `spread`."""
    gaps, q = Gaps.of(~table.seen, patterns), table.dimension
    share, both = _RIDGE * q / (q + table.size), table.varies[:, None] & table.varies

    def step(state: tuple[Array, Array, Table], _: None) -> tuple[tuple[Array, Array, Table], None]:
        centre, scatter = state[:2]
        whitener = lapack.invert_lower(lapack.cholesky(scatter))
        filled = gaps.fill(table.u - centre, linalg.adjoint(whitener) @ whitener, table.shares)
        offsets = jnp.where(table.varies & (table.shares > 0)[:, None], filled.rows, 0)
        robust = t_weights(table, jnp.sum(linalg.abs2(offsets @ whitener.T), axis=1))
        weights, spread = table.shares * robust / (table.shares @ robust), filled.spread * both
        move = jnp.zeros_like(centre) if centred else weights @ offsets
        found = linalg.outer_sum(offsets - move, weights) + spread
        diagonal = jnp.where(table.varies, linalg.diagonal(found), 1)
        whole = table._replace(u=centre + offsets, spread=spread)
        return (centre + move, (1 - share) * found + jnp.diag(share * diagonal), whole), None

    eye = linalg.identity(table.u)
    start = jnp.zeros_like(eye[0]), eye, table._replace(spread=eye)
    return jax.lax.scan(step, start, length=_STEPS)[0][2]
