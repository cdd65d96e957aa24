"""Covariance estimators for skfolio's `EmpiricalPrior`, on the scale of variances.

Each also takes skfolio's `nearest`, `higham` and `higham_max_iteration`, and `min_observations`:
the returns that an asset needs to be investable, unless no asset has so many.
"""

import copy
import numbers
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

from . import sklearn as _sklearn
from ._base.labels import Labels, labels_of
from ._estimation.diagnosis import name_columns
from ._estimation.hazards import warn
from ._stale import halts, stale_assets, with_stale_assets
from ._terms.loss import Loss
from ._terms.spectral import Spectral
from ._terms.term import Term
from .sklearn._covariance import named
from .sklearn._options import DEFAULT_LOSS, fit_options, known_centre
from .sklearn._time import decayed, time_order

__all__ = ["AdaptiveCovariance", "RobustCovariance", "RobustCovarianceCV"]


def _listed(active_mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.ones(shape, bool) if active_mask is None else np.asarray(active_mask)
    if mask.shape != shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"`active_mask` must be boolean or 0 and 1, and of the shape {shape}.")
    return mask.astype(bool)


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
    min_observations = 20  # for estimators that were pickled without it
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
        x = np.where(listed & (weights[:, None] > 0), x, np.nan)
        columns, labels = labels_of(X, "columns"), getattr(X, "index", None)
        order = time_order(labels, len(x))
        recent = np.empty(len(x))
        recent[order] = decayed(weights[order], getattr(self, "half_life", None))

        investable = self._has_history(x, listed[order[-1]])
        halted = np.empty(x.shape, bool)
        halted[order] = halts(x[order], weights[order])
        # An asset with enough days outside its halts is judged on those.
        traded = np.where(halted, np.nan, x)
        if isinstance(centre := getattr(self, "center", None), str) and centre == "pairs":
            resumed = ~halted.any(axis=0)  # since pairs take no gaps
        else:
            resumed = self._has_history(traded, investable) | ~halted.any(axis=0)
        x, stale = np.where(resumed, traded, x), investable & ~resumed
        stale[investable & resumed] = stale_assets(x[:, investable & resumed], recent)
        if not (fitted := investable & ~stale).any():
            raise ValueError(
                "No asset is listed at the latest observation and has returns that vary. Pass a "
                "longer history, or check `active_mask`."
            )

        self._fit_assets(named(x, columns, labels), weights, fitted)
        self._spread(named(x, columns), recent * self.support_, fitted, stale & investable)
        return self

    def _has_history(self, x: np.ndarray, assets: np.ndarray) -> np.ndarray:
        least = self.min_observations
        if isinstance(least, bool) or not (isinstance(least, numbers.Integral) and least >= 1):
            raise ValueError(f"`min_observations` must be a whole number from 1, not {least!r}.")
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
        min_observations: int = 20,
    ) -> None:
        self._set(locals())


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
        min_observations: int = 20,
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
        min_observations: int = 20,
    ) -> None:
        self._set(locals())
