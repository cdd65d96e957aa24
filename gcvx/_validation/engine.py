"""Cross-validation of one problem: a scan over the alphas, with each one's folds batched."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.autodiff import shield
from .._base.copies import first_copies
from .._base.quantiles import median
from .._base.status import Status, converged, first_of
from .._base.trees import cast, frozen, is_concrete, replaced
from .._drivers import scan
from .._drivers.fit import finished
from .._drivers.samples import problem_of
from .._estimation.model import Solution
from .._estimation.problem import Problem
from .._estimation.request import Request, Sample
from .._estimation.rule import informative, rule_alpha
from .._folds.folds import Split
from .._folds.guard import Guard, degeneracy, find_guard
from .._folds.route import FoldRoute, Trial
from .._folds.scoring import Scorer, Scores
from .._run import progress
from .._run.stages import stacked, stage, unneeded
from .._terms.loss import Loss
from .result import CrossValidation, indistinct
from .search import Search


class _Entry(NamedTuple):
    """The findings at one alpha."""

    alpha: Array
    scores: Scores
    status: Array
    full: Solution


@stage
def _split(problem: Problem, split: Split, labels: Array | None, automatic: bool) -> Any:
    """The folds, whether their labels are in range, and what the automatic search leaves out."""
    used, valid = problem.model.weights > 0, problem.model.valid
    folds = split.folds(used, labels)
    if labels is not None and split.number:
        valid &= jnp.all(((labels >= 0) & (labels < split.number)) | ~used)
    if not automatic:
        return folds, valid, None
    equal = first_copies(problem.rows, used)
    folds = folds._replace(labels=equal) if split.leave_one_out else folds
    # A marginal of S is a q x q matrix.
    return (
        folds,
        valid,
        degeneracy(problem, equal) if problem.model.route.structure._is_dense else None,
    )


@stage
def _scorer(problem: Problem, valid: Array, score: Loss | None, guard: Guard | None) -> Any:
    model = problem.model
    loss = model.profile.loss if score is None else cast(score, model.x.dtype)
    dimension = model.q if guard is None else guard.dimension
    profile = loss._profile(dimension, jnp.iscomplexobj(model.x), model.x.dtype)
    return Scorer(profile, guard, problem.basis is not None), valid & loss._valid()


@stage
def _rule(problem: Problem) -> Array:
    """The alpha of `fit(..., alpha="auto")`."""
    model, rows = frozen((problem.model, problem.rows))
    assert model.penalty is not None
    share = model.route.structure._share(model.q, jnp.iscomplexobj(rows))
    return share * rule_alpha(model.penalty, informative(rows, model.weights), model.q, rows.dtype)


@stage
def _search(base: Trial, rule: Array) -> Search:
    """The range that suits the fold with the fewest rows."""
    model, folds, used = base.model, base.folds, base.model.weights > 0
    index = folds.slots[jnp.argmax(used * folds.held(1.0 * used))] // folds.members.shape[1]
    size = jnp.sum(used) + 1 if base.scorer.in_span else model.q
    return Search.of(base.fold(index), jnp.asarray(size, model.weights.dtype), rule)


def _total(criterion: str, values: Array, weights: Array, status: Array) -> Array:
    """One score from the rows' scores."""
    total = median(values, weights) if criterion == "median" else jnp.sum(weights * values)
    return jnp.where(converged(status), total, jnp.inf)


