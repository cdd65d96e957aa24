"""`trim=` and `missing=` in cross-validation. With gaps, the folds are a batch of paths."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import lapack, linalg, mapping
from .._base.labels import aligned, labels_of
from .._base.padding import bucket, may_pad, resized
from .._base.stages import stage
from .._base.status import Status, converged, first_of
from .._base.trees import cast, frozen, is_concrete, replaced
from .._drivers import batches, incomplete
from .._drivers.fit import check_alphas, path_one
from .._drivers.plan import make_request
from .._drivers.rows import RowOptions, automatic_alpha
from .._estimation import diagnosis, gap_notes, hazards
from .._estimation.gaps import Gaps, Patterns
from .._estimation.request import Request, Sample, check_data, check_limits, check_sample
from .._estimation.result import Fit
from .._estimation.scatter import Scatter
from .._folds.folds import Split, check_folds
from .._folds.scoring import Scores
from .._terms.loss import Loss
from .engine import concluded
from .result import CrossValidation, warn_if_by_rule

# The default alphas, as multiples of the rule's.
_MULTIPLES = 1.7 ** np.arange(-13, 5)


def _marginal(scatter: Scatter, unseen: Array) -> tuple[Array, Array, Array]:
    """The other columns' precision and log determinant, and the slopes of `unseen` on them."""
    precision, eye = scatter.inverse(), jnp.diag(unseen)
    root = lapack.whitener(jnp.where(unseen[:, None] & unseen, precision, jnp.diag(~unseen)))
    half = root @ jnp.where(unseen[:, None], precision, 0)
    rest = jnp.where(unseen[:, None] | unseen, eye, precision - linalg.adjoint(half) @ half)
    return rest, scatter.logdet - linalg.triangular_logdet(root), -linalg.adjoint(root) @ half


def _scores(
    loss: Loss, fit: Fit, x: Array, held: Array, unseen: Array, patterns: Patterns
) -> tuple[Array, Array]:
    """rho_d(s) + log det S_oo for the rows `held`, and d, which is 0 for a row that is left out.

    The fit has no values of the columns `unseen`, so their cells count as missing. They are
    integrated out first, as `patterns` has no room for them.
    """
    missing, scored = jnp.isnan(x) & held[:, None], ~jnp.isnan(x) & held[:, None] & ~unseen
    precision, logdet, slopes = _marginal(fit._scatter, unseen)
    offsets, zeros = jnp.where(scored, x - fit._location, 0), jnp.zeros(len(x), logdet.dtype)
    filled = Gaps.of(missing, patterns).fill(offsets, precision, zeros)
    s = fit._scatter.distances(filled.rows + filled.rows @ slopes.T)
    dimensions = jnp.sum(scored, axis=1) * ((s > 0) | (not loss.scale_invariant))

    def rho(t: Array, d: Array) -> Array:
        return loss._profile(d, jnp.iscomplexobj(x), x.dtype).rho(t)

    logs = jnp.log(jnp.where(s > 0, s, linalg.eps(s) ** 2))
    values = jax.vmap(rho)(logs, jnp.maximum(dimensions, 1)) + logdet + filled.logdets
    return jnp.where(dimensions > 0, values, 0), dimensions


def _validate(request: Request, sample: Sample, split: Split, score: Loss, criterion: str) -> Any:
    x, alphas, weights = sample.x, sample.alpha, sample.weights
    used, loss, patterns = weights > 0, cast(score, x.dtype), request.gaps
    assert split.number is not None and patterns is not None
    # The last path is the full sample's.
    held = (split.folds(used, sample.labels).labels == jnp.arange(split.number + 1)[:, None]) & used

    def fold(own: Array) -> tuple[Fit, Any]:
        fits = path_one(request, sample._replace(weights=jnp.where(own, 0, weights)))
        unseen = jnp.all(jnp.isnan(x) | (own | ~used)[:, None], axis=0)
        return fits, jax.lax.map(lambda f: _scores(loss, f, x, own, unseen, patterns), fits)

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


