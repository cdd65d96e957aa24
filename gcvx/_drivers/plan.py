"""The one place where routes are chosen, from shapes and from what the terms can do."""

from typing import Any

import numpy as np

from .._base.trees import is_concrete, replaced
from .._estimation import pairs
from .._estimation.gaps import Patterns
from .._estimation.model import Centring, Route
from .._estimation.request import Request, Sample, batch_shape, check_terms, fit_bytes
from .._folds.approximate import OneStep
from .._folds.each import EachFold
from .._folds.incomplete import GapFolds
from .._folds.route import FoldRoute, Validation, cost_factor
from .._folds.row_weights import WeightFolds, WeightStep
from .._folds.shared import SharedFolds
from .._routes.factor import FactorRoute, SpanRoute
from .._routes.pairs import PairRoute, PairSpanRoute
from .._routes.row_weights import WeightRoute
from .._routes.structured import structured_route
from .._run.padding import bucket, may_pad
from .._run.resources import Resources, check_room
from .._terms.loss import Loss
from .._terms.term import Term
from .._terms.whitening import split_target
from ..penalties import KL, Sphericity
from ..solvers import FewRows, FixedPoint, Newton, Solver
from ..solvers._coefficient_newton import RowNewton
from ..solvers._fixed_point import Accelerated
from ..solvers._loop import Limits
from ..solvers._reweighting import Reweighting

# Exact leave-one-out costs n^2, and beyond this would take hours.
MAX_EXACT_ROWS = 50_000
ALPHAS = 18  # that the automatic search visits


def general_solver(is_ridge: bool, loss: Loss, exists: bool = False) -> Solver:
    """The fastest solver for a q x q factor. `exists` says that there is sure to be a minimiser."""
    return Accelerated(exists) if is_ridge and loss.concave else Newton()


def _converges(request: Request, n: int, q: int) -> bool:
    """Whether fixed-point steps need no fallback on any problem that `Model.search` lets start.

    A floor, or a positive multiple of these penalties, ensures a minimiser. But at a small alpha
    the steps are slow if n is near q, and a history has room for few.
    """
    penalised = not request.may_be_unpenalised and isinstance(request.penalty, KL | Sphericity)
    return request.floor > 0 or (penalised and not request.limits.history and n >= 2 * q + 8)


def _is_few(n: int, q: int, penalty: Term | None, solver: Solver | None) -> bool:
    """Whether the rows' span has all that a fit needs."""
    free = solver is None or isinstance(solver, FewRows) or solver._in_span
    return n < q and penalty is not None and penalty._is_spectral and free


def _route(
    request: Request, x: Any, solver: Solver | None, structure: Any, few: bool, any_rank: bool
) -> Route:
    """A new route gets one line here, with the condition under which it is the fastest."""
    (n, q), loss, penalty, centring = x.shape[-2:], request.loss, request.penalty, request.centring
    ridge, platform = penalty is None or penalty._is_ridge, request.resources.platform
    if structure is None and isinstance(solver, FewRows) and not few:
        raise ValueError(
            "FewRows needs fewer rows than columns, a built-in penalty with one target, and no "
            "`init`. Leave `solver` at None to use the fastest method that applies."
        )
    own = None if isinstance(solver, FewRows) else solver
    usual = general_solver(ridge, loss, _converges(request, n, q))
    route: Route
    if request.gaps is not None:
        _check_gaps(request, solver)
        route = FactorRoute(solver or (FixedPoint() if ridge else Newton()))
    elif structure is not None:
        route = structured_route(structure, q, x.dtype, penalty, solver, usual)
    elif few and ridge and centring.subtracted and own is None:
        route = WeightRoute()
    # Up to this size the full space costs little more, and is differentiable at any rank.
    elif few and not any_rank and (isinstance(solver, FewRows) or q > 1.25 * max(n, 32)):
        route = SpanRoute(own or Newton())
    else:
        check_room(
            12.0 * q * q * x.dtype.itemsize,
            f"A dense fit at q = {q:,}",
            "With n < q, a built-in penalty and the default solver need no q x q array.",
            platform,
        )
        route = FactorRoute(solver or usual)
    if isinstance(centring, pairs.Pairs) and n > pairs.STORED_UP_TO:
        if structure is None and isinstance(route, FactorRoute):
            return (PairSpanRoute if route.fits_in_span else PairRoute)(route.solver)
        needed = fit_bytes(route, centring, n, q, x.dtype)
        advice = "Leave out `structure`, or pass another `center`."
        check_room(needed, "Storing the pairs", advice, platform)
    return route


