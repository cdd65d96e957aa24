"""Exact leave-one-out for many rows, with the work shared between the folds.

Whitened by the full sample's fit, every fold's scatter is close to I, and the full sample's
Hessian, less the held-out row's part, serves as its Newton matrix. A fold that does not converge
this way, such as one that loses a row of high leverage, falls back to the general solver. From
q = 45 the Newton matrix is inverted in float32; G is still computed in the data's precision.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import shortcut
from .._base.linalg import adjoint, offsets_from
from .._base.status import Status
from .._base.trees import frozen, when
from .._estimation.model import Model
from .._run.maps import map_chunks
from .._run.resources import Resources
from .._run.stages import stage, unneeded
from .._terms.data import Rows
from ..solvers._loop import small_step
from ..solvers._packing import packed_size, unpack
from .curvature import Curvature, curvature_at
from .each import EachFold, one_fold
from .equations import Equations
from .folds import Folds
from .route import FoldRoute, Trial, entries, redo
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
    equations: Equations, curvature: Curvature, folds: Array, width: int, room: Resources
) -> _Progress:
    """Step `width` unfinished folds at a time, so that none waits for a slower one."""
    trial, objective = equations.trial, equations.objective
    frame, limits = trial.point, trial.model.limits
    tolerance = limits.tolerance(objective._expand(frame).size * jnp.sqrt(frame.condition()))
    most = min(_MAX_SWEEPS, limits.max_steps or _MAX_SWEEPS)
    held = trial.folds.held(objective.rows.shares)
    rows = (curvature.directions, curvature.psi, curvature.second_derivatives, held)
    removal, first = curvature.without(*(a[folds] for a in rows))
    first += curvature.second_order(removal, first)

    removal = removal._replace(outer=None)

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

    waiting = trial.usable & (trial.model.weights[folds] > 0)
    waiting = waiting if trial.clear is None else waiting & trial.clear[folds]
    norms, sweeps = jnp.full_like(removal.gain, jnp.inf), jnp.zeros(len(folds), jnp.int32)
    state = _Progress(
        first, linalg.norm(first, axis=1), norms, sweeps, jnp.zeros_like(waiting), waiting
    )
    return jax.lax.while_loop(lambda s: jnp.any(s.waiting), sweep, state)


def _scores(trial: Trial, folds: Array, changes: Array, width: int) -> Scores:
    model, frame, guard = trial.model, trial.point, trial.scorer.guard
    scored, logdet = trial.scorer.scored_part(frame)
    centres = model.centre if trial.centres is None else trial.centres[folds]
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
    distances, logdets = map_chunks(chunk, (changes, z), width, None)
    found = trial.scorer.of_distances(model, rows, distances, logdet + logdets)
    return Scores(*(a[:, None] for a in found))


@functools.partial(stage, work=entries)
def _singly(self: FoldRoute, trial: Trial, results: Any, failed: Array) -> tuple[Scores, Array]:
    def share(part: tuple[Array, Array, Any]) -> tuple[Scores, Array]:
        return redo(part[1], lambda f: one_fold(self.route, trial, part[0][f]), part[2])

    items = (jnp.arange(len(failed)), failed, results)
    return map_chunks(share, items, len(failed), self.resources.mesh)


class SharedFolds(FoldRoute):
    """For leave-one-out with n well above q."""

    name = "all folds together, by the full sample's Hessian"

    def located(self, model: Model, folds: Folds, indices: Array) -> tuple[Array, Array]:
        model = frozen(model)
        x, weights, centre = model.x, model.weights, model.centre
        unit = linalg.typical_length(x - centre, weights)
        offsets = linalg.realified((x - centre) / unit)
        nearby, squares = model.centring.nearby(offsets, weights), jnp.sum(offsets**2, axis=1)

        def chunk(members: Array) -> tuple[Array, Array]:
            training = jax.vmap(lambda m: folds.training(weights, m))(members)
            shifts, exact = nearby.shifts(training / jnp.sum(training, axis=1)[:, None])
            # Expanding |x - shift|^2 loses the digits of a row that lies next to the centre.
            own = jnp.sum(shifts**2, axis=1)[:, None]
            far = squares - 2 * shifts @ offsets.T + own > 1e-2 * own
            clear = exact & jnp.all(far | (training == 0), axis=1)
            found = centre + unit * linalg.complexified(shifts, centre)
            return redo(~clear, lambda f: model.centring.locate(x, training[f]), found), clear

        size = 3 * weights.nbytes
        width = max(self.resources.width(size), self.resources.width(size, on_cpu=32))
        return map_chunks(chunk, folds.members[indices], width, self.resources.mesh)

    def shared(self, trial: Trial) -> Any:
        model = trial.model
        large = packed_size(model.q, jnp.iscomplexobj(model.x)) > _LARGE
        objective = model.objective(trial.alpha)
        return Equations.of(trial, objective), curvature_at(objective, trial.point, rough=large)

    def some(self, trial: Trial, shared: Any, indices: Array) -> Any:
        """With which of the folds are not solved yet."""
        model, (n, q), room = trial.model, trial.model.x.shape, self.resources
        equations, curvature = shared
        widest = room.width(model.x.dtype.itemsize * (2 * n + 12 * q * q), on_cpu=_WIDTH)

        def share(folds: Array) -> tuple[tuple[Scores, Array], Array]:
            width = math.ceil(len(folds) / math.ceil(len(folds) / widest))
            found = _solve(equations, curvature, folds, width, room)
            status = jnp.full_like(found.sweeps, int(Status.CONVERGED))
            failed = ~found.done & trial.usable & (model.weights[folds] > 0)
            return (_scores(trial, folds, found.changes, width), status), failed

        return map_chunks(share, indices, len(indices), room.mesh)

    def scores(self, trial: Trial) -> tuple[Scores, Array]:
        def values(args: tuple[SharedFolds, Trial]) -> tuple[Scores, Array]:
            results, failed = FoldRoute.scores(*args)
            return results if unneeded(failed) else _singly(*args, results, failed)

        def smooth(args: tuple[FoldRoute, Trial]) -> tuple[Scores, Array]:
            return EachFold(args[0].route, args[0].resources).scores(args[1])

        return shortcut(values, smooth, (self, trial))

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        d = packed_size(q, is_complex)
        return 4.0 * n * d * d + 4.0 * d**3 + 4 * n * (4.0 * n * d + 2.0 * d * d + 4.0 * q**3)

    def numbers(self, n: int, q: int, is_complex: bool) -> float:
        return (3 * packed_size(q, is_complex) + 4.0 * n) * packed_size(q, is_complex)
