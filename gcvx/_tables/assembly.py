"""The `Fit` of `estimate`, from the full sample's axes and the cross-validated variances."""

import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array, namespace
from .._base.quantiles import median
from .._base.status import Status, has_value
from .._base.summary import log_variance_bound
from .._base.trees import frozen
from .._estimation.record import Record, log_at_centre
from .._estimation.result import Fit
from .._estimation.scatter import Dense, LowRank, Scatter
from .._terms.targets import constant_log_variance
from .axes import Axes
from .bulk import bulk_scale
from .columns import Table
from .scales import Scaling
from .spectrum import Spectrum
from .weights import Weights, effective_rank_fraction


def _scatter(vectors: Array, ratios: Array, log_units: Array) -> Scatter:
    """U (I + V (ratios - 1) V^H) U, for orthonormal or zero columns V and a diagonal U."""
    xp = namespace(ratios)
    (q, k), logdet = vectors.shape, xp.sum(xp.log(ratios)) + 2 * xp.sum(log_units)
    units = xp.exp(log_units)
    if k == q:
        factor, whitener = (
            linalg.identity(vectors) + linalg.from_spectrum(vectors, ratios**power - 1)
            for power in (0.5, -0.5)
        )
        return Dense(logdet, units[:, None] * factor, whitener / units, q)
    above = ratios > 1
    columns = vectors * xp.where(above, xp.sqrt(xp.where(above, ratios - 1, 1)), 0)
    return LowRank.of(columns, log_units)


def _log_scale(table: Table, pilot: Weights, spectrum: Spectrum) -> Array:
    """The bulk's typical distance is that of Gaussian rows, unless that exceeds the mean distance:
    light tails have their plain variance."""
    xp = namespace(table.u)
    # A tied column is far from Gaussian, so beside one only the pilot's distances will do.
    distances = xp.where(xp.all(table.free == table.varies), spectrum.distances, pilot.distances)
    logs = xp.log(distances + xp.finfo(distances.dtype).tiny)
    dimensions = xp.maximum(
        table.dimensions * effective_rank_fraction(table, pilot.robust, distances), 1
    )
    logs += xp.log(dimensions / xp.maximum(table.dimensions, 1))
    judges = table.shares * (table.dimensions > 0)
    typical = bulk_scale(logs, dimensions, judges, linalg.is_complex(table.u))
    shares = table.shares * xp.any(table.seen & table.free, axis=1)
    relative = distances / xp.maximum(xp.sum(table.seen & table.free, axis=1), 1)
    plain, weighted = (
        linalg.ratio(w @ relative, xp.sum(w)) for w in (shares, shares * pilot.robust)
    )
    found = linalg.ratio(xp.minimum(typical, plain), weighted)
    return xp.log(xp.where(found > 0, found, 1))


def _log_units(table: Table, log_units: Array, log_variances: Array) -> Array:
    """With those of the constant columns: tiny, or typical where one value or none was seen."""
    xp, tiny = namespace(log_units), constant_log_variance(log_variances, table.varies, table)
    typical = median(log_variances, table.varies.astype(log_variances.dtype))
    is_constant = xp.sum(table.seen, axis=0) > (not table.centred)
    return xp.where(table.varies, log_units, xp.where(is_constant, tiny, typical) / 2)


def _novelty(table: Table) -> Array:
    """The chance that a new row moves in a constant column, by Good and Turing's estimate: the
    share of the observations without which some column would be constant."""
    shares = table.copies.merged(frozen(table.shares))
    moved = (table.moves > 0) & (shares > 0)[:, None]
    return shares @ (moved & (moved.sum(0) == 1)).any(1)


def assembled(
    table: Table, pilot: Weights, scaling: Scaling, axes: Axes, spectrum: Spectrum, takes_gaps: bool
) -> Fit:
    weights, used, varies = table.shares * pilot.robust, table.shares > 0, table.varies
    xp, tiny, floor = namespace(weights), np.finfo(table.dtype).tiny, spectrum.variances[-1]
    vectors = xp.where(varies[:, None], axes.vectors, 0)
    ratios = xp.where(axes.values > 0, spectrum.variances[:-1] / floor, 1)

    # Shrinkage may move a column's variance only as far as its sampling error allows.
    fitted = xp.log(floor) + xp.log1p(linalg.abs2(vectors) @ (ratios - 1))
    own, limit = 2 * scaling.log_factors + xp.log(scaling.variances), log_variance_bound(table.size)
    # A series strays farther from its distant rows than from its own mean. That widens the law of
    # the distances, and not the covariance.
    drift = xp.where(table.autocorrelation_length > 0, table.mean_of(fitted - own), 0)
    allowed = xp.clip(fitted - drift, own - limit, own + limit)
    # The held-out variances include the error of the centre.
    log_scale = 0 if table.centred else -xp.log1p(1 / xp.maximum(table.size - 1, 1))
    log_scale += _log_scale(table, pilot, spectrum)
    variances = 2 * (table.log_scales - scaling.log_factors) + log_scale + allowed
    # The weights can gather on rows that are nearly equal, but the median deviation holds to half.
    own = xp.where(table.free, table.deviations**2 * (table.shares @ (table.dimensions > 0)), 1)
    variances = xp.maximum(variances, 2 * table.log_scales + xp.log(own / 5))
    log_units = (variances - fitted + xp.log(floor)) / 2
    scatter = _scatter(vectors, ratios, _log_units(table, log_units, variances))

    # The variances themselves must be numbers, and not only their logarithms.
    sound = xp.isfinite(scatter.logdet) & xp.all(~varies | (xp.abs(variances) < -xp.log(tiny)))
    status = xp.where(has_value(table.status) & ~sound, int(Status.ILL_CONDITIONED), table.status)
    distances = spectrum.distances + arrays.branch(
        (varies & ~table.free).any(),
        lambda: (linalg.abs2(table.u + table.excess) - linalg.abs2(table.u)).sum(1),
        xp.zeros_like(weights),
    )
    # At its mode a tied cell adds next to nothing, which would make all other rows look wild.
    distances = xp.maximum(
        distances, (table.seen & varies & ~table.free).sum(1) * xp.exp(log_scale)
    )
    logs = xp.log(xp.where(used, distances, 1) + tiny) - log_scale
    logs += drift
    at_centre = (
        table.free.any() & ~table.copies.is_coarse & xp.all((table.u == 0) | ~table.seen, axis=1)
    )
    logs, zero = xp.where(at_centre, log_at_centre(table), logs), xp.zeros_like(log_scale)
    dimensions = xp.sum(table.seen & varies, axis=1, dtype=zero.dtype)
    record = Record(
        logs=xp.where(used, logs, -xp.inf),
        dimensions=dimensions if takes_gaps else None,
        weights=table.shares,
        log_variances=table.log_variances,
        log_bulk=zero,
        novelty=_novelty(table),
    )
    location = table.origin + xp.exp(table.log_scales - scaling.log_factors) * axes.centre
    robust, nan = xp.where(used, pilot.robust / xp.sum(weights), 0), zero + xp.nan
    return Fit(scatter, zero, location, robust, nan, status, xp.int32(0), nan, None, record)
