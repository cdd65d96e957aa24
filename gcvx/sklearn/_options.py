"""Turning the estimators' parameters into the arguments of `gcvx.fit`."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.inputs import as_weights, unmasked
from .._base.labels import Labels, aligned
from .._estimation import rule
from .._names import loss_from_name, penalty_from_name
from .._run.padding import bucket, resized
from .._run.stages import compiled
from .._terms.loss import Loss
from .._terms.term import Term

# Chosen by `python -m benchmarks.quality --split choose`; see docs/quality.md.
DEFAULT_LOSS = "t:4"


class FixedAlpha:
    """The parameters of the estimators that do not cross-validate."""

    # What estimators that were pickled without this parameter take.
    assume_centered = False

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
    ) -> None:
        self.alpha = alpha
        self.loss = loss
        self.penalty = penalty
        self.target = target
        self.center = center
        self.tol = tol
        self.max_steps = max_steps
        self.assume_centered = assume_centered


def fit_options(estimator: Any) -> dict[str, Any]:
    """The arguments that `gcvx.fit` and `gcvx.cross_validate` share."""
    target = estimator.target
    unnamed = target is None or (isinstance(target, str) and target == "auto")
    if isinstance(estimator.penalty, Term) and not unnamed:
        raise ValueError(
            "`target` applies only to a penalty given by name. Pass it to the penalty object "
            "instead, as in `Sphericity(target=...)`."
        )
    if np.ndim(estimator.center) > 1:
        raise ValueError(
            "`center` must be a name, a number or one number per feature, but has shape "
            f"{np.shape(estimator.center)}."
        )
    named = isinstance(estimator.center, str)
    default = estimator.center == "spatial_median" if named else not np.any(estimator.center)
    if estimator.assume_centered and not default:
        raise ValueError("`assume_centered=True` means `center=0.0`. Pass only one of the two.")
    return {
        "loss": loss_from_name(estimator.loss),
        "penalty": penalty_from_name(estimator.penalty, target),
        "center": 0.0 if estimator.assume_centered else estimator.center,
        "tol": estimator.tol,
        "max_steps": estimator.max_steps,
    }


def known_centre(estimator: Any, columns: Labels) -> np.ndarray | None:
    """In the order of `columns`, or None if the centre is estimated."""
    centre = 0.0 if estimator.assume_centered else getattr(estimator, "center", "")
    if isinstance(centre, str):
        return None
    return np.asarray(aligned(centre, columns, "center"), float)


def check_weights(sample_weight: Any, n: int) -> np.ndarray:
    """By position, whatever their labels: that is how scikit-learn's splitters cut them."""
    if sample_weight is None:
        return np.ones(n)
    weights = np.asarray(unmasked(sample_weight), float)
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
    return as_weights(weights)


_rule = compiled(rule.rule_alpha)


def rule_alpha(penalty: Term, weights: np.ndarray, q: int) -> float:
    padded, known = resized(weights, bucket(len(weights))), penalty._reads() is not None
    alpha = float(_rule(penalty._retargeted(None), padded, q, weights.dtype)) if known else np.nan
    if not 0 < alpha < np.inf:
        raise ValueError(
            "The rule for alpha covers the built-in penalties only. Pass a number as `alpha`, or "
            "use `RobustCovarianceCV`."
        )
    return alpha


def check_alpha(alpha: Any, penalty: Term, weights: np.ndarray, q: int) -> float:
    if isinstance(alpha, str) and alpha == "auto":
        return rule_alpha(penalty, weights, q)
    if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real):
        raise ValueError(f'`alpha` must be "auto" or a number, not {alpha!r}.')
    return float(alpha)
