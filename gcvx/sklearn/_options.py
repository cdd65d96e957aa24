"""Turning the estimators' parameters into the arguments of `gcvx.fit`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.stages import compiled
from .._names import loss_from_name, penalty_from_name
from .._terms.loss import Loss
from .._terms.moments import Moments
from .._terms.term import Term

# Chosen by `python -m benchmarks.quality --split choose`; see docs/quality.md.
DEFAULT_LOSS = "t:4"
_RULE_FACTOR = 1.5


class FixedAlpha:
    """The parameters of the estimators that do not cross-validate."""

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        loss: str | Loss = DEFAULT_LOSS,
        penalty: str | Term = "sphericity",
        target: ArrayLike | str | None = None,
        center: ArrayLike | str = "spatial_median",
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.loss = loss
        self.penalty = penalty
        self.target = target
        self.center = center
        self.tol = tol
        self.max_steps = max_steps


def fit_options(estimator: Any) -> dict[str, Any]:
    """The arguments that `gcvx.fit` and `gcvx.cross_validate` share."""
    if isinstance(estimator.penalty, Term) and estimator.target is not None:
        raise ValueError(
            "`target` applies only to a penalty given by name. Pass it to the penalty object "
            "instead, as in `Sphericity(target=...)`."
        )
    if np.ndim(estimator.center) > 1:
        raise ValueError(
            "`center` must be a name, a number or one number per feature, but has shape "
            f"{np.shape(estimator.center)}."
        )
    return {
        "loss": loss_from_name(estimator.loss),
        "penalty": penalty_from_name(estimator.penalty, estimator.target),
        "center": estimator.center,
        "tol": estimator.tol,
        "max_steps": estimator.max_steps,
    }


def check_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(n)
    weights = np.asarray(sample_weight, float)
    if weights.ndim == 0:
        weights = np.full(n, weights)
    if weights.shape != (n,):
        raise ValueError(
            f"`sample_weight` needs one entry per sample ({n}), but has shape {weights.shape}."
        )
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("`sample_weight` must be finite and not negative.")
    if not weights.any():
        raise ValueError("`sample_weight` is zero for every sample. Give some a positive weight.")
    return weights


@compiled
def _curvature(penalty: Term, q: int) -> Array:
    """H(A) at the target, for a traceless A of unit norm."""
    direction = jnp.array([1.0, -1.0, 0.0][:q]) / np.sqrt(2)
    counts = jnp.array([1.0, 1.0, q - 2.0][:q])

    def value(t: Array) -> Array:
        return penalty._of_moments(Moments.of_spectrum(t * direction, counts), q)

    return jax.grad(jax.grad(value))(0.0)


def rule_alpha(penalty: Term, weights: np.ndarray, q: int) -> float:
    """The alpha at which the penalty holds the shape as firmly as 1.5 q Gaussian rows would."""
    curvature = np.nan if penalty._reads() is None else float(_curvature(penalty, max(q, 2)))
    if not curvature > 0:
        raise ValueError(
            "The rule for alpha covers the built-in penalties only. Pass a number as `alpha`, or "
            "use `RobustCovarianceCV`."
        )
    # Whole weights count as repeats; weights that sum to 1 count by their effective number.
    n = max(weights.sum(), 1 / np.sum((weights / weights.sum()) ** 2))
    return float(_RULE_FACTOR * q / (max(n - 1, 1) * curvature))


def check_alpha(alpha: Any, penalty: Term, weights: np.ndarray, q: int) -> float:
    if isinstance(alpha, str) and alpha == "auto":
        return rule_alpha(penalty, weights, q)
    if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real):
        raise ValueError(f'`alpha` must be "auto" or a number, not {alpha!r}.')
    return float(alpha)
