"""`RobustCovariance` and `RobustCovarianceCV`."""

import numbers
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._base.status import Status
from .._drivers.fit import fit
from .._estimation.result import Fit
from .._run.padding import bucket, resized
from .._run.stages import compiled
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.loss import Loss
from .._terms.moments import RIDGE, moments_at
from .._terms.structure import Structure
from .._terms.targets import target_of
from .._terms.term import Term
from .._terms.whitening import split_target
from .._validation.api import cross_validate
from .._validation.scheme import Scheme, validate_affordably
from ._covariance import Covariance, NamedRows
from ._options import DEFAULT_LOSS, FixedAlpha, check_alpha, fit_options, known_centre


def _shrinkage(penalty: Term, found: Fit, x: Any, weights: np.ndarray, centre: Any) -> float:
    """The target's share d q / (a tr S) of the trace, in the ridge equation a S = M + d I."""
    target, plain = split_target(penalty._aligned(x.columns))
    if not plain._is_ridge:
        return np.nan
    if isinstance(target, str):
        cells = np.where(np.isnan(x), 0, weights[:, None])
        rows, cells = (resized(np.asarray(a), bucket(len(x)), 0) for a in (x, cells))
        target = _target(target, rows, cells, centre)
    return float(_share(plain, target, found.scatter, found.alpha))


_target = compiled(target_of)


@compiled
def _share(penalty: Term, target: Any, scatter: jax.Array, alpha: jax.Array) -> jax.Array:
    frame = Frame.of(scatter).seen_from(target)
    moments = moments_at(frame, {"log_mean", *RIDGE})
    ridge = Objective(None, None, penalty, alpha).ridge(moments, frame.q)  # type: ignore[arg-type]
    condition = jax.numpy.exp(moments.log_mean + moments.log_mean_inverse)
    return ridge.slope / (ridge.level * frame.q * condition)


def given_alpha(estimator: Any, penalty: Term, weights: np.ndarray, q: int) -> float | str:
    """A number, or "auto" once it is known that the penalty has a rule."""
    asked = getattr(estimator, "alpha", "auto")
    alpha = check_alpha(asked, penalty, weights, q)
    return "auto" if isinstance(asked, str) else alpha


