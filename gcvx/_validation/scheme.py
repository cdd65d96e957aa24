"""Choosing a kind of cross-validation by the rows' dependence and by its cost."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from .._base.status import FitError, Status
from .api import attempt, cross_validate, explain
from .result import CrossValidation, beside_best

Reason = Literal["autocorrelation", "size", "leverage"]


class Scheme(NamedTuple):
    """The arguments `folds` and `approximate` of `cross_validate`."""

    folds: str | int
    approximate: bool = False

    def __str__(self) -> str:
        if self.folds != "loo":
            return f"{self.folds} contiguous blocks of rows"
        return "approximate " * self.approximate + "leave-one-out"


def _ranks(column: np.ndarray) -> np.ndarray:
    ordered = np.sort(column)
    return np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right")


def is_autocorrelated(x: Any, weights: Any = None) -> bool:
    """Whether a row's neighbours reveal it, so that leave-one-out would shrink too little."""
    rows = np.asarray(x) if weights is None else np.asarray(x)[np.asarray(weights) > 0]
    rows = np.c_[rows.real, rows.imag] if np.iscomplexobj(rows) else rows
    # Copies are held out together in any case.
    rows = rows[np.r_[True, np.any(rows[1:] != rows[:-1], axis=1)]]
    if (n := len(rows)) <= 6:
        return False
    z = np.apply_along_axis(_ranks, 0, rows[:, np.any(rows != rows[0], axis=0)]) - float(n)
    z /= np.linalg.norm(z, axis=0)
    lags = [(z[k:], z[:-k]) for k in (1, 2)]
    # The share of the variance that a neighbour explains is 1 / n by chance.
    if max(np.mean(np.sum(a * b, axis=0) ** 2) for a, b in lags) < max(0.1, 6 / n):
        return False
    # Rows sorted by class are alike too, but blocks would hold out whole classes. Their variogram
    # is flat but for a few jumps, where an autoregression's grows by 1 + r from lag 1 to lag 2.
    near, far = (np.median(np.sum((a - b) ** 2, axis=1)) for a, b in lags)
    return bool(max(near, far) > 1.2 * min(near, far))


def affordable(x: Any, budget: float, blocks: int, **options: Any) -> Scheme:
    """Exact leave-one-out within `budget` operations; else its approximation, if that is close and
    costs no more than the budget or than blocks; else blocks.

    `options` are the other arguments of `cross_validate`, with `loss` and `penalty`.
    """

    def cost(scheme: Scheme) -> float:
        try:
            return explain(x, **options, **scheme._asdict()).operations
        except ValueError:  # It does not apply. Any other fault is raised by the real call.
            return math.inf

    (n, q), exact, rough = np.shape(x), Scheme("loo"), Scheme("loo", True)
    if n <= blocks or cost(exact) <= budget:
        return exact
    # Only the step on the row weights is close where the rows have high leverage.
    close = n >= 10 * q or (
        options["loss"].concave and options["penalty"]._retargeted(None)._is_ridge
    )
    cheap = cost(rough) <= max(budget, min(2 * cost(Scheme(blocks)), 1e300))
    return rough if close and cheap else Scheme(blocks)


def validate_affordably(
    x: Any, budget: float, blocks: int, tell: Callable[[Scheme, Reason], None], **options: Any
) -> tuple[CrossValidation, Scheme]:
    """By blocks if the rows are autocorrelated. Else by the `affordable` scheme, and again by
    blocks if an approximation fails where it matters.

    `tell` is given each scheme, and the reason for it, before it runs.
    """
    if len(x) > blocks and is_autocorrelated(x, options.get("weights")):
        tell(scheme := Scheme(blocks), "autocorrelation")
    else:
        tell(scheme := affordable(x, budget, blocks, **options), "size")
    if not scheme.approximate:
        return cross_validate(x, **options, **scheme._asdict()), scheme
    try:
        cv, warn = attempt(x, **options, **scheme._asdict())
        if not np.any(beside_best(cv) & (np.asarray(cv.status) == Status.MAX_STEPS)):
            warn()
            return cv, scheme
    except FitError as error:
        if error.status != Status.MAX_STEPS:
            raise
    tell(scheme := Scheme(blocks), "leverage")
    return cross_validate(x, **options, **scheme._asdict()), scheme
