"""Cross-validation of one problem: a scan over the alphas, with each one's folds batched."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import modes, progress
from .._base.autodiff import shield
from .._base.quantiles import median
from .._base.stages import stage
from .._base.status import Status, converged, first_of
from .._base.ties import copies
from .._base.trees import cast, frozen, replaced
from .._drivers import scan
from .._drivers.fit import finish
from .._estimation.model import Model, Solution
from .._estimation.request import Request, Sample
from .._estimation.rule import rule_alpha
from .._estimation.workspace import Workspace, prepare, reduced
from .._folds.folds import Split
from .._folds.guard import Guard, degeneracy, find_guard
from .._folds.route import FoldRoute, Trial
from .._folds.scoring import Scorer, Scores
from .._terms.loss import Loss
from .result import CrossValidation, indistinct
from .search import Search


class Validation(NamedTuple):
    """How to cross-validate."""

    split: Split
    folds: FoldRoute
    score: Loss | None
    criterion: str


class _Entry(NamedTuple):
    """The findings at one alpha."""

    alpha: Array
    scores: Scores
    status: Array
    full: Solution


@stage
def _split(space: Workspace, split: Split, labels: Array | None, automatic: bool) -> Any:
    """The folds, whether their labels are in range, and what the automatic search leaves out."""
    used, valid = space.model.weights > 0, space.model.valid
    folds = split.folds(used, labels)
    if labels is not None and split.number:
        valid &= jnp.all(((labels >= 0) & (labels < split.number)) | ~used)
    if not automatic:
        return folds, valid, None
    equal = copies(space.rows)
    folds = folds._replace(labels=equal) if split.leave_one_out else folds
    # A marginal of S is a q x q matrix.
    return folds, valid, degeneracy(space, equal) if space.model.route.structure._is_dense else None


@stage
def _scorer(space: Workspace, valid: Array, score: Loss | None, guard: Guard | None) -> Any:
    model = space.model
    loss = model.profile.loss if score is None else cast(score, model.x.dtype)
    dimension = model.q if guard is None else guard.dimension
    profile = loss._profile(dimension, jnp.iscomplexobj(model.x), model.x.dtype)
    return Scorer(profile, guard, space.basis is not None), valid & loss._valid()


def _rule(model: Model) -> Array:
    assert model.penalty is not None
    share = model.route.structure._share(model.q, jnp.iscomplexobj(model.x))
    return share * rule_alpha(*frozen((model.penalty, model.weights)), model.q, model.x.dtype)


@stage
def _search(base: Trial) -> Search:
    """The range that suits the fold with the fewest rows."""
    model, folds, used = base.model, base.folds, base.model.weights > 0
    index = folds.slots[jnp.argmax(used * folds.held(1.0 * used))] // folds.members.shape[1]
    size = jnp.sum(used) + 1 if base.scorer.in_span else model.q
    return Search.of(base.fold(index), jnp.asarray(size, model.weights.dtype), _rule(model))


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


def concluded(
    model: Model,
    criterion: str,
    alphas: Array,
    scores: Scores,
    status: Array,
    shift: Any,
    normaliser: Any,
) -> tuple[CrossValidation, Array]:
    """The result but for its fit and any guard, and the index of the chosen alpha.

    Each row's score lacks the constant `shift`. `normaliser` is the log of the density's, if any.
    """
    values, counted = scores
    weights, good = model.weights * frozen(counted), converged(status)
    totals = jax.vmap(functools.partial(_total, criterion))
    # The choice is made before the constant is added, which would cost it digits.
    index = jnp.argmin(frozen(totals(values, weights, status)))
    values += counted * shift
    nearest = jnp.argmin(jnp.where(good, jnp.abs(jnp.log(frozen(alphas) / _rule(model))), jnp.inf))
    by_rule = indistinct(alphas, values, status) & good[nearest]
    index = jnp.where(by_rule, nearest, index)
    is_complex, log_likelihood = jnp.iscomplexobj(model.x), None
    if normaliser is not None:
        log_likelihood = jnp.sum(weights * (normaliser - (1 + is_complex) / 2 * values), axis=1)
        log_likelihood = jnp.where(good, log_likelihood, -jnp.inf)
    alpha, nothing = alphas[index], jnp.zeros(model.q, bool)
    cv = CrossValidation(
        alphas=alphas,
        scores=totals(values, weights, status),
        status=status,
        row_scores=jnp.where(good[:, None], values, jnp.inf),
        log_likelihood=log_likelihood,
        alpha=jnp.where(good[index], alpha, jnp.nan),
        at_edge=good[index]
        & ~by_rule
        & ((alpha == jnp.nanmin(alphas)) | (alpha == jnp.nanmax(alphas))),
        fit=None,  # type: ignore[arg-type]
        ignored_columns=nothing,
        ignored_directions=jnp.int32(0),
        dependent_columns=nothing,
    )
    return cv, index


@stage
def _summary(space: Workspace, scorer: Scorer, criterion: str, schedule: Any, visits: Any) -> Any:
    """The result but for its fit, and the alpha and the solution of that."""
    entries = modes.stacked(visits)
    order, model, guard = schedule.ranks(entries.alpha), space.model, scorer.guard
    alphas, scores, status = jax.tree.map(lambda a: a[order], entries[:3])
    target, dimension = space.target_logdet, scorer.dimension(model)
    target = target if guard is None else jnp.where(guard.active, guard.logdet, target)
    normaliser = scorer.profile.loss.log_normaliser(
        jnp.asarray(dimension, scores.values.dtype), is_complex=jnp.iscomplexobj(model.x)
    )
    shift = dimension * model.log_unit + target
    cv, index = concluded(model, criterion, alphas, scores, status, shift, normaliser)
    if guard is not None:
        cv = replaced(
            cv,
            ignored_columns=guard.columns,
            ignored_directions=jnp.int32(guard.dependencies),
            dependent_columns=guard.involved,
        )
    centre, outcome = jax.tree.map(lambda a: a[order[index]], entries.full)
    return cv, alphas[index], Solution(centre, outcome._replace(status=status[index]))


def _run(args: tuple[Request, Sample]) -> CrossValidation:
    request, sample = args
    split, fold_route, score, criterion = request.validation
    fold_route = replaced(fold_route, resources=request.resources)
    space = whole = prepare(request, sample)
    if request.route.folds_in_span and not request.route.fits_in_span:
        space = reduced(whole)
    folds, valid, degenerate = _split(space, split, sample.labels, sample.alpha is None)
    guard = degenerate and modes.rarely(
        degenerate.needed, lambda: find_guard(space, degenerate), None
    )
    scorer, valid = _scorer(space, valid, score, guard)
    model = replaced(space.model, valid=valid)
    base, tick = Trial(model, folds, scorer), progress.ticker()
    if model.centring.estimated and model.centring.subtracted:
        base = Trial(model, folds, scorer, *fold_route.centres(model, folds))
    first = _search(base) if sample.alpha is None else scan.grid(sample.alpha)

    def visit(schedule: Any, full: Solution) -> tuple[Any, _Entry]:
        found = fold_route.scores(base.at(schedule.alpha, full))
        scores, status, following = _record(
            criterion, model.weights, folds.slots, full.outcome.status, found, schedule
        )
        if tick and modes.current() is modes.Mode.HOST:
            status.block_until_ready()
            tick(1)
        return following, _Entry(schedule.alpha, scores, status, full)

    visits = scan.scan_alphas(model, first, visit, fold_route.alphas_at_once(base))
    cv, alpha, solution = _summary(space, scorer, criterion, first, visits)
    if space is not whole and model.centring.alternates:
        # The centre was found in other coordinates.
        again = scan.solve(whole.model, alpha, solution.outcome.point)
        solution = Solution(again.centre, _worse(again.outcome, solution.outcome.status))
    fit = shield(lambda args: finish(*args), (whole, alpha, solution), lambda f: f.converged)
    return replaced(cv, fit=fit)


@stage
def _worse(outcome: Any, status: Array) -> Any:
    return outcome._replace(status=jnp.where(converged(status), outcome.status, status))


def validate_one(request: Request, sample: Sample) -> CrossValidation:
    return shield(_run, (request, sample), lambda found: jnp.any(converged(found.status)))
