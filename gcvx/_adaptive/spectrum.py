"""Eigenvalues by isotonic cross-validation (Bartz, 2016), of weighted and rescaled rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.linalg import abs2, adjoint, ratio
from .._base.trees import frozen
from .blocks import FOLDS
from .columns import Table

# Eigenvalues whose logs differ by less than about this over sqrt(n) are smoothed together.
_BANDWIDTH = 4.0
# The most by which the log of a column's deviation is left to differ from the others'.
_UNEVEN = 1.5


class Axes(NamedTuple):
    """The principal axes of z = (u - centre) exp(log_factors)."""

    centre: Array
    log_factors: Array
    log_deviations: Array  # of the columns of z
    vectors: Array  # q x min(n, q), from the largest variance down; then columns of zeros
    spanned: Array  # the vectors that are not zero
    values: Array


class Spectrum(NamedTuple):
    """Variances along each fold's axes and outside them, and how they fit the held-out rows."""

    variances: Array
    floor: Array
    distances: Array
    score: Array


def _size(table: Table) -> int:
    """Of the matrix to decompose: the rows' Gram matrix, if that is smaller and they span all."""
    return min(table.u.shape) if table.conditional_covariance is None else table.u.shape[1]


def _conditional(table: Table, log_factors: Array) -> Any:
    factors = jnp.exp(log_factors)
    return (
        0
        if table.conditional_covariance is None
        else table.conditional_covariance * factors[:, None] * factors
    )


def axes(table: Table, weights: Array, power: Array, centred: bool) -> Axes:
    """With the columns divided by their standard deviations to `power`, at determinant 1."""
    shares, q = ratio(weights, jnp.sum(weights)), table.u.shape[1]
    centre = jnp.zeros_like(table.u[0]) if centred else shares @ table.u
    y = table.u - centre
    # Over all rows u has variance 1. The floor is for a column that is constant within one fold.
    variances = shares @ abs2(y) + (
        0 if table.conditional_covariance is None else linalg.diagonal(table.conditional_covariance)
    )
    own = jnp.where(table.free, jnp.log(variances + 1e-3) / 2, 0)
    left = table.free * jnp.clip((1 - power) * (table.log_sizes + own), -_UNEVEN, _UNEVEN)
    logs = jnp.where(table.varies, left - own - table.mean_of(left - own), 0)
    z = y * jnp.exp(logs)
    if wide := _size(table) < q:
        z = z.T * jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1)), 0)
        scatter = adjoint(z) @ z
    else:
        # Without its rare values a tied column would pass for a thin direction, and the values'
        # held-out variance would be shared among those that are.
        lacking = jnp.where(table.varies & ~table.free, jnp.maximum(1 - 2 * variances, 0), 0)
        scatter = linalg.outer_sum(z, shares) + jnp.diag(lacking * jnp.exp(2 * logs))
        scatter += _conditional(table, logs)
    values, vectors = lapack.eigh(jnp.where(jnp.isfinite(scatter), scatter, 0))
    values, vectors = values[::-1], vectors[:, ::-1]
    spanned = values > linalg.by_precision(values, 1e-13, 2e-6) * values[0]
    if wide:
        vectors = z @ (vectors * jax.lax.rsqrt(jnp.where(spanned, values, 1)))
    return Axes(centre, logs, own + logs, jnp.where(spanned, vectors, 0), spanned, values)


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


def cross_validated(table: Table, robust: Array, power: Array, centred: bool) -> Spectrum:
    weights, folds = table.shares * robust, table.folds
    weights, labels = weights / jnp.sum(weights), folds.labels

    def hold_out(found: tuple[Array, Array], fold: Array) -> tuple[tuple[Array, Array], Any]:
        held = labels == fold
        own = axes(table, jnp.where(folds.left_out(fold), 0, weights), power, centred)
        z = (table.u - own.centre) * jnp.exp(own.log_factors)
        along = z @ jnp.conj(own.vectors)
        outside = jnp.sum(abs2(z - along @ own.vectors.T), axis=1)
        inside, unseen = jnp.where(held[:, None], abs2(along), found[0]), 0 * own.values
        if table.conditional_covariance is not None:
            unseen = linalg.quadratic(own.vectors.T, _conditional(table, own.log_factors))
        return (inside, jnp.where(held, outside, found[1])), (own.spanned, own.values, unseen)

    blank = jnp.zeros((len(weights), _size(table)), weights.dtype), jnp.zeros_like(weights)
    (inside, outside), (spanned, values, unseen) = jax.lax.scan(hold_out, blank, jnp.arange(FOLDS))
    spans = (weights @ (labels[:, None] == jnp.arange(FOLDS)))[:, None] * spanned
    training = jnp.append(ratio(jnp.sum(spans * values, axis=0), jnp.sum(spans, axis=0)), 0)
    # Outside a fold's span no direction differs from another, so they share one variance.
    null = jnp.maximum(table.dimension - jnp.sum(spanned, axis=1), 0)[labels]
    outside = jnp.where(null > 0, outside, 0)
    counts = jnp.append(jnp.sum(spans, axis=0), weights @ null)
    sums = jnp.append(weights @ inside + jnp.sum(spans * unseen, axis=0), weights @ outside)
    variances = smoothed(sums, counts, training, table.dimension, table.size)
    distances = inside @ (1 / variances[:-1]) + outside / variances[-1]
    # Tyler's score, d log s + log det S, depends on no scale and on no tail.
    logs = jnp.log(distances / table.dimension + 1e-6 * (weights @ distances) / table.dimension)
    judges = table.shares * jnp.any(table.u != 0, axis=1)
    score = table.dimension * ratio(judges @ logs, jnp.sum(judges)) + counts @ jnp.log(variances)
    return Spectrum(variances[:-1], variances[-1], distances, score)
