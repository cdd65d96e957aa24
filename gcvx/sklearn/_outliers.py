"""`OutlierDetector`."""

import hashlib
import numbers
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from .._drivers.estimate import estimate
from ._covariance import Covariance, NamedRows


def _digests(x: np.ndarray) -> np.ndarray:
    """A number for each row, the same for equal rows."""
    rows = np.ascontiguousarray(np.where(np.isnan(x), np.nan, x + 0.0))
    return np.frombuffer(b"".join(hashlib.blake2b(r, digest_size=8).digest() for r in rows), "<u8")


class _ScoresX:
    """`EmpiricalCovariance` removes `X_test` from the metadata of `score`, and routing raises if
    there is none. A later base supplies one."""

    __metadata_request__score = {"X_test": None}


class OutlierDetector(OutlierMixin, Covariance, _ScoresX):
    """Flags the rows that lie far from the bulk, in place of `EllipticEnvelope`, at any n and q.

    A row of the training sample is judged as if it had been held out, wherever it is passed.

    Parameters
    ----------
    level : float
        The share of clean Gaussian rows that is flagged. Under heavy tails it is more.
    trim : float
        The largest share of the training rows, below 0.5, that may be outliers of any kind.
    missing : "raise" or "use"
        With "use", a row with NaN or masked cells is judged on the others.

    Attributes
    ----------
    covariance_, precision_, location_, robust_weights_, support_
        As for `AdaptiveCovariance`.
    pvalues_ : ndarray of shape (n_samples,)
        Of the training rows.
    offset_ : float
        The log of `level`: `decision_function` is `score_samples` less this.
    n_features_in_, feature_names_in_
    """

    def __init__(self, level: float = 0.025, trim: float = 0.4, missing: str = "raise") -> None:
        self.level = level
        self.trim = trim
        self.missing = missing

    def fit(self, X: ArrayLike, y: Any = None) -> Self:  # type: ignore[override]
        """Estimate the bulk's location, its covariance and the law of its distances."""
        if not (isinstance(self.level, numbers.Real) and 0 < self.level < 1):
            raise ValueError(f"`level` must be between 0 and 1, such as 0.025, not {self.level!r}.")
        return super().fit(X)

    def _keep_point(self, point: np.ndarray, weights: np.ndarray) -> None:
        raise ValueError(
            f"`X` has only one distinct row (n_samples = {len(weights)}), so there is no spread to "
            "judge rows by. Pass rows that differ."
        )

    def _estimate(self, x: NamedRows, weights: np.ndarray) -> None:
        found = estimate(x, trim=self.trim, missing=self.missing)
        self._keep(found)
        self._fit, self.offset_ = jax.tree.map(np.array, found), float(np.log(self.level))
        self._digests, equal = np.unique(_digests(x), return_inverse=True)
        # Equal rows in different folds have nearly equal p-values, and must have one flag.
        self._known = np.zeros(len(self._digests))
        with np.errstate(invalid="ignore"):
            np.maximum.at(self._known, equal, np.asarray(found.row_pvalues))
        self.pvalues_ = self._known[equal]

    def pvalues(self, X: ArrayLike) -> np.ndarray:
        """The chance that a new row of the bulk lies farther away. NaN for a row with no values."""
        check_is_fitted(self, "pvalues_")
        x = self._rows(X, None, reset=False)[0]
        digests = _digests(x)
        places = np.minimum(np.searchsorted(self._digests, digests), len(self._digests) - 1)
        if (known := self._digests[places] == digests).all():
            return self._known[places]
        with jax.enable_x64(True):
            return np.where(known, self._known[places], np.asarray(self._fit.pvalues(x)))

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """The log of `pvalues`: the lower, the more unusual."""
        return np.log(np.maximum(self.pvalues(X), np.finfo(float).tiny))

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """-1 for an outlier, and otherwise 1."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> float:  # type: ignore[override]
        """The accuracy of `predict` against the labels `y`, as for `EllipticEnvelope`."""
        return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))
