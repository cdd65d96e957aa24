"""Exact leave-one-out on the row weights, for a ridge penalty and n near q.

By the ridge equation, S = sum of m_j x_j x_j^H + m_0 I. The unknowns are v = log m, and

    v_j = log(p_j rho'(s_j) / level),    v_0 = log(slope / (level tr S^-1)).

Holding out a row hardly changes the other weights. So the full sample's Jacobian, less that row and
column, gives each fold's Newton steps, and Anderson mixing corrects them. The first residual is a
rank-one update. Each later one costs a Cholesky factor and two products.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg, mapping
from .._base.stages import stage
from .._base.status import Status
from .._base.trees import when
from .._estimation.scatter import Dense
from .._terms.data import Objective, Rows
from .._terms.frame import Frame
from .._terms.moments import Moments
from ..solvers._loop import small_step
from .each import EachFold, entries
from .route import Trial
from .scoring import Scores
from .shared import SharedFolds

_MAX_STEPS = 14
_MIXED = 6  # how many earlier steps are mixed
_WIDTH = 16  # on a CPU: enough folds at once for the products to use every core


class _Equations(NamedTuple):
    """In the coordinates that whiten the full sample's fit. The ridge's unknown comes last."""

    objective: Objective
    frame: Frame
    target: Array  # I, in these coordinates

    def implied(
        self, shares: Array, s: Array, logdet: Array, log_trace: Array
    ) -> tuple[Array, Array]:
        """The right-hand sides, and the level. `log_trace` is that of S^-1."""
        q, live = self.frame.q, (shares > 0) & (s > 0)
        ridge = self.objective.ridge(Moments(logdet / q, 0.0, log_trace - math.log(q)), q)
        weights = jnp.where(live, shares * self.objective.profile.weight(jnp.where(live, s, 1)), 1)
        logs = jnp.append(jnp.log(weights), jnp.log(ridge.slope) - log_trace)
        return logs - jnp.log(ridge.level), ridge.level

    def scatter(self, y: Array, masses: Array) -> Array:
        return linalg.outer_sum(y, masses[:-1]) + masses[-1] * self.target


class _Fold(NamedTuple):
    unknowns: Array
    step: Array  # Newton's, from the point before
    image: Array  # that point plus its step
    basis: Array  # orthonormal differences of the steps
    images: Array  # the same combinations of the images
    distance: Array  # of the held-out row
    logdet: Array
    steps: Array
    done: Array


def _inverse_jacobian(equations: _Equations, y: Array, shares: Array) -> tuple[Array, ...]:
    """With the full sample's unknowns, and the summaries of S after each rank-one update."""
    frame, q, live = equations.frame, equations.frame.q, jnp.append(shares > 0, True)
    whitener, s = frame.whitener, jnp.sum(linalg.abs2(y), axis=1)
    trace = jnp.sum(linalg.abs2(whitener))
    at = (s, frame.logdet, jnp.log(trace))
    unknowns, slopes = jax.linearize(lambda *at: equations.implied(shares, *at)[0], *at)
    masses = jnp.where(live, jnp.exp(unknowns), 0)
    # Minus the derivatives of the distances and of tr S^-1 with respect to the masses.
    overlaps, twice = (
        linalg.abs2(y @ linalg.adjoint(y)),
        jnp.sum(linalg.abs2(y @ whitener.conj()), 1),
    )
    squared = jnp.sum(linalg.abs2(equations.target / trace))
    changes = (
        -masses[:, None] * jnp.concatenate([overlaps, twice[None]]),
        masses * jnp.append(s, trace),
        -masses * jnp.append(twice / trace, squared * trace),
    )
    jacobian = linalg.identity(masses) - jax.vmap(slopes)(*changes).T * live[:, None]
    if equations.objective.scale_invariant:
        jacobian += jnp.outer(live, changes[1]) / q  # fixes the determinant
    gains = masses[:-1] / (1 - masses[:-1] * s)
    updated = (
        s + gains[:, None] * overlaps,
        at[1] - jnp.log1p(gains * s),
        jnp.log(trace + gains * twice),
    )
    return lapack.invert(jacobian)[0], unknowns, *updated


