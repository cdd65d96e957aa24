"""Cross-validation of one problem: a scan over the alphas, with each one's folds batched."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.autodiff import shield, shortcut
from .._base.status import Status, converged, first_of
from .._base.trees import cast, choose, frozen
from .._estimation.joint import estimate, solve_jointly
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .._estimation.routes import Route, WeightRoute
from .._estimation.workspace import Workspace
from .._terms.loss import Loss
from .._terms.targets import column_medians
from .._terms.term import replaced
from ..solvers._loop import Outcome
from . import progress, search
from .approximate import approximate_folds
from .exact import Trial, each_fold
from .fold_centres import each_centre, shared_centres
from .folds import Folds, copies
from .guard import find_guard
from .result import CrossValidation
from .scoring import Scorer, Scores
from .shared import shared_folds


class Plan(eqx.Module):
    """How to cross-validate."""

    folds: Folds
    route: Route  # of the folds, which start from the full sample's solution
    score: Loss | None
    method: str = eqx.field(static=True)  # "each", "shared" or "approximate"
    criterion: str = eqx.field(static=True)
    progress: bool = eqx.field(static=True)


class _Entry(NamedTuple):
    """The findings at one alpha."""

    alpha: Array
    scores: Scores
    status: Array
    full: Outcome


def _prepare(request: Request, space: Workspace, plan: Plan, automatic: bool) -> Trial:
    """Everything that does not depend on alpha."""
    model, weights, folds, guard = space.model, space.weights, plan.folds, None
    if automatic:
        labels = copies(space.rows)
        guard = find_guard(space, labels)
        folds = replaced(folds, labels=labels) if folds.leave_one_out else folds
    loss = request.loss if plan.score is None else cast(plan.score, model.x.dtype)
    dimension = model.q if guard is None else guard.dimension
    profile = loss._profile(dimension, jnp.iscomplexobj(model.x), model.x.dtype)
    scorer = Scorer(profile, guard, space.basis is not None)
    model = replaced(model, valid=model.valid & loss._valid())
    centre, centres, clear = model.centre(weights), None, None
    if model.centring in ("mean", "spatial_median", "joint") and plan.method != "approximate":
        fixed = frozen((model, weights, folds))
        if plan.method == "shared":
            centres, clear = shared_centres(*fixed, frozen(centre), request.resources)
        else:
            centres = each_centre(*fixed, request.resources)
    return Trial(model, weights, folds, centre, centres, clear, scorer, weights[0], None)


def _full_fit(base: Trial, start: Any, alpha: Array) -> tuple[Any, Outcome]:
    """The start for the next alpha, and the full sample's solution at this one."""
    model, weights, centre, alpha = frozen((base.model, base.weights, base.centre, alpha))
    if model.centring == "joint":
        full = solve_jointly(model, weights, centre, alpha, start)[1]
    else:
        full = model.search(weights, centre, alpha, start)
    return choose(converged(full.status), full.point, start), full


