"""Exact leave-one-out for many rows, with the work shared between the folds.

Whitened by the full sample's fit, every fold's scatter is close to I, and the full sample's Hessian
serves as every fold's Newton matrix. All folds' distances are one matrix product with the packed
z z^H, and all their weighted scatters another. A fold that does not converge this way, such as one
that loses a row of high leverage, falls back to the general solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg, mapping
from .._base.linalg import adjoint
from .._base.status import Status
from .._estimation.centres import offsets_from
from .._estimation.scatter import Dense
from .._terms.frame import Frame
from ..solvers._loop import small_step
from ..solvers._packing import pack, pack_outer, unpack
from .curvature import curvature_at
from .exact import Trial, one_fold
from .fold_centres import complexified, realified, redo
from .scoring import Scores

_MAX_SWEEPS = 30


class _Sweep(NamedTuple):
    changes: Array  # each fold's scatter minus I, packed
    local: Frame  # the factorisation of the last ones examined
    gradient_norm: Array
    done: Array
    hopeless: Array
    sweeps: Array


def held_shares(labels: Array, shares: Array) -> Array:
    """For each row, the share of the weight that is held out with it."""
    return jnp.zeros_like(shares).at[labels].add(shares)[labels]


def shared_folds(trial: Trial, resources: mapping.Resources) -> tuple[Scores, Array]:
    model, frame, labels = trial.model, trial.point, trial.folds.labels
    objective = model.objective(trial.weights, trial.centre, trial.alpha)
    shares, penalty, moves = objective.rows.shares, objective.penalty, trial.centres is not None
    assert penalty is not None
    curvature, held = curvature_at(objective, frame), held_shares(labels, shares)
    size = objective._expand(frame).size * jnp.sqrt(frame.condition())
    tolerance, eye = model.limits.tolerance(size), frame.unit
    whitener = frame.whitener.T * jnp.exp(-model.log_unit / 2)
    z = offsets_from(model.x, trial.centre) @ whitener
    features = pack_outer(z)
    packed = features.shape[1]
    if moves:
        features = jnp.concatenate([features, realified(z), jnp.ones_like(shares)[:, None]], axis=1)
    # About a moved centre, a row at the full sample's centre counts again.
    counts = trial.weights if moves or not model.profile.scale_invariant else shares
    seen = jnp.ones_like(objective.rows.at_centre) if moves else ~objective.rows.at_centre

    def weighted_scatters(precisions: Array, shifts: Array, indices: Array) -> Array:
        coefficients = pack(precisions)
        if moves:
            pulled = jnp.sum(precisions * shifts[:, None, :], axis=2)
            constant = jnp.sum(jnp.real(jnp.conj(shifts) * pulled), axis=1)[:, None]
            coefficients = jnp.concatenate([coefficients, -2 * realified(pulled), constant], axis=1)
        weights = counts * model.profile.weight(coefficients @ features.T)
        sums = (
            jnp.where((labels[indices, None] != labels) & seen & (counts > 0), weights, 0)
            @ features
        )
        sums /= (jnp.sum(counts) - held_shares(labels, counts)[indices])[:, None]
        scatters = unpack(sums[:, :packed], eye)
        if not moves:
            return scatters
        first = complexified(sums[:, packed:-1], z) - sums[:, -1:] * shifts / 2
        cross = first[:, :, None] * jnp.conj(shifts)[:, None, :]
        return scatters - cross - adjoint(cross)

    def fold_frame(local: Frame) -> Frame:
        return frame.times(local.factor, local.whitener, local.logdet)

    def residual(local: Frame, scatter: Array) -> tuple[Array, Array]:
        gradient = eye - local.whitener @ scatter @ adjoint(local.whitener)
        gradient += trial.alpha * penalty._expand(fold_frame(local)).gradient
        # In this form the equation is nearly linear in the scatter, so one matrix suits all folds.
        return pack(local.factor @ gradient @ adjoint(local.factor)), linalg.norm(gradient)

    def chunk(indices: Array) -> tuple[Scores, Array]:
        centres = trial.centres[indices] if trial.centres is not None else trial.centre[None]
        shifts = (centres - trial.centre) @ whitener

        def sweep(state: _Sweep) -> _Sweep:
            local = Frame.from_lower(lapack.cholesky(eye + unpack(state.changes, eye), False))
            precisions = linalg.column_gram(local.whitener)
            residuals, norms = jax.vmap(residual)(
                local, weighted_scatters(precisions, shifts, indices)
            )
            steps = -residuals @ curvature.inverse
            done = (norms <= tolerance) & (linalg.norm(steps, axis=1) <= small_step(norms))
            hopeless = state.hopeless | ~(done | (norms < 0.9 * state.gradient_norm))
            changes = state.changes + jnp.where((done | hopeless)[:, None], 0, steps)
            return _Sweep(changes, local, norms, done, hopeless, state.sweeps + 1)

        def unfinished(state: _Sweep) -> Array:
            limit = min(_MAX_SWEEPS, model.limits.max_steps or _MAX_SWEEPS)
            return ~jnp.all(state.done | state.hopeless) & (state.sweeps < limit)

        first = curvature.first_steps(
            curvature.directions[indices], curvature.psi[indices], held[indices]
        )
        blank = jnp.zeros((len(indices), *eye.shape), eye.dtype)
        nothing = jnp.zeros(len(indices), bool)
        hopeless = (nothing if trial.clear is None else ~trial.clear[indices]) | ~model.valid
        infinite = jnp.full(len(indices), jnp.inf, shares.dtype)
        state = _Sweep(
            first, Frame(blank, blank, infinite), infinite, nothing, hopeless, jnp.int32(0)
        )
        state = jax.lax.while_loop(unfinished, sweep, state)

        def score(local: Frame, offset: Array) -> Scores:
            return trial.scorer.of_offsets(model, Dense.of(fold_frame(local)), offset[None])

        scores = jax.vmap(score)(state.local, offsets_from(model.x[indices], centres))
        status = jnp.where(model.valid, int(Status.CONVERGED), int(Status.INVALID_INPUT))
        results = (scores, jnp.full(len(indices), status, jnp.int32))
        failed = (~state.done | state.hopeless) & model.valid
        return redo(failed, lambda f: one_fold(trial, indices[f]), results)

    fold_bytes = z.dtype.itemsize * (2 * len(z) + 12 * frame.size**2)
    # Wide enough for the products to run at full rate, but no wider: a chunk waits for its slowest.
    width = resources.width(fold_bytes, cached=False)
    width = min(width, 256) if jax.default_backend() == "cpu" else width
    return mapping.map_chunks(chunk, jnp.arange(len(z)), width, resources.mesh)
