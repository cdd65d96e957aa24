"""Covariance estimators for skfolio's `EmpiricalPrior`, on the scale of variances.

Each also takes skfolio's `nearest`, `higham` and `higham_max_iteration`, and `min_observations`:
the returns that an asset needs to be investable, unless no asset has so many. None stands for the
half-life, or else for 20.
"""

import copy
import numbers
import sys
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

try:
    from skfolio.moments import BaseCovariance
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'gcvx.skfolio needs skfolio. From a checkout of gcvx, run: pip install ".[skfolio]"',
        name=error.name,
    ) from error

from . import _volatility
from . import sklearn as _sklearn
from ._base.labels import Labels, labels_of
from ._drivers.estimate import estimate
from ._estimation.diagnosis import name_columns
from ._estimation.hazards import warn
from ._stale import halts, with_stale_assets
from ._terms.loss import Loss
from ._terms.spectral import Spectral
from ._terms.term import Term
from .sklearn._covariance import Covariance, NamedRows, named
from .sklearn._options import DEFAULT_LOSS, fit_options, known_centre
from .sklearn._time import as_dates, decayed, time_order

__all__ = ["AdaptiveCovariance", "DynamicCovariance", "RobustCovariance", "RobustCovarianceCV"]


class _NoAsset(ValueError):
    pass


def _listed(active_mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.ones(shape, bool) if active_mask is None else np.asarray(active_mask)
    if mask.shape != shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"`active_mask` must be boolean or 0 and 1, and of the shape {shape}.")
    return mask.astype(bool)


def _gross_columns(x: np.ndarray) -> np.ndarray:
    """Those that hold 1 + returns, for rows from the oldest. It refuses a table of prices.

    Both are positive but for filler of 0, and unlike a rate of interest they are not small.
    """
    counts = np.sum(np.nan_to_num(x) != 0, axis=0)
    positive = (np.sum(x > 0.1, axis=0) > 0.98 * counts) & (counts >= min(10, len(x)))
    columns = [column[column > 0] for column in x.T[positive]]
    # Von Neumann's ratio is 2 for independent rows, and about 6 / n for a random walk.
    walks = sum(len(c) >= 10 and np.mean(np.diff(c) ** 2) < 0.7 * c.var() for c in columns)
    if 2 * walks > np.sum(counts > 0):
        raise ValueError(
            "`X` looks like prices: it is positive, and each row is close to the last. Pass "
            "returns, as from `skfolio.preprocessing.prices_to_returns(X)`."
        )
    positive[positive] = [abs(np.median(c) - 1) < 0.25 for c in columns]
    return positive


def _for_assets(penalty: Term, assets: np.ndarray, columns: Labels) -> Term:
    """With each target cut down to the `assets`, a mask."""

    def cut(term: Any) -> Any:
        if not (isinstance(term, Spectral) and np.ndim(target := term.target)):
            return term
        return term._retargeted(np.asarray(target)[np.ix_(*[assets] * target.ndim)])

    whole = penalty._aligned(columns)._checked(len(assets), np.dtype(float))
    return jax.tree.map(cut, whole, is_leaf=lambda term: isinstance(term, Spectral))


