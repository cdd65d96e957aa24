"""A skfolio covariance estimator."""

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
from ._terms.loss import Loss
from ._terms.term import Term
from .sklearn._options import DEFAULT_LOSS

__all__ = ["RobustCovarianceCV"]


class RobustCovarianceCV(BaseCovariance, _sklearn.RobustCovarianceCV):
    """`gcvx.sklearn.RobustCovarianceCV` as a skfolio `BaseCovariance`, for `EmpiricalPrior`.

    `covariance_` describes ordinary days, so it understates the variance of heavy-tailed returns.
    That leaves minimum-variance weights alone, but matters for absolute risk limits.

    Parameters
    ----------
    alphas, folds, loss, penalty, target, center, tol, max_steps, assume_centered
        As for `gcvx.sklearn.RobustCovarianceCV`, which also lists the attributes.
    nearest, higham, higham_max_iteration
        As for `skfolio.moments.BaseCovariance`.
    """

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
    ) -> None:
        BaseCovariance.__init__(
            self, nearest=nearest, higham=higham, higham_max_iteration=higham_max_iteration
        )
        self.assume_centered = assume_centered
        self.alphas = alphas
        self.folds = folds
        self.loss = loss
        self.penalty = penalty
        self.target = target
        self.center = center
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate from returns `X` of shape (n_observations, n_assets)."""
        _sklearn.RobustCovarianceCV.fit(self, X, sample_weight=sample_weight)
        estimate = self.covariance_
        self._set_covariance(estimate)
        if not np.array_equal(self.covariance_, estimate):
            self.precision_ = np.linalg.inv(self.covariance_)
        return self
