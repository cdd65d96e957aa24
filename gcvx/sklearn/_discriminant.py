"""`RobustDiscriminant`."""

import numbers
import warnings
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.special import log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.inputs import for_sklearn
from .._base.status import FitWarning
from .._base.summary import Summary
from .._drivers.estimate import estimate
from .._drivers.fit import fit
from .._names import loss_from_name
from .._run.padding import resized
from .._terms.structure import Structure
from ._options import DEFAULT_LOSS

_FOLDS = 5
# From LDA down, so that of equal scores the simpler model wins.
_POOLINGS = np.array([1, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2, 0.1, 0.03, 0])
_WILD = 5.0  # times the median squared distance from the nearest class
_PULL = 2.0  # of the calibration towards none


class _Classes(NamedTuple):
    means: np.ndarray
    pooled: np.ndarray
    own: list[np.ndarray]  # the pooled one, for a class that has none
    limits: np.ndarray  # the least and the largest value of each column that counts in full

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """By pooling, row and class. One eigendecomposition of each class serves every pooling."""
        units, found = np.sqrt(self.pooled.diagonal()), []
        scales, x = np.outer(units, units), np.clip(x, *self.limits)
        for mean, own in zip(self.means, self.own, strict=True):
            values, vectors = scipy.linalg.eigh(own / scales, self.pooled / scales)
            values = np.outer(1 - _POOLINGS, np.maximum(values, 1e-12)) + _POOLINGS[:, None]
            squares = ((x - mean) / units @ vectors) ** 2
            found.append((1 / values) @ squares.T + np.log(values).sum(axis=1, keepdims=True))
        return -np.stack(found, axis=-1) / 2


def _summary(rows: np.ndarray) -> Summary:
    with np.errstate(all="ignore"):
        return Summary.of(rows, np.ones((len(rows), 1)))


