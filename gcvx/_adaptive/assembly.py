"""The `Fit` of `estimate`, from the full sample's axes and the cross-validated variances."""

import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.quantiles import median
from .._base.status import Status, has_value
from .._base.trees import frozen
from .._estimation.record import Record, log_at_centre
from .._estimation.result import Fit
from .._estimation.scatter import Dense, LowRank, Scatter
from .._terms.targets import constant_log_variance
from .bulk import bulk_scale
from .columns import Table
from .spectrum import Axes, Spectrum
from .weights import Weights, freedom


def _scatter(vectors: Array, ratios: Array, log_units: Array) -> Scatter:
    """U (I + V (ratios - 1) V^H) U, for orthonormal or zero columns V and a diagonal U."""
    (q, k), logdet = vectors.shape, jnp.sum(jnp.log(ratios)) + 2 * jnp.sum(log_units)
    units = jnp.exp(log_units)
    if k == q:
        factor, whitener = (
            linalg.identity(vectors) + linalg.from_spectrum(vectors, ratios**power - 1)
            for power in (0.5, -0.5)
        )
        return Dense(logdet, units[:, None] * factor, whitener / units, q)
    above = ratios > 1
    columns = vectors * jnp.where(above, jnp.sqrt(jnp.where(above, ratios - 1, 1)), 0)
    return LowRank.of(columns, log_units)


def _log_scale(table: Table, pilot: Weights, spectrum: Spectrum) -> Array:
    """The bulk's typical distance is that of Gaussian rows, unless that exceeds the mean distance:
    light tails have their plain variance."""
    # A tied column is far from Gaussian, so beside one only the pilot's distances will do.
    distances = jnp.where(jnp.all(table.free == table.varies), spectrum.distances, pilot.distances)
    logs = jnp.log(distances + jnp.finfo(distances.dtype).tiny)
    dimensions = jnp.maximum(table.dimensions * freedom(table, pilot.robust, distances), 1)
    logs += jnp.log(dimensions / jnp.maximum(table.dimensions, 1))
    judges = table.shares * (table.dimensions > 0)
    typical = bulk_scale(logs, dimensions, judges, jnp.iscomplexobj(table.u))
    shares = table.shares * jnp.any(table.seen & table.free, axis=1)
    relative = distances / jnp.maximum(jnp.sum(table.seen & table.free, axis=1), 1)
    plain, weighted = (
        linalg.ratio(w @ relative, jnp.sum(w)) for w in (shares, shares * pilot.robust)
    )
    found = linalg.ratio(jnp.minimum(typical, plain), weighted)
    return jnp.log(jnp.where(found > 0, found, 1))


def _log_units(table: Table, log_units: Array, log_variances: Array, centred: bool) -> Array:
    """With those of the constant columns: tiny, or typical where one value or none was seen."""
    tiny = constant_log_variance(log_variances, table.varies)
    typical = median(log_variances, table.varies.astype(log_variances.dtype))
    is_constant = jnp.sum(table.seen, axis=0) > (not centred)
    return jnp.where(table.varies, log_units, jnp.where(is_constant, tiny, typical) / 2)


def _novelty(table: Table) -> Array:
    """The chance that a new row moves in a constant column, by Good and Turing's estimate: the
    share of the observations without which some column would be constant."""
    shares = table.copies.merged(frozen(table.shares))
    moved = (table.moves > 0) & (shares > 0)[:, None]
    return shares @ jnp.any(moved & (jnp.sum(moved, axis=0) == 1), axis=1)


def assembled(table: Table, pilot: Weights, full: Axes, spectrum: Spectrum, centred: bool) -> Fit:
    weights, used, varies = table.shares * pilot.robust, table.shares > 0, table.varies
    tiny = jnp.finfo(weights.dtype).tiny
    vectors = jnp.where(varies[:, None], full.vectors, 0)
    ratios = jnp.where(full.spanned, spectrum.variances / spectrum.floor, 1)

    # Shrinkage may move a column's variance only as far as its sampling error allows.
    fitted = jnp.log(spectrum.floor) + jnp.log1p(linalg.abs2(vectors) @ (ratios - 1))
    own, limit = 2 * full.log_deviations, 0.4 + 4 / jnp.sqrt(table.size)
    # A series strays farther from its distant rows than from its own mean. That widens the law of
    # the distances, and not the covariance.
    drift = jnp.where(table.reach > 0, table.mean_of(fitted - own), 0)
    allowed = jnp.clip(fitted - drift, own - limit, own + limit)
    # The held-out variances include the error of the folds' centres.
    log_scale = 0 if centred else -jnp.log1p(1 / jnp.maximum(table.size - 1, 1))
    log_scale += _log_scale(table, pilot, spectrum)
    variances = 2 * (table.log_scales - full.log_factors) + log_scale + allowed
    # The weights can gather on rows that are nearly equal, but the median deviation holds to half.
    own = jnp.where(table.free, table.deviations**2 * (table.shares @ (table.dimensions > 0)), 1)
    variances = jnp.maximum(variances, 2 * table.log_scales + jnp.log(own / 5))
    log_units = (variances - fitted + jnp.log(spectrum.floor)) / 2
    scatter = _scatter(vectors, ratios, _log_units(table, log_units, variances, centred))

    # The variances themselves must be numbers, and not only their logarithms.
    sound = jnp.isfinite(scatter.logdet) & jnp.all(~varies | (jnp.abs(variances) < -jnp.log(tiny)))
    status = jnp.where(has_value(table.status) & ~sound, int(Status.ILL_CONDITIONED), table.status)
    logs = jnp.log(jnp.where(used, spectrum.distances + table.beyond, 1) + tiny) - log_scale
    logs += drift
    at_centre = ~table.copies.is_coarse & jnp.all((table.u == 0) | ~table.seen, axis=1)
    logs, zero = jnp.where(at_centre, log_at_centre(logs), logs), jnp.zeros_like(log_scale)
    dimensions = jnp.sum(table.seen & varies, axis=1, dtype=zero.dtype)
    record = Record(
        logs=jnp.where(used, logs, -jnp.inf),
        dimensions=None if table.conditional_covariance is None else dimensions,
        weights=table.shares,
        log_variances=table.log_variances,
        log_bulk=zero,
        novelty=_novelty(table),
    )
    location = table.origin + jnp.exp(table.log_scales) * full.centre
    robust, nan = jnp.where(used, pilot.robust / jnp.sum(weights), 0), zero + jnp.nan
    return Fit(scatter, zero, location, robust, nan, status, jnp.int32(0), nan, None, record)
