"""`RobustCovariance` and `RobustCovarianceCV`."""

import numbers
from typing import Any, Self

import jax
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.inputs import unmasked
from .._base.labels import labels_of
from .._base.padding import bucket, resized
from .._base.stages import compiled
from .._base.status import Status
from .._drivers.fit import fit
from .._estimation.result import Fit
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.loss import Loss
from .._terms.moments import RIDGE, moments_at
from .._terms.targets import robust_variances
from .._terms.term import Term
from .._terms.whitening import split_target
from .._validation.api import cross_validate
from ._options import DEFAULT_LOSS, FixedAlpha, check_alpha, check_weights, fit_options, rule_alpha


class _NamedRows(np.ndarray):
    """Rows that carry their columns' names into errors and warnings."""

    columns: Any = None


def _shrinkage(penalty: Term, found: Fit, x: Any, weights: np.ndarray) -> float:
    """The target's share d q / (a tr S) of the trace, in the ridge equation a S = M + d I."""
    target, plain = split_target(penalty._aligned(x.columns))
    if not plain._is_ridge:
        return np.nan
    if isinstance(target, str):
        target = _variances(*(resized(np.asarray(a), bucket(len(x)), 0) for a in (x, weights)))
    return float(_share(plain, target, found.scatter, found.alpha))


_variances = compiled(robust_variances)


@compiled
def _share(penalty: Term, target: Any, scatter: jax.Array, alpha: jax.Array) -> jax.Array:
    frame = Frame.of(scatter).seen_from(target)
    moments = moments_at(frame, {"log_mean", *RIDGE})
    ridge = Objective(None, None, penalty, alpha).ridge(moments, frame.q)  # type: ignore[arg-type]
    spread = jax.numpy.exp(moments.log_mean + moments.log_mean_inverse)
    return ridge.slope / (ridge.level * frame.q * spread)


class _Robust(EmpiricalCovariance):
    """What the two estimators share. They differ in `_solve`."""

    center: Any
    # What estimators that were pickled without these parameters take.
    assume_centered, store_precision, block_size = False, True, 1000

    def _rows(self, X: ArrayLike, sample_weight: Any, **options: Any) -> tuple[Any, np.ndarray]:
        """The rows and their weights. A row of weight 0 may hold anything, and becomes zero."""
        x = validate_data(self, unmasked(X), dtype=np.float64, ensure_all_finite=False, **options)
        weights = check_weights(sample_weight, len(x), X)
        x = np.where(weights[:, None] > 0, x, 0)
        if not np.isfinite(x).all():
            raise ValueError(
                f"Input X contains NaN, infinity or masked cells, first in row "
                f"{np.argwhere(~np.isfinite(x))[0, 0]}. Drop such rows, or give them a "
                "`sample_weight` of 0."
            )
        return x, weights

    def _solve(self, x: np.ndarray, weights: np.ndarray) -> Fit:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the location and the covariance.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            0 deletes the row, even one of NaN. Weights above 1 are counts of repeated rows.
        """
        x, weights = self._rows(X, sample_weight, ensure_min_samples=2)
        rows = x.view(_NamedRows)
        rows.columns = labels_of(X, "columns")
        with jax.enable_x64(True):
            found = self._solve(rows, weights)
            self.covariance_ = np.array(found.covariance)
            self.precision_ = np.array(found.precision) if self.store_precision else None
            self.shrinkage_ = _shrinkage(fit_options(self)["penalty"], found, rows, weights)
            self.location_ = np.array(found.location)
            self.robust_weights_ = np.array(found.robust_weights)
            self.alpha_ = float(found.alpha)
            self.n_iter_ = int(found.steps)
        return self

    def get_precision(self) -> np.ndarray:
        """The inverse of `covariance_`."""
        check_is_fitted(self, "precision_")
        return np.linalg.inv(self.covariance_) if self.precision_ is None else self.precision_

    def _distances(self, X: ArrayLike, sample_weight: Any = None) -> tuple[Any, ...]:
        """The rows' squared distances, the log determinant, and the weights."""
        check_is_fitted(self, "covariance_")
        x, weights = self._rows(X, sample_weight, reset=False)
        root = np.linalg.cholesky(self.covariance_)
        z = scipy.linalg.solve_triangular(root, (x - self.location_).T, lower=True)
        return np.sum(z * z, axis=0), 2 * np.sum(np.log(root.diagonal())), weights

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """The squared distances of the rows of `X` from `location_`, under `covariance_`."""
        return self._distances(X)[0]

    def score(
        self, X_test: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean Gaussian log-likelihood, as for scikit-learn's own covariance estimators.

        Outliers in `X_test` dominate it, so it is a poor guide to alpha under heavy tails.
        """
        distances, logdet, weights = self._distances(X_test, sample_weight)
        mean = np.average(distances, weights=weights)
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
    tol, max_steps
        As for `gcvx.fit`.
    assume_centered, store_precision : bool
        As for `LedoitWolf`: the first means `center=0.0`, and without the second `precision_` is
        None.
    block_size : int
        Accepted from code written for `LedoitWolf`, where it bounds memory. It has no effect.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        Scaled to be right for Gaussian data. Under heavy tails they describe the bulk.
    location_ : ndarray of shape (n_features,)
    robust_weights_ : ndarray of shape (n_samples,)
        How much each row counted, relative to the others.
    alpha_ : float
    shrinkage_ : float
        As for `LedoitWolf`: the covariance is 1 - `shrinkage_` times a weighted scatter, plus
        `shrinkage_` times the target, both at its trace. NaN for a penalty other than
        "sphericity", "log_sphericity" and "kl", which gives no such mixture.
    n_iter_ : int
    n_features_in_, feature_names_in_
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
        assume_centered: bool = False,
        store_precision: bool = True,
        block_size: int = 1000,
    ) -> None:
        shared: Any = dict(loss=loss, penalty=penalty, target=target, center=center, tol=tol)
        super().__init__(alpha, max_steps=max_steps, assume_centered=assume_centered, **shared)
        self.store_precision = store_precision
        self.block_size = block_size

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
        assume_centered: bool = False,
        store_precision: bool = True,
        block_size: int = 1000,
    ) -> None:
        self.assume_centered = assume_centered
        self.store_precision = store_precision
        self.block_size = block_size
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
