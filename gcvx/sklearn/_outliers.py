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

from .._base.inputs import for_sklearn
from .._drivers.estimate import estimate
from ._covariance import Covariance, NamedRows


def _digests(x: np.ndarray) -> np.ndarray:
    """A number for each row, the same for equal rows."""
    rows = np.ascontiguousarray(np.where(np.isnan(x), np.nan, x + 0.0))
    return np.frombuffer(b"".join(hashlib.blake2b(r, digest_size=8).digest() for r in rows), "<u8")


def _in_float32(x: np.ndarray) -> np.ndarray:
    """The rows after a passage through float32. A cell beyond its range stays as it is."""
    with np.errstate(over="ignore"):
        rounded = x.astype(np.float32).astype(float)
    return np.where(np.abs(rounded - x) <= 1e-7 * np.abs(x), rounded, x)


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
        The share of clean rows that is flagged.
    trim : float
        The largest share of the training rows, below 0.5, that may be outliers of any kind. With 0
        they are a clean reference, and `level` holds for new rows under any law.
    missing : "raise" or "use"
        With "use", a row with NaN or masked cells is judged on the others.
    cells : bool
        Whether wrong cells of the training rows are left out of the fit. Their rows are still
        judged with them.

    Attributes
    ----------
    covariance_, precision_, location_, robust_weights_, support_
        As for `AdaptiveCovariance`.
    pvalues_ : ndarray of shape (n_samples,)
        Of the training rows. One of weight 0 is judged as a new row, or has NaN if it cannot be.
    bad_cells_ : ndarray of shape (n_samples, n_features)
        The training cells that were found wrong.
    offset_ : float
        The log of `level`: `decision_function` is `score_samples` less this.
    n_features_in_, feature_names_in_
    """

    _is_float32 = False  # whether the training rows had no more precision than that

    def __init__(
        self, level: float = 0.025, trim: float = 0.4, missing: str = "raise", cells: bool = True
    ) -> None:
        self.level = level
        self.trim = trim
        self.missing = missing
        self.cells = cells

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the bulk's location, its covariance and the law of its distances.

        `sample_weight` is relative, and by position. 0 deletes the row, even one of NaN.
        """
        if not (isinstance(self.level, numbers.Real) and 0 < self.level < 1):
            raise ValueError(f"`level` must be between 0 and 1, such as 0.025, not {self.level!r}.")
        super().fit(X, sample_weight=sample_weight)
        if (deleted := np.isnan(self.pvalues_)).any():
            x = np.asarray(for_sklearn(X), float)[deleted]
            judged = ~np.any(np.isinf(x) if self.missing == "use" else ~np.isfinite(x), axis=1)
            self.pvalues_[np.flatnonzero(deleted)[judged]] = self._pvalues(x[judged])
        return self

    def _keep_point(self, point: np.ndarray, weights: np.ndarray) -> None:
        raise ValueError(
            f"`X` has only one distinct row (n_samples = {len(weights)}), so there is no spread to "
            "judge rows by. Pass rows that differ."
        )

    def _estimate(self, x: NamedRows, weights: np.ndarray) -> None:
        found = estimate(x, weights=weights, trim=self.trim, missing=self.missing, cells=self.cells)
        self._keep(found)
        self._fit, self.offset_ = jax.tree.map(np.array, found), float(np.log(self.level))
        self.pvalues_, self.bad_cells_ = np.array(found.row_pvalues), np.array(found.bad_cells)
        used = ~np.isnan(self.pvalues_)
        rows = np.asarray(x)[used]
        rounded = _in_float32(rows)
        self._is_float32 = np.array_equal(rounded, rows, equal_nan=True)
        forms = [rows] if self._is_float32 else [rows, rounded]
        self._digests, equal = np.unique(np.hstack([*map(_digests, forms)]), return_inverse=True)
        # Equal rows in different folds have nearly equal p-values, and must have one flag.
        self._known = np.zeros(len(self._digests))
        np.maximum.at(self._known, equal, np.tile(self.pvalues_[used], len(forms)))
        self.pvalues_[used] = self._known[equal[: len(rows)]]

    def _pvalues(self, x: np.ndarray) -> np.ndarray:
        digests = _digests(_in_float32(x) if self._is_float32 else x)
        places = np.minimum(np.searchsorted(self._digests, digests), len(self._digests) - 1)
        if (known := self._digests[places] == digests).all():
            return self._known[places]
        with jax.enable_x64(True):
            return np.where(known, self._known[places], np.asarray(self._fit.pvalues(x)))

    def pvalues(self, X: ArrayLike) -> np.ndarray:
        """The chance that a new row of the bulk lies farther away. NaN for a row with no values."""
        check_is_fitted(self, "pvalues_")
        return self._pvalues(self._rows(X, None, reset=False)[0])

    def residuals(self, X: ArrayLike) -> np.ndarray:
        """`gcvx.Fit.residuals`: the largest in a row names the feature that made it unusual."""
        check_is_fitted(self, "pvalues_")
        with jax.enable_x64(True):
            return np.array(self._fit.residuals(self._rows(X, None, reset=False)[0]))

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