class _Validator(eqx.Module):
    """A driver of one problem."""

    split: Split = eqx.field(static=True)
    score: Loss
    criterion: str = eqx.field(static=True)

    def __call__(self, request: Request, sample: Sample) -> CrossValidation:
        return _whole(request, sample, self.split, self.score, self.criterion)


_whole = stage(_validate, work=lambda request, sample, *_: 100.0 * sample.x.size)


def _with_gaps(table: Any, sample: Sample, centring: Any, a: dict[str, Any]) -> CrossValidation:
    n, loss, solver = sample.x.shape[-2], a["loss"], a["solver"]
    if a["penalty"] is None or a["criterion"] not in ("sum", "median"):
        raise ValueError(
            '`cross_validate` needs a penalty, and a `criterion` of "sum" or "median".'
        )
    split, labels = check_folds(
        aligned(a["folds"], labels_of(table, "index"), "folds"), a["n_folds"], n
    )
    limits = check_limits(a["tol"], a["max_steps"], solver)
    resources = mapping.resources(a["memory"], a["mesh"])
    request = make_request(table, sample, centring, loss, a["penalty"], solver, limits, resources)[
        0
    ]
    score = request.loss if a["score"] is None else a["score"]
    if not isinstance(score, Loss) or (request.loss.scale_invariant and not score.scale_invariant):
        raise ValueError(
            'With `missing="use"`, `score` must be a loss, and scale-invariant if `loss` is.'
        )
    if by_default := sample.alpha is None:
        rule = frozen(automatic_alpha(request, sample))
        sample = sample._replace(alpha=rule[..., None] * _MULTIPLES.astype(rule.dtype))
    request = replaced(
        incomplete.with_gaps(request, sample, solver), fits_at_once=4 * len(_MULTIPLES)
    )
    padded = sample._replace(labels=labels).padded(bucket(n) if may_pad(sample, request) else n)
    cv = batches.run(
        _Validator(split, score._checked(sample.x.dtype), a["criterion"]), request, padded, 1
    )
    cv = replaced(cv, row_scores=resized(cv.row_scores, n), fit=cv.fit._cut(n))
    if is_concrete(cv) and diagnosis.is_local(cv):
        largest = sample._replace(alpha=np.max(sample.alpha, axis=-1))
        gap_notes.report(request, largest, cv.fit, 0, diagnosis.column_names(table), a["throw"])
        if sample.alpha.shape[-1] > 1 and np.any(cv.at_edge):
            hazards.warn(
                "The best alpha lies at the edge of those tried, so a better one may lie beyond. "
                + ("Pass `alphas` of your own." if by_default else "Extend `alphas`.")
            )
        warn_if_by_rule(cv)
    return cv


def with_row_options(
    plain: Callable[..., CrossValidation], arguments: dict[str, Any]
) -> CrossValidation:
    """`plain(**arguments)`, where `trim` or `missing` is not at its default."""
    a, table = arguments, arguments["x"]
    rows = check_data(table)
    options = RowOptions.of(rows, a["trim"], a["missing"], a["structure"])
    if options.takes_gaps and (isinstance(a["folds"], str) or a["approximate"]):
        raise ValueError(
            '`missing="use"` does not work with leave-one-out. Pass a number of folds, such as '
            "`folds=5`."
        )
    alphas = None if a["alphas"] is None else check_alphas(a["alphas"], rows)
    sample, centring = check_sample(table, rows, a["weights"], a["center"], alphas)
    kept = options.before(sample, mapping.resources(a["memory"], None))
    if options.has_gaps:
        cv = _with_gaps(table, kept, centring, a)
    else:
        cv = plain(**a | {"weights": kept.weights, "trim": 0.0, "missing": "raise"})
    return replaced(cv, fit=options.after(cv.fit, sample))
