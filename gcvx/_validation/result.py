"""The result of cross-validation."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._base.linalg import by_precision
from .._base.status import Status, converged
from .._base.trees import indexed, is_concrete
from .._estimation import hazards
from .._estimation.result import Fit


def indistinct(alphas: Any, row_scores: Any, status: Any) -> Any:
    """Whether different alphas succeeded, and no row's score differs between them."""
    xp = row_scores.__array_namespace__()
    good = converged(status)

    def ends(a: Any, keep: Any, axis: int) -> Any:
        return xp.where(keep, a, np.inf).min(axis), xp.where(keep, a, -np.inf).max(axis)

    (low, high), (least, most) = ends(row_scores, good[..., None], -2), ends(alphas, good, -1)
    same = high <= low + score_noise(low) * (1 + xp.abs(low))
    return same.all(-1) & (most > 1.001 * least)


def score_noise(like: Any) -> float:
    """The relative difference between two scores that the solver's tolerance may cause."""
    return by_precision(like, 1e-8, 2e-5)


class CrossValidation(eqx.Module):
    """Held-out scores along a range of alphas, and the fit at the best. Lower scores are better.

    Attributes
    ----------
    alphas, scores, status
        In the order given, or ascending if chosen automatically. An alpha at which any fold failed
        scores +inf.
    row_scores
        Each held-out row's score, before weighting; 0 for a row that was left out.
    log_likelihood
        The held-out log-likelihood with the density's normalising constant, which makes different
        losses comparable. None if the scoring loss has no density, as with `Tyler`.
    alpha, at_edge
        The best alpha (NaN if all failed), and whether it lies at an end of the range.
    fit
        The fit to all rows at `alpha`.
    ignored_columns
        The columns that the automatic choice left out for being constant in most rows.
    ignored_directions, dependent_columns
        How many exact linear dependencies it left out too, and the columns that they involve.
    """

    alphas: Float[Array, "... A"]
    scores: Float[Array, "... A"]
    status: Int[Array, "... A"]
    row_scores: Float[Array, "... A n"]
    log_likelihood: Float[Array, "... A"] | None
    alpha: Float[Array, "..."]
    at_edge: Bool[Array, "..."]
    fit: Fit
    ignored_columns: Bool[Array, "... q"]
    ignored_directions: Int[Array, "..."]
    dependent_columns: Bool[Array, "... q"]

    def __getitem__(self, index: Any) -> "CrossValidation":
        """Items of a batch. Any NumPy index applies to the axes of `alpha`."""
        return indexed(self, self.alpha.shape, index)

    @property
    def by_rule(self) -> Bool[Array, "..."]:
        """Whether the scores could not tell the alphas apart, so that `alpha` is the rule's."""
        return indistinct(self.alphas, self.row_scores, self.status)

    def __repr__(self) -> str:
        if not (eqx.is_array(self.alpha) and is_concrete(self)):
            return super().__repr__()
        head = f"Cross-validation over {self.alphas.shape[-1]} alphas"
        failed = int(np.sum(np.asarray(self.status) != Status.CONVERGED))
        head += f" ({failed} failed)" * (failed > 0)
        if self.alpha.ndim:
            low, high = np.fmin.reduce(self.alpha, None), np.fmax.reduce(self.alpha, None)
            return f"{head}: best alphas from {low:.4g} to {high:.4g}\n{self.fit!r}"
        edge = ", at the edge of the range" * bool(self.at_edge)
        best = f"best alpha {float(self.alpha):.4g}, score {float(self.scores.min()):.7g}"
        return f"{head}: {best}{edge}\n{self.fit!r}"


def beside_best(cv: CrossValidation) -> np.ndarray:
    """Marks the largest alpha below the chosen one."""
    alphas = np.asarray(cv.alphas)
    below = np.where(alphas < np.asarray(cv.alpha)[..., None], alphas, -1)
    return (below == below.max(axis=-1, keepdims=True)) & (below >= 0)


def warn_if_by_rule(cv: CrossValidation) -> None:
    arrays = map(np.asarray, (cv.alphas, cv.row_scores, cv.status))
    if cv.ignored_columns.shape[-1] > 1 and np.any(indistinct(*arrays)):
        hazards.warn(
            "The held-out scores cannot tell the alphas apart, so alpha is the one nearest to the "
            "rule of `RobustCovariance`. `by_rule` shows for which problems."
        )
