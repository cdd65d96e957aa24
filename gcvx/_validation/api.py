"""`cross_validate`: its arguments, its choice of route, and what it tells the user."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Inexact

from .._base import mapping
from .._base.compilation import entry_point, outside_traces
from .._base.status import FitError, FitWarning, Status
from .._base.trees import is_concrete
from .._estimation import diagnosis
from .._estimation.fitting import check_alphas
from .._estimation.request import (
    Request,
    Sample,
    batch_shape,
    check_data,
    check_limits,
    check_sample,
    check_terms,
    item,
    make_request,
    over_batch,
)
from .._estimation.routes import FactorRoute, Route
from .._estimation.sharded import on_shards
from .._terms.loss import Loss
from .._terms.term import Term
from ..losses import Tyler
from ..penalties import Sphericity
from ..solvers import FewRows, Solver
from ..solvers._packing import packed_size
from ..solvers._reweighting import Reweighting
from . import progress as bars
from . import search
from .engine import Plan, validate_one
from .folds import Folds, make_folds
from .result import CrossValidation

# Exact leave-one-out costs n^2, and beyond this would take hours.
MAX_EXACT_ROWS = 50_000


def _is_few(n: int, q: int) -> bool:
    """Whether one row has so much leverage that its fold's fit lies far from the full sample's."""
    return n < 2 * q + 8


def _method(
    request: Request, x: Any, folds: Folds, score: Loss | None, approximate: bool, default: bool
) -> str:
    n, q = x.shape[-2:]
    size = packed_size(q, jnp.iscomplexobj(x))
    rescales = request.loss.scale_invariant and score is not None and not score.scale_invariant
    suits = folds.leave_one_out and request.centring not in ("joint", "pairs") and not rescales
    if approximate:
        if not (suits and n > q + 1):
            raise ValueError(
                '`approximate=True` needs n > q + 1, folds="loo", a centre other than "joint" or '
                '"pairs", and for a scale-invariant loss a scale-invariant score. Leave it off, '
                "and pass a number of `folds` if that is too slow."
            )
        needed = 5.0 * size**2 * x.dtype.itemsize
        mapping.check_room(needed, f"Approximate leave-one-out at q = {q:,}", "Pass `folds=5`.")
        return "approximate"
    if folds.leave_one_out and n > MAX_EXACT_ROWS:
        raise ValueError(
            f"Exact leave-one-out is limited to {MAX_EXACT_ROWS:,} rows, but there are {n:,}. Pass "
            "`approximate=True`, which is linear in n and very close at this size, or `folds=5`."
        )
    fits = (3 * size + 4 * n) * size * jnp.finfo(x.dtype).bits / 8 <= request.resources.memory
    return "shared" if suits and default and fits and not _is_few(n, q) and q > 1 else "each"


def _fold_route(request: Request, x: Any, solver: Solver | None) -> Route:
    (n, q), route, penalty = x.shape[-2:], request.route, request.penalty
    assert penalty is not None
    spectral = penalty._reads() is not None and all(t is None for t in penalty._targets())
    suits = spectral and request.loss._concave and request.centring not in ("joint", "pairs")
    chosen = solver is None or isinstance(solver, FewRows)
    if isinstance(route, FactorRoute) and chosen and suits and _is_few(n, q) and q > 1:
        return FactorRoute(Reweighting(), route.rest)
    return route


@entry_point
def _compiled(request: Request, sample: Sample, plan: Plan) -> CrossValidation:
    width = request.resources.width(len(plan.folds.members) * request.item_bytes(sample.x))

    def run(request: Request, sample: Sample, plan: Plan) -> CrossValidation:
        return over_batch(functools.partial(validate_one, plan), request, sample, 1, width)

    return mapping.on_each_device(run, request.resources.mesh, request, sample, plan)


def _raise_on_failure(
    request: Request, sample: Sample, plan: Plan, cv: CrossValidation, names: Any
) -> None:
    status = np.asarray(cv.status)
    failed = np.all(status != Status.CONVERGED, axis=-1)
    if not failed.any():
        return
    index = tuple(int(i) for i in np.argwhere(failed)[0])
    alphas = np.asarray(cv.alphas)[index]
    code = Status(int(status[index][np.argmax(alphas)]))
    cause = f"The status is {code.name}."
    if plan.method == "approximate" and code == Status.MAX_STEPS:
        cause = "A row has too much leverage for one Newton step. Pass `approximate=False`."
    elif diagnosis.is_local(sample):
        one = item(sample, index, 1)._replace(alpha=alphas[np.argmax(alphas)])
        cause = diagnosis.explain(request, one, code, names, plan.folds.members.shape[1])
    lead = "" if code == Status.INVALID_INPUT else "Every alpha failed in some fold. "
    raise FitError(diagnosis.locate(index, failed) + lead + cause, code)


def _warn(sample: Sample, plan: Plan, cv: CrossValidation, names: Any) -> None:
    def say(message: str) -> None:
        warnings.warn(message, FitWarning, stacklevel=4)

    def anywhere(flags: Any) -> np.ndarray:
        return np.flatnonzero(np.asarray(flags).reshape(-1, flags.shape[-1]).any(axis=0))

    n, q = sample.x.shape[-2:]
    if sample.alpha is not None and sample.alpha.shape[-1] > 1 and np.any(np.asarray(cv.at_edge)):
        say(
            "The best alpha lies at the edge of `alphas`, so a better one may lie beyond. Extend "
            "the grid, or leave `alphas` at None."
        )
    if len(columns := anywhere(cv.ignored_columns)):
        say(
            "Left out of the choice of alpha, as constant in most rows: "
            f"{diagnosis.name_columns(columns, names)}. The fit still covers all columns."
        )
    if count := int(np.max(np.asarray(cv.ignored_directions))):
        columns = anywhere(cv.dependent_columns)
        which = (
            diagnosis.name_columns(columns, names)
            if len(columns) <= 12
            else f"{len(columns)} columns"
        )
        say(
            f"Left out of the choice of alpha: {count} direction{'s' * (count > 1)} of exact "
            f"linear dependence among {which}. The fit still covers all columns."
        )
    if sample.alpha is not None and plan.folds.leave_one_out:
        advice = " Copies favour a small alpha unless `folds` or `alphas=None` keeps them together."
        diagnosis.warn_of_repeats(sample, 2 if n <= q + 1 else 3, advice)
    else:
        diagnosis.warn_of_repeats(sample)


def cross_validate(
    x: Inexact[ArrayLike, "... n q"],
    loss: Loss = Tyler(),
    penalty: Term = Sphericity(),
    alphas: ArrayLike | None = None,
    *,
    folds: str | int | ArrayLike = "loo",
    score: Loss | None = None,
    criterion: str = "sum",
    approximate: bool = False,
    center: ArrayLike | str = "spatial_median",
    weights: ArrayLike | None = None,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Choose alpha by held-out scores, in one compiled computation.

    An estimated centre is estimated again inside every fold. Parameters not listed here are those
    of `fit`.

    Parameters
    ----------
    alphas : array of shape (..., A), optional
        With these and the default score, `scores` is the paper's CV(alpha). By default 18 alphas
        are found from the data, closing in on the minimum; equal rows are then held out together,
        and degenerate columns are left out of the scores.
    folds : "loo", int or integer array of shape (n,)
        Leave-one-out, a number of contiguous blocks, or one concrete label per row.
    score : Loss, optional
        The loss that scores held-out rows; by default the fitted one. If it looks at scale and the
        fitted loss does not, it scores each fold's `covariance`.
    criterion : "sum" or "median"
        How the rows' scores are combined, each counting by its weight.
    approximate : bool
        Whether to replace each leave-one-out fit by one Newton step. For n far above q.
    mesh : jax.sharding.Mesh, optional
        Devices to spread the batch over or, with no batch, the folds.
    progress : bool, optional
        Whether to show a bar, outside `jit`. By default long calls do, in a terminal or notebook.
    """
    rows = check_data(x)
    if penalty is None:
        raise ValueError(
            "`cross_validate` needs a penalty. For an unpenalised estimate call `fit`."
        )
    if criterion not in ("sum", "median"):
        raise ValueError(f'`criterion` must be "sum" or "median", not {criterion!r}.')
    given = None if alphas is None else check_alphas(alphas, rows)
    sample, centring = check_sample(rows, weights, center, given)
    limits, resources = check_limits(tol, max_steps, solver), mapping.resources(memory, mesh)
    request = make_request(sample, centring, loss, penalty, solver, limits, resources)
    score = score and check_terms(score, None, rows)[0]
    (n, q), split = rows.shape[-2:], make_folds(folds, rows.shape[-2])
    method = _method(request, rows, split, score, approximate, solver is None)

    total = math.prod(batch_shape(sample, 1)) * (search.COUNT if given is None else given.shape[-1])
    work = total * 30.0 * n * min(n, q) ** 2 * (q * q / 30 if approximate else len(split.members))
    show = outside_traces(request, sample) and mesh is None
    show = show and (bars.is_long(work) if progress is None else progress)
    plan = Plan(split, _fold_route(request, rows, solver), score, method, criterion, bool(show))
    with bars.bar(total, plan.progress):
        cv = on_shards(_compiled, request, sample, plan)
        if is_concrete(cv):
            jax.block_until_ready(cv)
    if is_concrete(cv) and diagnosis.is_local(cv):
        names = diagnosis.column_names(x)
        if throw:
            _raise_on_failure(request, sample, plan, cv, names)
        _warn(sample, plan, cv, names)
    return cv
