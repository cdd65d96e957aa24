"""`select`: ranking losses and penalties by one held-out score."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Inexact

from .._base.status import FitError, FitWarning
from .._base.trees import is_concrete
from .._estimation.request import check_data, check_terms
from .._terms.loss import Loss
from .._terms.term import Scaled, Sum, Term
from ..losses import Tyler
from .api import cross_validate
from .result import CrossValidation


def describe(value: Any) -> str:
    """A loss or penalty in one line, much as it was written."""
    if isinstance(value, Sum):
        return " + ".join(describe(term) for term in value.terms)
    if isinstance(value, Scaled):
        inner = describe(value.penalty)
        return f"{describe(value.weight)} * " + (f"({inner})" if " + " in inner else inner)
    if isinstance(value, Loss | Term):
        fields = [(f.name, getattr(value, f.name)) for f in dataclasses.fields(value) if f.repr]
        shown = [
            describe(part) if name == "penalty" else f"{name}={describe(part)}"
            for name, part in fields
            if part is not None and part is not False
        ]
        return f"{type(value).__name__}({', '.join(shown)})"
    if hasattr(value, "shape"):
        return f"array{list(value.shape)}" if value.shape else f"{value.item():.4g}"
    return getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """One loss and penalty at its best alpha.

    If it failed, `error` says why, `score` is +inf, `alpha` is NaN and `cv` is None.
    """

    loss: Loss
    penalty: Term
    alpha: float
    score: float
    cv: CrossValidation | None
    error: str | None

    def __repr__(self) -> str:
        outcome = self.error or f"alpha {self.alpha:.4g}, score {self.score:.7g}"
        return f"{describe(self.loss)} with {describe(self.penalty)}: {outcome}"


class Ranking(tuple[Candidate, ...]):
    """Candidates, best first, each with `loss`, `penalty`, `alpha`, `score`, `cv` and `error`."""

    def __repr__(self) -> str:
        rows = [("", "loss", "penalty", "alpha", "score", "behind")]
        for place, entry in enumerate(self, 1):
            behind = entry.score - self[0].score
            numbers = (f"{entry.alpha:.4g}", f"{entry.score:.2f}", f"{behind:.2f}")
            names = (str(place), describe(entry.loss), describe(entry.penalty))
            rows.append(names + (("", "failed", "") if entry.error else numbers))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "><<>>>", widths)).rstrip() for row in rows]
        notes = [f"{place}: {entry.error}" for place, entry in enumerate(self, 1) if entry.error]
        return "\n".join(lines + notes)


def check_one_problem(name: str, x: Any, *others: Any) -> Any:
    """The rows, if they and the other arguments are concrete and not a batch."""
    if not is_concrete((x, others)):
        raise TypeError(f"`{name}` cannot be traced. Under jit, vmap or grad use `cross_validate`.")
    rows = check_data(x)
    if rows.ndim != 2 or any(np.ndim(other) > 1 for other in others):
        raise ValueError(
            f"`{name}` takes one problem: `x` of shape (n, q) and no argument with batch axes. "
            "Call it for each problem in turn."
        )
    return rows


def select(
    x: Inexact[ArrayLike, "n q"],
    losses: Loss | Sequence[Loss],
    penalties: Term | Sequence[Term],
    *,
    score: Loss = Tyler(),
    **options: Any,
) -> Ranking:
    """Cross-validate every pair of a loss and a penalty on one common score, and rank them.

    Parameters
    ----------
    x : array of shape (n, q)
    losses, penalties
        One or several of each.
    score : Loss
        Scores the held-out rows of every candidate. Tyler's judges the shape alone, whatever the
        tails. The candidates' own losses would not be comparable.
    **options
        Passed to `cross_validate`: `alphas`, `folds`, `center`, `weights` and so on.

    Returns
    -------
    tuple
        The candidates, best first, each with `loss`, `penalty`, `alpha`, `score`, `cv` and `error`.
        It prints as a table. A candidate that fails ranks last; if all do, `FitError` is raised,
        unless `throw=False`.
    """
    throw = options.pop("throw", True)
    rows = check_one_problem("select", x, *map(options.get, ("alphas", "center", "weights")))
    losses = list(losses) if np.iterable(losses) else [losses]  # type: ignore[arg-type, list-item]
    terms: Any = list(penalties) if np.iterable(penalties) else [penalties]  # type: ignore[arg-type]
    pairs = list(itertools.product(losses, terms))
    if not pairs:
        raise ValueError("`select` needs at least one loss and one penalty.")
    if not isinstance(score, Loss):
        raise TypeError(f"`score` must be one loss for all candidates, got {score!r}.")
    for pair in pairs:
        check_terms(pair[0], pair[1], rows)

    found, failures, scored = [], [], set()
    for loss, penalty in pairs:
        try:
            cv = cross_validate(x, loss, penalty, score=score, **options)
        except FitError as error:
            failures.append(error)
            found.append(Candidate(loss, penalty, math.nan, math.inf, None, str(error)))
            continue
        scores = np.asarray(cv.scores)
        scored.add((np.asarray(cv.row_scores)[scores.argmin()] != 0).tobytes())
        found.append(Candidate(loss, penalty, float(cv.alpha), float(scores.min()), cv, None))
    if throw and len(failures) == len(pairs):
        raise FitError(f"Every candidate failed. The first: {failures[0]}", failures[0].status)
    if len(scored) > 1:
        warnings.warn(
            "Some rows equal the centre, and so are not scored, for some candidates only: the "
            "scores are not comparable. Drop repeated rows, or pass a known `center`.",
            FitWarning,
            stacklevel=2,
        )
    return Ranking(sorted(found, key=lambda candidate: candidate.score))
