"""Checking the rows, finding the stale columns, and putting the others on one scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.quantiles import median
from .._base.status import Status, first_of
from .._base.trees import frozen

# A column is stale if one value has more than the first share of its weight; a column of just two
# values, such as an indicator, if more than the second.
STALE, STALE_INDICATOR = 2 / 3, 0.9
_SCALE_DF, _SCALE_STEPS = 4.0, 8


class Table(NamedTuple):
    """x = origin + exp(log_scales) u, with u = 0 in the stale columns."""

    u: Array
    shares: Array  # of the rows, summing to 1
    seen: Array  # the cells that were observed
    varies: Array  # the columns that are not stale
    origin: Array
    log_scales: Array
    stale: Array  # u of the stale columns
    robust: Array  # the rows' t weights if the columns were uncorrelated
    status: Array
    spread: Array | None = None  # the mean conditional covariance of cells that were filled in

    @property
    def dimension(self) -> Array:
        return jnp.maximum(jnp.sum(self.varies, dtype=self.shares.dtype), 1)

    @property
    def dimensions(self) -> Array:
        """Of each row."""
        return jnp.sum(self.seen & self.varies, axis=1, dtype=self.shares.dtype)

    @property
    def size(self) -> Array:
        """The effective number of rows."""
        return 1 / jnp.sum(self.shares**2)

    def mean_of(self, values: Array) -> Array:
        """Over the columns that vary."""
        return jnp.sum(jnp.where(self.varies, values, 0)) / self.dimension


def _varies(offsets: Array, cells: Array) -> Array:
    away = (offsets != 0) & (cells > 0)
    first = jnp.take_along_axis(offsets, jnp.argmax(away, axis=0)[None], 0)
    is_indicator = jnp.all(~away | (offsets == first), axis=0)
    share, slack = jnp.sum(cells * away, axis=0), 1e-4
    varies = share >= 1 - jnp.where(is_indicator, STALE_INDICATOR, STALE) - slack
    # Where every column is sparse, that is the nature of the data.
    return jnp.where(jnp.any(varies), varies, share > 0)


def standardised(x: Array, weights: Array, center: Array | None, with_gaps: bool) -> Table:
    seen = ~jnp.isnan(x) if with_gaps else jnp.ones(x.shape, bool)
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    weights = jnp.where(jnp.any(seen, axis=1) & (weights > 0), weights, 0)
    seen &= (weights > 0)[:, None]
    valid &= jnp.all(jnp.isfinite(x) | ~seen) & jnp.any(weights > 0)
    valid &= True if center is None else jnp.all(jnp.isfinite(center))
    x, weights = jnp.where(seen & valid, x, 0), jnp.where(valid, weights, 1)
    shares = weights / jnp.sum(weights)
    cells = shares[:, None] * seen
    if center is None:
        origin = median(x, cells)
    else:
        origin = jnp.broadcast_to(jnp.where(valid, center, 0), x.shape[1:])
    offsets = jnp.where(seen, linalg.offsets_from(x, origin), 0)
    cells = linalg.ratio(cells, jnp.sum(cells, axis=0))
    varies = _varies(*frozen((offsets, cells)))
    # The robust scatter of rows of which most are equal is zero.
    at_origin = jnp.all(offsets == 0, axis=1) & (shares > 0)
    mostly = (2 * jnp.sum(at_origin) > jnp.sum(shares > 0)) | (shares @ at_origin > STALE)
    status = first_of(
        (~valid, Status.INVALID_INPUT),
        (mostly | ~jnp.any(varies), Status.NO_SOLUTION),
        (True, Status.CONVERGED),
    )

    # The start is each column's geometric mean size, which no outlier can carry far.
    away = offsets != 0
    logs = jnp.log(jnp.abs(jnp.where(away, offsets, 1)))
    log_sizes = linalg.ratio(jnp.sum(cells * logs, axis=0), jnp.sum(cells * away, axis=0))
    u = offsets * jnp.exp(-log_sizes)
    squares = linalg.abs2(u) * varies
    dimensions = jnp.sum(seen & varies, axis=1, dtype=shares.dtype)

    def reweigh(variances: Array, _: None) -> tuple[Array, Array]:
        robust = (_SCALE_DF + dimensions) / (_SCALE_DF + squares @ (1 / variances))
        found = linalg.ratio(robust @ (cells * squares), robust @ cells)
        return jnp.where(found > 0, found, 1), robust

    variances, robust = jax.lax.scan(reweigh, jnp.full_like(log_sizes, 3), length=_SCALE_STEPS)
    u, log_scales = u / jnp.sqrt(variances), log_sizes + jnp.log(variances) / 2
    live, stale = u * varies, u * ~varies
    return Table(live, shares, seen, varies, origin, log_scales, stale, robust[-1], status)
