"""The fit behind a layer, and what makes it exist for every input when alpha is "auto"."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.status import RUNNING, Status, converged
from .._base.trees import cast, choose, frozen, lanes, replaced
from .._drivers.fit import fit_one
from .._drivers.plan import make_request
from .._estimation.model import Model, Solution
from .._estimation.problem import Problem
from .._estimation.request import check_sample, real_array
from .._estimation.result import Fit
from .._estimation.rule import rule_alpha
from .._run.resources import Resources
from .._terms.data import Rows
from .._terms.kronecker import KroneckerFrame
from ..solvers._loop import Limits, begin, condition_limit
from ..solvers._row_weights import RowProblem, Weights
from ._parameters import Settings

_MAX_BISECTIONS = 16
# A raised alpha leaves the condition number within this factor of its limit.
_WINDOW = 4


def layer_fit(x: Array, weights: Array, settings: Settings, penalised: bool) -> Fit:
    loss, penalty, alpha, center, by_rule, structure = settings
    sample, centring = check_sample(None, x, weights, center, real_array(alpha, "alpha", x))
    # Padding and dead units make the rows linearly dependent.
    options = (centring, loss, penalty, None, Limits(), Resources())
    request = make_request(None, sample, *options, structure, any_rank=True)[0]
    request = replaced(request, may_be_unpenalised=not penalised)
    if not by_rule:
        return fit_one(request, sample)
    q, term = x.shape[1], cast(request.penalty or penalty, x.dtype).bind(x, sample.weights)
    share = request.route.structure._share(q, jnp.iscomplexobj(x))
    alpha = sample.alpha * share * rule_alpha(term, sample.weights, q, x.dtype)
    if not penalty.scale_invariant:
        return fit_one(request, sample._replace(alpha=alpha))
    problem = Problem.of(request, sample)
    problem = problem.with_model(rows=_without_collapse(problem.model))
    # The rule's alpha for two rows holds even rows on a line near the target.
    ample = rule_alpha(term, jnp.ones(2, alpha.dtype), q, x.dtype)
    log_factor, solution = _within_precision(*frozen((problem.model, alpha, ample)))
    return problem.finish(alpha * jnp.exp(log_factor), solution)


def _without_collapse(model: Model) -> Rows:
    """Leave out the rows at the centre, as Tyler's loss does, if S would shrink to 0 onto them.

    It would unless (1 - their share) psi(inf) > q.
    """
    rows = model.rows
    others = 1 - jnp.sum(rows.shares * rows.at_centre)
    collapses = others * model.profile.psi_limit <= model.q * 1.001
    return replaced(rows, shares=jnp.where(collapses, rows.live, rows.shares))


def _top_eigenvalue(factor: Array) -> Array:
    """Of S = B B^H, from below: (tr S^4 / tr S^2)^(1/2)."""
    matrix = linalg.column_gram(factor)
    trace = jnp.sum(linalg.diagonal(matrix))
    unit = matrix / trace
    return trace * linalg.norm(unit @ unit) / linalg.norm(unit)


def _condition(model: Model, alpha: Array, point: Any) -> Array:
    """An estimate of the condition number of S relative to the target."""
    if isinstance(point, Weights):
        return RowProblem.of(model.objective(alpha), model.q).condition(point.unknowns)
    frames = point.halves() if isinstance(point, KroneckerFrame) else [point]
    return jnp.prod(jnp.stack([_top_eigenvalue(a) for f in frames for a in (f.factor, f.whitener)]))


class _Search(NamedTuple):
    """A bisection on the log of alpha's factor."""

    trial: Array
    low: Array  # too small
    high: Array  # that of `solution`, once one is within the limit
    solution: Solution
    trials: Array
    running: Array


def _within_precision(model: Model, alpha: Array, ample: Array) -> tuple[Array, Solution]:
    """The log of the factor by which to raise alpha so that the dtype holds S, and the solution.

    On rows of rank r, `Sphericity` gives the condition number (q^2 / (r alpha))^(q / r), which soon
    passes any precision. The factor is piecewise constant, so derivatives that hold it are exact.
    """
    limit, zero, start = condition_limit(alpha) / 10, jnp.zeros_like(alpha), model.start(alpha)
    model = replaced(model, limits=Limits(condition=10 * limit))

    def advance(state: _Search) -> _Search:
        live, first = lanes(state.running)[1], state.trials == 0
        trial = alpha * jnp.exp(state.trial)
        # Under vmap the loop also visits finished items, whose solver then returns at once.
        found = replaced(model, valid=model.valid & live).solve(trial, state.solution.outcome.point)
        status, condition = found.outcome.status, _condition(model, trial, found.outcome.point)
        held = converged(status) & (condition <= limit)
        hopeless = (status == Status.INVALID_INPUT) | (model.rank < 1) | (state.high <= 0)
        done = jnp.where(held, first | (condition * _WINDOW >= limit), hopeless)
        low, high = choose(held, (state.low, state.trial), (state.trial, state.high))
        rejected = state.solution.outcome._replace(
            status=jnp.where(converged(status), jnp.int32(Status.ILL_CONDITIONED), status)
        )
        earlier = choose(first, state.solution._replace(outcome=rejected), state.solution)
        running = ~done & (state.trials < _MAX_BISECTIONS)
        following = _Search(
            (low + high) / 2, low, high, choose(held, found, earlier), state.trials + 1, running
        )
        return choose(live, following, state)

    blank = Solution(model.centre, begin(start, RUNNING, model.limits, 0, alpha))
    top = jnp.ceil(jnp.log(ample / alpha) + 0.5)
    state = _Search(zero, zero, top, blank, jnp.int32(0), jnp.asarray(True))
    state = jax.lax.while_loop(lambda s: lanes(s.running)[0], advance, state)
    return state.high, state.solution
