"""Approximate leave-one-out: one Newton step from the full sample's fit, linear in n."""

import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.autodiff import shield
from .._base.linalg import adjoint
from .._base.status import Status, converged
from .._run.maps import map_chunks
from .._run.resources import Resources
from .._terms.data import Rows
from ..solvers._implicit import minimiser
from ..solvers._packing import pack, pack_outer, packed_size
from .curvature import curvature_at
from .route import FoldRoute, Trial
from .scoring import Scores


def _held_out_offsets(trial: Trial) -> Array:
    """Each row's offset from the centre of the others, to first order."""
    model, weights = trial.model, trial.model.weights
    offsets = linalg.offsets_from(model.x, model.centre)
    held, unit = (
        trial.folds.held(weights / jnp.sum(weights)),
        linalg.typical_length(offsets, weights),
    )
    slopes = model.centring.nearby(linalg.realified(offsets / unit), weights).slopes
    return offsets + linalg.ratio(held, 1 - held)[:, None] * unit * linalg.complexified(
        slopes, offsets
    )


def _one_step(trial: Trial, resources: Resources) -> tuple[Scores, Array]:
    model = trial.model
    objective = model.objective(trial.alpha)
    frame = minimiser(objective, trial.point)
    curvature = curvature_at(objective, frame)
    scored, logdet = trial.scorer.scored_part(frame)
    projector = adjoint(scored) @ scored
    rows = Rows.of(_held_out_offsets(trial), model.weights, False)
    z = rows.directions @ (projector @ frame.whitener).T
    distances = jnp.sum(linalg.abs2(z), axis=1)

    def chunk(part: tuple[Array, ...]) -> tuple[Array, Array]:
        z, *row = part
        steps = curvature.without(*row)[1]
        return jnp.sum(steps * pack_outer(z), axis=1), steps @ pack(projector)

    held = trial.folds.held(objective.rows.shares)
    width = resources.width(4 * curvature.sums[0].nbytes, on_cpu=512)
    items = (z, curvature.directions, curvature.psi, curvature.second_derivatives, held)
    along, trace = map_chunks(chunk, items, width, resources.mesh)
    along = linalg.ratio(along, distances)
    # The step lies mostly along the row itself, and that part is taken exactly.
    reachable = along > -1
    along = jnp.where(reachable, along, 0)
    logdets = logdet + trace - along + jnp.log1p(along)
    scores = trial.scorer.of_distances(model, rows, distances / (1 + along), logdets)
    status = jnp.where(reachable, int(Status.CONVERGED), int(Status.MAX_STEPS)).astype(jnp.int32)
    return scores, status


class OneStep(FoldRoute):
    """For leave-one-out with n far above q."""

    name = "one Newton step for each fold"
    approximate, overhead = True, 1e-6

    def some(self, trial: Trial, shared: None, indices: Array) -> tuple[Scores, Array]:
        return shield(
            lambda t: _one_step(t, self.resources),
            trial,
            lambda found: jnp.all(converged(found[1]) & jnp.isfinite(found[0].values)),
        )

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        return 4.0 * (n + packed_size(q, is_complex)) * packed_size(q, is_complex) ** 2

    def numbers(self, n: int, q: int, is_complex: bool) -> float:
        return 5.0 * packed_size(q, is_complex) ** 2
