"""`TrialCovariances`."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_array

from .._base.inputs import unmasked
from .._base.status import FitError, Status
from .._drivers.estimate import estimate
from .._drivers.fit import fit
from .._estimation.request import check_missing
from .._estimation.result import Fit
from .._run.padding import bucket
from .._terms.loss import Loss
from .._terms.term import Term
from ._estimators import given_alpha
from ._options import DEFAULT_LOSS, FixedAlpha, fit_options


def _check_trials(X: ArrayLike, missing: Any) -> np.ndarray:
    def real(a: Any) -> np.ndarray:
        finite = "allow-nan" if check_missing(missing) else True
        options = dict(ensure_2d=False, allow_nd=True, input_name="X", ensure_all_finite=finite)
        return check_array(a, dtype=np.float64, **options)

    given: Any = unmasked(X)
    trials = (
        real(np.real(given)) + 1j * real(np.imag(given)) if np.iscomplexobj(given) else real(given)
    )
    if trials.ndim < 3 or 0 in trials.shape or trials.shape[-1] < 2:
        raise ValueError(
            "`X` must have shape (..., n_trials, n_channels, n_times) with at least two times, but "
            f"has shape {trials.shape}. For a single trial pass `X[None]`."
        )
    return trials


class TrialCovariances(FixedAlpha, TransformerMixin, BaseEstimator):
    """One robust covariance matrix per trial, from one batched call.

    It takes the place of pyRiemann's `Covariances`, and learns nothing in `fit`. The parameters are
    those of `RobustCovariance`, with channels as the features and times as the rows. Complex
    trials give Hermitian matrices.

    Parameters
    ----------
    method : "penalised" or "adaptive"
        The second is `gcvx.estimate`, which takes only `assume_centered`, `trim` and `missing`.
    """

    # What transformers that were pickled without these parameters take.
    method, trim, missing, structure = "penalised", 0.0, "raise", None

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        loss: str | Loss = DEFAULT_LOSS,
        penalty: str | Term = "sphericity",
        target: ArrayLike | str | None = "auto",
        center: ArrayLike | str = "spatial_median",
        tol: float | None = None,
        max_steps: int | None = None,
        assume_centered: bool = False,
        method: str = "penalised",
        trim: float = 0.0,
        missing: str = "raise",
        structure: Any = None,
    ) -> None:
        shared: Any = dict(loss=loss, penalty=penalty, target=target, center=center, tol=tol)
        super().__init__(alpha, max_steps=max_steps, assume_centered=assume_centered, **shared)
        self.method = method
        self.trim = trim
        self.missing = missing
        self.structure = structure

    def _estimator(self, n: int, q: int) -> Callable[..., Fit]:
        rows: dict[str, Any] = {"trim": self.trim, "missing": self.missing}
        if self.method == "penalised":
            options, weights = fit_options(self), np.ones(n)
            options["alpha"] = given_alpha(self, options["penalty"], weights, q)
            return functools.partial(
                fit, weights=weights, structure=self.structure, **options | rows
            )
        if self.method != "adaptive":
            raise ValueError(f'`method` must be "penalised" or "adaptive", not {self.method!r}.')
        for name, default in TrialCovariances().get_params().items():
            own = getattr(self, name)
            chosen = own is not None and (type(own) is not type(default) or own != default)
            if chosen and name not in ("method", "assume_centered", *rows):
                raise ValueError(f'`method="adaptive"` has no `{name}` to choose. Leave it out.')
        return functools.partial(estimate, center=0.0 if self.assume_centered else None, **rows)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.input_tags.allow_nan = isinstance(self.missing, str) and self.missing == "use"
        return tags

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the input, and return the transformer."""
        _check_trials(X, self.missing)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Map (..., n_channels, n_times) to (..., n_channels, n_channels)."""
        trials = _check_trials(X, self.missing)
        *batch, q, n = trials.shape
        count = len(trials := trials.reshape(-1, q, n))
        # A copy of a real trial is a filler that fails only if that trial does.
        rows = trials.mT[np.arange(bucket(count) if count > 8 else count) % count]
        with jax.enable_x64(True):
            estimator = self._estimator(n, q)
            found = estimator(rows, throw=False)
            status = np.asarray(found.status)[:count]
            if not len(failed := np.flatnonzero(status != Status.CONVERGED)):
                return np.array(found.covariance)[:count].reshape(*batch, q, q)
            code = Status(status[failed[0]])
            cause = f"The status is {code.name}."
            try:
                estimator(rows[failed[0]])
            except FitError as error:
                cause = str(error)
        first = ", ".join(map(str, np.unravel_index(failed[0], batch)))
        lead = f"{len(failed)} of {count} trials failed; the first is trial {first}."
        raise FitError(f"{lead} {cause}", code)
