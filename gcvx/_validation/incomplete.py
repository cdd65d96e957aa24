"""Cross-validation of rows with gaps, where the folds are a batch of paths."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import mapping
from .._base.stages import stage
from .._base.status import Status, converged, first_of
from .._base.trees import cast, frozen, replaced
from .._drivers import incomplete
from .._drivers.fit import path_one
from .._drivers.rows import automatic_alpha
from .._estimation import gap_notes, hazards
from .._estimation.gap_scores import scores_with_gaps
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .._folds.route import FoldRoute
from .._folds.scoring import Scores
from ..solvers import Solver
from .engine import concluded
from .result import CrossValidation, warn_if_by_rule

# The default alphas, as multiples of the rule's.
_MULTIPLES = 1.7 ** np.arange(-13, 5)


class _Paths(FoldRoute):
    """For `explain`: the name and the cost of `validate_one`."""

    name = "a path of EM fits for each fold"
    rate = 1.5e10
    width: int = eqx.field(static=True)  # the most gaps in a row
    groups: int | None = eqx.field(static=True)  # of rows that share a factorisation

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        # A fit takes a dozen steps. Small factorisations run far below the rate of products.
        filling = 8.0 * n * q * q + 40.0 * (self.groups or n) * self.width**3
        return 12 * (folds + 1) * (filling + self.route.operations(q, q))


def with_gaps(request: Request, sample: Sample, solver: Solver | None) -> Request:
    """The request for a sample whose NaN cells are missing."""
    validation = request.validation
    score = validation.score or request.loss
    if request.loss.scale_invariant and not score.scale_invariant:
        raise ValueError('With `missing="use"`, `score` must be scale-invariant if `loss` is.')
    request = incomplete.with_gaps(request, sample, solver)
    assert request.gaps is not None
    groups = None if request.gaps.groups is None else len(request.gaps.groups)
    folds = _Paths(request.route, request.resources, request.gaps.width, groups)
    validation = validation._replace(folds=folds, score=score)
    return replaced(request, validation=validation, fits_at_once=4 * len(_MULTIPLES))


def with_alphas(request: Request, sample: Sample) -> Sample:
    if sample.alpha is not None:
        return sample
    rule = frozen(automatic_alpha(request, sample))
    return sample._replace(alpha=rule[..., None] * _MULTIPLES.astype(rule.dtype))


@functools.partial(stage, work=lambda _, sample: 100.0 * sample.x.size)
def validate_one(request: Request, sample: Sample) -> CrossValidation:
    split, _, score, criterion = request.validation
    x, alphas, weights = sample.x, sample.alpha, sample.weights
    used, loss, patterns = weights > 0, cast(score, x.dtype), request.gaps
    assert split.number is not None and patterns is not None
    # The last path is the full sample's.
    held = (split.folds(used, sample.labels).labels == jnp.arange(split.number + 1)[:, None]) & used

    def fold(own: Array) -> tuple[Fit, Any]:
        fits = path_one(request, sample._replace(weights=jnp.where(own, 0, weights)))
        unseen = jnp.all(jnp.isnan(x) | (own | ~used)[:, None], axis=0)

        def scores(fit: Fit) -> tuple[Array, Array]:
            return scores_with_gaps(loss, fit._scatter, fit._location, x, own, unseen, patterns)

        return fits, jax.lax.map(scores, fits)

    fits, found = mapping.map_items(fold, held, 1, None)
    (values, dimensions), worst = (jnp.sum(a, axis=0) for a in found), jnp.max(fits.status, axis=0)
    finite = jnp.all(jnp.isfinite(values), axis=1)
    status = first_of((~converged(worst), worst), (~finite, Status.ILL_CONDITIONED), (True, 0))
    scores = Scores(jnp.where(converged(status)[:, None], values, 0), dimensions > 0)
    normalisers = eqx.filter_vmap(lambda d: loss.log_normaliser(d, is_complex=jnp.iscomplexobj(x)))(
        jnp.maximum(jnp.max(dimensions, axis=0), 1).astype(values.dtype)
    )
    model = incomplete.prepared(request, sample).space.model
    cv, best = concluded(model, criterion, alphas, scores, status, 0, normalisers)
    fit = jax.tree.map(lambda a: a[-1, best], fits)
    return replaced(cv, fit=replaced(fit, status=status[best]))


def report(request: Request, sample: Sample, cv: CrossValidation, names: Any, throw: bool) -> None:
    """Raise if every alpha failed, and warn about a result that stands."""
    largest = sample._replace(alpha=np.max(np.asarray(cv.alphas), axis=-1))
    gap_notes.report(request, largest, cv.fit, 0, names, throw)
    if cv.alphas.shape[-1] > 1 and np.any(cv.at_edge):
        hazards.warn(
            "The best alpha lies at the edge of those tried, so a better one may lie beyond. "
            + ("Pass `alphas` of your own." if sample.alpha is None else "Extend `alphas`.")
        )
    warn_if_by_rule(cv)