def _about_ties(members: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Residuals to pool. A tied column is taken about its median, so that it stays tied."""
    n, summary = len(members), _summary(members)
    return np.where(summary.tied, summary.offsets, (members - mean) * np.sqrt(n / (n - 1)))


def _calibration(logs: np.ndarray, log_priors: np.ndarray, truth: np.ndarray, weights: Any) -> Any:
    """The log of a factor on held-out log densities, and each class's offset, by Brier's score.

    Estimated densities are too sure of themselves, and a skewed class is not about its centre.
    """
    logs = logs - logs.max(axis=1, keepdims=True)

    def score(theta: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = np.exp(theta[0]) * logs
        chances = softmax(scaled + theta[1:] + log_priors, axis=1)
        errors = chances - truth
        slopes = 2 * weights * chances * (errors - np.sum(errors * chances, 1, keepdims=True))
        value = np.sum(weights * errors**2) + _PULL * theta @ theta
        return value, np.r_[np.sum(slopes * scaled), slopes.sum(axis=0)] + 2 * _PULL * theta

    start = np.zeros(1 + len(log_priors))
    return scipy.optimize.minimize(score, start, jac=True, bounds=[(-20, 20)] * len(start))


class RobustDiscriminant(ClassifierMixin, BaseEstimator):
    """Discriminant analysis with robust centres and covariances, for any n and q.

    Each class's covariance is shrunk towards the pooled one, as in Friedman's (1989) regularised
    discriminant analysis. Every estimate is that of `gcvx.estimate`.

    Parameters
    ----------
    pooling : "auto" or float
        The pooled covariance's share: 1 is LDA, and 0 is QDA. "auto" takes the best Brier score
        over five folds, by which it also calibrates the probabilities. It pools a class of fewer
        than five rows wholly.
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
    sharpness_, offsets_ : float, and ndarray of shape (n_classes,)
        The factor on the log densities, and what is added to them: 1 and 0 but under "auto".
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

    def _estimate(self, x: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """The location and the covariance. Fits of one padded `length` share their programs."""
        if self.structure is None:
            found = estimate(x, trim=self.trim)
        else:
            weights, x = resized(np.ones(len(x)), length), resized(x, length, 0)
            options: Any = {"weights": weights, "trim": self.trim, "structure": self.structure}
            found = fit(x, loss_from_name(DEFAULT_LOSS), alpha="auto", **options)
        return np.asarray(found.location), np.asarray(found.covariance)

    def _classes(
        self, x: np.ndarray, labels: np.ndarray, rows: np.ndarray, fewest: int
    ) -> _Classes:
        """From the `rows`. A class needs `fewest` in all to have a covariance of its own."""
        counts, means, residuals = np.bincount(labels), [], []
        own: dict[int, np.ndarray] = {}
        for k in range(len(counts)):
            members = x[rows & (labels == k)]
            mean = members[0]
            if np.any(members != mean):
                mean, covariance = self._estimate(members, counts.max())
                own |= {k: covariance} if counts[k] >= fewest else {}
                residuals.append(_about_ties(members, mean))
            means.append(mean)
        if residuals:
            pooled = self._estimate(np.vstack(residuals), len(x))[1]
        else:  # Nothing varies within a class, so the nearest mean decides.
            pooled = np.diag(np.where(np.ptp(x, axis=0) > 0, np.var(x, axis=0), 1))
        # A tied column's rare value lies dozens of deviations out, yet is no such surprise.
        is_tied = _summary(np.vstack(residuals)).tied if residuals else False
        reach = np.where(is_tied, 3, 1e100) * np.sqrt(pooled.diagonal())
        limits = np.array([np.min(means, axis=0) - reach, np.max(means, axis=0) + reach])
        covariances = [own.get(k, pooled) for k in range(len(counts))]
        return _Classes(np.array(means), pooled, covariances, limits)

    def _chosen(self, x: np.ndarray, labels: np.ndarray) -> tuple[float, np.ndarray]:
        """The pooling and its `_calibration`. Each class is cut into contiguous blocks."""
        counts, folds = np.bincount(labels), np.full(len(x), -1)
        for k in np.flatnonzero(counts >= _FOLDS):
            folds[labels == k] = np.arange(counts[k]) * _FOLDS // counts[k]
        logs, scored = np.zeros((len(_POOLINGS), len(x), len(counts))), folds >= 0
        for held in (folds == fold for fold in np.unique(folds[scored])):
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                logs[:, held] = self._classes(x, labels, ~held, _FOLDS).log_densities(x[held])
        # A wild row would count as much as an honest mistake, of which there may be few.
        distances = np.maximum(-logs[0].max(axis=1), 1e-300)
        usual = np.minimum(_WILD * np.median(distances[scored | ~scored.any()]) / distances, 1)
        weights = (scored * usual * len(x) * (self.priors_ / counts)[labels])[:, None]
        truth = np.eye(len(counts))[labels]
        found = [_calibration(own, self._log_priors, truth, weights) for own in logs]
        best = np.argmin([round(own.fun, 6) for own in found])
        # The folds know nothing of a class that they never held out, and would only lower it.
        return _POOLINGS[best], found[best].x * np.r_[1, np.full(len(counts), scored.all())]

    @property
    def _log_priors(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.priors_)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Estimate each class's centre and covariance."""
        chooses, given = isinstance(self.pooling, str) and self.pooling == "auto", self.pooling
        if not (chooses or (isinstance(given, numbers.Real) and 0 <= float(given) <= 1)):
            raise ValueError(f'`pooling` must be "auto" or a number from 0 to 1, not {given!r}.')
        x, y = validate_data(self, for_sklearn(X), y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, labels, counts = np.unique(y, return_inverse=True, return_counts=True)
        if len(counts) < 2:
            raise ValueError("`y` has only one class. Pass rows of at least two.")
        priors = np.asarray(counts if self.priors is None else self.priors)
        if priors.shape != counts.shape or not (np.all(priors >= 0) and 0 < priors.sum() < np.inf):
            raise ValueError(f"`priors` must list the shares of {self.classes_}, in that order.")
        self.priors_, self._constants = priors / priors.sum(), np.ptp(x, axis=0) == 0
        with jax.enable_x64(True):
            plain = given, np.zeros(1 + len(counts))
            pooling, theta = self._chosen(x, labels) if chooses else plain
            found = self._classes(x, labels, np.ones(len(x), bool), _FOLDS if chooses else 2)
        self.pooling_, self.means_, self._limits = float(pooling), found.means, found.limits
        self.sharpness_, self.offsets_ = float(np.exp(theta[0])), theta[1:]
        self.covariances_ = self.pooling_ * found.pooled + (1 - self.pooling_) * np.array(found.own)
        return self

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """The log of each class's probability, under Gaussian laws."""
        check_is_fitted(self, "covariances_")
        x = validate_data(self, for_sklearn(X), dtype=np.float64, reset=False)
        # A feature that never varied says nothing of the class, wherever a new row has it.
        x, used, found = np.clip(x, *self._limits), ~self._constants, []
        for mean, covariance in zip(self.means_, self.covariances_, strict=True):
            root = np.linalg.cholesky(covariance[np.ix_(used, used)])
            z = scipy.linalg.solve_triangular(root, (x - mean)[:, used].T, lower=True)
            found.append(-np.sum(z * z, axis=0) / 2 - np.log(root.diagonal()).sum())
        logs = self.sharpness_ * np.transpose(found) + self.offsets_
        return log_softmax(logs + self._log_priors, axis=1)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Each class's probability, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]
