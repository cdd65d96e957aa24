"""What the covariance estimators share: checking rows, and distances under the result."""

from typing import Any, Self

import jax
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, has_fit_parameter, validate_data

from .._base.inputs import for_sklearn
from .._base.labels import labels_of
from .._estimation.hazards import warn
from .._estimation.request import check_missing
from .._estimation.result import Fit
from ._options import check_weights, known_centre


class NamedRows(np.ndarray):
    """Rows that carry their columns' names into errors and warnings, and their own labels."""

    columns: Any = None
    labels: Any = None


def named(x: np.ndarray, columns: Any, labels: Any = None) -> NamedRows:
    rows = x.view(NamedRows)
    rows.columns, rows.labels = columns, labels
    return rows


class Covariance(EmpiricalCovariance):
    """A subclass defines `_estimate`, which calls `_keep`."""

    # What estimators that were pickled without these parameters take.
    assume_centered, store_precision, block_size = False, True, 1000
    trim, missing, cells = 0.0, "raise", False
    structure: Any = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = isinstance(self.missing, str) and self.missing == "use"
        return tags

    def _rows(
        self, X: ArrayLike, sample_weight: Any, ignored: Any = False, **options: Any
    ) -> tuple[Any, np.ndarray]:
        """The rows and their weights. Rows of weight 0 and `ignored` cells may hold anything, and
        become zero."""
        x = validate_data(
            self, for_sklearn(X), dtype=np.float64, ensure_all_finite=False, **options
        )
        weights = check_weights(sample_weight, len(x))
        x = np.where((weights[:, None] == 0) | ignored, 0, x)
        with_gaps = check_missing(self.missing)
        if (bad := np.isinf(x) if with_gaps else ~np.isfinite(x)).any():
            raise ValueError(
                f"Input X contains {'infinity' if with_gaps else 'NaN, infinity or masked cells'}, "
                f"first in row {np.argwhere(bad)[0, 0]}. Drop such rows"
                + ", or give them a `sample_weight` of 0" * has_fit_parameter(self, "sample_weight")
                + "."
                + ' To use their other cells pass `missing="use"`.' * bool(np.isnan(x[bad]).any())
            )
        return x, weights

    def _estimate(self, x: NamedRows, weights: np.ndarray) -> None:
        raise NotImplementedError

    def _keep(self, found: Fit) -> None:
        self.covariance_, self.location_ = np.array(found.covariance), np.array(found.location)
        self.precision_ = np.array(found.precision) if self.store_precision else None
        self.robust_weights_ = np.array(found.robust_weights)
        self.support_ = np.array(found.kept)

    def _keep_point(self, point: np.ndarray, weights: np.ndarray) -> None:
        """The sample covariance of one row, so that a discriminant can pool such a class."""
        warn("`X` has only one distinct row, so its covariance is singular.")
        centre = known_centre(self, labels_of(point, "columns"))
        self.location_ = np.array(np.broadcast_to(point if centre is None else centre, point.shape))
        offset = np.asarray(point) - self.location_
        self.covariance_ = np.outer(offset, offset)
        self.precision_ = scipy.linalg.pinvh(self.covariance_) if self.store_precision else None
        self.robust_weights_, self.support_ = 1.0 * (weights > 0), weights > 0

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the location and the covariance.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            By position. 0 deletes the row, even one of NaN. Where there is an alpha, whole numbers
            are counts of repeated rows; other weights are relative.
        """
        x, weights = self._rows(X, sample_weight)
        used, columns = x[weights > 0], labels_of(X, "columns")
        if np.all(used == used[0]) and (len(used) == 1 or known_centre(self, columns) is None):
            self._keep_point(named(used[0], columns), weights)
            return self
        with jax.enable_x64(True):
            self._estimate(named(x, columns, getattr(X, "index", None)), weights)
        return self

    def get_precision(self) -> np.ndarray:
        """The inverse of `covariance_`."""
        check_is_fitted(self, "precision_")
        if self.precision_ is not None:
            return self.precision_
        try:
            return np.linalg.inv(self.covariance_)
        except np.linalg.LinAlgError:
            return scipy.linalg.pinvh(self.covariance_)

    def _distances(self, X: ArrayLike, sample_weight: Any = None) -> tuple[Any, ...]:
        """For each row's observed cells: its squared distance, log det(2 pi S), and its weight."""
        check_is_fitted(self, "covariance_")
        x, weights = self._rows(X, sample_weight, reset=False)
        seen, (distances, logdets) = ~np.isnan(x), np.full((2, len(x)), np.nan)
        groups: Any = [np.arange(len(x))]
        if not seen.all():
            labels = np.unique(np.packbits(seen, axis=1), axis=0, return_inverse=True)[1].ravel()
            groups = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
        for rows in groups:
            if (cells := seen[rows[0]]).any():
                try:
                    root = np.linalg.cholesky(self.covariance_[np.ix_(cells, cells)])
                except np.linalg.LinAlgError:
                    raise ValueError(
                        "`covariance_` is singular, so there are no distances. Fit at least two "
                        "distinct rows."
                    ) from None
                offsets = (x[rows] - self.location_)[:, cells]
                z = scipy.linalg.solve_triangular(root, offsets.T, lower=True)
                distances[rows] = np.sum(z * z, axis=0)
                logdets[rows] = np.sum(np.log(2 * np.pi * root.diagonal() ** 2))
        return distances, logdets, weights

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """The squared distances of the rows of `X` from `location_`, under `covariance_`."""
        return self._distances(X)[0]

    def score(
        self, X_test: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean Gaussian log-likelihood, as for scikit-learn's own covariance estimators.

        Outliers in `X_test` dominate it, so it is a poor guide to alpha under heavy tails.
        """
        distances, logdets, weights = self._distances(X_test, sample_weight)
        seen = ~np.isnan(logdets)
        return float(-np.average((distances + logdets)[seen], weights=weights[seen]) / 2)
