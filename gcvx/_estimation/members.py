"""The computations behind the members of `Fit`.

All but `components` and `whitened` work in NumPy too, which a concrete fit on a CPU uses.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base import linalg
from .._base.linalg import Array, namespace
from .._base.quantiles import lower_median
from .._base.status import or_nan
from .._base.trees import replaced
from .._run.host import looped
from .._run.resources import Resources
from . import cells
from .gaps import Gaps, Patterns
from .law import Distances
from .scatter import LowRank, Scatter


def _log_ratios(fit: Any, log_calibration: Array, own: Array) -> Array:
    """Of the log variances `own` to the fitted ones, and 0 where those are -inf."""
    level = fit._scatter.logdet / fit._scatter.q
    xp = namespace(own)
    fitted = xp.log(fit._scatter.scaled(-level).diagonal()) + (level + log_calibration)[..., None]
    return xp.where(own > -xp.inf, own - fitted, 0)


def covariance_of(fit: Any) -> Scatter:
    common, record = fit._scatter.scaled(fit._log_calibration), fit._record
    # A robust loss takes a rare level for an outlier, and gives its column too little variance.
    own = record and (record.log_levels if record.log_risks is None else record.log_risks)
    if own is None or (namespace(own) is np and np.all(own == -math.inf)):
        return common
    return common.by_column(_log_ratios(fit, fit._log_calibration, own))


def _each(function: Callable[..., Any], fit: Any, rows: Array | None = None) -> Any:
    """`function(fit, rows)` for each problem, with NaN for those that failed."""
    xp, own = namespace(fit.status), fit.status.shape
    batch = own if rows is None else xp.broadcast_shapes(own, rows.shape[:-2])

    def flat(a: Array, leading: int) -> Array:
        core = a.shape[leading:]
        return xp.broadcast_to(a, batch + core).reshape(math.prod(batch), *core)

    if not batch:
        found = function(fit, rows)
    elif xp is np:
        ranks = jax.tree.map(lambda a: a.ndim - len(own), fit), None if rows is None else 2
        found = looped(function, batch, (fit, rows), ranks)
    else:
        fits = jax.tree.map(lambda a: flat(a, len(own)), fit)
        found = jax.vmap(function)(fits, None if rows is None else flat(rows, rows.ndim - 2))
        found = jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), found)
    return jax.tree.map(lambda a: or_nan(xp.broadcast_to(fit.status, batch), a), found)


def whole(fit: Any, name: str, calibrated: bool) -> Array:
    member = getattr(covariance_of(fit) if calibrated else fit._scatter, name)
    return or_nan(fit.status, member() if callable(member) else member)


def correlation(fit: Any) -> Array:
    # At determinant 1 the variances stay in range, whatever the data's scale.
    matrix = fit._scatter.scaled(-fit._scatter.logdet / fit._scatter.q).matrix()
    units = linalg.diagonal(matrix) ** -0.5
    found = linalg.hermitian(matrix * units[..., None] * units[..., None, :])
    return or_nan(fit.status, namespace(found).where(linalg.identity(matrix) == 1, 1, found))


def components(fit: Any, k: int) -> tuple[Array, Array]:
    values, vectors = _each(lambda one, _: covariance_of(one).components(k), fit)
    return values, vectors.mT


def location(fit: Any) -> Array:
    return or_nan(fit.status, fit._location)


def kept(_: Array, weights: Array) -> Array:
    return weights > 0


def variance_scale(fit: Any) -> tuple[Array, Array]:
    """For a risk forecast: the log calibration, and the columns' log variances.

    The fitted ones, scaled by their median ratio, are kept within a standard error of the sample's.
    """
    xp, own = namespace(fit.status), fit._record.log_variances
    weights, logs = fit._record.weights, _log_ratios(fit, fit._record.log_bulk, own)
    # Whole weights count as repeats, and relative ones by their effective number.
    total = weights.sum(-1)
    n = xp.where(weights.max(-1) > 1, total, total**2 / (weights**2).sum(-1))
    middle, bound = lower_median(logs, own > -xp.inf), xp.minimum(xp.sqrt(2 / n), 0.25)[..., None]
    return fit._record.log_bulk + middle, own - xp.clip(logs - middle[..., None], -bound, bound)


def _filled(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    """The rows' offsets from the location, with conditional means in their gaps."""
    xp = namespace(fit.status)
    if patterns is None:
        return rows - fit._location[..., None, :]

    def fill(one: Any, rows: Array) -> Array:
        missing, covariance = xp.isnan(rows), covariance_of(one)
        offsets = xp.where(missing, 0, rows - one._location)
        if isinstance(covariance, LowRank) and covariance.marginalises:
            width = 1 if xp is np else Resources().width(4 * covariance.columns.nbytes)
            return cells.in_blocks(
                lambda y, gaps: covariance.filled(y[0], gaps[0])[None], (offsets, missing), width
            )
        precision = covariance.inverse().astype(offsets.dtype)
        return Gaps.of(missing, patterns).fill(offsets, precision, 0 * offsets[:, 0].real).rows

    return _each(fill, fit, rows)


def imputed(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    filled = _filled(fit, rows, patterns) + fit._location[..., None, :]
    return namespace(filled).where(rows != rows, filled, rows)


def residuals(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    gaps = None if patterns is None else max(patterns.widths)
    return _each(
        lambda one, y: cells.residuals(covariance_of(one), y - one._location, gaps), fit, rows
    )


def whitened(fit: Any, rows: Array, _: None) -> Array:
    xp, found = namespace(fit.status), covariance_of(fit).whiten(_filled(fit, rows, None))
    return or_nan(xp.broadcast_to(fit.status, found.shape[:-2]), found)


def distances(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    xp, found = namespace(fit.status), covariance_of(fit).distances(_filled(fit, rows, patterns))
    found = xp.where(xp.all(xp.isnan(rows), axis=-1), xp.nan, found) if patterns else found
    return or_nan(xp.broadcast_to(fit.status, found.shape[:-1]), found)


def as_recorded(fit: Any) -> Any:
    """With the covariance under which the record's distances were taken."""
    return replaced(
        fit,
        _log_calibration=fit._record.log_bulk,
        _record=replaced(fit._record, log_levels=None, log_risks=None),
    )


def pvalues(fit: Any, rows: Array, patterns: Patterns | None) -> Array:
    xp = namespace(fit.status)

    def judge(one: Any, rows: Array) -> Array:
        record, is_complex = one._record, linalg.is_complex(one._location)
        bulk = as_recorded(one)
        dimensions = record.dimension(~xp.isnan(rows))
        if record.novelty is not None:
            at_rest = xp.where(record.log_variances > -xp.inf, rows, one._location)
            # New rows may have been saved to six digits.
            rows = xp.where(abs(rows - at_rest) <= 1e-5 * abs(at_rest), at_rest, rows)
            rows = xp.stack([rows, at_rest])
        logs = xp.log(distances(bulk, rows, patterns))
        found = record.pvalues(is_complex, Distances.of(logs, dimensions, is_complex))
        if record.novelty is None:
            return found
        # A move in a constant column is infinitely far, but no rarer than such moves have been.
        return xp.maximum(found[0], xp.minimum(found[1], record.novelty))

    return _each(judge, fit, rows)


def row_pvalues(fit: Any) -> Array:
    def judge(one: Any, _: None) -> Array:
        found = one._record.pvalues(linalg.is_complex(one._location))
        return namespace(found).where(one._record.logs == -math.inf, math.nan, found)

    return _each(judge, fit)
