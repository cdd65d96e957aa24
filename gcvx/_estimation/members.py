"""The computations behind the members of `Fit`. Each is compiled when it is first asked for."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.quantiles import lower_median
from .._base.status import or_nan
from .._base.trees import replaced
from .._run.maps import map_items
from .._run.resources import Resources
from . import cells
from .gaps import Gaps, Patterns
from .law import Distances
from .scatter import LowRank, Scatter


def _ramp(logs: Array, low: float, high: float) -> Array:
    """0 for a ratio within the factor `low` of 1, rising smoothly to 1 at the factor `high`."""
    t = jnp.clip((jnp.abs(logs) - math.log(low)) / math.log(high / low), 0, 1)
    return t * t * (3 - 2 * t)


def _log_ratios(fit: Any, log_calibration: Array) -> Array:
    """Of the sample's variances to the fitted ones, and 0 for a column that does not vary."""
    own, level = fit._record.log_variances, fit._scatter.logdet / fit._scatter.q
    fitted = jnp.log(fit._scatter.scaled(-level).diagonal()) + (level + log_calibration)[..., None]
    return jnp.where(own > -jnp.inf, own - fitted, 0)


def _middle_and_width(fit: Any, logs: Array) -> tuple[Array, Array]:
    """The median of `_log_ratios`, and the power to raise the factors in `_ramp` to.

    Wild rows scatter the sample variances of all columns, and then none stands out.
    """
    varies = fit._record.log_variances > -jnp.inf
    middle = lower_median(logs, varies)[..., None]
    deviation = lower_median(jnp.abs(logs - middle), varies)[..., None]
    return middle, jnp.clip((deviation / 0.15) ** 2, 1, 40)


def _covariance(fit: Any) -> Scatter:
    common = fit._scatter.scaled(fit._log_calibration)
    if not fit._by_column:
        return common
    # A column that the common factor does not suit takes its own variance.
    logs = _log_ratios(fit, fit._log_calibration)
    return common.by_column(_ramp(logs / _middle_and_width(fit, logs)[1], 1.25, 2.5) * logs)


def _each(function: Callable[..., Any], fit: Any, rows: Array | None = None) -> Any:
    """`function(fit, rows)` for each problem, with NaN for those that failed."""
    own = fit.status.shape
    batch = own if rows is None else jnp.broadcast_shapes(own, rows.shape[:-2])

    def flat(a: Array, leading: int) -> Array:
        core = a.shape[leading:]
        return jnp.broadcast_to(a, batch + core).reshape(math.prod(batch), *core)

    if not batch:
        found = function(fit, rows)
    else:
        fits = jax.tree.map(lambda a: flat(a, len(own)), fit)
        found = jax.vmap(function)(fits, None if rows is None else flat(rows, rows.ndim - 2))
        found = jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), found)
    return jax.tree.map(lambda a: or_nan(jnp.broadcast_to(fit.status, batch), a), found)


def whole(fit: Any, name: str, calibrated: bool) -> Array:
    member = getattr(_covariance(fit) if calibrated else fit._scatter, name)
    return or_nan(fit.status, member() if callable(member) else member)


def correlation(fit: Any) -> Array:
    # At determinant 1 the variances stay in range, whatever the data's scale.
    matrix = fit._scatter.scaled(-fit._scatter.logdet / fit._scatter.q).matrix()
    units = jax.lax.rsqrt(linalg.diagonal(matrix))
    found = linalg.hermitian(matrix * units[..., None] * units[..., None, :])
    return or_nan(fit.status, jnp.where(linalg.identity(matrix) == 1, 1, found))


def components(fit: Any, k: int) -> tuple[Array, Array]:
    values, vectors = _each(lambda one, _: _covariance(one).components(k), fit)
    return values, vectors.mT


def kept(_: None, weights: Array) -> Array:
    return weights > 0


def log_variance_scale(fit: Any) -> Array:
    """The calibration at which the ordinary columns' variances match the sample's on average.

    A column counts less as its ratio departs from the median one, and not at all from a factor 1.5.
    """
    record = fit._record
    varies, logs = record.log_variances > -jnp.inf, _log_ratios(fit, record.log_bulk)
    middle, width = _middle_and_width(fit, logs)
    gaps = jnp.clip(logs - middle, -width, width)
    counts = jnp.where(varies, 1 - _ramp(gaps / width, 1, 1.5), 0)
    mean = linalg.ratio(jnp.sum(counts * jnp.expm1(gaps), axis=-1), jnp.sum(counts, axis=-1))
    return record.log_bulk + middle[..., 0] + jnp.log1p(mean)


def _filled(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    """The rows' offsets from the location, with conditional means in their gaps."""
    offsets = jnp.where(jnp.isnan(rows), 0, rows) if patterns else rows
    offsets -= fit._location[..., None, :]
    if patterns is None:
        return offsets

    def fill(one: Any, rows: Array) -> Array:
        missing, covariance = jnp.isnan(rows), _covariance(one)
        offsets = jnp.where(missing, 0, rows - one._location)
        if isinstance(covariance, LowRank) and covariance.marginalises:
            width = Resources().width(4 * covariance.columns.nbytes)
            return map_items(lambda row: covariance.filled(*row), (offsets, missing), width, None)
        precision = covariance.inverse().astype(offsets.dtype)
        return Gaps.of(missing, patterns).fill(offsets, precision, 0 * offsets[:, 0].real).rows

    return _each(fill, fit, rows)


def imputed(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    filled = _filled(fit, rows, patterns) + fit._location[..., None, :]
    return jnp.where(jnp.isnan(rows), filled, rows)


def residuals(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    gaps = None if patterns is None else max(patterns.widths)
    return _each(
        lambda one, y: cells.residuals(_covariance(one), y - one._location, gaps), fit, rows
    )


def whitened(fit: Any, rows: Array, _: None) -> Array:
    found = _covariance(fit).whiten(_filled(fit, rows, None))
    return or_nan(jnp.broadcast_to(fit.status, found.shape[:-2]), found)


def distances(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    found = _covariance(fit).distances(_filled(fit, rows, patterns))
    found = jnp.where(jnp.all(jnp.isnan(rows), axis=-1), jnp.nan, found) if patterns else found
    return or_nan(jnp.broadcast_to(fit.status, found.shape[:-1]), found)


def pvalues(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    def judge(one: Any, rows: Array) -> Array:
        record, is_complex = one._record, jnp.iscomplexobj(one._location)
        bulk = replaced(one, _log_calibration=record.log_bulk, _by_column=False)
        dimensions = record.dimension(~jnp.isnan(rows))
        if record.novelty is not None:
            rows = jnp.stack(
                [rows, jnp.where(record.log_variances > -jnp.inf, rows, one._location)]
            )
        logs = jnp.log(distances(bulk, rows, patterns))
        found = record.pvalues(is_complex, Distances.of(logs, dimensions, is_complex))
        if record.novelty is None:
            return found
        # A move in a constant column is infinitely far, but no rarer than such moves have been.
        return jnp.maximum(found[0], jnp.minimum(found[1], record.novelty))

    return _each(judge, fit, rows)


def row_pvalues(fit: Any) -> Array:
    def judge(one: Any, _: None) -> Array:
        found = one._record.pvalues(jnp.iscomplexobj(one._location))
        return jnp.where(one._record.logs == -jnp.inf, jnp.nan, found)

    return _each(judge, fit)
