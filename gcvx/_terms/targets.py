"""Checking a penalty's target, and the named targets, which the rows determine."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import precise
from .._base.quantiles import median
from .._base.soft import soft_centre, within_reach
from .._base.summary import Summary, gaussian_deviation, log_variance_bound, modulus
from .._base.trees import hold


def as_target(target: Any) -> Any:
    if target is None or (isinstance(target, str) and target in ("auto", "soft", "diagonal")):
        return target
    if isinstance(target, str):
        raise ValueError(
            f'`target` must be None, "auto", "soft", "diagonal" or an array, not {target!r}.'
        )
    target = hold(target)
    if target.ndim not in (1, 2) or target.shape[0] != target.shape[-1]:
        raise ValueError(
            f"`target` must be a vector or a square matrix, but has shape {target.shape}. "
            "Use `jax.vmap` for a batch of targets."
        )
    return target


@precise
def is_positive_definite(matrix: Array) -> Array:
    """Whether a matrix, or the diagonal one that a vector stands for, is Hermitian and positive."""
    if matrix.ndim == 1:
        return jnp.all(jnp.isfinite(matrix) & (jnp.real(matrix) > 0) & (jnp.imag(matrix) == 0))
    scale = jnp.sqrt(linalg.diagonal(matrix))
    unit = matrix / scale[:, None] / scale
    symmetric = jnp.max(jnp.abs(unit - linalg.adjoint(unit))) <= 1e-3
    pivots = linalg.diagonal(lapack.cholesky(unit)) ** 2
    return symmetric & jnp.all(pivots > len(matrix) * linalg.eps(matrix))


def constant_log_variance(logs: Array, varies: Array, like: Any) -> Array:
    """For a constant column: far below every other column's, in whatever units, yet a number in the
    precision of `like`."""
    xp = linalg.namespace(logs)
    least = xp.where(varies, logs, logs.max()).min()
    tiny = least + math.log(linalg.by_precision(like, 1e-10, 1e-6))
    return xp.maximum(tiny, xp.minimum(least, math.log(jnp.finfo(like.dtype).tiny) + 9))


def _auto(logs: Array, varies: Array, cells: Array) -> Array:
    """What is left of the log variances once they are shrunk towards their median.

    They shrink all the way while sampling error, and the spread usual within one unit, explain
    them. No column stays far from its target.
    """
    total, known = jnp.sum(cells, axis=0), varies.astype(logs.dtype)
    # Whole weights count as repeats, and relative ones by their effective number.
    n = jnp.where(jnp.max(cells) > 1, total, linalg.ratio(total**2, jnp.sum(cells**2, axis=0)))
    n = jnp.where(n > 0, n, 1)
    v, shares = known * (logs - median(logs, known)), linalg.ratio(known, jnp.sum(known))
    usual, limit = 0.5 + 3 * jnp.sum(shares / n), log_variance_bound(n)
    logs = v - jnp.clip(v / jnp.maximum(shares @ v**2 / usual, 1), -limit, limit)
    # One value does not show that a column is constant.
    constant = ~varies & (jnp.sum(cells > 0, axis=0) > 1) & jnp.any(varies)
    return jnp.exp(jnp.where(constant, constant_log_variance(logs, varies, logs), logs))


def _soft(x: Array, cells: Array, center: Array | None) -> Array:
    """Near 1 for variances within a factor of about 4 of their mean, and following them beyond.

    The floor bounds the derivatives with respect to a column that is nearly constant.
    """
    x = jnp.where(cells > 0, x if center is None else x - center, 0)
    x = within_reach(x, jnp.max(cells, axis=1))[0]
    centre, weights = soft_centre(x, cells, center is not None)
    cells = cells * weights[:, None]
    variances = linalg.column_sums(cells, linalg.abs2(x - centre)) + jnp.finfo(x.dtype).tiny ** 0.4
    if cells.shape[1] > 1:
        variances = linalg.ratio(variances, jnp.sum(cells, axis=0))
    logs = jnp.log(variances / jnp.mean(variances) + 1e-6)
    return jnp.exp(logs - 2 * jnp.tanh(logs / 2))


def from_data(name: str, x: Array, weights: Array, center: Array | None) -> tuple[Array, Any]:
    """The diagonal target that `name` stands for. `weights` are of the rows, or of the cells.

    Then the log variances of the tied columns, with -inf for the others. "soft" has none.
    """
    cells = jnp.asarray(weights).reshape(len(x), -1)
    if name == "soft":
        return _soft(x, cells, center), None
    summary = Summary.of(x, cells)
    scales = summary.scales_about(center if name == "auto" else None)
    if name == "auto" and center is not None and linalg.is_complex(x):
        # The loss ignores a row's phase about the centre, and the columns' own medians do not.
        about = median(modulus(x - center), cells) / gaussian_deviation(x)
        scales = jnp.where(summary.has_levels | ~(scales > 0), scales, about)
    varies = scales > 0
    logs = 2 * jnp.log(jnp.where(varies, scales, 1))
    levels = jnp.where(summary.tied & (summary.scales > 0), logs, -jnp.inf)
    if name == "auto":
        return _auto(logs, varies, cells), levels
    mean = jnp.sum(logs) / jnp.maximum(jnp.sum(varies), 1)
    return jnp.exp(jnp.where(varies, logs, mean)), levels


def target_of(name: str, x: Array, weights: Array, center: Array | None = None) -> Array:
    return from_data(name, x, weights, center)[0]
