"""Choosing a kind of cross-validation by `explain`'s count of operations."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.status import FitError, Status
from .api import cross_validate, explain
from .result import CrossValidation, beside_best


class Scheme(NamedTuple):
    """The arguments `folds` and `approximate` of `cross_validate`."""

    folds: str | int
    approximate: bool = False

    def __str__(self) -> str:
        if self.folds != "loo":
            return f"{self.folds} contiguous blocks of rows"
        return "approximate " * self.approximate + "leave-one-out"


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
    x: Any, budget: float, blocks: int, tell: Callable[[Scheme], None], **options: Any
) -> tuple[CrossValidation, Scheme]:
    """By the `affordable` scheme, and again by blocks if an approximation fails where it matters.

    `tell` is given each scheme before it runs.
    """
    scheme = affordable(x, budget, blocks, **options)
    tell(scheme)
    if not scheme.approximate:
        return cross_validate(x, **options, **scheme._asdict()), scheme
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One Newton step")
            cv = cross_validate(x, **options, **scheme._asdict())
        if not np.any(beside_best(cv) & (np.asarray(cv.status) == Status.MAX_STEPS)):
            return cv, scheme
    except FitError as error:
        if error.status != Status.MAX_STEPS:
            raise
    tell(scheme := Scheme(blocks))
    return cross_validate(x, **options, **scheme._asdict()), scheme