class WeightFolds(SharedFolds):
    """For leave-one-out with a ridge penalty and a concave loss."""

    name = "the row weights, by the full sample's Jacobian"
    centres = EachFold.centres  # type: ignore[assignment]

    @functools.partial(stage, work=entries)
    def together(self, trial: Trial) -> tuple[tuple[Scores, Array], Array]:
        model, objective, scorer = trial.model, trial.model.objective(trial.alpha), trial.scorer
        frame = trial.point
        target = frame.whitener @ linalg.adjoint(frame.whitener)
        equations = _Equations(objective, frame, target)
        whitener = frame.whitener.T * jnp.exp(-model.log_unit / 2)
        y, shares = linalg.offsets_from(model.x, model.centre) @ whitener, objective.rows.shares
        inverse, start, *updated = _inverse_jacobian(equations, y, shares * ~model.rows.at_centre)
        most = min(_MAX_STEPS, model.limits.max_steps or _MAX_STEPS)

        def one(args: tuple[Array, Any]) -> tuple[tuple[Scores, Array], Array]:
            index, updated = args
            centre, rows, counts = model.centre, y, shares
            if trial.centres is not None:
                # About a moved centre, a row at the full sample's centre counts again.
                centre, counts = trial.centres[index], model.weights
                rows = linalg.offsets_from(model.x, centre) @ whitener
            counts = trial.folds.training(counts, index[None])
            own, wanted = counts / jnp.sum(counts), trial.usable & (model.weights[index] > 0)
            live = jnp.append((own > 0) & jnp.any(rows != 0, axis=1), True)

            def newton(residual: Array) -> Array:
                step = jnp.sum(inverse * jnp.where(live, residual, 0), axis=1)
                return jnp.where(
                    live, inverse[:, index] * step[index] / inverse[index, index] - step, 0
                )

            def advance(last: _Fold) -> _Fold:
                v, masses = last.unknowns, jnp.where(live, jnp.exp(last.unknowns), 0)
                half = lapack.whitener(equations.scatter(rows, masses))
                s = jnp.sum(linalg.abs2(rows @ half.T), axis=1)
                # The leverages of the rows and of the ridge sum to q.
                leverages = jnp.append(masses[:-1] * s, model.q - masses[:-1] @ s)
                logdet = frame.logdet - linalg.triangular_logdet(half)
                implied, level = equations.implied(own, s, logdet, jnp.log(leverages[-1]) - v[-1])
                # A bound on |G|, by Kadison's inequality.
                bound = level * jnp.sqrt(
                    leverages @ jnp.where(live, jnp.expm1(implied - v), 0) ** 2
                )
                size = (1 + level) * math.sqrt(model.q) * (1 + jnp.max(jnp.abs(v) * live))
                step = newton(v - implied)
                pair = jnp.stack([step - last.step, v + step - last.image])
                parts = jnp.sum(last.basis * pair[0], axis=1)[:, None]
                pair -= jnp.stack([jnp.sum(parts * a, axis=0) for a in (last.basis, last.images)])
                pair = linalg.ratio(pair, linalg.norm(pair[0])) * (last.steps > 0)
                basis, images = (
                    a.at[last.steps % _MIXED].set(b) for a, b in zip(last[3:5], pair, strict=True)
                )
                move = step - jnp.sum(jnp.sum(basis * step, axis=1)[:, None] * images, axis=0)
                done = bound <= model.limits.tolerance(size)
                done &= jnp.max(jnp.abs(step)) <= small_step(v)
                following = jnp.where(done, v, v + move)
                return _Fold(
                    following, step, v + step, basis, images, s[index], logdet, last.steps + 1, done
                )

            first = start + newton(start - equations.implied(own, *updated)[0])
            blank, zero = jnp.zeros((_MIXED, len(first)), first.dtype), jnp.zeros_like(first[0])
            state = _Fold(first, first, first, blank, blank, zero, zero, jnp.int32(0), ~wanted)
            end = jax.lax.while_loop(lambda s: ~s.done & (s.steps < most), advance, state)

            held = Rows.of(linalg.offsets_from(model.x[index], centre)[None], zero[None] + 1, False)
            found = (end.distance * jnp.exp(model.log_unit - held.log_lengths), end.logdet)
            if scorer.guard is not None:

                def marginal() -> tuple[Array, Array]:
                    masses = jnp.where(live, jnp.exp(end.unknowns), 0)
                    local = Frame.of(equations.scatter(rows, masses))
                    whole = frame.times(local.factor, local.whitener, local.logdet)
                    return scorer.marginal(Dense.of(whole), held.directions)

                found = when(scorer.guard.active, marginal, found)
            scores = scorer.of_distances(model, held, *found)
            return (scores, jnp.int32(Status.CONVERGED)), wanted & ~end.done

        width = self.resources.width(3 * y.nbytes + 4 * frame.factor.nbytes, on_cpu=_WIDTH)
        return mapping.map_items(one, (jnp.arange(len(y)), updated), width, self.resources.mesh)

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        return 3.0 * n**3 + 5 * n * (4.0 * n * q**2 + 2.0 * q**3 + 4.0 * n * n)

    def numbers(self, n: int, q: int, is_complex: bool) -> float:
        return 6.0 * n * n