def _all_folds(
    request: Request, plan: Plan, item_bytes: float, base: Trial, alpha: Array, full: Outcome
) -> _Entry:
    # If the full sample has no fit the alpha is of no use, and its folds return at once.
    usable = converged(full.status)
    model = replaced(base.model, valid=usable, route=plan.route)
    trial = replaced(base, model=model, alpha=alpha, point=full.point)
    each = functools.partial(each_fold, item_bytes=item_bytes, resources=request.resources)
    if plan.method == "shared":
        scores, statuses = shortcut(lambda t: shared_folds(t, request.resources), each, trial)
    elif plan.method == "approximate":
        scores, statuses = shield(
            lambda t: approximate_folds(t, request.resources),
            trial,
            lambda found: jnp.all(converged(found[1]) & jnp.isfinite(found[0].values)),
        )
    else:
        scores, statuses = each(trial)
    slots, used = base.folds.slots, base.weights > 0
    scores = Scores(*(jnp.where(used, a.reshape(-1)[slots], 0) for a in scores))
    statuses = jnp.where(used, statuses[slots // base.folds.members.shape[1]], 0)
    status = first_of(
        (~usable, full.status),
        (jnp.any(statuses != 0), jnp.max(statuses)),
        (~jnp.all(jnp.isfinite(scores.values)), Status.ILL_CONDITIONED),
        (True, Status.CONVERGED),
    )
    if plan.progress:
        progress.tick(status)
    scores = Scores(*(jnp.where(converged(status), a, 0) for a in scores))
    return _Entry(alpha, scores, status, full)


def _total(criterion: str, values: Array, weights: Array, status: Array) -> Array:
    """One score from the rows' scores."""
    if criterion == "median":
        total = column_medians(values[:, None], weights)[0]
    else:
        total = jnp.sum(weights * values)
    return jnp.where(converged(status), total, jnp.inf)


def _scan(request: Request, sample: Sample, plan: Plan, base: Trial) -> _Entry:
    model, weights, centre = frozen((base.model, base.weights, base.centre))

    def visit(start: Any, alpha: Array) -> tuple[Any, _Entry]:
        start, full = _full_fit(base, start, alpha)
        return start, _all_folds(request, plan, request.item_bytes(sample.x), base, alpha, full)

    def first_start(alpha: Array) -> Any:
        return model.route.start(model.objective(weights, centre, frozen(alpha)))

    if sample.alpha is not None:
        # Strong shrinkage is the easy end, and each fit starts the next.
        order = jnp.argsort(-jnp.where(jnp.isfinite(sample.alpha), sample.alpha, -1))
        entries = jax.lax.scan(visit, first_start(sample.alpha[order[0]]), sample.alpha[order])[1]
        return jax.tree.map(lambda a: a[jnp.argsort(order)], entries)

    largest = jnp.argmax(
        jnp.zeros_like(weights).at[base.folds.labels].add(weights > 0)[base.folds.labels]
    )
    fold = base.folds.slots[largest] // base.folds.members.shape[1]
    training = base.folds.training(weights, base.folds.members[fold])
    span = search.find_range(
        model, training, centre if base.centres is None else base.centres[fold]
    )

    def step(state: tuple[Any, Array, Array], done: Array) -> tuple[Any, _Entry]:
        start, positions, totals = state
        position = search.next_position(positions, totals, done, span.stride)
        start, entry = visit(start, span.alpha_at(position))
        values, counted = frozen(entry.scores)
        total = _total(plan.criterion, values, weights * counted / jnp.sum(weights), entry.status)
        return (start, positions.at[done].set(position), totals.at[done].set(total)), entry

    blank = jnp.zeros(search.COUNT, weights.dtype)
    state = (first_start(span.alpha_at(blank[0])), blank, blank)
    entries = jax.lax.scan(step, state, jnp.arange(search.COUNT))[1]
    return jax.tree.map(lambda a: a[jnp.argsort(entries.alpha)], entries)


def _refit(request: Request, sample: Sample, space: Workspace, centre: Array, best: _Entry) -> Fit:
    """The full sample's fit at the best alpha, from the solution that the scan found."""

    def run(args: tuple[Request, Sample, Workspace, Array, _Entry]) -> Fit:
        request, sample, space, centre, best = args
        if isinstance(request.route, WeightRoute):
            # Row weights suit any coordinates, and the data's own have derivatives at any rank.
            space = Workspace.of(request, sample)
            centre = space.model.centre(space.weights)
        model = space.model
        if request.centring == "joint":
            found = estimate(model, space.weights, centre, best.alpha, best.full.point)
        else:
            found = model.finish(space.weights, centre, best.alpha, best.full)
        status = jnp.where(converged(best.status), found.outcome.status, best.status)
        return space.result(found._replace(outcome=found.outcome._replace(status=status)))

    return shield(run, (request, sample, space, centre, best), lambda found: found.converged)


def _run(args: tuple[Request, Sample, Plan]) -> CrossValidation:
    request, sample, plan = args
    space = Workspace.of(request, sample, reduce=True)
    base = _prepare(request, space, plan, sample.alpha is None)
    entries = _scan(request, sample, plan, base)
    model, guard, good = base.model, base.scorer.guard, converged(entries.status)
    values, counted = entries.scores
    weights = space.weights * frozen(counted)
    totals = jax.vmap(functools.partial(_total, plan.criterion))
    # The choice is made before the constant is added, which would cost it digits.
    index = jnp.argmin(frozen(totals(values, weights, entries.status)))
    target = space.target_logdet
    target = target if guard is None else jnp.where(guard.active, guard.logdet, target)
    values += counted * (base.scorer.dimension(model) * model.log_unit + target)
    constant, log_likelihood = base.scorer.log_constant(model), None
    if constant is not None:
        power = 1.0 if jnp.iscomplexobj(model.x) else 0.5
        log_likelihood = jnp.sum(weights * (constant - power * values), axis=1)
        log_likelihood = jnp.where(good, log_likelihood, -jnp.inf)
    best = jax.tree.map(lambda a: a[index], entries)
    ends = (best.alpha == jnp.nanmin(entries.alpha)) | (best.alpha == jnp.nanmax(entries.alpha))
    nothing = jnp.zeros(model.q, bool)
    return CrossValidation(
        alphas=entries.alpha,
        scores=totals(values, weights, entries.status),
        status=entries.status,
        row_scores=jnp.where(good[:, None], values, jnp.inf),
        log_likelihood=log_likelihood,
        alpha=jnp.where(good[index], best.alpha, jnp.nan),
        at_edge=ends & good[index],
        fit=_refit(request, sample, space, base.centre, best),
        ignored_columns=nothing if guard is None else guard.columns,
        ignored_directions=jnp.int32(0 if guard is None else guard.dependencies),
        dependent_columns=nothing if guard is None else guard.involved,
    )


def validate_one(plan: Plan, request: Request, sample: Sample) -> CrossValidation:
    return shield(_run, (request, sample, plan), lambda found: jnp.any(converged(found.status)))