class _ForPortfolios(BaseCovariance):
    """The first base of a class whose second is a `gcvx.sklearn` estimator."""

    __metadata_request__fit = {"active_mask": True}
    _scale = "variance"
    min_observations: Any = 20  # for estimators that were pickled without it
    location_: Any
    precision_: Any
    support_: Any
    _rows: Any

    def _set(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments under their names."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        active_mask: ArrayLike | None = None,
    ) -> Self:
        """Estimate from returns `X` of shape (n_observations, n_assets).

        An asset with fewer than `min_observations` returns gets NaN in its row and column, which
        skfolio reads as not investable. So does one that `active_mask`, of the shape of `X`, marks
        as not listed at the latest observation. Cells that it marks are never read.
        """
        listed = _listed(active_mask, np.shape(X))
        x, weights = self._rows(X, sample_weight, ~listed, ensure_min_samples=2)
        return self._fit_rows(
            x, weights, listed, labels_of(X, "columns"), getattr(X, "index", None)
        )

    def _fit_rows(
        self, x: np.ndarray, weights: np.ndarray, listed: np.ndarray, columns: Labels, labels: Any
    ) -> Self:
        order = time_order(labels, len(x))
        back, centre = np.argsort(order), known_centre(self, columns)
        # An asset that is listed again starts afresh.
        listed = np.logical_and.accumulate(listed[order[::-1]])[::-1][back]
        x = np.where(listed & (weights[:, None] > 0), x, np.nan)
        gross = _gross_columns(x[order]) & bool(centre is None or self.assume_centered)
        x = np.where(gross & (x != 0), x - 1, x)
        recent = decayed(weights[order], getattr(self, "half_life", None))[back]

        investable = self._has_history(x, listed[order[-1]])
        filler, halted = (cells[back] for cells in halts(x[order], weights[order]))
        traded = np.where(filler, np.nan, x)
        takes_gaps = not (
            isinstance(name := getattr(self, "center", None), str) and name == "pairs"
        )
        enough = self._has_history(traded, investable) & takes_gaps
        stale = investable & (halted.any(axis=0) | (filler.any(axis=0) & ~enough))
        if not (fitted := investable & ~stale).any():
            raise _NoAsset(
                "No asset is listed at the latest observation and has returns that vary. Pass a "
                "longer history, or check `active_mask`."
            )

        self._fit_assets(named(traded, columns, labels), weights, fitted)
        self._spread(named(traded, columns), recent * self.support_, fitted, stale)
        self.location_ += gross
        return self

    def _has_history(self, x: np.ndarray, assets: np.ndarray) -> np.ndarray:
        if (least := self.min_observations) is None:
            least = int(getattr(self, "half_life", None) or _ForPortfolios.min_observations)
        if isinstance(least, bool) or not (isinstance(least, numbers.Integral) and int(least) >= 1):
            raise ValueError(f"`min_observations` must be None or a count from 1, not {least!r}.")
        counts = np.sum(~np.isnan(x), axis=0)
        return assets & (counts >= max(min(least, counts.max()), 2))

    def _fit_assets(self, x: Any, weights: np.ndarray, assets: np.ndarray) -> None:
        """Set the fitted attributes from these assets alone, so that no other affects them."""
        part: Any = copy.copy(self)
        part.n_features_in_, columns, rows = int(assets.sum()), x.columns, np.array(x[:, assets])
        weights = np.where(np.isnan(rows).all(axis=1), 0, weights)
        rows[weights == 0] = 0
        if np.isnan(rows).any():
            part.missing = "use"
        if not assets.all():
            columns = columns and tuple(c for c, kept in zip(columns, assets, strict=True) if kept)
            if hasattr(self, "penalty"):
                part.penalty = _for_assets(fit_options(self)["penalty"], assets, x.columns)
                part.target = None
                if (centre := known_centre(self, x.columns)) is not None:
                    part.center = np.broadcast_to(centre, assets.shape)[assets]
        with jax.enable_x64(True):
            part._estimate(named(rows, columns, x.labels), weights)
        for name, value in vars(part).items():
            if name.endswith("_") and name != "n_features_in_":
                setattr(self, name, value)

    def _spread(self, x: Any, weights: np.ndarray, fitted: np.ndarray, stale: np.ndarray) -> None:
        """Extend the attributes of the `fitted` assets to all."""
        q, covariance, location = len(fitted), self.covariance_, np.full(len(fitted), np.nan)
        location[fitted] = self.location_
        if stale.any():
            warn(
                f"Stale prices in {name_columns(np.flatnonzero(stale), x.columns)}: such an asset "
                "gets at least the others' median variance, and their mean correlation. To "
                "silence this, drop it."
            )
            returns = np.ma.masked_invalid(np.asarray(x)[:, stale])
            if (centre := known_centre(self, x.columns)) is None:
                location[stale] = np.ma.filled(np.ma.average(returns, 0, weights), 0)
            else:
                location[stale] = np.broadcast_to(centre, q)[stale]
            variances = np.ma.average((returns - location[stale]) ** 2, 0, weights)
            covariance = with_stale_assets(covariance, np.ma.filled(variances, 0))
        block = np.ix_(*[np.r_[np.flatnonzero(fitted), np.flatnonzero(stale)]] * 2)
        whole, self.precision_ = np.full((2, q, q), np.nan)
        whole[block], self.location_ = covariance, location
        self._set_covariance(whole)
        self.precision_[block] = np.linalg.inv(self.covariance_[block])


class AdaptiveCovariance(_ForPortfolios, _sklearn.AdaptiveCovariance):
    """`gcvx.sklearn.AdaptiveCovariance`, on the scale of a risk forecast and taking gaps."""

    def __init__(
        self,
        scale: str = "variance",
        half_life: float | None = None,
        trim: float = 0.0,
        missing: str = "use",
        *,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
        assume_centered: bool = False,
        min_observations: int | None = 20,
    ) -> None:
        self._set(locals())


