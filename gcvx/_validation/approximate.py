"""Approximate leave-one-out: one Newton step from the full sample's fit, linear in n."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg, mapping
from .._base.linalg import adjoint
from .._base.status import Status
from .._estimation.centres import offsets_from, typical_length
from .._terms.data import Rows
from ..solvers._implicit import minimiser
from ..solvers._packing import pack, pack_outer
from .curvature import curvature_at
from .equations import held_shares
from .exact import Trial
from .fold_centres import complexified, median_curvature, realified
from .scoring import Scores


def _held_out_offsets(trial: Trial) -> Array:
    """Each row's offset from the centre of the others; to first order for the spatial median."""
    model, weights = trial.model, trial.weights
    offsets = offsets_from(model.x, trial.centre)
    held = held_shares(trial.folds.labels, weights / jnp.sum(weights))
    odds = linalg.ratio(held, 1 - held)[:, None]
    if model.centring == "mean":
        return offsets * (1 + odds)
    if model.centring == "known" or (model.q == 1 and not jnp.iscomplexobj(offsets)):
        return offsets
    unit = typical_length(offsets, weights)
    directions, inverse = median_curvature(realified(offsets / unit), weights)
    return offsets + odds * unit * complexified(directions @ inverse, offsets)


def approximate_folds(trial: Trial, resources: mapping.Resources) -> tuple[Scores, Array]:
    model = trial.model
    objective = model.objective(trial.weights, trial.centre, trial.alpha)
    frame = minimiser(objective, trial.point)
    curvature = curvature_at(objective, frame)
    scored, logdet = trial.scorer.scored_part(frame)
    projector = adjoint(scored) @ scored
    rows = Rows.of(_held_out_offsets(trial), trial.weights, False)
    z = rows.directions @ (projector @ frame.whitener).T
    distances = jnp.sum(linalg.abs2(z), axis=1)

    def chunk(part: tuple[Array, ...]) -> tuple[Array, Array]:
        z, *row = part
        steps = curvature.without(*row)[1]
        return jnp.sum(steps * pack_outer(z), axis=1), steps @ pack(projector)

    held = held_shares(trial.folds.labels, objective.rows.shares)
    width = resources.width(4 * curvature.sums[0].nbytes, cached=False)
    width = min(width, 512) if jax.default_backend() == "cpu" else width
    items = (z, curvature.directions, curvature.psi, curvature.bends, held)
    along, trace = mapping.map_chunks(chunk, items, width, resources.mesh)
    along = linalg.ratio(along, distances)
    # The step lies mostly along the row itself, and that part is taken exactly.
    reachable = along > -1
    along = jnp.where(reachable, along, 0)
    logdets = logdet + trace - along + jnp.log1p(along)
    scores = trial.scorer.of_distances(model, rows, distances / (1 + along), logdets)
    status = jnp.where(reachable, int(Status.CONVERGED), int(Status.MAX_STEPS)).astype(jnp.int32)
    return scores, status
