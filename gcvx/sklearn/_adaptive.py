"""`AdaptiveCovariance`."""

import numbers
from typing import Any

import numpy as np

from .._drivers.estimate import padded_estimate
from ._covariance import Covariance, NamedRows


def _decayed(weights: np.ndarray, half_life: Any) -> np.ndarray:
    if half_life is None:
        return weights
    if isinstance(half_life, bool) or not (
        isinstance(half_life, numbers.Real) and float(half_life) >= 2
    ):
        raise ValueError(f"`half_life` must be None or at least 2 rows, not {half_life!r}.")
    ages = np.maximum(np.flatnonzero(weights)[-1] - np.arange(len(weights)), 0)
    return weights * 0.5 ** (ages / float(half_life))


class AdaptiveCovariance(Covariance):
    """`gcvx.estimate` as a covariance estimator: robust, and with nothing to choose.

    Parameters
    ----------
    scale : "bulk" or "variance"
        What the covariance describes under heavy tails: the ordinary rows, or the variances with
        their tails, as a risk forecast needs. On Gaussian data the two agree.
    half_life : float, optional
        The age, in rows before the last, at which a row counts half.
    trim : float
        The largest share of the rows, below 0.5, that may be outliers of any kind.
    missing : "raise" or "use"
        With "use", NaN and masked cells are unobserved, and the rest of their row counts.
    assume_centered : bool
        Whether the centre is known to be 0.
    store_precision : bool
        Without it `precision_` is None, as for `LedoitWolf`.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (n_features, n_features)
    location_ : ndarray of shape (n_features,)
    robust_weights_ : ndarray of shape (n_samples,)
        How much each row counted, relative to the others.
    support_ : ndarray of shape (n_samples,)
        The rows that were kept.
    n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        scale: str = "bulk",
        half_life: float | None = None,
        trim: float = 0.0,
        missing: str = "raise",
        *,
        assume_centered: bool = False,
        store_precision: bool = True,
    ) -> None:
        self.scale = scale
        self.half_life = half_life
        self.trim = trim
        self.missing = missing
        self.assume_centered = assume_centered
        self.store_precision = store_precision

    def _estimate(self, x: NamedRows, weights: np.ndarray) -> None:
        center, weights = 0.0 if self.assume_centered else None, _decayed(weights, self.half_life)
        found = padded_estimate(x, center, weights, self.trim, self.missing)
        self._keep(found.rescaled(self.scale))