def _check_gaps(request: Request, solver: Solver | None) -> None:
    targets = () if request.penalty is None else request.penalty._targets()
    refused = {
        'center="pairs"': not request.centring.subtracted,
        "history=True": request.limits.history,
        "solver=FewRows()": isinstance(solver, FewRows),
        "a named target beside another": any(isinstance(t, str) for t in targets),
    }
    for name, holds in refused.items():
        if holds:
            raise ValueError(f'`missing="use"` does not work with {name}. Leave one of them out.')


def _patterns(x: Any) -> Patterns:
    """Of the gaps, if there is room for the q x q matrices of their fit."""
    needed, what = 24 * x.shape[-1] ** 2 * x.dtype.itemsize, '`missing="use"`'
    check_room(needed, f"{what} at q = {x.shape[-1]:,}", "Fill or drop the gaps first.")
    return Patterns.of(x)


def _fold_route(
    request: Request, x: Any, solver: Solver | None, plain: bool
) -> tuple[Route, FoldRoute]:
    """The route of the full sample, which the folds' may change, and that of the folds."""
    (n, q), loss, penalty, centring = x.shape[-2:], request.loss, request.penalty, request.centring
    route, room, is_complex = request.route, request.resources, x.dtype.kind == "c"
    split, score, _, approximate, _ = request.validation
    assert penalty is not None
    fixed_rows = centring.subtracted and not centring.alternates
    rescales = loss.scale_invariant and score is not None and not score.scale_invariant
    if (gaps := request.gaps) is not None:
        if rescales:
            raise ValueError('With `missing="use"`, `score` must be scale-invariant if `loss` is.')
        return route, GapFolds(route, room, gaps.operations(n))
    shares_work = plain and split.leave_one_out and fixed_rows and not rescales
    itemsize = np.finfo(x.dtype).bits // 8
    on_weights = penalty._is_ridge and loss.concave and q > 1

    def cost(way: FoldRoute) -> float:
        return way.operations(n, q, n, is_complex)

    if approximate:
        ways: list[FoldRoute] = [OneStep(route, room)] * (n > q + 1)
        ways += [WeightStep(route, room)] * on_weights
        if not (shares_work and ways):
            raise ValueError(
                '`approximate=True` needs folds="loo", a centre other than "joint" or "pairs", no '
                "`structure`, for a scale-invariant loss a scale-invariant score, and either "
                "n > q + 1 or a concave loss with KL, LogSphericity or Sphericity. Leave it off, "
                "and pass a number of `folds` if that is too slow."
            )
        # The step on the weights is the closer one where the rows have high leverage.
        way = ways[-1] if n < 2 * q + 8 else min(ways, key=cost)
        needed = way.numbers(n, q, is_complex) * itemsize
        check_room(
            needed, f"Approximate leave-one-out at {n:,} x {q:,}", "Pass `folds=5`.", room.platform
        )
        if isinstance(way, WeightStep) and solver is None and n < 3 * q:
            route = route.with_solver(RowNewton())
        return route, replaced(way, route=route)
    if split.leave_one_out and n > MAX_EXACT_ROWS:
        raise ValueError(
            f"Exact leave-one-out is limited to {MAX_EXACT_ROWS:,} rows, but there are {n:,}. Pass "
            "`approximate=True`, which is linear in n and very close at this size, or `folds=5`."
        )
    # With few rows each has so much leverage that its fold's fit lies far from the full sample's.
    far = n < 2 * q + 8
    costs = [
        # Products of q x q matrices run at a third of the rate of those with the Hessian.
        (rate * cost(way), way)
        for way, rate, applies in [
            (WeightFolds(route, room), 3, on_weights),
            (SharedFolds(route, room), 1, not far),
        ]
        if applies and way.numbers(n, q, is_complex) * itemsize <= room.memory
    ]
    if shares_work and solver is None and q > 1 and costs:
        return route, min(costs, key=lambda pair: pair[0])[1]
    free = plain and (solver is None or isinstance(solver, FewRows))
    if far and q > 1 and free and penalty._is_spectral and loss.concave and fixed_rows:
        return route, EachFold(route.with_solver(Reweighting()), room)
    return route, EachFold(route, room)


