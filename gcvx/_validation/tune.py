"""`tune`: following the gradient of the held-out log-likelihood."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Inexact

from .._base import inputs
from .._base.autodiff import precise
from .._base.labels import aligned, labels_of
from .._base.status import FitError, FitWarning, Status
from .._base.trees import hold, replaced
from .._estimation import diagnosis
from .._estimation.request import DEFAULT_PENALTY, check_sample
from .._estimation.result import Fit
from .._terms.loss import Loss
from .._terms.term import Term
from ..losses import StudentT, Tyler
from .api import attempt, cross_validate
from .select import check_one_problem, describe

_HALVINGS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The outcome of `tune`, which describes the members."""

    loss: Loss
    alpha: float
    fit: Fit
    history: np.ndarray
    converged: bool

    def __repr__(self) -> str:
        return (
            f"{describe(self.loss)} at alpha {self.alpha:.4g}: held-out criterion from "
            f"{self.history[0]:.7g} to {self.history[-1]:.7g} in {len(self.history) - 1} steps"
            + ", not converged"
            * (not self.converged)
        )


class _Problem(NamedTuple):
    x: Array
    loss: Any
    penalty: Term
    alpha: Any
    units: Any  # of log alpha and log df; 0 holds one still
    folds: Any  # hashable, since it sets shapes
    options: dict[str, Any]


class _Visit(NamedTuple):
    point: np.ndarray
    value: float
    gradient: np.ndarray
    loss: Loss
    fit: Fit


@eqx.filter_jit
def _evaluate(point: Array, problem: _Problem) -> Any:
    def criterion(point: Array) -> tuple[Array, tuple[Loss, Fit]]:
        x, loss, penalty, alpha, units, folds, options = problem
        factors = jnp.exp(units * point)
        if isinstance(loss, StudentT):
            loss = replaced(loss, df=factors[1] * loss.df)
        cv = cross_validate(x, loss, penalty, factors[:1] * alpha, folds=folds, **options)
        value = cv.scores if cv.log_likelihood is None else -cv.log_likelihood
        return value[0], (loss, cv.fit)

    return jax.value_and_grad(criterion, has_aux=True)(point)


@precise
def _descend(
    visit: Callable[[np.ndarray], _Visit], here: _Visit, units: Any, rows: float, max_steps: int
) -> tuple[_Visit, list[float], bool]:
    """L-BFGS, taking only steps that improve. Optax's line searches would recompile the fits."""
    import optax  # Here, since it is slow to import and most programs never tune.

    optimiser = optax.scale_by_lbfgs(memory_size=4)
    state, history = optimiser.init(here.point), [here.value]
    eps = float(np.finfo(here.point.dtype).eps)
    for _ in range(max_steps):
        gradient = here.gradient / rows
        update, state = optimiser.update(gradient, state, here.point)
        step = -np.asarray(update)
        if gradient.any() and not step @ gradient < 0:
            # Curvature is negative, as on the plateau of large alphas, so go as far as allowed.
            state, step = optimiser.init(here.point), -gradient / np.max(np.abs(units * gradient))
        # No step changes alpha or df by more than a factor of e.
        step = step / max(1.0, float(np.max(np.abs(units * step))))
        # A gain below this is lost in rounding, or far below the criterion's sampling error.
        enough = max(1e-8 * rows, 8 * eps * abs(here.value))
        for _ in range(_HALVINGS):
            expected = -float(step @ here.gradient)
            if expected <= enough:
                return here, history, True
            there = visit(here.point + step)
            if there.value < here.value - 1e-4 * expected and np.all(np.isfinite(there.gradient)):
                break
            step = step / 2
        else:
            return here, history, False
        here = there
        history.append(here.value)
    return here, history, False


def _check_learn(learn: str | Sequence[str], loss: Loss) -> set[str]:
    names = {learn} if isinstance(learn, str) else set(learn)
    if not names or not names <= {"alpha", "df"}:
        raise ValueError(f'`learn` must name "alpha", "df" or both, but is {learn!r}.')
    if "df" in names and not isinstance(loss, StudentT):
        raise ValueError('Learning "df" needs the loss `gcvx.losses.StudentT(df)`.')
    return names


def _survey(x: Any, loss: Loss, penalty: Term, folds: Any, options: dict[str, Any]) -> float:
    """The automatic choice of alpha, unless the data would lead a gradient astray."""
    cv, warn = attempt(x, loss, penalty, folds=folds, **options)
    columns = np.flatnonzero(np.asarray(cv.ignored_columns) | np.asarray(cv.dependent_columns))
    if len(columns) or int(cv.ignored_directions):
        named = diagnosis.name_columns(columns, diagnosis.column_names(x))
        raise FitError(
            f"Constant in most rows, or linearly dependent: {named}. The held-out likelihood then "
            "grows without bound as alpha falls. Drop the redundant columns, or use "
            "`cross_validate`, which leaves them out of its choice.",
            Status.NO_SOLUTION,
        )
    warn()
    return float(cv.alpha)


