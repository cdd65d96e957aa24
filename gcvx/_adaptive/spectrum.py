"""Eigenvalues by isotonic cross-validation (Bartz, 2016), of weighted and rescaled rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.chunks import map_over, sum_over
from .._base.linalg import abs2, adjoint, ratio
from .._base.trees import frozen, when
from .blocks import FOLDS
from .columns import Table
from .held_out import FreeRows, Weighted

# Eigenvalues whose logs differ by less than about this over sqrt(n) are smoothed together.
_BANDWIDTH = 4.0
# The most by which the log of a column's deviation is left to differ from the others'.
_UNEVEN = 1.5
# From this many rows for each column, half as many folds do as well.
_MANY = 9.5


class Axes(NamedTuple):
    """The principal axes of z = (u - centre) exp(log_factors)."""

    centre: Array
    log_factors: Array
    log_deviations: Array  # of the columns of z
    vectors: Array  # q x min(n, q), from the largest variance down; then columns of zeros
    spanned: Array  # the vectors that are not zero
    values: Array


class Spectrum(NamedTuple):
    """Variances along each fold's axes and outside them, and the held-out rows' distances."""

    variances: Array
    floor: Array
    distances: Array


def _unseen(table: Table, own: Axes) -> Array:
    """The filled cells' conditional variance along each axis, and last outside them."""
    if (covariance := table.conditional_covariance) is None:
        return jnp.append(0 * own.values, 0)
    factors = jnp.exp(own.log_factors)
    if covariance.ndim == 1:
        along = (factors**2 * covariance) @ abs2(own.vectors)
    else:
        along = linalg.quadratic(own.vectors.T * factors, covariance)
    return jnp.append(along, factors**2 @ table.conditional_variances - jnp.sum(along))


def _log_factors(table: Table, variances: Array, power: Array) -> tuple[Array, Array]:
    """What divides the columns by their standard deviations to `power`, at determinant 1; and the
    logs of the deviations that are left."""
    # Over all rows u has variance 1. The floor is for a column that is constant within one fold.
    own = jnp.where(table.free, jnp.log(variances + table.conditional_variances + 1e-3) / 2, 0)
    left = table.free * jnp.clip((1 - power) * (table.log_sizes + own), -_UNEVEN, _UNEVEN)
    logs = jnp.where(table.varies, left - own - table.mean_of(left - own), 0)
    return logs, own + logs


def best_power(table: Table, robust: Array, centred: bool) -> Array:
    """The least of the parabola through the scores of `FreeRows` at 0, 1/2 and 1, in eighths."""
    table, robust = frozen((table, robust))
    weights = table.shares * robust / (table.shares @ robust)
    variances = weights @ abs2(table.u if centred else table.u - weights @ table.u)
    sizes = table.log_sizes + jnp.log(variances + 1e-3) / 2
    whole = None
    if not table.is_wide:
        whole = (free := FreeRows.of(table, table.u, centred)), free.weighted(weights)

    def score(power: Array) -> Array:
        logs = _log_factors(table, variances, power)[0]
        factors = jnp.exp(logs)
        if whole is None:
            rows = FreeRows.of(table, table.u * factors, centred)
            weighted = rows.weighted(weights)
        else:
            rows, (y, held, scatter) = whole
            weighted = Weighted(y * factors, held, scatter * factors[:, None] * factors)
        share, found = rows.best_ridge(weighted)
        # The scales have seen the held-out row. As in Akaike's criterion that gains 2 / n for each,
        # times its part in the fit: the power that it really has, and the ridge's share.
        clipped = jnp.abs((1 - power) * sizes) > _UNEVEN
        ridges = share / (share + factors**2 * variances / weighted.trace)
        gain = 2 * table.free @ (jnp.where(clipped, 1, power) * ridges)
        return found - 2 * table.free @ logs + gain / jnp.maximum(table.size - 3, 1)

    low, middle, high = jax.lax.map(score, jnp.array([0, 0.5, 1], weights.dtype))
    bend = low - 2 * middle + high
    vertex = jnp.round(8 * jnp.clip(0.5 + (low - high) / (4 * bend), 0, 1)) / 8
    # Two rows have no variances to judge by, and equal scores differ by rounding alone.
    judged = (table.size > 2.5) & (jnp.abs(high - low) + jnp.abs(bend) > 1e-4 * table.dimension)
    return jnp.where(judged, jnp.where(bend > 0, vertex, high < low), 0)


