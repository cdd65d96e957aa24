"""`RobustCovariance` and `RobustCovarianceCV`."""

import numbers
from typing import Any, Self

import jax
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.status import Status
from .._drivers.fit import fit
from .._estimation.result import Fit
from .._terms.loss import Loss
from .._terms.term import Term
from .._validation.api import cross_validate
from ._options import DEFAULT_LOSS, FixedAlpha, check_alpha, check_weights, fit_options, rule_alpha


class _NamedRows(np.ndarray):
    """Rows that carry their columns' names into errors and warnings."""

    columns: Any = None


class _Robust(EmpiricalCovariance):
    """What the two estimators share. They differ in `_solve`."""

    center: Any

    def _solve(self, x: np.ndarray, weights: np.ndarray) -> Fit:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the location and the covariance.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            A whole number means repetition, and 0 deletion.
        """
        x = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        weights, rows = check_weights(sample_weight, len(x)), x.view(_NamedRows)
        rows.columns = getattr(self, "feature_names_in_", None)
        with jax.enable_x64(True):
            found = self._solve(rows, weights)
            self.covariance_ = np.array(found.covariance)
            self.precision_ = np.array(found.precision)
            self.location_ = np.array(found.location)
            self.robust_weights_ = np.array(found.robust_weights)
            self.alpha_ = float(found.alpha)
            self.n_iter_ = int(found.steps)
        return self

    def get_precision(self) -> np.ndarray:
        """The inverse of `covariance_`."""
        check_is_fitted(self, "precision_")
        return self.precision_

    def _distances(self, X: ArrayLike) -> tuple[np.ndarray, float]:
        """The rows' squared distances, and the log determinant."""
        check_is_fitted(self, "covariance_")
        x = validate_data(self, X, dtype=np.float64, reset=False)
        root = np.linalg.cholesky(self.covariance_)
        z = scipy.linalg.solve_triangular(root, (x - self.location_).T, lower=True)
        return np.sum(z * z, axis=0), 2 * np.sum(np.log(root.diagonal()))

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """The squared distances of the rows of `X` from `location_`, under `covariance_`."""
        return self._distances(X)[0]

    def score(
        self, X_test: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean Gaussian log-likelihood, as for scikit-learn's own covariance estimators.

        Outliers in `X_test` dominate it, so it is a poor guide to alpha under heavy tails.
        """
        distances, logdet = self._distances(X_test)
        mean = np.average(distances, weights=check_weights(sample_weight, len(distances)))
        return float(-(mean + logdet + self.n_features_in_ * np.log(2 * np.pi)) / 2)


class RobustCovariance(FixedAlpha, _Robust):
    """A regularised M-estimator of covariance, with alpha given or set by a rule.

    Parameters
    ----------
    alpha : float or "auto"
        The penalty's weight; 0 for none. "auto" is 1.5 q / ((n - 1) h), where h is the penalty's
        curvature at its target: 1.5 q^2 / (n - 1) for "sphericity".
    loss : str or gcvx.losses.Loss
        "t:DF", "t" (3 degrees of freedom), "tyler", "huber", "huber:QUANTILE", "gaussian" or
        "generalized_gaussian:BETA".
    penalty : str or gcvx.Term
        "sphericity", "log_sphericity", "log_condition", "geodesic_shape", "geodesic", "kl" or
        "symmetric_kl".
    target : None, "diagonal" or array
        What a named penalty shrinks towards: the identity, robust column variances (for features
        in different units), or the given diagonal or matrix.
    center : "spatial_median", "mean", "joint", "pairs", float or array of shape (n_features,)
        0.0 corresponds to scikit-learn's `assume_centered=True`.
    tol, max_steps
        As for `gcvx.fit`.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        Scaled to be right for Gaussian data. Under heavy tails they describe the bulk.
    location_ : ndarray of shape (n_features,)
    robust_weights_ : ndarray of shape (n_samples,)
        How much each row counted, relative to the others.
    alpha_ : float
    n_iter_ : int
    n_features_in_, feature_names_in_
    """

    def _solve(self, x: np.ndarray, weights: np.ndarray) -> Fit:
        options = fit_options(self)
        alpha = check_alpha(self.alpha, options["penalty"], weights, x.shape[1])
        return fit(x, alpha=alpha, weights=weights, **options)


def _folds(folds: Any, weights: np.ndarray, q: int) -> Any:
    n = np.count_nonzero(weights)
    if isinstance(folds, str) and folds in ("auto", "loo"):
        affordable = n <= (128 if q <= 32 else 64)
        return "loo" if folds == "loo" or affordable else 10
    if not (isinstance(folds, numbers.Integral) and 2 <= int(folds) <= n):
        raise ValueError(
            f'`folds` must be "auto", "loo" or a number from 2 to n_samples = {n}, not {folds!r}.'
        )
    return int(folds)


class RobustCovarianceCV(_Robust):
    """A regularised M-estimator of covariance, with alpha chosen by cross-validation.

    Parameters and attributes not listed here are those of `RobustCovariance`.

    Parameters
    ----------
    alphas : array-like of shape (n_alphas,), optional
        By default they are found from the data. Two rows leave nothing to validate on, and then
        take the alpha of `RobustCovariance`.
    folds : "auto", "loo" or int
        Leave-one-out, or a number of contiguous blocks. "auto" is leave-one-out up to 128 rows (64
        with more than 32 features), and 10 blocks beyond.

    Attributes
    ----------
    cv_results_ : dict of ndarray of shape (n_alphas,)
        "alphas"; "mean_test_loss", the held-out rho(s) + log det S per row, where lower is better
        and a failure is inf; and "status", the names of `gcvx.Status`.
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
    ) -> None:
        self.alphas = alphas
        self.folds = folds
        self.loss = loss
        self.penalty = penalty
        self.target = target
        self.center = center
        self.tol = tol
        self.max_steps = max_steps

    def _solve(self, x: np.ndarray, weights: np.ndarray) -> Fit:
        options, q = fit_options(self), x.shape[1]
        folds = _folds(self.folds, weights, q)
        if self.alphas is not None and np.ndim(self.alphas) != 1:
            raise ValueError(f"`alphas` must be None or a list of values, not {self.alphas!r}.")
        if self.alphas is None and np.count_nonzero(weights) <= 2:
            self._keep_curve([], [], [])
            alpha = rule_alpha(options["penalty"], weights, q)
            return fit(x, alpha=alpha, weights=weights, **options)
        options["alphas"] = self.alphas
        cv = cross_validate(x, folds=folds, weights=weights, progress=False, **options)
        self._keep_curve(cv.alphas, np.asarray(cv.scores) / weights.sum(), cv.status)
        return cv.fit

    def _keep_curve(self, alphas: Any, losses: Any, status: Any) -> None:
        self.cv_results_ = {
            "alphas": np.array(alphas, float),
            "mean_test_loss": np.array(losses, float),
            "status": np.array([Status(code).name for code in np.asarray(status)], str),
        }
