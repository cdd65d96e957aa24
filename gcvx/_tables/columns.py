"""Checking the rows, and putting the columns on one scale."""

from typing import Any, NamedTuple

import numpy as np

from .._base import arrays, linalg
from .._base.copies import Copies
from .._base.linalg import Array, column_sums, masked, namespace
from .._base.quantiles import median
from .._base.series import autocorrelation_length
from .._base.status import Status
from .._base.summary import USUAL_STEPS, Summary, modulus
from .._base.trees import frozen
from .._estimation.record import log_variances
from .folds import Folds

_SCALE_DF, _SCALE_STEPS = 4.0, 8
_JUDGES = 256  # the most rows whose scores choose a ridge


def evenly(order: Array, used: Array, most: int) -> tuple[Array, Array]:
    """Up to `most` of the `used` rows, evenly spaced in `order`, and which places are filled."""
    xp, ranks = namespace(order, used), used[order].cumsum()
    places, count = xp.arange(min(most, len(order))), xp.maximum(ranks[-1], most)
    wanted = places * (count // most) + places * (count % most) // most
    return order[xp.minimum(xp.searchsorted(ranks, wanted + 1), len(order) - 1)], places < ranks[-1]


def judges_of(order: Array, shares: Array) -> tuple[Array, Array]:
    """The rows that score a ridge, and their weights."""
    places, filled = evenly(order, shares > 0, _JUDGES)
    return places, frozen(shares)[places] * filled


class Table(NamedTuple):
    """x = origin + exp(log_scales) u, but for clipping. A column is constant, tied or free.

    Only the free columns set a row's weight: a rare level of an indicator is no outlier.
    """

    u: Array
    shares: Array  # of the rows, summing to 1
    seen: Array  # the cells that were observed
    varies: Array
    free: Array
    has_levels: Array
    dimensions: Array  # each row's observed free cells; 0 if all of them are at the origin
    copies: Copies
    multiples: Array  # the weight that is held out with each row, over its own
    size: Array  # the effective number of observations
    dimension: Array  # the number of columns that vary
    order: Array  # of the rows by their lengths, so that no choice depends on the given order
    judges: tuple[Array, Array]
    autocorrelation_length: Array
    origin: Array
    log_scales: Array
    log_sizes: Array  # `log_scales` less their median over the free columns
    deviations: Array  # the summary's scales, of u
    log_variances: Array  # of x, unclipped
    rounding: Array  # the variance of u to which an exact relation is taken to hold
    excess: Array  # what clipping took from u
    moves: Array  # of the tied cells from their modes, in steps
    steps: Array  # of u in the tied columns
    level_variances: Array  # what common levels give u
    robust: Array  # the rows' t weights if the columns were uncorrelated
    noise: Array  # the covariance that u lacks, as where gaps were filled; or its diagonal
    status: Array
    centred: bool  # whether the origin is the known centre
    dtype: Any  # of the data

    @property
    def noise_variances(self) -> Array:
        return self.noise if self.noise.ndim == 1 else linalg.diagonal(self.noise)

    def with_noise(self, variances: Array) -> "Table":
        more = variances if self.noise.ndim == 1 else namespace(variances).diag(variances)
        return self._replace(noise=self.noise + more)

    def without_masses(self) -> "Table":
        """With many equal rows as one, since they would make a subset of no variance."""
        copies, shares = self.copies.without_masses(self.shares)
        shares = shares / shares.sum()
        merged, judges = copies.merged(shares), judges_of(self.order, shares)
        size, multiples = 1 / (merged @ merged), copies.multiples(shares)
        return self._replace(
            copies=copies, shares=shares, multiples=multiples, size=size, judges=judges
        )

    @property
    def folds(self) -> Folds:
        return Folds.of(self.copies, self.shares, self.autocorrelation_length)

    def mean_of(self, values: Array) -> Array:
        """Over the columns that vary."""
        return namespace(values).where(self.varies, values, 0).sum() / self.dimension


def _t_variances(z: Array, cells: Array, dimensions: Array) -> tuple[Array, Array]:
    """The variances of a t law without correlations, and the rows' weights under it."""
    xp, squares = namespace(z), linalg.abs2(z)
    weighted = cells * squares

    def reweigh(state: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        robust = (_SCALE_DF + dimensions) / (_SCALE_DF + squares @ (1 / state[0]))
        found = linalg.ratio(robust @ weighted, robust @ cells)
        return xp.where(found > 0, found, 1), robust

    start = xp.full(z.shape[1], 2, squares.dtype), dimensions
    return arrays.repeat(xp, reweigh, start, np.arange(_SCALE_STEPS))


def standardised(
    x: Array, weights: Array, center: Array | None, with_gaps: bool, dtype: Any
) -> Table:
    xp, real = namespace(x), weights.dtype
    # Without gaps each row's cells share one entry of `seen`, and of `cells`.
    with_gaps = with_gaps and (xp is not np or bool(np.isnan(x).any()))
    seen = ~xp.isnan(x) if with_gaps else xp.ones((len(x), 1), bool)
    valid = (xp.isfinite(weights) & (weights >= 0)).all()
    weights = xp.where(seen.any(1) & (weights > 0), weights, 0)
    seen &= (weights > 0)[:, None]
    valid &= (xp.isfinite(x) | ~seen).all() & (weights > 0).any()
    valid &= True if center is None else xp.isfinite(center).all()
    x, weights = masked(seen & valid, x), xp.where(valid, weights, 1)
    shares = weights / weights.sum()
    cells = (weights / weights.max())[:, None] * seen  # equal weights then sum exactly
    summary = Summary.of(x, cells)
    origin, offsets = summary.centre, summary.offsets
    copies = Copies.of(offsets, shares > 0, origin)
    merged, multiples = copies.merged(shares), copies.multiples(shares)
    # Copies of a row make no level, and nor do many equal rows such as holidays or a stuck logger.
    observations, once = copies.without_masses(shares)
    once = observations.merged(once)
    summary = arrays.branch(
        ((once > 0) != (shares > 0)).any(),
        lambda: Summary.of(x, (once / once.max())[:, None] * seen).of_rows(observations.firsts),
        summary,
    )
    if center is not None:
        known = xp.broadcast_to(xp.where(valid, center, 0), x.shape[1:])
        origin, offsets = known, masked(seen, offsets + linalg.offsets_from(origin, known))
    sizes = summary.scales_about(origin)
    varies = sizes > 0
    free, tied = varies & ~summary.tied, varies & summary.tied
    # The squares of gross cells must stay in range.
    scaled = linalg.ratio(
        masked(varies, offsets),
        xp.maximum(sizes, modulus(offsets) / linalg.by_precision(x, 1e60, 1e9)),
    )
    z = masked(free, scaled)
    dimensions = (seen & free).sum(1, dtype=real) * (z != 0).any(1)
    variances, robust = _t_variances(z, cells * (dimensions > 0)[:, None], dimensions)

    def with_ties() -> tuple[Array, ...]:
        limited = linalg.ratio(summary.clipped + (summary.centre - origin), sizes)
        clipped, p = (
            xp.where(summary.moves > USUAL_STEPS, limited, scaled),
            linalg.ratio(cells, cells.sum(0)),
        )
        own = column_sums(p, linalg.abs2(clipped - column_sums(p, clipped) * (center is None)))
        own = xp.where(tied & (own > 0), own, variances)
        # Without the only row of a rare level its column would pass for a thin direction. So a tied
        # cell keeps a leverage of at most 1/4, and the rest of its variance counts as noise.
        squares = linalg.abs2(clipped) / own
        excess = xp.maximum(4 * tied * (shares * multiples)[:, None] * squares, 1)
        u = clipped / xp.sqrt(own * excess)
        return own, u, shares @ (squares - squares / excess), tied * (scaled * own**-0.5 - u)

    without = variances, scaled * variances**-0.5, xp.zeros_like(sizes), xp.zeros(x.shape, x.dtype)
    variances, u, noise, excess = arrays.branch(tied.any(), with_ties, without)
    log_scales, inverses = (
        xp.log(xp.where(varies, sizes, 1)) + xp.log(variances) / 2,
        variances**-0.5,
    )

    order = xp.argsort(linalg.abs2(frozen(u)).sum(1))
    # New rows may have been saved to six digits.
    rounding = xp.minimum(1e-5 * (1 + modulus(origin) * xp.exp(-log_scales)), 1e-4) ** 2
    status = xp.where(varies.any(), int(Status.CONVERGED), int(Status.NO_SOLUTION))
    return Table(
        u=u,
        shares=shares,
        seen=xp.broadcast_to(seen, x.shape),
        varies=varies,
        free=free,
        has_levels=summary.has_levels,
        dimensions=dimensions,
        copies=copies,
        multiples=multiples,
        size=1 / (merged @ merged),
        dimension=xp.maximum(varies.sum(dtype=real), 1),
        order=order,
        judges=judges_of(order, shares * ((dimensions > 0) | ~free.any())),
        autocorrelation_length=autocorrelation_length(u, seen & varies, merged > 0),
        origin=origin,
        log_scales=log_scales,
        log_sizes=log_scales - median(log_scales, free.astype(real)),
        deviations=inverses,
        log_variances=log_variances(offsets, cells, center is None),
        rounding=rounding,
        excess=excess,
        moves=summary.moves,
        steps=summary.steps * xp.exp(-log_scales),
        level_variances=(summary.level_scales * xp.exp(-log_scales)) ** 2,
        robust=robust,
        noise=noise,
        status=xp.where(valid, status, int(Status.INVALID_INPUT)).astype(np.int32),
        centred=center is not None,
        dtype=dtype,
    )
