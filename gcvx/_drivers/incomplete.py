"""From a request and a sample with gaps to the problem that is solved."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import mapping
from .._base.quantiles import median
from .._base.stages import stage
from .._base.trees import frozen, replaced
from .._estimation.gaps import Gaps, Patterns
from .._estimation.request import Request, Sample
from .._estimation.workspace import Workspace, prepare
from .._routes.factor import FactorRoute
from .._routes.incomplete import Incomplete
from .._terms.targets import target_of
from ..solvers import FixedPoint, Newton, Solver


def with_gaps(request: Request, sample: Sample, solver: Solver | None) -> Request:
    """The request for a sample whose NaN cells are missing."""
    penalty, q = request.penalty, sample.x.shape[-1]
    refused = {
        'center="pairs"': not request.centring.subtracted,
        "history=True": request.limits.history,
        "solver=FewRows()": solver is not None and request.route.folds_in_span,
        'a target "auto" or "diagonal" beside another': penalty is not None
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
def _placeholders(x: Array, weights: Array, center: Array | None, name: str | None) -> Any:
    """The rows with the centre's cells in their gaps, and the target that has this name."""
    missing = jnp.isnan(x)
    cells = jnp.where(missing | ~(weights > 0)[:, None], 0, weights[:, None])
    seen = jnp.where(cells > 0, x, 0)
    filler = frozen(median(seen, cells)) if center is None else center
    target = None if name is None else target_of(name, seen, cells, center)
    return jnp.where(missing, filler, x), target


@stage
def _problem(space: Workspace, x: Array, patterns: Patterns) -> Incomplete:
    missing = jnp.isnan(x) & (space.model.weights > 0)[:, None]
    dimensions = jnp.maximum(jnp.sum(~missing, axis=1), 1)
    loss, is_complex = space.model.profile.loss, jnp.iscomplexobj(x)
    profiles = eqx.filter_vmap(lambda d: loss._profile(d, is_complex, x.dtype))(dimensions)
    return Incomplete(space, Gaps.of(missing, patterns), profiles)


def prepared(request: Request, sample: Sample) -> Incomplete:
    name = request.target if isinstance(request.target, str) else None
    x, target = _placeholders(sample.x, sample.weights, sample.center, name)
    plain = replaced(request, gaps=None, target=request.target if name is None else target)
    return _problem(prepare(plain, sample._replace(x=x)), sample.x, request.gaps)


finish, started_at = stage(Incomplete.finish), stage(Incomplete.started_at)
