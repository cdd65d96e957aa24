"""Choosing a kind of cross-validation by the rows' dependence and by its cost."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from .._base.status import FitError, Status
from .._tables.columns import standardised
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


def is_autocorrelated(x: Any, weights: Any = None) -> bool:
    """Whether a row's neighbours reveal it, so that leave-one-out would shrink too little."""
    rows, weights = np.asarray(x), np.ones(len(x)) if weights is None else 1.0 * np.asarray(weights)
    with np.errstate(all="ignore"):
        return bool(standardised(rows, weights, None, True, rows.dtype).autocorrelation_length > 0)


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
