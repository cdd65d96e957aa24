"""Covariance estimators for skfolio's `EmpiricalPrior`.

Each also takes skfolio's `nearest`, `higham` and `higham_max_iteration`.
"""

import warnings
from typing import Any, Self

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
from ._base.inputs import unmasked
from ._base.status import FitWarning
from ._terms.loss import Loss
from ._terms.term import Term
from .sklearn._covariance import Covariance
from .sklearn._options import DEFAULT_LOSS

__all__ = ["AdaptiveCovariance", "RobustCovariance", "RobustCovarianceCV"]


class _ForPortfolios(BaseCovariance):
    """The first base of a class whose second is a `gcvx.sklearn` estimator."""

    __metadata_request__fit = {"active_mask": True}
    location_: Any
    precision_: Any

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

        With `missing="use"`, an asset with fewer than two returns gets NaN in its row and column,
        which skfolio reads as not investable. So does one that the boolean `active_mask`, of the
        shape of `X`, marks as not listed at the last observation.
        """
        table: Any = X
        listed = np.ones(np.shape(table), bool) if active_mask is None else np.asarray(active_mask)
        if listed.shape != np.shape(table) or listed.dtype != bool:
            raise ValueError(f"`active_mask` must be boolean, and of the shape {np.shape(table)}.")
        if not listed.all():
            has_labels = hasattr(table, "where")
            table = table.where(listed) if has_labels else np.where(listed, unmasked(table), np.nan)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No values in|Only one value in", FitWarning)
            Covariance.fit(self, table, sample_weight=sample_weight)
        seen = ~np.isnan(np.asarray(unmasked(table), float)[self.support_])
        investable = listed[-1] & (seen.sum(axis=0) >= 2)
        estimate, block = self.covariance_, np.ix_(investable, investable)
        self._set_covariance(np.where(np.outer(investable, investable), estimate, np.nan))
        self.location_ = np.where(investable, self.location_, np.nan)
        if not np.array_equal(self.covariance_, estimate):
            self.precision_ = np.full_like(estimate, np.nan)
            self.precision_[block] = np.linalg.inv(self.covariance_[block])
        return self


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
    ) -> None:
        self._set(locals())


class RobustCovariance(_ForPortfolios, _sklearn.RobustCovariance):
    """`gcvx.sklearn.RobustCovariance`, which lists the parameters and the attributes.

    `covariance_` describes ordinary days, so it understates the variance of heavy-tailed returns.
    That leaves minimum-variance weights alone, but matters for absolute risk limits.
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        loss: str | Loss = DEFAULT_LOSS,
        penalty: str | Term = "sphericity",
        target: ArrayLike | str | None = None,
        center: ArrayLike | str = "spatial_median",
        tol: float | None = None,
        max_steps: int | None = None,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
        assume_centered: bool = False,
        trim: float = 0.0,
        missing: str = "raise",
    ) -> None:
        self._set(locals())


class RobustCovarianceCV(_ForPortfolios, _sklearn.RobustCovarianceCV):
    """`gcvx.sklearn.RobustCovarianceCV`. Its scale is that of `RobustCovariance`."""

    def __init__(
        self,
        alphas: ArrayLike | None = None,
        *,
        folds: str | int = "auto",
        loss: str | Loss = DEFAULT_LOSS,
        penalty: str | Term = "sphericity",
        target: ArrayLike | str | None = None,
        center: ArrayLike | str = "spatial_median",
        tol: float | None = None,
        max_steps: int | None = None,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
        assume_centered: bool = False,
        trim: float = 0.0,
        missing: str = "raise",
    ) -> None:
        self._set(locals())