class Moments(NamedTuple):
    """Of u, under shares that sum to 1."""

    shares: Array
    centre: Array
    scatter: Array | None  # None where the rows' Gram matrix is the smaller

    @staticmethod
    def of(table: Table, weights: Array, centred: bool) -> "Moments":
        shares = ratio(weights, jnp.sum(weights))
        centre = jnp.zeros_like(table.u[0]) if centred else shares @ table.u
        scatter = None if table.is_wide else linalg.outer_sum(table.u - centre, shares)
        return Moments(shares, centre, scatter)

    def without(self, table: Table, rows: Array, centred: bool) -> "Moments":
        """The scatter is downdated, at the cost of those rows alone."""
        weights = jnp.where(rows, 0, self.shares)
        if self.scatter is None:
            return Moments.of(table, weights, centred)

        def sums(u: Array, p: Array) -> tuple[Array, Array]:
            return p @ (u - self.centre), linalg.outer_sum(u - self.centre, p)

        first, second = sum_over(rows, sums, table.u, self.shares)
        scale = ratio(jnp.ones((), weights.dtype), jnp.sum(weights))
        shift = -scale * first * (not centred)
        scatter = scale * (self.scatter - second) - jnp.outer(shift, jnp.conj(shift))
        return Moments(scale * weights, self.centre + shift, scatter)


def axes(table: Table, moments: Moments, power: Array) -> Axes:
    shares, centre, scatter = moments
    variances = shares @ abs2(table.u - centre) if scatter is None else linalg.diagonal(scatter)
    logs, log_deviations = _log_factors(table, variances, power)
    factors = jnp.exp(logs)
    if scatter is None:
        roots = jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1)), 0)
        z = ((table.u - centre) * factors).T * roots
        scatter = adjoint(z) @ z
    else:
        # Without its rare values a tied column would pass for a thin direction, and the values'
        # held-out variance would be shared among those that are.
        if table.conditional_covariance is not None:
            scatter += table.conditional_covariance
        lacking = jnp.maximum(1 - 2 * linalg.diagonal(scatter), 0) * (table.varies & ~table.free)
        scatter = (scatter + jnp.diag(lacking)) * factors[:, None] * factors
    values, vectors = lapack.eigh(jnp.where(jnp.isfinite(scatter), scatter, 0))
    values, vectors = values[::-1], vectors[:, ::-1]
    spanned = values > linalg.by_precision(values, 1e-13, 2e-6) * values[0]
    if moments.scatter is None:
        vectors = z @ (vectors * jax.lax.rsqrt(jnp.where(spanned, values, 1)))
    return Axes(centre, logs, log_deviations, jnp.where(spanned, vectors, 0), spanned, values)


def decreasing(sums: Array, counts: Array) -> Array:
    """The isotonic regression of sums / counts, by pooling all adjacent violators at once."""

    def pooled(starts: Array, sums: Array, counts: Array) -> Array:
        blocks = jnp.cumsum(starts) - 1
        totals = jax.ops.segment_sum(jnp.stack([sums, counts], 1), blocks, len(sums), True)
        return ratio(totals[:, 0], totals[:, 1])[blocks]

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        means = pooled(state[0], *fixed)
        rises = jnp.pad(means[1:] > means[:-1], (1, 0))
        return state[0] & ~rises, jnp.any(state[0] & rises)

    fixed = frozen((sums, counts))
    start = (fixed[1] > 0).at[0].set(True), jnp.asarray(True)
    return pooled(jax.lax.while_loop(lambda state: state[1], pool, start)[0], sums, counts)


