"""`RobustDiscriminant`."""

import numbers
import warnings
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.special import log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.inputs import unmasked
from .._base.status import FitWarning
from .._drivers.estimate import padded_estimate
from .._drivers.fit import fit
from .._names import loss_from_name
from .._run.padding import resized
from .._terms.structure import Structure
from ._options import DEFAULT_LOSS

_FOLDS = 5
# From LDA down, so that of equal scores the simpler model wins.
_POOLINGS = np.array([1, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2, 0.1, 0.03, 0])


class _Classes(NamedTuple):
    means: np.ndarray
    pooled: np.ndarray
    own: list[np.ndarray]  # the pooled one, for a class that has none

    def log_densities(self, x: np.ndarray, poolings: np.ndarray) -> np.ndarray:
        """By pooling, row and class. One eigendecomposition of each class serves every pooling."""
        units, found = np.sqrt(self.pooled.diagonal()), []
        scales = np.outer(units, units)
        for mean, own in zip(self.means, self.own, strict=True):
            values, vectors = scipy.linalg.eigh(own / scales, self.pooled / scales)
            values = np.outer(1 - poolings, np.maximum(values, 1e-12)) + poolings[:, None]
            squares = ((x - mean) / units @ vectors) ** 2
            found.append((1 / values) @ squares.T + np.log(values).sum(axis=1, keepdims=True))
        return -np.stack(found, axis=-1) / 2


class RobustDiscriminant(ClassifierMixin, BaseEstimator):
    """Discriminant analysis with robust centres and covariances, for any n and q.

    Each class's covariance is shrunk towards the pooled one, as in Friedman's (1989) regularised
    discriminant analysis. Every estimate is that of `gcvx.estimate`.

    Parameters
    ----------
    pooling : "auto" or float
        The pooled covariance's share: 1 is LDA, and 0 is QDA. "auto" takes the best Brier score
        over five folds, and pools a class of fewer than five rows wholly.
    priors : array-like of shape (n_classes,), optional
        By default the classes' shares of the rows.
    structure : gcvx.structures.Structure, optional
        Of each class's own covariance and the pooled one, which are then `RobustCovariance`'s.
    trim : float
        The largest share of a class, below 0.5, that may be outliers of any kind.

    Attributes
    ----------
    classes_, priors_ : ndarray of shape (n_classes,)
    means_ : ndarray of shape (n_classes, n_features)
    covariances_ : ndarray of shape (n_classes, n_features, n_features)
    pooling_ : float
    n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        pooling: float | str = "auto",
        *,
        priors: ArrayLike | None = None,
        structure: Structure | None = None,
        trim: float = 0.0,
    ) -> None:
        self.pooling = pooling
        self.priors = priors
        self.structure = structure
        self.trim = trim

    def _estimate(self, x: np.ndarray, length: int, center: Any) -> tuple[np.ndarray, np.ndarray]:
        """The location and the covariance. Samples of one padded `length` share their programs."""
        q, weights, x = x.shape[1], resized(np.ones(len(x)), length), resized(x, length, 0)
        if self.structure is None:
            found = padded_estimate(x, center, weights, self.trim, "raise")
        else:
            options: Any = {"weights": weights, "trim": self.trim, "structure": self.structure}
            options["center"] = "spatial_median" if center is None else center
            found = fit(x, loss_from_name(DEFAULT_LOSS), alpha="auto", **options)
        return np.asarray(found.location)[:q], np.asarray(found.covariance)[:q, :q]

    def _classes(
        self, x: np.ndarray, labels: np.ndarray, rows: np.ndarray, fewest: int
    ) -> _Classes:
        """From the `rows`. A class needs `fewest` in all to have a covariance of its own."""
        counts, means, residuals = np.bincount(labels), [], []
        own: dict[int, np.ndarray] = {}
        for k in range(len(counts)):
            members = x[rows & (labels == k)]
            mean, n = members[0], len(members)
            if np.any(members != mean):
                mean, covariance = self._estimate(members, counts.max(), None)
                own |= {k: covariance} if counts[k] >= fewest else {}
                residuals.append((members - mean) * np.sqrt(n / (n - 1)))
            means.append(mean)
        if residuals:
            pooled = self._estimate(np.vstack(residuals), len(x), 0.0)[1]
        else:  # Nothing varies within a class, so the nearest mean decides.
            pooled = np.diag(np.where(np.ptp(x, axis=0) > 0, np.var(x, axis=0), 1))
        return _Classes(np.array(means), pooled, [own.get(k, pooled) for k in range(len(counts))])

    def _best_pooling(self, x: np.ndarray, labels: np.ndarray) -> float:
        """Each class is cut into contiguous blocks. Brier's score is bounded, so that no bad row
        can decide."""
        counts, folds = np.bincount(labels), np.full(len(x), -1)
        for k in np.flatnonzero(counts >= _FOLDS):
            folds[labels == k] = np.arange(counts[k]) * _FOLDS // counts[k]
        scores, weights = np.zeros(len(_POOLINGS)), (self.priors_ / counts)[labels]
        for held in (folds == fold for fold in np.unique(folds[folds >= 0])):
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                classes = self._classes(x, labels, ~held, _FOLDS)
            chances = softmax(classes.log_densities(x[held], _POOLINGS) + self._log_priors, axis=-1)
            errors = chances - np.eye(len(counts))[labels[held]]
            scores += np.sum(errors**2, axis=-1) @ weights[held]
        return float(_POOLINGS[np.argmin(scores.round(9))])

    @property
    def _log_priors(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.priors_)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Estimate each class's centre and covariance."""
        chooses, given = isinstance(self.pooling, str) and self.pooling == "auto", self.pooling
        if not (chooses or (isinstance(given, numbers.Real) and 0 <= float(given) <= 1)):
            raise ValueError(f'`pooling` must be "auto" or a number from 0 to 1, not {given!r}.')
        x, y = validate_data(self, unmasked(X), y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, labels, counts = np.unique(y, return_inverse=True, return_counts=True)
        if len(counts) < 2:
            raise ValueError("`y` has only one class. Pass rows of at least two.")
        priors = np.asarray(counts if self.priors is None else self.priors, float)
        if priors.shape != counts.shape or not (np.all(priors >= 0) and 0 < priors.sum() < np.inf):
            raise ValueError(f"`priors` needs {len(counts)} shares that are not negative or all 0.")
        self.priors_, self._constants = priors / priors.sum(), np.ptp(x, axis=0) == 0
        with jax.enable_x64(True):
            self.pooling_ = self._best_pooling(x, labels) if chooses else float(given)
            found = self._classes(x, labels, np.ones(len(x), bool), _FOLDS if chooses else 2)
        self.means_ = found.means
        self.covariances_ = self.pooling_ * found.pooled + (1 - self.pooling_) * np.array(found.own)
        return self

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """The log of each class's probability, under Gaussian laws."""
        check_is_fitted(self, "covariances_")
        x = validate_data(self, unmasked(X), dtype=np.float64, reset=False)
        # A feature that never varied says nothing of the class, wherever a new row has it.
        used, found = ~self._constants, []
        for mean, covariance in zip(self.means_, self.covariances_, strict=True):
            root = np.linalg.cholesky(covariance[np.ix_(used, used)])
            z = scipy.linalg.solve_triangular(root, (x - mean)[:, used].T, lower=True)
            found.append(-np.sum(z * z, axis=0) / 2 - np.log(root.diagonal()).sum())
        return log_softmax(np.transpose(found) + self._log_priors, axis=1)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Each class's probability, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]