class _Robust(Covariance):
    """What the two estimators share. They differ in `_solve`."""

    center: Any
    _scale = "bulk"

    def _options(self) -> dict[str, Any]:
        rows = {"trim": self.trim, "missing": self.missing, "structure": self.structure}
        return fit_options(self) | rows

    def _solve(self, x: np.ndarray, weights: np.ndarray) -> Fit:
        raise NotImplementedError

    def _estimate(self, x: NamedRows, weights: np.ndarray) -> None:
        found = self._solve(x, weights)
        self._keep(found if self._scale == "bulk" else found.rescaled(self._scale))
        self.alpha_, self.n_iter_, self.shrinkage_ = float(found.alpha), int(found.steps), np.nan
        if self.structure is None:
            penalty, centre = self._options()["penalty"], known_centre(self, x.columns)
            self.shrinkage_ = _shrinkage(penalty, found, x, weights * self.support_, centre)

    def _keep_point(self, point: np.ndarray, weights: np.ndarray) -> None:
        super()._keep_point(point, weights)
        self.alpha_, self.n_iter_, self.shrinkage_ = 0.0, 0, 0.0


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
    target : "auto", "identity", "diagonal", "soft" or array
        What a penalty given by name shrinks towards. "auto" is the identity where the features
        share a scale, and their robust variances, which are "diagonal", as far as they do not. None
        is the identity, and an array is a diagonal or a matrix.
    center : "spatial_median", "soft_median", "mean", "joint", "pairs", float or vector
    tol, max_steps, trim, missing, structure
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
    support_ : ndarray of shape (n_samples,)
        The rows that were kept.
    alpha_ : float
    shrinkage_ : float
        As for `LedoitWolf`: the covariance is 1 - `shrinkage_` times a weighted scatter, plus
        `shrinkage_` times the target, both at its trace. NaN for a penalty other than
        "sphericity", "log_sphericity" and "kl", or with a structure.
    n_iter_ : int
    n_features_in_, feature_names_in_
    """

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
        store_precision: bool = True,
        block_size: int = 1000,
        trim: float = 0.0,
        missing: str = "raise",
        structure: Structure | None = None,
    ) -> None:
        shared: Any = dict(loss=loss, penalty=penalty, target=target, center=center, tol=tol)
        super().__init__(alpha, max_steps=max_steps, assume_centered=assume_centered, **shared)
        self.store_precision = store_precision
        self.block_size = block_size
        self.trim = trim
        self.missing = missing
        self.structure = structure

    def _solve(self, x: np.ndarray, weights: np.ndarray) -> Fit:
        options = self._options()
        alpha = given_alpha(self, options["penalty"], weights, x.shape[1])
        return fit(x, alpha=alpha, weights=weights, **options)


# What `folds="auto"` may spend on exact leave-one-out, in operations: a second or two.
_BUDGET, _BLOCKS = 5e10, 10


def _folds(folds: Any, weights: np.ndarray) -> Any:
    n = np.count_nonzero(weights)
    if isinstance(folds, str) and folds in ("auto", "loo"):
        return folds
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
        Leave-one-out, or a number of contiguous blocks. "auto" is 10 blocks for autocorrelated
        rows and with `missing="use"`. Otherwise it goes by the operations that `gcvx.explain`
        counts: exact leave-one-out up to 5e10, then its one-step approximation where that is close
        and cheap, and else 10 blocks.

    Attributes
    ----------
    cv_results_ : dict of ndarray of shape (n_alphas,)
        "alphas"; "mean_test_loss", the held-out rho(s) + log det S per row, where lower is better
        and a failure is inf; and "status", the names of `gcvx.Status`.
    scheme_ : str
        The kind of cross-validation that was used, such as "approximate leave-one-out".
    """

    def __init__(
        self,
        alphas: ArrayLike | None = None,
        *,
        folds: str | int = "auto",
        loss: str | Loss = DEFAULT_LOSS,
        penalty: str | Term = "sphericity",
        target: ArrayLike | str | None = "auto",
        center: ArrayLike | str = "spatial_median",
        tol: float | None = None,
        max_steps: int | None = None,
        assume_centered: bool = False,
        store_precision: bool = True,
        block_size: int = 1000,
        trim: float = 0.0,
        missing: str = "raise",
        structure: Structure | None = None,
    ) -> None:
        self.assume_centered = assume_centered
        self.store_precision = store_precision
        self.block_size = block_size
        self.trim = trim
        self.missing = missing
        self.structure = structure
        self.alphas = alphas
        self.folds = folds
        self.loss = loss
        self.penalty = penalty
        self.target = target
        self.center = center
        self.tol = tol
        self.max_steps = max_steps

    def _solve(self, x: np.ndarray, weights: np.ndarray) -> Fit:
        options, q = self._options(), x.shape[1]
        folds, blocks = _folds(self.folds, weights), max(min(_BLOCKS, int(np.sum(weights > 0))), 2)
        if self.missing == "use" and isinstance(folds, str):
            # Gaps have no fast route for leave-one-out, but blocks of one row are the same thing.
            folds = blocks if folds == "auto" else max(int(np.count_nonzero(weights)), 2)
        if self.alphas is not None and np.ndim(self.alphas) != 1:
            raise ValueError(f"`alphas` must be None or a list of values, not {self.alphas!r}.")
        if self.alphas is None and np.count_nonzero(weights) <= 2:
            self._keep_curve("none", [], [], [])
            alpha = given_alpha(self, options["penalty"], weights, q)
            return fit(x, alpha=alpha, weights=weights, **options)
        options |= {"alphas": self.alphas, "weights": weights, "progress": False}
        if folds == "auto":
            cv, scheme = validate_affordably(x, _BUDGET, blocks, lambda *_: None, **options)
        else:
            cv, scheme = cross_validate(x, folds=folds, **options), Scheme(folds)
        total = np.asarray(cv.fit._findings("kept").weights).sum()
        self._keep_curve(str(scheme), cv.alphas, np.asarray(cv.scores) / total, cv.status)
        return cv.fit

    def _keep_point(self, point: np.ndarray, weights: np.ndarray) -> None:
        super()._keep_point(point, weights)
        self._keep_curve("none", [], [], [])

    def _keep_curve(self, scheme: str, alphas: Any, losses: Any, status: Any) -> None:
        self.scheme_ = scheme
        self.cv_results_ = {
            "alphas": np.array(alphas, float),
            "mean_test_loss": np.array(losses, float),
            "status": np.array([Status(code).name for code in np.asarray(status)], str),
        }