def operations(request: Request, x: Any, alphas: int) -> float:
    """The floating-point operations for one problem of the batch `x`, roughly."""
    (n, q), validation = x.shape[-2:], request.validation
    each = 4 * request.route.operations(n, q)
    if validation is not None:
        folds = validation.split.number or n
        each += validation.folds.operations(n, q, folds, x.dtype.kind == "c")
    return alphas * each * cost_factor(request.centring, n, x.dtype)


def _binds_rows(term: Term | None) -> bool:
    """Whether a user's own `bind` would see the rows, and might take padding for data."""
    if term is None:
        return False
    return not type(term).bind.__module__.startswith("gcvx.") or any(
        map(_binds_rows, term._parts())
    )


def make_request(
    table: Any,
    sample: Sample,
    centring: Centring,
    loss: Any,
    penalty: Any,
    solver: Solver | None,
    limits: Limits,
    resources: Resources,
    structure: Any = None,
    has_gaps: bool = False,
    validation: Validation | None = None,
    any_rank: bool = False,
    floor: float = 0.0,
) -> tuple[Request, int]:
    """Check the terms, and choose the routes and the number of rows to pad to.

    `any_rank` says that derivatives must exist at linearly dependent rows. `floor` is that of
    `Objective`, and needs `any_rank`.
    """
    x, alpha, (n, q) = sample.x, sample.alpha, sample.x.shape[-2:]
    loss, penalty = check_terms(loss, penalty, x, table)
    target, penalty = (None, None) if penalty is None else split_target(penalty)
    foreign = penalty is not None and penalty._reads() is None
    room = resources.on(sample)._replace(
        foreign=foreign, uneven=solver is not None and solver._uneven
    )
    readable = is_concrete(alpha) and getattr(alpha, "is_fully_addressable", True)
    zero = alpha is not None and not (readable and np.all(np.asarray(alpha) > 0))
    gaps = _patterns(x) if has_gaps else None
    request = Request(
        loss, penalty, target, Route(), limits, centring, room, zero, validation, gaps=gaps
    )
    request = replaced(request, floor=floor)
    few = structure is None and sample.init is None and _is_few(n, q, penalty, solver)
    route = _route(request, x, solver, structure, few, any_rank)
    request = replaced(
        request,
        route=route,
        centring=pairs.ManyPairs(q) if isinstance(route, PairRoute) else centring,
    )

    # Where rows cost more, they are padded in finer steps.
    is_costly = few or not centring.subtracted
    if validation is not None:
        many_folds = validation.split.leave_one_out and bool(batch_shape(sample, 1))
        is_costly |= many_folds or validation.approximate
    rows = int(min(bucket(n, fine=is_costly), centring.most_rows(n)))
    rows = min(rows, q - 1) if route.folds_in_span else rows
    pads = room.mesh is None and may_pad(sample, request, solver) and not _binds_rows(penalty)
    # Such long rows make every row of padding as costly as a real one, in every step.
    rows = rows if pads and (structure is None or q <= 4096) else n
    if validation is None:
        return request, rows
    route, folds = _fold_route(replaced(request, centring=centring), x, solver, structure is None)
    validation, at_once = validation._replace(folds=folds), validation.split.number or rows
    return replaced(request, route=route, validation=validation, fits_at_once=at_once), rows
