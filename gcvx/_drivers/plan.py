"""The one place where routes are chosen, from shapes and from what the terms can do."""

from typing import Any, NamedTuple

import numpy as np

from .._base import mapping
from .._base.padding import bucket, may_pad
from .._base.trees import is_concrete, replaced
from .._estimation import pairs
from .._estimation.model import Centring, Route
from .._estimation.request import Request, Sample, check_terms, fit_bytes
from .._folds.approximate import OneStep
from .._folds.each import EachFold
from .._folds.folds import Split
from .._folds.route import FoldRoute, cost_factor
from .._folds.row_weights import WeightFolds, WeightStep
from .._folds.shared import SharedFolds
from .._routes.factor import FactorRoute, SpanRoute
from .._routes.pairs import PairRoute, PairSpanRoute
from .._routes.row_weights import WeightRoute
from .._routes.structured import structured_route
from .._terms.loss import Loss
from .._terms.term import Term
from .._terms.whitening import split_target
from ..solvers import FewRows, Newton, Solver
from ..solvers._coefficient_newton import RowNewton
from ..solvers._fixed_point import Accelerated
from ..solvers._loop import Limits
from ..solvers._reweighting import Reweighting

# Exact leave-one-out costs n^2, and beyond this would take hours.
MAX_EXACT_ROWS = 50_000
ALPHAS = 18  # that the automatic search visits


class Problem(NamedTuple):
    """All that the choice depends on."""

    n: int
    q: int
    dtype: Any
    loss: Loss
    penalty: Term | None  # without its target, if it has just one
    centring: Centring
    solver: Solver | None
    resources: mapping.Resources
    may_pad: bool = False
    has_init: bool = False
    any_rank: bool = False  # whether derivatives must exist at linearly dependent rows
    split: Split | None = None  # with the rest, for cross-validation
    score: Loss | None = None
    approximate: bool = False
    structure: Any = None
    many_folds: bool = False  # whether a batch is cross-validated, where padding costs most


class Plan(NamedTuple):
    rows: int  # with padding
    route: Route
    folds: FoldRoute | None


def general_solver(is_ridge: bool, loss: Loss) -> Solver:
    """The fastest solver for a q x q factor."""
    return Accelerated() if is_ridge and loss.concave else Newton()


def choose(problem: Problem) -> Plan:
    """A new route gets one line here, with the condition under which it is the fastest."""
    n, q, _, loss, penalty, centring, solver, *_ = problem
    ridge = penalty is None or penalty._is_ridge
    spectral = penalty is not None and penalty._is_spectral
    plain = problem.structure is None
    free = plain and (solver is None or isinstance(solver, FewRows))
    few = n < q and spectral and free and not problem.has_init
    if plain and isinstance(solver, FewRows) and not few:
        raise ValueError(
            "FewRows needs fewer rows than columns, a built-in penalty with one target, and no "
            "`init`. Leave `solver` at None to use the fastest method that applies."
        )
    is_costly = few or not centring.subtracted or problem.many_folds or problem.approximate
    rows = bucket(n, fine=is_costly)
    rows = int(min(rows, centring.most_rows(n))) if problem.may_pad else n
    route: Route
    if not plain:
        fixes = ridge and loss.concave
        route = structured_route(problem.structure, q, problem.dtype, penalty, solver, fixes)
        # Such long rows make every row of padding as costly as a real one, in every step.
        rows = n if q > 4096 else rows
    elif few and ridge and centring.subtracted:
        rows, route = min(rows, q - 1), WeightRoute()
    # Up to this size the full space costs little more, and is differentiable at any rank.
    elif few and not problem.any_rank and (solver is not None or q > 1.25 * max(n, 32)):
        rows, route = min(rows, q - 1), SpanRoute(Newton())
    else:
        mapping.check_room(
            12.0 * q * q * problem.dtype.itemsize,
            f"A dense fit at q = {q:,}",
            "With n < q, a built-in penalty and the default solver need no q x q array.",
            problem.resources.platform,
        )
        route = FactorRoute(solver or general_solver(ridge, loss))
    if isinstance(centring, pairs.Pairs) and n > pairs.STORED_UP_TO:
        if plain and isinstance(route, FactorRoute):
            route = (PairSpanRoute if route.fits_in_span else PairRoute)(route.solver)
        else:
            needed = fit_bytes(route, centring, n, q, problem.dtype)
            advice = "Leave out `structure`, or pass another `center`."
            mapping.check_room(needed, "Storing the pairs", advice, problem.resources.platform)
    if problem.split is None:
        return Plan(rows, route, None)

    room, score, is_complex = problem.resources, problem.score, problem.dtype.kind == "c"
    fixed_rows = centring.subtracted and not centring.alternates
    rescales = loss.scale_invariant and score is not None and not score.scale_invariant
    shares_work = plain and problem.split.leave_one_out and fixed_rows and not rescales
    itemsize = np.finfo(problem.dtype).bits // 8
    on_weights = ridge and loss.concave and q > 1

    def cost(way: FoldRoute) -> float:
        return way.operations(n, q, n, is_complex)

    if problem.approximate:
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
        mapping.check_room(
            needed, f"Approximate leave-one-out at {n:,} x {q:,}", "Pass `folds=5`.", room.platform
        )
        if isinstance(way, WeightStep) and solver is None and n < 3 * q:
            route = route.with_solver(RowNewton())
        return Plan(rows, route, replaced(way, route=route))
    if problem.split.leave_one_out and n > MAX_EXACT_ROWS:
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
        return Plan(rows, route, min(costs, key=lambda pair: pair[0])[1])
    if far and q > 1 and free and spectral and loss.concave and fixed_rows:
        return Plan(rows, route, EachFold(route.with_solver(Reweighting()), room))
    return Plan(rows, route, EachFold(route, room))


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
    resources: mapping.Resources,
    **more: Any,
) -> tuple[Request, Plan]:
    """Check the terms and choose the routes. `more` is further fields of `Problem`."""
    x, alpha, (n, q) = sample.x, sample.alpha, sample.x.shape[-2:]
    loss, penalty = check_terms(loss, penalty, x, table)
    target, penalty = (None, None) if penalty is None else split_target(penalty)
    resources = resources.on(sample)._replace(
        foreign=penalty is not None and penalty._reads() is None
    )
    pads = resources.mesh is None and may_pad(sample, loss, penalty, target, solver, limits, more)
    more |= {"may_pad": pads and not _binds_rows(penalty), "has_init": sample.init is not None}
    plan = choose(Problem(n, q, x.dtype, loss, penalty, centring, solver, resources, **more))
    centring = pairs.ManyPairs(q) if isinstance(plan.route, PairRoute) else centring
    readable = is_concrete(alpha) and getattr(alpha, "is_fully_addressable", True)
    zero = alpha is not None and not (readable and np.all(np.asarray(alpha) > 0))
    return Request(loss, penalty, target, plan.route, limits, centring, resources, zero), plan
