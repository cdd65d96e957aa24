"""Filling the gaps of a table with fewer rows than columns, with no q x q array.

A column's regression on the others, with a ridge, is also the conditional mean of its missing
cells under the rows' n x n Gram matrix. So EM runs on the transposed table, whose observations are
the columns. Of the cells' conditional covariance it keeps the diagonal.
"""

import jax
import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array, namespace
from .._estimation.gaps import Filled, Gaps
from .axes import Subtable
from .columns import Table, judges_of

_STEPS = 6
# A column's residual variance is shrunk towards the others' by as many cells.
_PRIOR = 4.0


def filled_by_column(table: Table, missing: Array) -> Table:
    xp, live, real = namespace(table.u), table.shares > 0, table.shares.dtype
    roots, gaps = xp.where(live, xp.sqrt(table.robust), 0), Gaps.of(missing.T)
    z, shares = xp.where(table.seen, table.u, 0).T * roots, table.varies / table.dimension
    counts, n = table.seen.sum(0, dtype=real), live.sum(dtype=real)
    # By fourth moments, since standardising has made the second ones equal.
    judges = judges_of(xp.argsort((linalg.abs2(z) ** 2).sum(1)), shares)
    # An unknown centre adds a multiple of `roots` to each column.
    unknown = 0 if table.centred else xp.outer(roots, roots)

    def step(state: tuple[Filled, Array], _: Array) -> tuple[Filled, Array]:
        found, scales = state
        noise = found.conditional_covariance
        columns = Subtable(
            found.rows, n, xp.ones_like(shares), judges, noise, 0 * n, True, table.dtype
        )
        axes = columns.axes(shares)
        ridge = xp.maximum(axes.best_ridge()[0], 1e3 * linalg.eps(table) * n * axes.mean_value)
        scatter = linalg.outer_sum(found.rows, shares) + noise + unknown
        whitener = arrays.whitener(scatter + ridge * linalg.identity(noise))
        found = gaps.fill(z, linalg.adjoint(whitener) @ whitener, shares * scales)
        return found, (_PRIOR + linalg.abs2(found.rows @ whitener.T).sum(1)) / (_PRIOR + counts)

    noise = xp.diag(shares @ gaps.missing).astype(z.dtype)
    start = Filled(z, shares, noise, xp.zeros_like(z.real)), xp.ones_like(shares)
    found, scales = arrays.repeat(
        xp, step if xp is np else jax.checkpoint(step), start, np.arange(_STEPS)
    )
    variances = scales * (found.variances @ table.shares) / (table.shares @ table.robust)
    u = xp.where(missing, linalg.ratio(found.rows, roots).T, table.u)
    return table._replace(u=u).with_noise(variances)
