"""What a fit keeps of its sample: enough for p-values, and for the scale of a risk forecast."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx

from .. import _migrations
from .._base import arrays, linalg
from .._base.linalg import Array, namespace
from .._base.series import autocorrelation_length
from .._base.trees import frozen, replaced
from .._run.padding import resized
from .law import Distances, fitted_law

# A row is wild, and no part of the law, if this share of clean samples has one as far away.
_WILD = 0.01


def log_at_centre(like: Array) -> float:
    """It stands for the log distance of a row at the centre, which has no length."""
    return 2 * math.log(linalg.eps(like))


class BadCells(eqx.Module):
    marked: Array
    logs: Array  # as in `Record`, but with all of each row's cells
    pvalues: Array  # of each row's wildest cell, times its number of cells


class Record(eqx.Module):
    # On the scale "variance": the log variances that `covariance` has, and -inf for a constant.
    log_risks: Any = eqx.field(default=None, kw_only=True)
    # Under a target from the data: the tied columns' own log variances, and -inf for the others.
    log_levels: Any = eqx.field(default=None, kw_only=True)
    cells: BadCells | None = eqx.field(default=None, kw_only=True)
    # The chance that a new row moves in a constant column, where that was estimated.
    novelty: Any = eqx.field(default=None, kw_only=True)
    # Of each row's held-out squared distance at the bulk's scale: -inf if it was deleted, and NaN
    # if it was not held out with its neighbours in time.
    logs: Any  # None for pairs
    dimensions: Any  # of each row's observed cells in columns that vary, where rows may have gaps
    weights: Array  # 0 for a row that was deleted or trimmed
    log_variances: Array  # of the columns in the sample, and -inf for a constant one
    log_bulk: Array  # the calibration at which the covariance describes the bulk

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_migrations.record_state(state))

    def for_rows(self, length: Callable[[int], int]) -> "Record":
        n = length(self.weights.shape[-1])
        fills = {"logs": -math.inf, "dimensions": 0, "weights": 0}
        rows = {name: resized(getattr(self, name), n, fill=fill) for name, fill in fills.items()}
        if (cells := self.cells) is not None:
            logs = resized(cells.logs, n, fill=-math.inf)
            rows["cells"] = BadCells(resized(cells.marked, n, -2), logs, resized(cells.pvalues, n))
        return replaced(self, **rows)

    @property
    def scales_columns(self) -> bool:
        return self.log_levels is not None or self.log_risks is not None

    @property
    def whole_logs(self) -> Any:
        return self.logs if self.cells is None else self.cells.logs

    def of_columns(self) -> "Record":
        return replaced(self, logs=None, dimensions=None, weights=None, cells=None)

    def dimension(self, seen: Array | bool = True) -> Array:
        """Of rows with the cells `seen`."""
        return (seen & (self.log_variances > -math.inf)).sum(-1, dtype=self.weights.dtype)

    def with_dimensions(self, seen: Any) -> "Record":
        """For a sample with the cells `seen`."""
        varies = self.log_variances[..., None, :] > -math.inf
        counts = (seen & varies).sum(-1, dtype=self.weights.dtype)
        return replaced(self, dimensions=namespace(counts).broadcast_to(counts, self.weights.shape))

    def pvalues(self, is_complex: bool, new: Distances | None = None) -> Array:
        """For one problem: of `new` rows, or else of the sample's own.

        It is the larger of the law's tail and the share of kept rows that lie farther out. A row of
        the sample is compared with the others that are not wild, so that outliers mask no others.
        """
        xp = namespace(self.logs)
        ndtr = arrays.special(xp).ndtr
        dimensions = self.dimension() if self.dimensions is None else self.dimensions
        own = Distances.of(self.logs, dimensions, is_complex)
        # Rows at the centre, such as holidays, say nothing of how far the others lie.
        away = (self.logs > log_at_centre(self.logs) + 1) & (dimensions > 0)
        shares = linalg.ratio(self.weights * away, self.weights @ away)
        inverse_size = xp.maximum(xp.sum(shares**2), linalg.eps(shares) ** 2)
        trimmed = (away & (self.weights == 0)) * inverse_size
        law, inside = fitted_law(own, shares, 1 / inverse_size, 2.0, _WILD, trimmed)
        reference = law.scores(own)
        unknown = xp.where(xp.isnan(self.logs).any(), math.nan, 0).astype(reference.dtype)
        if new is None:
            scores, shares = reference, shares * inside
            if self.cells is not None:
                scores = law.scores(Distances.of(self.cells.logs, dimensions, is_complex))
            found = xp.maximum(ndtr(-scores), _share_beyond(scores, reference, shares) - shares)
            return unknown + xp.minimum(found, 1 if self.cells is None else self.cells.pvalues)
        scores = law.scores(new)
        return unknown + xp.maximum(ndtr(-scores), _share_beyond(scores, reference, shares))


def _share_beyond(values: Array, reference: Array, shares: Array) -> Array:
    """Of the `reference` at or beyond each value, with straight lines between its steps."""
    xp = namespace(values, reference)
    order = xp.argsort(reference := xp.where(shares > 0, reference, -1e9))
    reference, shares = reference[order], shares[order]
    # Scores that differ by rounding alone tie.
    beyond = xp.cumsum(shares[::-1])[::-1][xp.searchsorted(reference, reference - 1e-9)]
    return xp.minimum(xp.interp(values, reference, beyond, right=0), 1)


def log_variances(offsets: Array, cells: Array, estimated: bool) -> Array:
    """Each column's, under the weights `cells`: unbiased about its mean, or else about 0."""
    xp, shares = namespace(offsets), linalg.ratio(cells, cells.sum(0))
    peaks = frozen(abs(offsets := linalg.masked(cells > 0, offsets)).max(0))
    y = linalg.ratio(offsets, peaks)
    y = y - linalg.column_sums(shares, y) if estimated else y
    squares = linalg.column_sums(shares, linalg.abs2(y))
    squares = linalg.ratio(squares, 1 - xp.sum(shares**2, axis=0)) if estimated else squares
    varies = squares > linalg.eps(squares) ** 1.5
    logs = xp.log(xp.where(varies, squares, 1)) + 2 * xp.log(xp.where(varies, peaks, 1))
    return xp.where(varies, logs, -xp.inf)


def record_of(
    estimate: Any, offsets: Array, held_out: Array, log_bulk: Array, log_levels: Array | None
) -> Record:
    """For a minimiser. `held_out` has the log distances under its covariance."""
    xp, model, logs = namespace(held_out), estimate.model, None
    variances = log_variances(offsets, model.weights[:, None], model.centring.estimated)
    if model.centring.subtracted:
        varies, used = variances > -math.inf, model.weights > 0
        u = offsets * xp.exp(xp.where(varies, -variances / 2, -math.inf))
        u -= model.weights @ u / model.weights.sum()
        is_series = autocorrelation_length(u, used[:, None] & varies, used) > 0
        logs = xp.where(model.rows.at_centre, log_at_centre(held_out), held_out)
        logs = xp.where(used, xp.where(is_series, math.nan, logs), -math.inf)
    if log_levels is not None:
        log_levels = xp.where(estimate.objective.alpha > 0, log_levels, -math.inf)
    return Record(logs, None, model.weights, variances, log_bulk, log_levels=log_levels)
