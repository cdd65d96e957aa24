"""Checking the rows, and putting the columns on one scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.quantiles import median
from .._base.status import Status, first_of
from .._base.ties import Deviations, are_tied, centres, gaussian_deviation
from .._base.trees import frozen
from .._estimation.record import log_variances
from .blocks import Copies, Folds, reach

_SCALE_DF, _SCALE_STEPS = 4.0, 8


class Table(NamedTuple):
    """x = origin + exp(log_scales) u, but for clipping. A column is constant, tied or free.

    Only the free columns set a row's weight: a rare level of an indicator is no outlier.
    """

    u: Array
    shares: Array  # of the rows, summing to 1
    seen: Array  # the cells that were observed
    varies: Array
    free: Array
    dimensions: Array  # each row's observed free cells; 0 if all of them are at the origin
    copies: Copies
    reach: Array  # the neighbours on each side that a row depends on
    origin: Array
    log_scales: Array
    log_sizes: Array  # `log_scales` less their median over the free columns
    deviations: Array  # the median |u| over its value for a standard Gaussian column
    log_variances: Array  # of x, unclipped
    beyond: Array  # what clipping took from each row's |u|^2
    moves: Array  # |offset| of the tied cells, unclipped, in each column's own unit
    robust: Array  # the rows' t weights if the columns were uncorrelated
    status: Array
    # The mean conditional covariance of cells that were filled in, or its diagonal.
    conditional_covariance: Array | None = None

    @property
    def is_wide(self) -> bool:
        """Whether the rows' Gram matrix is the smaller, and they span all."""
        filled = self.conditional_covariance
        return len(self.u) < self.u.shape[1] and (filled is None or filled.ndim == 1)

    @property
    def conditional_variances(self) -> Any:
        found = self.conditional_covariance
        return 0 if found is None else found if found.ndim == 1 else linalg.diagonal(found)

    @property
    def dimension(self) -> Array:
        return jnp.maximum(jnp.sum(self.varies, dtype=self.shares.dtype), 1)

    @property
    def size(self) -> Array:
        return self.copies.size(self.shares)

    @property
    def folds(self) -> Folds:
        return Folds.of(self.copies, self.shares, self.dimension, self.reach)

    def mean_of(self, values: Array) -> Array:
        """Over the columns that vary."""
        return jnp.sum(jnp.where(self.varies, values, 0)) / self.dimension


def _t_variances(z: Array, cells: Array, dimensions: Array) -> tuple[Array, Array]:
    """The variances of a t law without correlations, and the rows' weights under it."""
    squares = linalg.abs2(z)

    def reweigh(variances: Array, _: None) -> tuple[Array, Array]:
        robust = (_SCALE_DF + dimensions) / (_SCALE_DF + squares @ (1 / variances))
        found = linalg.ratio(robust @ (cells * squares), robust @ cells)
        return jnp.where(found > 0, found, 1), robust

    start = jnp.full(z.shape[1], 2, squares.dtype)
    variances, robust = jax.lax.scan(reweigh, start, length=_SCALE_STEPS)
    return variances, robust[-1]


def standardised(x: Array, weights: Array, center: Array | None, with_gaps: bool) -> Table:
    seen = ~jnp.isnan(x) if with_gaps else jnp.ones(x.shape, bool)
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    weights = jnp.where(jnp.any(seen, axis=1) & (weights > 0), weights, 0)
    seen &= (weights > 0)[:, None]
    valid &= jnp.all(jnp.isfinite(x) | ~seen) & jnp.any(weights > 0)
    valid &= True if center is None else jnp.all(jnp.isfinite(center))
    x, weights = jnp.where(seen & valid, x, 0), jnp.where(valid, weights, 1)
    shares = weights / jnp.sum(weights)
    cells = (weights / jnp.max(weights))[:, None] * seen  # equal weights then sum exactly
    if center is None:
        origin = centres(x, cells)
    else:
        origin = jnp.broadcast_to(jnp.where(valid, center, 0), x.shape[1:])
    offsets = jnp.where(seen, linalg.offsets_from(x, origin), 0)
    copies = Copies.of(frozen(offsets), shares > 0)

    # Whole rows at the origin, such as holidays, do not make the columns discrete.
    counted = cells * (copies.is_coarse | jnp.any(offsets != 0, axis=1))[:, None]
    tied = are_tied(offsets, counted)
    found = Deviations.of(offsets, counted, tied)
    varies = found.sizes > 0
    free = varies & ~tied
    z = jnp.where(free, found.scaled, 0)
    dimensions = jnp.sum(seen & free, axis=1, dtype=shares.dtype) * jnp.any(z != 0, axis=1)
    variances, robust = _t_variances(z, counted, dimensions)
    variances = jnp.where(tied & varies, found.variances(cells, center is None), variances)

    log_scales = jnp.log(jnp.where(varies, found.sizes, 1)) + jnp.log(variances) / 2
    inverses = jax.lax.rsqrt(variances)
    u = found.clipped * inverses
    excess = jnp.where(tied, linalg.abs2(found.scaled) - linalg.abs2(found.clipped), 0)
    status = first_of(
        (~valid, Status.INVALID_INPUT),
        (~jnp.any(varies), Status.NO_SOLUTION),
        (True, Status.CONVERGED),
    )
    return Table(
        u=u,
        shares=shares,
        seen=seen,
        varies=varies,
        free=free,
        dimensions=dimensions,
        copies=copies,
        reach=reach(u, seen & varies, copies.merged(frozen(shares)) > 0),
        origin=origin,
        log_scales=log_scales,
        log_sizes=log_scales - median(log_scales, free.astype(shares.dtype)),
        deviations=inverses / gaussian_deviation(x),
        log_variances=log_variances(offsets, cells, center is None),
        beyond=excess @ (1 / variances),
        moves=jnp.where(tied, jnp.abs(frozen(found.scaled)), 0).astype(jnp.float32),
        robust=robust,
        status=status,
    )