@stage
def _record(
    criterion: str, weights: Array, slots: Array, full: Array, found: Any, schedule: Any
) -> Any:
    """The rows' scores at one alpha, its status, and the schedule at the next."""
    (scores, statuses), used = found, weights > 0
    worst = jnp.max(jnp.where(used, statuses[slots // (scores.values.size // len(statuses))], 0))
    scores = Scores(*(jnp.where(used, a.reshape(-1)[slots], 0) for a in scores))
    status = first_of(
        (~converged(full), full),
        (~converged(worst), worst),
        (~jnp.all(jnp.isfinite(scores.values)), Status.ILL_CONDITIONED),
        (True, Status.CONVERGED),
    )
    scores = Scores(*(jnp.where(converged(status), a, 0) for a in scores))
    total = _total(criterion, scores.values, weights * scores.counted / jnp.sum(weights), status)
    return scores, status, schedule.after(frozen(total))


def _log_likelihood(trial: Trial, dimension: Any, values: Array, weights: Array) -> Array | None:
    """At each alpha, if the scoring loss has a density."""
    loss, is_complex = trial.scorer.profile.loss, jnp.iscomplexobj(trial.model.x)
    normaliser = eqx.filter_vmap(functools.partial(loss.log_normaliser, is_complex=is_complex))(
        jnp.atleast_1d(jnp.asarray(dimension, values.dtype))
    )
    if normaliser is None:
        return None
    return jnp.sum(weights * (normaliser - (1 + is_complex) / 2 * values), axis=1)


@stage
def _summary(
    route: FoldRoute, base: Trial, criterion: str, rule: Array, schedule: Any, visits: Any
) -> Any:
    """The result but for its fit, and the alpha and the solution of that."""
    entries, model, guard = stacked(visits), base.model, base.scorer.guard
    order, (dimension, shift) = schedule.ranks(entries.alpha), route.constants(base)
    alphas, (values, counted), status = jax.tree.map(lambda a: a[order], entries[:3])
    weights, good = model.weights * frozen(counted), converged(status)
    totals = jax.vmap(functools.partial(_total, criterion))
    # The choice is made before the constant is added, which would cost it digits.
    index = jnp.argmin(frozen(totals(values, weights, status)))
    values += counted * shift
    nearest = jnp.argmin(jnp.where(good, jnp.abs(jnp.log(frozen(alphas) / rule)), jnp.inf))
    by_rule = indistinct(alphas, values, status) & good[nearest]
    index = jnp.where(by_rule, nearest, index)
    likelihood = _log_likelihood(base, dimension, values, weights)
    alpha, nothing = alphas[index], jnp.zeros(model.q, bool)
    at_end = (alpha == jnp.nanmin(alphas)) | (alpha == jnp.nanmax(alphas))
    cv = CrossValidation(
        alphas=alphas,
        scores=totals(values, weights, status),
        status=status,
        row_scores=jnp.where(good[:, None], values, jnp.inf),
        log_likelihood=None if likelihood is None else jnp.where(good, likelihood, -jnp.inf),
        alpha=jnp.where(good[index], alpha, jnp.nan),
        at_edge=good[index] & ~by_rule & at_end,
        fit=None,  # type: ignore[arg-type]
        ignored_columns=nothing if guard is None else guard.columns,
        ignored_directions=jnp.int32(0 if guard is None else guard.dependencies),
        dependent_columns=nothing if guard is None else guard.involved,
    )
    centre, outcome = jax.tree.map(lambda a: a[order[index]], entries.full)
    return cv, alpha, Solution(centre, outcome._replace(status=status[index]))


def _run(args: tuple[Request, Sample]) -> CrossValidation:
    request, sample = args
    split, score, criterion, _, route = request.validation
    route = replaced(route, resources=request.resources)
    problem = whole = problem_of(request, sample)
    if reduced := request.route.folds_in_span and not request.route.fits_in_span:
        problem = whole.in_span()
    folds, valid, degenerate = _split(problem, split, sample.labels, sample.alpha is None)
    plain = degenerate is None or unneeded(degenerate.needed)
    scorer, valid = _scorer(
        problem, valid, score, None if plain else find_guard(problem, degenerate)
    )
    problem, model, tick = problem.with_model(valid=valid), problem.model, progress.ticker()
    base = Trial(problem, folds, scorer)
    if model.centring.estimated and model.centring.subtracted:
        base = Trial(problem, folds, scorer, *route.centres(model, folds))
    rule = _rule(problem)
    first = _search(base, rule) if sample.alpha is None else scan.grid(sample.alpha)

    def visit(schedule: Any, full: Solution) -> tuple[Any, _Entry]:
        found = route.scores(base.at(schedule.alpha, full))
        scores, status, following = _record(
            criterion, model.weights, folds.slots, full.outcome.status, found, schedule
        )
        if tick and is_concrete(status):
            status.block_until_ready()
            tick(1)
        return following, _Entry(schedule.alpha, scores, status, full)

    visits = scan.scan_alphas(problem, first, visit, route.alphas_at_once(base))
    cv, alpha, solution = _summary(route, base, criterion, rule, first, visits)
    if reduced and model.centring.alternates:
        # The centre was found in other coordinates.
        again = whole.solve(alpha, solution.outcome.point)
        solution = Solution(again.centre, _worse(again.outcome, solution.outcome.status))
    return replaced(cv, fit=finished(whole, alpha, solution))


@stage
def _worse(outcome: Any, status: Array) -> Any:
    return outcome._replace(status=jnp.where(converged(status), outcome.status, status))


def validate_one(request: Request, sample: Sample) -> CrossValidation:
    return shield(_run, (request, sample), lambda found: jnp.any(converged(found.status)))