class DynamicCovariance(_ForPortfolios, Covariance):
    """A forecast that follows each asset's recent volatility and the market's, round `estimate`.

    It takes gaps, and returns in any unit.

    Parameters
    ----------
    half_life : float
        In rows, of each asset's recent variance.
    corr_half_life : float or None
        The age at which a standardised row counts half in the correlations.
    window_size : int or None
        How many of the latest rows are used, and kept for `partial_fit`. None is all.
    assume_centered : bool
        Whether the returns' mean is taken to be 0.
    """

    __metadata_request__partial_fit = {"active_mask": True}
    missing = "use"

    def __init__(
        self,
        half_life: float = 80,
        corr_half_life: float | None = 500,
        *,
        window_size: int | None = 500,
        min_observations: int | None = 20,
        assume_centered: bool = True,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        self._set(locals())

    def fit(self, X: ArrayLike, y: Any = None, *, active_mask: ArrayLike | None = None) -> Self:  # type: ignore[override]
        """Forecast the covariance of the returns that follow `X`, as for the other estimators."""
        return self._fit_window(self._extended(None, X, active_mask))

    def partial_fit(
        self, X: ArrayLike, y: Any = None, *, active_mask: ArrayLike | None = None
    ) -> Self:
        """`fit` to the rows so far and these. Until some asset has two returns, all get NaN."""
        window = self._extended(getattr(self, "_window", None), X, active_mask)
        try:
            return self._fit_window(window)
        except _NoAsset:
            self.covariance_, self.precision_ = np.full((2, *window[0].shape[1:] * 2), np.nan)
            self.location_, self._window = np.full(window[0].shape[1], np.nan), window
            return self

    def _extended(self, window: Any, X: ArrayLike, active_mask: Any) -> tuple[Any, ...]:
        """The latest rows, their mask and their labels, from the oldest."""
        size = sys.maxsize if self.window_size is None else self.window_size
        if isinstance(size, bool) or not (isinstance(size, numbers.Integral) and int(size) >= 2):
            raise ValueError(f"`window_size` must be None or a count from 2, not {size!r}.")
        for name in "half_life", *["corr_half_life"] * (self.corr_half_life is not None):
            if not (isinstance(value := getattr(self, name), numbers.Real) and float(value) >= 2):
                raise ValueError(f"`{name}` must be at least 2 rows, not {value!r}.")
        listed, labels = _listed(active_mask, np.shape(X)), getattr(X, "index", None)
        x, labels = (
            self._rows(X, None, ~listed, reset=window is None)[0],
            labels if hasattr(labels, "dtype") else None,
        )
        if window is not None:
            old, new = as_dates(window[2]), as_dates(labels)
            if old is not None and new is not None and new.isin(old).any():
                raise ValueError(
                    "`X` repeats dates that are in the window. Pass the new rows alone, or call "
                    "`fit`. If rows do share a date, pass arrays."
                )
            x, listed = np.vstack([window[0], x]), np.vstack([window[1], listed])
            labels = None if labels is None or window[2] is None else window[2].append(labels)
        latest = time_order(labels, len(x))[-size:]
        return x[latest], listed[latest], None if labels is None else labels[latest]

    def _fit_window(self, window: tuple[Any, ...]) -> Self:
        (x, listed, _), names = window, getattr(self, "feature_names_in_", None)
        self._fit_rows(x, np.ones(len(x)), listed, None if names is None else tuple(names), None)
        self._window = window
        return self

    def _estimate(self, x: NamedRows, weights: np.ndarray) -> None:
        q, returns = x.shape[1], np.where(weights[:, None] > 0, x, np.nan)
        self.location_ = np.zeros(q) if self.assume_centered else np.nanmean(returns, axis=0)
        found = _volatility.standardised(returns - self.location_, float(self.half_life))
        rows = named(np.where(weights[:, None] > 0, found.rows, 0), x.columns)
        weights = decayed(weights, self.corr_half_life)
        whole = estimate(rows, center=0.0, weights=weights, missing="use")
        # The rows are clipped and of like size, so their total variance sets the scale.
        shape = np.asarray(whole.covariance)
        squares = np.ma.average(np.ma.masked_invalid(found.rows**2), 0, weights)
        standard = shape * squares.sum() / shape.diagonal()[~np.ma.getmaskarray(squares)].sum()
        mixing = found.mixing(standard)
        forecast = mixing @ standard @ mixing.T
        self.covariance_ = (forecast + forecast.T) / 2
        self.robust_weights_, self.support_ = np.array(whole.robust_weights), weights > 0


class RobustCovariance(_ForPortfolios, _sklearn.RobustCovariance):
    """`gcvx.sklearn.RobustCovariance`, on the scale of a risk forecast."""

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        loss: str | Loss = DEFAULT_LOSS,
        penalty: str | Term = "sphericity",
        target: ArrayLike | str | None = "auto",
        center: ArrayLike | str = "spatial_median",
        tol: float | None = None,
        max_steps: int | None = None,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
        assume_centered: bool = False,
        trim: float = 0.0,
        missing: str = "raise",
        min_observations: int | None = 20,
    ) -> None:
        self._set(locals())


class RobustCovarianceCV(_ForPortfolios, _sklearn.RobustCovarianceCV):
    """`gcvx.sklearn.RobustCovarianceCV`, on the scale of a risk forecast."""

    def __init__(
        self,
        alphas: ArrayLike | None = None,
        *,
        folds: str | int = "auto",
        loss: str | Loss = DEFAULT_LOSS,
        penalty: str | Term = "sphericity",
        target: ArrayLike | str | None = "auto",
        center: ArrayLike | str = "spatial_median",
        tol: float | None = None,
        max_steps: int | None = None,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
        assume_centered: bool = False,
        trim: float = 0.0,
        missing: str = "raise",
        min_observations: int | None = 20,
    ) -> None:
        self._set(locals())
