"""Filling a table's gaps from the core's fit to them, with alpha chosen by cross-validation.

The fit is the Gaussian one with a ridge, under the rows' robust weights. It always exists, and
unlike a t fit it does not take the rare level of a tied column for an outlier.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._adaptive.columns import Table
from .._adaptive.wide import filled_by_column
from .._base import linalg
from .._base.status import Status, converged, has_value
from .._base.trees import choose, frozen, replaced
from .._estimation.centres import Known, Mean
from .._estimation.model import Solution
from .._estimation.request import Request, Sample
from .._estimation.rule import rule_alpha
from .._routes.factor import FactorRoute
from .._routes.incomplete import Incomplete, Point
from .._run.stages import stage
from .._terms.frame import Frame
from ..losses import Gaussian
from ..penalties import KL
from ..solvers import FixedPoint
from ..solvers._loop import Limits

_FOLDS, _FACTOR = 5, 4.0
# Folds are scored until they hold this many values of the emptiest column.
_ENOUGH = 100
# A fold is only scored, so it need not be exact. One that is slow marks an alpha as too small.
_FOLD_LIMITS = Limits(3e-3, 100)
# With exactly dependent columns the last digits come slowly, and the gaps do not need them.
_CLOSE = 1e-4


class Completion(NamedTuple):
    """The fit's problem, whose rows are u / `units`, and where to start on it."""

    problem: Incomplete
    units: Array
    alpha: Array
    start: Point


@stage
def posed(request: Request, table: Table, robust: Array, centred: bool) -> Completion:
    """At the rule's alpha."""
    weights, q = table.shares * robust, table.u.shape[1]
    variances = linalg.ratio(weights @ linalg.abs2(table.u), weights @ table.seen)
    units = jnp.sqrt(jnp.where(table.free & (variances > 0), variances, 1))
    centring, centre = (Known(), jnp.zeros_like(table.u[0])) if centred else (Mean(), None)
    route = FactorRoute(FixedPoint())
    request = replaced(request, loss=Gaussian(), penalty=KL(), route=route, centring=centring)
    x = jnp.where(table.seen, table.u / units, jnp.nan)
    problem = Incomplete.of(request, Sample(x, weights, centre, None))
    # A column without values stays at the identity, towards which it would move very slowly.
    start = Point(Frame.from_lower(linalg.identity(x)), problem.model.centre)
    return Completion(problem, units, rule_alpha(KL(), table.shares, q, x.dtype), frozen(start))


def _descended(request: Request, table: Table, posed: Completion, wanted: Array) -> Any:
    """The best alpha, going down from above the rule's until the score worsens, and a start."""
    weights, labels = posed.problem.model.weights, table.folds.labels % _FOLDS
    # A column that is constant in a fold would reward a variance of zero, or forbid it.
    judged = jnp.where(jnp.any(table.free), table.free, table.varies)
    least = linalg.by_precision(weights, 1e-8, 1e-4)

    fewest = jnp.min(jnp.where(judged, jnp.sum(table.seen, axis=0), len(weights)))
    folds = jnp.minimum(_FOLDS * _ENOUGH // jnp.maximum(fewest, 1) + 1, _FOLDS)

    def fold(alpha: Array, label: Array, start: Point) -> tuple[Point, Array]:
        held = (labels == label) & (weights > 0)
        problem = posed.problem.with_weights(jnp.where(held, 0, weights))
        found = problem.with_model(limits=_FOLD_LIMITS).solve(alpha, start)
        score = weights @ problem.scores(Gaussian(), alpha, found, held, ~judged)[0]
        return found.outcome.point, jnp.where(converged(found.outcome.status), score, jnp.inf)

    def lower(state: tuple[Any, ...]) -> tuple[Any, ...]:
        best, score, alpha, points, _ = state

        def add(label: Array, found: tuple[Point, Array]) -> tuple[Point, Array]:
            point, score = fold(alpha, label, jax.tree.map(lambda a: a[label], found[0]))
            return jax.tree.map(lambda a, b: a.at[label].set(b), found[0], point), found[1] + score

        points, total = jax.lax.fori_loop(0, folds, add, (points, jnp.zeros_like(score)))
        better = total < score
        best = choose(better, (alpha, jax.tree.map(lambda a: a[0], points)), best)
        return best, total, alpha / _FACTOR, points, better & (alpha / _FACTOR > least)

    points = jax.tree.map(lambda a: jnp.stack([a] * _FOLDS), posed.start)
    score = jnp.full_like(posed.alpha, jnp.inf)
    state = (posed.alpha, posed.start), score, _FACTOR * posed.alpha, points, wanted
    return jax.lax.while_loop(lambda state: state[-1], lower, state)[0]


@stage
def tuned(request: Request, table: Table, posed: Completion, wanted: Array) -> Completion:
    """At the alpha that cross-validation chooses, if that is `wanted`."""
    alpha, start = _descended(*frozen((request, table, posed)), wanted)
    # The choice is a multiple of the rule's alpha, and moves with it.
    return posed._replace(alpha=posed.alpha * frozen(alpha / posed.alpha), start=start)


@stage
def _filled(table: Table, posed: Completion, solution: Solution) -> Table:
    rows, conditional_covariance = posed.problem.completed(posed.alpha, solution)
    units = posed.units * table.varies
    u = jnp.where(table.seen | (table.shares == 0)[:, None], table.u, rows * units)
    status, error = solution.outcome.status, solution.outcome.gradient_norm
    status = jnp.where(has_value(status) & (error < _CLOSE), int(Status.CONVERGED), status)
    status = jnp.where(converged(table.status), status, table.status)
    return table._replace(
        u=u, conditional_covariance=conditional_covariance * units[:, None] * units, status=status
    )


def completed(table: Table, posed: Completion) -> Table:
    """With conditional means in the gaps, and their mean conditional covariance."""
    return _filled(table, posed, posed.problem.solve(posed.alpha, posed.start))


_by_column = stage(filled_by_column)


def roughly_completed(request: Request, table: Table, centred: bool) -> Table:
    """At the rule's alpha, under the weights of uncorrelated columns."""
    assert request.gaps is not None
    if request.gaps.transposed:
        return _by_column(table, request.gaps, centred)
    return completed(table, posed(request, table, table.robust, centred))
