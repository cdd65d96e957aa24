"""Checking a penalty's target, and the robust column variances behind `target="diagonal"`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.quantiles import median
from .._base.trees import hold

_NORMAL_MEDIAN_DEVIATION = 0.6744897501960817


def as_target(target: Any) -> Any:
    if target is None or (isinstance(target, str) and target == "diagonal"):
        return target
    if isinstance(target, str):
        raise ValueError(f'`target` must be None, "diagonal" or an array, but is {target!r}.')
    target = hold(target)
    if target.ndim not in (1, 2) or target.shape[0] != target.shape[-1]:
        raise ValueError(
            f"`target` must be a vector or a square matrix, but has shape {target.shape}. "
            "Use `jax.vmap` for a batch of targets."
        )
    return target


def is_positive_definite(matrix: Array) -> Array:
    """Whether a matrix, or the diagonal one that a vector stands for, is Hermitian and positive."""
    if matrix.ndim == 1:
        return jnp.all(jnp.isfinite(matrix) & (jnp.real(matrix) > 0) & (jnp.imag(matrix) == 0))
    scale = jnp.sqrt(linalg.diagonal(matrix))
    unit = matrix / scale[:, None] / scale
    symmetric = jnp.max(jnp.abs(unit - linalg.adjoint(unit))) <= 1e-3
    pivots = linalg.diagonal(lapack.cholesky(unit)) ** 2
    return symmetric & jnp.all(pivots > len(matrix) * linalg.eps(matrix))


def robust_variances(x: Array, weights: Array) -> Array:
    """Squared median absolute deviations, scaled to estimate Gaussian variances.

    Where the median deviation is zero the mean deviation stands in, and a constant column takes the
    geometric mean of the others.
    """
    cells = weights.reshape(len(x), -1)
    x = jnp.where(cells > 0, x, 0)
    centred = x - median(x, cells)
    deviations = jnp.where(centred == 0, 0, jnp.abs(jnp.where(centred == 0, 1, centred)))
    if jnp.iscomplexobj(x):
        to_median, to_mean = math.sqrt(math.log(2)), math.sqrt(math.pi) / 2
    else:
        to_median, to_mean = _NORMAL_MEDIAN_DEVIATION, math.sqrt(2 / math.pi)
    middle = median(deviations, cells) / to_median
    mean = linalg.ratio(jnp.sum(cells * deviations, axis=0), jnp.sum(cells, axis=0)) / to_mean
    scale = jnp.where(middle > 0, middle, mean)
    varies = scale > 0
    logs = jnp.log(jnp.where(varies, scale, 1))
    typical = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(varies), 1))
    return jnp.where(varies, scale, typical) ** 2
