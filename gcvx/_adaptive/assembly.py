"""The `Fit` of `estimate`, from the full sample's axes and the cross-validated variances."""

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.quantiles import median
from .._base.status import Status, converged
from .._estimation.law import Law, Roots
from .._estimation.record import Record, log_variances
from .._estimation.result import Fit
from .._estimation.scatter import Dense, LowRank, Scatter
from .._terms.frame import Root
from .columns import Table
from .spectrum import Spectrum, axes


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
    eye = linalg.identity(columns)
    half = lapack.invert_lower(lapack.cholesky(eye + linalg.adjoint(columns) @ columns))
    root = Root(units, 1 / units, 2 * jnp.sum(log_units), True)
    return LowRank(logdet, logdet * 0, columns, eye, -linalg.adjoint(half) @ half, root, q)


def assembled(table: Table, robust: Array, power: Array, spectrum: Spectrum, centred: bool) -> Fit:
    weights, used, varies = table.shares * robust, table.shares > 0, table.varies
    full, dimensions = axes(table, weights, power, centred), table.dimensions
    vectors = jnp.where(varies[:, None], full.vectors, 0)
    ratios = jnp.where(full.spanned, spectrum.variances / spectrum.floor, 1)

    # The bulk's scale makes held-out distances those of Gaussian rows. Their centres had an error.
    tiny = jnp.finfo(weights.dtype).tiny
    logs = jnp.log(jnp.where(used, spectrum.distances, 1) + tiny)
    roots = Roots.of(logs, dimensions, jnp.iscomplexobj(table.u))
    log_scale = 3 * jnp.log(Law.of(roots, table.shares * (dimensions > 0)).centre)
    log_scale -= 0 if centred else jnp.log1p(1 / jnp.maximum(table.size - 1, 1))
    log_units = table.log_scales - full.log_factors + (log_scale + jnp.log(spectrum.floor)) / 2

    # A stale column has no correlations, and at least the others' median variance.
    fitted = log_units + jnp.log1p(linalg.abs2(vectors) @ (ratios - 1)) / 2
    cells = table.shares[:, None] * table.seen
    own = table.log_scales + log_variances(table.stale, cells, False) / 2
    floors = jnp.maximum(own, median(fitted, varies.astype(fitted.dtype)))
    log_units = jnp.where(varies, log_units, floors)
    relative = jnp.where(jnp.isfinite(own), table.log_scales - floors, 0)
    beyond = linalg.abs2(table.stale) @ jnp.exp(2 * relative)
    logs = jnp.log(jnp.exp(logs - log_scale) + beyond + tiny)

    scatter = _scatter(vectors, ratios, log_units)
    location = table.origin + jnp.exp(table.log_scales) * full.centre
    # The variances themselves must be numbers, and not only their logarithms.
    reach = jnp.max(jnp.abs(jnp.where(varies, fitted, floors)))
    sound = jnp.isfinite(scatter.logdet) & (2 * reach < -jnp.log(tiny))
    status = jnp.where(converged(table.status) & ~sound, int(Status.ILL_CONDITIONED), table.status)
    variances = 2 * table.log_scales + log_variances(table.u, cells, not centred)
    zero = jnp.zeros_like(log_scale)
    record = Record(
        logs=jnp.where(used, logs, -jnp.inf),
        dimensions=None if table.spread is None else dimensions,
        weights=table.shares,
        log_variances=jnp.where(varies, variances, -jnp.inf),
        log_bulk=zero,
    )
    robust, nan = jnp.where(used, robust / jnp.sum(weights), 0), zero + jnp.nan
    return Fit(scatter, zero, location, robust, nan, status, jnp.int32(0), nan, None, record)
