"""`missing="use"` in `fit` and `path`, for one problem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg, mapping, modes
from .._base.autodiff import shield
from .._base.quantiles import median
from .._base.stages import stage
from .._base.trees import frozen, replaced
from .._estimation.gaps import Gaps, Patterns
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .._estimation.workspace import Workspace, prepare
from .._routes.factor import FactorRoute
from .._routes.incomplete import Incomplete, Point
from .._terms.targets import is_positive_definite, robust_variances
from ..solvers import FixedPoint, Newton, Solver
from . import scan


def with_gaps(request: Request, sample: Sample, solver: Solver | None) -> Request:
    """The request for a sample whose NaN cells are missing."""
    penalty, q = request.penalty, sample.x.shape[-1]
    refused = {
        'center="pairs"': not request.centring.subtracted,
        "history=True": request.limits.history,
        "solver=FewRows()": solver is not None and request.route.folds_in_span,
        'target="diagonal" beside another target': penalty is not None
        and any(isinstance(target, str) for target in penalty._targets()),
    }
    for name, holds in refused.items():
        if holds:
            raise ValueError(f'`missing="use"` does not work with {name}. Leave one of them out.')
    needed = 24.0 * q * q * sample.x.dtype.itemsize
    mapping.check_room(needed, f'`missing="use"` at q = {q:,}', "Fill or drop the gaps first.")
    route = FactorRoute(
        solver or (FixedPoint() if penalty is None or penalty._is_ridge else Newton())
    )
    return replaced(request, route=route, gaps=Patterns.of(sample.x))


@stage
def _placeholders(x: Array, weights: Array, center: Array | None, diagonal: bool) -> Any:
    """The rows with the centre's cells in their gaps, their weights, and the diagonal target."""
    missing = jnp.isnan(x)
    weights = jnp.where(jnp.all(missing, axis=1) & (weights > 0), 0, weights)
    cells = jnp.where(missing | ~(weights > 0)[:, None], 0, weights[:, None])
    seen = jnp.where(cells > 0, x, 0)
    filler = frozen(median(seen, cells)) if center is None else center
    target = robust_variances(seen, cells) if diagonal else None
    return jnp.where(missing, filler, x), weights, target


@stage
def _problem(space: Workspace, x: Array, patterns: Patterns) -> Incomplete:
    missing = jnp.isnan(x) & (space.model.weights > 0)[:, None]
    dimensions = jnp.maximum(jnp.sum(~missing, axis=1), 1)
    loss, is_complex = space.model.profile.loss, jnp.iscomplexobj(x)
    profiles = eqx.filter_vmap(lambda d: loss._profile(d, is_complex, x.dtype))(dimensions)
    return Incomplete(space, Gaps.of(missing, patterns), profiles)


@stage
def _start(problem: Incomplete, alpha: Array, init: Array | None) -> tuple[Incomplete, Point]:
    start, space = problem.start(alpha), problem.space
    if init is None:
        return problem, start
    sound = is_positive_definite(init)
    frame = frozen(space.frame(jnp.where(sound, init, linalg.identity(init))))
    model = replaced(space.model, valid=space.model.valid & sound)
    return replaced(problem, space=space._replace(model=model)), start._replace(frame=frame)


def _work(problem: Incomplete, *_: Any) -> float:
    return max(problem.space.rows.size, problem.gaps.columns.size * problem.gaps.columns.shape[-1])


_solve = stage(lambda *args: Incomplete.solve(*frozen(args)), work=_work)
_finish = stage(Incomplete.finish)


def _prepared(request: Request, sample: Sample, alpha: Array) -> tuple[Incomplete, Point]:
    diagonal = isinstance(request.target, str)
    x, weights, target = _placeholders(sample.x, sample.weights, sample.center, diagonal)
    plain = replaced(request, gaps=None, target=target if diagonal else request.target)
    space = prepare(plain, sample._replace(x=x, weights=weights))
    return _start(_problem(space, sample.x, request.gaps), alpha, sample.init)


def _shielded_finish(problem: Incomplete, alpha: Array, outcome: Any) -> Fit:
    return shield(lambda args: _finish(*args), (problem, alpha, outcome), lambda f: f.converged)


def fit_one(request: Request, sample: Sample) -> Fit:
    def run(args: tuple[Request, Sample]) -> Fit:
        alpha = args[1].alpha
        problem, start = _prepared(*args, alpha)
        return _finish(problem, alpha, _solve(problem, alpha, start))

    return shield(run, (request, sample), lambda found: found.converged)


_advance = stage(scan.Grid.after)


@stage
def _in_order(fits: Any, grid: scan.Grid) -> Fit:
    return jax.tree.map(lambda a: a[grid.ranks(a)], modes.stacked(fits))


def path_one(request: Request, sample: Sample) -> Fit:
    def run(args: tuple[Request, Sample]) -> Fit:
        grid = scan.grid(args[1].alpha)
        problem, start = _prepared(*args, grid.alpha)

        def step(state: tuple[scan.Grid, Point]) -> tuple[Any, Fit]:
            outcome = _solve(problem, state[0].alpha, state[1])
            found = _shielded_finish(problem, state[0].alpha, outcome)
            return (_advance(state[0], None), outcome.point), found

        return _in_order(modes.scan(step, (grid, start), grid.length), grid)

    return shield(run, (request, sample), lambda found: jnp.any(found.converged))