def smoothed(sums: Array, counts: Array, training: Array, q: Array, n: Array) -> Array:
    """Decreasing variances from noisy held-out ones, given the training rows' eigenvalues.

    Their logs are fitted, locally, by a line in t = log(eigenvalue + variance q / n), by one
    scoring step from the isotonic regression.
    """
    rough = decreasing(sums, counts)
    rough = jnp.maximum(rough, _least(rough))
    t = jnp.log(training + rough * q / n)
    # The step is linear in the ratio, and would overshoot without bound where that is large.
    ratios = ratio(sums, counts * rough)
    step = jnp.minimum(ratios, 2) - 1 + jnp.log(jnp.maximum(ratios / 2, 1))
    excess = jnp.log(rough) + step - t
    gaps = (t - t[:, None]) * jnp.sqrt(n) / _BANDWIDTH
    kernel = jnp.exp(-(gaps**2) / 2) * counts
    m0, m1, m2 = (jnp.sum(kernel * gaps**k, axis=1, keepdims=True) for k in range(3))
    m2 += 1e-3 * m0
    line = ratio((m2 - m1 * gaps) * kernel, jnp.where(counts[:, None] > 0, m0 * m2 - m1**2, 0))
    found = decreasing(counts * jnp.exp(t + line @ excess), counts)
    return jnp.maximum(found, _least(found))


def _least(variances: Array) -> Array:
    """For a direction of exact linear dependence."""
    return linalg.by_precision(variances, 1e-12, 1e-6) * variances[0]


def cross_validated(table: Table, moments: Moments, power: Array, centred: bool) -> Spectrum:
    weights, folds = moments.shares, table.folds
    halved = (table.size >= _MANY * table.dimension) & (table.reach == 0)
    halved &= jnp.all(table.free == table.varies)  # a rare level has few rows however large n is
    labels = jnp.where(halved, folds.labels % (FOLDS // 2), folds.labels)

    def project(fold: Array) -> tuple[Array, ...]:
        held = (labels == fold) & (weights > 0)
        own = axes(table, moments.without(table, held | folds.left_out(fold), centred), power)

        def squares(u: Array) -> tuple[Array, Array]:
            z = (u - own.centre) * jnp.exp(own.log_factors)
            along = z @ jnp.conj(own.vectors)
            outside = when(
                jnp.sum(own.spanned) < table.dimension,
                lambda: jnp.sum(abs2(z - along @ own.vectors.T), axis=1),
                jnp.zeros(len(u), weights.dtype),
            )
            return abs2(along), outside

        return *map_over(held, squares, table.u), own.spanned, own.values, _unseen(table, own)

    def hold_out(found: tuple[Array, Array], fold: Array) -> tuple[tuple[Array, Array], Any]:
        none = jnp.zeros_like(blank[0][0])
        skipped: tuple[Array, ...] = *blank, none > 0, none, jnp.append(none, 0)
        inside, outside, *own = when(jnp.any(labels == fold), lambda: project(fold), skipped)
        return (found[0] + inside, found[1] + outside), own

    size = table.u.shape[not table.is_wide]
    blank = jnp.zeros((len(weights), size), weights.dtype), jnp.zeros_like(weights)
    (inside, outside), (spanned, values, unseen) = jax.lax.scan(hold_out, blank, jnp.arange(FOLDS))
    totals = weights @ (labels[:, None] == jnp.arange(FOLDS))
    spans = totals[:, None] * spanned
    training = jnp.append(ratio(jnp.sum(spans * values, axis=0), jnp.sum(spans, axis=0)), 0)
    # Outside a fold's span no direction differs from another, so they share one variance.
    null = jnp.maximum(table.dimension - jnp.sum(spanned, axis=1), 0)
    outside = jnp.where(null[labels] > 0, outside, 0)
    counts = jnp.append(jnp.sum(spans, axis=0), totals @ null)
    sums = jnp.append(weights @ inside, weights @ outside)
    sums += totals @ (unseen * jnp.c_[spanned, null > 0])
    variances = smoothed(sums, counts, training, table.dimension, table.size)
    distances = inside @ (1 / variances[:-1]) + outside / variances[-1]
    return Spectrum(variances[:-1], variances[-1], distances)
