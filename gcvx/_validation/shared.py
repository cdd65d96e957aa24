"""Exact leave-one-out for many rows, with the work shared between the folds.

Whitened by the full sample's fit, every fold's scatter is close to I, and the full sample's
Hessian, less the held-out row's part, serves as its Newton matrix. A fold that does not converge
this way, such as one that loses a row of high leverage, falls back to the general solver.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg, mapping
from .._base.linalg import adjoint
from .._base.status import Status
from .._base.trees import when
from .._estimation.centres import offsets_from
from .._terms.data import Rows
from ..solvers._loop import small_step
from ..solvers._packing import unpack
from .curvature import Curvature, curvature_at
from .equations import Equations, held_shares
from .exact import Trial, one_fold
from .fold_centres import redo
from .scoring import Scores

_MAX_SWEEPS = 30
# On a CPU: wide enough for the products to run at full rate.
_WIDTH = 128
# From this size the Newton matrix costs as much as the sweeps.
_LARGE = 1000


class _Progress(NamedTuple):
    """One entry per fold."""

    changes: Array  # its scatter minus I, packed
    step_size: Array
    gradient_norm: Array
    sweeps: Array
    done: Array
    waiting: Array


def _solve(
    equations: Equations, curvature: Curvature, folds: Array, width: int, room: mapping.Resources
) -> _Progress:
    """Step `width` unfinished folds at a time, so that none waits for a slower one."""
    trial, objective = equations.trial, equations.objective
    frame, limits = trial.point, trial.model.limits
    tolerance = limits.tolerance(objective._expand(frame).size * jnp.sqrt(frame.condition()))
    most = min(_MAX_SWEEPS, limits.max_steps or _MAX_SWEEPS)
    held = held_shares(trial.folds.labels, objective.rows.shares)
    rows = (curvature.directions, curvature.psi, curvature.bends, held)
    removal, first = curvature.without(*(a[folds] for a in rows))
    first += curvature.second_order(removal, curvature.directions[folds], first)

    def sweep(state: _Progress) -> _Progress:
        # Folds at the same stage tend to finish together, and then need no step.
        stages = jnp.where(state.waiting, state.sweeps, most).astype(jnp.float32)
        chosen = jax.lax.top_k(-stages, width)[1]
        old, own, labels = jax.tree.map(lambda a: a[chosen], (state, removal, folds))
        residuals = equations.residuals(labels, old.changes, room)
        norms = residuals.gradient_norm
        done = (norms <= tolerance) & (old.step_size <= small_step(norms))
        # Below the tolerance G is mostly rounding, and need not fall.
        gaining = (norms < 0.9 * old.gradient_norm) | (norms <= tolerance)
        waiting = old.waiting & ~done & gaining & (old.sweeps + 1 < most)
        steps = when(
            waiting[:, None],
            lambda: residuals.steps(lambda r: own.corrected(r, -curvature.solve(r)), frame.unit),
            jnp.zeros_like(old.changes),
        )
        size = linalg.norm(steps, axis=1)
        new = _Progress(old.changes + steps, size, norms, old.sweeps + 1, done, waiting)
        places = jnp.where(old.waiting, chosen, len(folds))
        return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), state, new)

    waiting = trial.model.valid & (trial.weights[folds] > 0)
    waiting = waiting if trial.clear is None else waiting & trial.clear[folds]
    norms, sweeps = jnp.full_like(removal.gain, jnp.inf), jnp.zeros(len(folds), jnp.int32)
    state = _Progress(
        first, linalg.norm(first, axis=1), norms, sweeps, jnp.zeros_like(waiting), waiting
    )
    return jax.lax.while_loop(lambda s: jnp.any(s.waiting), sweep, state)


def _scores(trial: Trial, folds: Array, changes: Array, width: int) -> Scores:
    model, frame, guard = trial.model, trial.point, trial.scorer.guard
    scored, logdet = trial.scorer.scored_part(frame)
    centres = trial.centre if trial.centres is None else trial.centres[folds]
    offsets = offsets_from(model.x[folds], centres)
    rows = Rows.of(offsets, jnp.ones_like(changes[:, 0]), False)

    def chunk(part: tuple[Array, Array]) -> tuple[Array, Array]:
        change, z = unpack(part[0], frame.unit), part[1]
        if guard is not None:
            change = when(guard.active, lambda: scored @ change @ adjoint(scored), change)
        lower = lapack.cholesky(frame.unit + change, False)
        whitened = jnp.sum(lapack.invert_lower(lower) * z[:, None, :], axis=2)
        return jnp.sum(linalg.abs2(whitened), axis=1), linalg.triangular_logdet(lower)

    z = rows.directions @ frame.whitener.T
    z = z if guard is None else jnp.where(guard.active, z @ scored.T, z)
    distances, logdets = mapping.map_chunks(chunk, (changes, z), width, None)
    found = trial.scorer.of_distances(model, rows, distances, logdet + logdets)
    return Scores(*(a[:, None] for a in found))


def shared_folds(trial: Trial, resources: mapping.Resources) -> tuple[Scores, Array]:
    model, (n, q) = trial.model, trial.model.x.shape
    objective = model.objective(trial.weights, trial.centre, trial.alpha)
    equations = Equations.of(trial, objective)
    curvature = curvature_at(objective, trial.point, rough=equations.features.shape[1] > _LARGE)
    widest = max(1, resources.memory // (model.x.dtype.itemsize * (2 * n + 12 * q * q)))
    widest = min(widest, _WIDTH) if jax.default_backend() == "cpu" else widest

    def share(folds: Array) -> tuple[Scores, Array]:
        width = math.ceil(len(folds) / math.ceil(len(folds) / widest))
        found = _solve(equations, curvature, folds, width, resources)
        status = jnp.where(model.valid, int(Status.CONVERGED), int(Status.INVALID_INPUT))
        results = _scores(trial, folds, found.changes, width), jnp.full_like(found.sweeps, status)
        failed = ~found.done & model.valid & (trial.weights[folds] > 0)
        return redo(failed, lambda f: one_fold(trial, folds[f]), results)

    return mapping.map_chunks(share, jnp.arange(n), n, resources.mesh)
