"""Filling the gaps of a table with fewer rows than columns, with no q x q array.

A column's regression on the others, with a ridge, is also the conditional mean of its missing
cells under the rows' n x n Gram matrix. So EM runs on the transposed table, whose observations are
the columns. Of the cells' conditional covariance it keeps the diagonal.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._estimation.gaps import Filled, Gaps, Patterns
from .columns import Table
from .held_out import JUDGES, FreeRows, evenly

_STEPS = 6
# A column's residual variance is shrunk towards the others' by as many cells.
_PRIOR = 4.0


def filled_by_column(table: Table, patterns: Patterns, centred: bool) -> Table:
    live, real = table.shares > 0, table.shares.dtype
    roots = jnp.where(live, jnp.sqrt(table.robust), 0)
    gaps = Gaps.of((~table.seen & live[:, None] & table.varies).T, patterns)
    z, shares = jnp.where(table.seen, table.u, 0).T * roots, table.varies / table.dimension
    counts, (places, filled) = jnp.sum(table.seen, axis=0, dtype=real), evenly(shares, JUDGES)
    judges, n = (places, shares[places] * filled), jnp.sum(live, dtype=real)
    # An unknown centre adds a multiple of `roots` to each column.
    unknown = 0 if centred else jnp.outer(roots, roots)

    @jax.checkpoint
    def step(state: tuple[Filled, Array], _: None) -> tuple[tuple[Filled, Array], None]:
        found, scales = state
        noise = found.conditional_covariance
        columns = FreeRows(found.rows, shares, counts, 1 + 0 * shares, judges, n, noise, True)
        weighted = columns.weighted(shares)
        ridge = jnp.maximum(columns.best_ridge(weighted)[0], 1e3 * linalg.eps(z)) * weighted.trace
        lower = lapack.cholesky(weighted.scatter + unknown + ridge * linalg.identity(noise))
        whitener = lapack.invert_lower(lower)
        found = gaps.fill(z, linalg.adjoint(whitener) @ whitener, shares * scales)
        distances = linalg.squared_lengths(found.rows @ whitener.T)
        scales = (_PRIOR + distances) / (_PRIOR + counts)
        return (found, scales), None

    noise = jnp.diag(shares @ gaps.missing).astype(z.dtype)
    start = Filled(z, shares, noise, jnp.zeros_like(z.real)), jnp.ones_like(shares)
    found, scales = jax.lax.scan(step, start, length=_STEPS)[0]
    variances = scales * (found.variances @ table.shares) / (table.shares @ table.robust)
    u = jnp.where(gaps.missing, linalg.ratio(found.rows, roots), table.u.T).T
    return table._replace(u=u, conditional_covariance=variances)
