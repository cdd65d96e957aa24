"""`AdaptiveCovariance`."""

import numpy as np

from .._drivers.estimate import estimate
from ._covariance import Covariance, NamedRows, named
from ._time import decayed, time_order


class AdaptiveCovariance(Covariance):
    """`gcvx.estimate` as a covariance estimator: robust, and with nothing to choose.

    Parameters
    ----------
    scale : "bulk" or "variance"
        What the covariance describes under heavy tails: the ordinary rows, or the variances with
        their tails, as a risk forecast needs. On Gaussian data the two agree.
    half_life : float, optional
        The age, in rows before the latest, at which a row counts half. The latest row is the last,
        unless a DataFrame is indexed by dates.
    trim : float
        The largest share of the rows, below 0.5, that may be outliers of any kind.
    missing : "raise" or "use"
        With "use", NaN and masked cells are unobserved, and the rest of their row counts.
    assume_centered : bool
        Whether the centre is known to be 0.
    store_precision : bool
        Without it `precision_` is None, as for `LedoitWolf`.
    cells : bool
        Whether to look for wrong cells, and fit the rest of their rows.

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
        cells: bool = False,
    ) -> None:
        self.scale = scale
        self.half_life = half_life
        self.trim = trim
        self.missing = missing
        self.assume_centered = assume_centered
        self.store_precision = store_precision
        self.cells = cells

    def _estimate(self, x: NamedRows, weights: np.ndarray) -> None:
        order = time_order(None if self.half_life is None else x.labels, len(x))
        found = estimate(
            named(x[order], x.columns),
            center=0.0 if self.assume_centered else None,
            weights=decayed(weights[order], self.half_life),
            trim=self.trim,
            missing=self.missing,
            cells=self.cells,
        )
        self._keep(found.rescaled(self.scale))
        back = np.argsort(order)
        self.robust_weights_, self.support_ = self.robust_weights_[back], self.support_[back]
