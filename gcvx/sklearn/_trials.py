"""`TrialCovariances`."""

from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_array

from .._base.inputs import unmasked
from .._base.padding import bucket
from .._base.status import FitError, Status
from .._drivers.fit import fit
from ._options import FixedAlpha, check_alpha, fit_options


def _check_trials(X: ArrayLike) -> np.ndarray:
    def real(a: Any) -> np.ndarray:
        return check_array(a, dtype=np.float64, ensure_2d=False, allow_nd=True, input_name="X")

    given: Any = unmasked(X)
    trials = (
        real(np.real(given)) + 1j * real(np.imag(given)) if np.iscomplexobj(given) else real(given)
    )
    if trials.ndim != 3 or trials.shape[1] < 1 or trials.shape[2] < 2:
        raise ValueError(
            "`X` must have shape (n_trials, n_channels, n_times) with at least two times, but has "
            f"shape {trials.shape}. For a single trial pass `X[None]`."
        )
    return trials


class TrialCovariances(FixedAlpha, TransformerMixin, BaseEstimator):
    """One robust covariance matrix per trial, from one batched call.

    It takes the place of pyRiemann's `Covariances`, and learns nothing in `fit`. The parameters are
    those of `RobustCovariance`, with channels as the features and times as the rows. Complex
    trials give Hermitian matrices.
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the input, and return the transformer."""
        _check_trials(X)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Map (n_trials, n_channels, n_times) to (n_trials, n_channels, n_channels)."""
        trials = _check_trials(X)
        count, q, n = trials.shape
        # A copy of a real trial is a filler that fails only if that trial does.
        rows = trials.mT[np.arange(bucket(count) if count > 8 else count) % count]
        weights = np.ones(n)
        with jax.enable_x64(True):
            options = fit_options(self)
            options["alpha"] = check_alpha(self.alpha, options["penalty"], weights, q)
            found = fit(rows, weights=weights, throw=False, **options)
            status = np.asarray(found.status)[:count]
            if not len(failed := np.flatnonzero(status != Status.CONVERGED)):
                return np.array(found.covariance)[:count]
            code = Status(status[failed[0]])
            cause = f"The status is {code.name}."
            try:
                fit(rows[failed[0]], weights=weights, **options)
            except FitError as error:
                cause = str(error)
        lead = f"{len(failed)} of {count} trials failed; the first is trial {failed[0]}."
        raise FitError(f"{lead} {cause}", code)