def tune(
    x: Inexact[ArrayLike, "n q"],
    loss: Loss = Tyler(),
    penalty: Term = DEFAULT_PENALTY,
    learn: Sequence[str] = ("alpha",),
    *,
    alpha: float | None = None,
    folds: str | int | ArrayLike = "loo",
    approximate: bool = False,
    center: ArrayLike | str = "spatial_median",
    weights: ArrayLike | None = None,
    max_steps: int = 50,
) -> Tuning:
    """Refine alpha, and the t loss's df, by following the gradient of the held-out log-likelihood.

    For a loss with no density, such as `Tyler`, it follows the held-out score. The result is never
    worse than the start. Parameters not listed here are those of `cross_validate`.

    Parameters
    ----------
    x : array of shape (n, q)
        Columns that `cross_validate` would leave out of its choice raise `FitError`.
    learn : sequence of "alpha" and "df"
        What may move. "df" needs `StudentT`, whose `df` is the start.
    alpha : float, optional
        The start; by default the choice of `cross_validate`.
    max_steps : int
        The most steps of Optax's L-BFGS.

    Returns
    -------
    Tuning
        `loss` and `alpha` as tuned; `fit`, to all rows; `history`, the criterion (minus the
        log-likelihood, or the score) at the start and after each step; and `converged`.
    """
    rows = check_one_problem("tune", x, center, weights, alpha)
    names = _check_learn(learn, loss)
    if not (isinstance(max_steps, int | np.integer) and max_steps > 0):
        raise ValueError(f"`max_steps` must be a positive integer, but is {max_steps!r}.")
    if alpha is not None:
        inputs.require("alpha", hold(alpha), lambda a: a > 0, "positive")
    sample = check_sample(x, rows, weights, center, None)[0]
    center, counts = center if sample.center is None else sample.center, sample.weights
    penalty = penalty._aligned(labels_of(x, "columns")) if isinstance(penalty, Term) else penalty
    folds = aligned(folds, labels_of(x, "index"), "folds")
    options: dict[str, Any] = {"approximate": approximate, "center": center, "weights": counts}
    chosen = _survey(x, loss, penalty, folds, options)
    alpha = chosen if alpha is None else float(alpha)

    (n, q), real = rows.shape, jnp.finfo(rows.dtype).dtype
    split: Any = folds
    if not isinstance(folds, str):
        split = tuple(np.asarray(folds).tolist()) if np.ndim(folds) else int(np.asarray(folds))
    elif not approximate:
        # A copy left among the training rows would reward a small alpha.
        labels = np.unique(np.asarray(rows), axis=0, return_inverse=True)[1].ravel()
        split = tuple(labels.tolist()) if labels.max() < n - 1 else folds
    # The useful range of alpha narrows in proportion as q outgrows n.
    units = np.array([min(1, n / q) * ("alpha" in names), "df" in names], real)
    problem = _Problem(rows, loss, penalty, np.asarray(alpha, real), units, split, options)

    def visit(point: np.ndarray) -> _Visit:
        (value, found), gradient = _evaluate(point, problem)  # type: ignore[arg-type]
        return _Visit(point, float(value), np.asarray(gradient), *found)

    start = visit(np.zeros(2, real))
    if not (np.isfinite(start.value) and np.all(np.isfinite(start.gradient))):
        code = Status(int(start.fit.status))
        raise FitError(
            f"At alpha = {alpha:.4g} the held-out criterion has no finite value and gradient (the "
            f"status is {code.name}). Start elsewhere; `cross_validate` chooses {chosen:.4g}.",
            code or Status.ILL_CONDITIONED,
        )
    total = float(n if counts is None else np.sum(counts))
    best, history, converged = _descend(visit, start, units, total, max_steps)
    if not converged:
        warnings.warn(
            f"`tune` stopped short of a minimum after {len(history) - 1} steps, and returns the "
            "best point that it found. Raise `max_steps`, or work in float64.",
            FitWarning,
            stacklevel=2,
        )
    loss = replaced(loss, df=hold(float(best.loss.df))) if "df" in names else loss  # type: ignore[attr-defined]
    alpha = float(best.fit.alpha) if "alpha" in names else alpha
    return Tuning(loss, alpha, best.fit._labelled(x), np.array(history), converged)
