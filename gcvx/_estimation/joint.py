"""`center="joint"`: location and scatter together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import Push, attach
from .._base.status import RUNNING, converged
from .._base.trees import frozen
from .._terms.data import Objective, Rows
from .._terms.function import FunctionTerm
from .._terms.loss import Profile
from .._terms.structure import FREE
from .._terms.term import Sum
from ..losses import Tyler
from ..solvers import Newton
from ..solvers._loop import Limits, Outcome
from .alternation import alternate
from .model import Estimate, Model, Solution
from .spatial_median import SpatialMedian


class _Embedded(Sum):
    """Parts that are not scale-invariant, but whose sum is."""

    @property
    def scale_invariant(self) -> bool:
        return True


def _embedded_centre(model: Model, nu: Array) -> Array:
    """The t location by Kent and Tyler's embedding: one convex problem in q + 1 dimensions."""
    centre, weights = model.centre, model.weights
    offsets = model.x - centre
    unit = linalg.typical_length(offsets, weights)
    rows = Rows.of(jnp.pad(offsets / unit, ((0, 0), (0, 1)), constant_values=1), weights, True)
    loss = Objective(rows, Profile(Tyler(), (nu + model.q,)), None, 0.0)
    corner = FunctionTerm(lambda s: (nu - 1) * jnp.log(jnp.real(s[-1, -1])), False)
    start = model.route.start(loss, model.q + 1)
    found = Newton()._solve(_Embedded((loss, corner)), start, Limits(), RUNNING)
    column = found.point.factor @ jnp.conj(found.point.factor[-1])
    shift = unit * column[:-1] / jnp.real(column[-1])
    # For nu < 1 the embedded problem is not convex, and alternation must do all the work.
    return jnp.where(converged(found.status), centre + shift, centre)


def location_shares(estimate: Estimate) -> Array:
    """The weights of the rows in the location's equation, summing to 1."""
    objective, logs = estimate.objective, estimate.solved.logs
    if objective.profile.scale_invariant:
        log_weights = -logs / 2
    else:
        log_weights = jnp.log(objective.profile.psi(logs)) - logs
    active = objective.rows.shares > 0
    top = jax.lax.stop_gradient(jnp.max(jnp.where(active, log_weights, -jnp.inf)))
    shares = objective.rows.shares * jnp.exp(jnp.where(active, log_weights - top, 0))
    return linalg.ratio(shares, jnp.sum(shares))


class _Round(NamedTuple):
    """The state of the alternation."""

    solved_at: Array
    centre: Array  # the next
    move: Array  # the last one, or zero if that was lengthened
    pinned: Array


def _stride(size: Array, last: Array, gap: Array, room: Array) -> Array:
    """By how much to lengthen a move, from its squared length, the last's and their difference's.

    Near a row the moves line up and shrink very slowly, so their series is summed at once.
    """
    overlap = (size + last - gap) / 2
    rate = linalg.ratio(overlap, last)
    lined_up = (overlap > 0.999 * jnp.sqrt(size * last)) & (rate > 0.5)
    stride = jnp.minimum(1 / jnp.maximum(1 - rate, 1e-6), 0.75 * jnp.sqrt(linalg.ratio(room, size)))
    return jnp.where(lined_up, jnp.maximum(stride, 1), 1)


def _update(model: Model, alpha: Array, last: _Round, found: Outcome) -> tuple[_Round, Array]:
    """Move the location to the rows' mean under `location_shares`."""
    tol = model.limits.tolerance(jnp.ones_like(alpha)) / linalg.by_precision(alpha, 100, 10)
    centre, estimate = last.centre, model.at(last.centre).estimate(alpha, found)
    shares = location_shares(estimate)
    move, row = shares @ (model.x - centre), model.x[jnp.argmax(shares)]
    noise = linalg.eps(move) * jnp.abs(centre)
    probes = jnp.stack([move, last.move, move - last.move, row - centre, noise])
    size, before, gap, room, rounding = estimate.solved.scatter.distances(
        probes / jnp.exp(model.log_unit / 2)
    )
    typical = jnp.exp(estimate.objective.rows.live @ estimate.solved.logs)
    settled = size <= tol**2 * typical + 16 * rounding
    # Under Tyler's loss the location can run onto a row, whose direction is then noise. It is
    # put there, which leaves that row out, and one more round ends the search.
    onto = shares @ jnp.all(model.x == row, axis=1) > 1 - linalg.by_precision(tol, 1e-6, 1e-3)
    onto &= model.profile.scale_invariant
    stride = _stride(size, before, gap, room)
    following = jnp.where(onto, row, centre + stride * move)
    state = _Round(centre, following, jnp.where(stride > 1, 0, move), onto)
    return state, (onto | ~settled) & ~last.pinned


def _moving(value: Array, like: Array) -> Array:
    """Exactly `value`, with the derivatives of `like`."""
    return value + (like - jax.lax.stop_gradient(like))


class Joint(SpatialMedian):
    """The spatial median is the start."""

    name, alternates = "joint", True

    def rules_out(self, model: Model, objective: Objective, cells: Array) -> Array:
        none = super().rules_out(model, objective, cells)
        if objective.scale_invariant or not objective.equivariant:
            return none
        # S can collapse onto the heaviest row, at a gain that the others do not offset.
        others = 1 - jnp.max(model.weights) / jnp.sum(model.weights)
        return none | (others * model.profile.psi_limit <= model.q)

    def solve(self, model: Model, alpha: Array, start: Any) -> Solution:
        centre, nu = model.centre, model.profile.loss._embedding(*model.profile.constants)
        if nu is not None and model.penalty is None and model.route.structure == FREE:
            centre = _embedded_centre(model, nu)
        end, found = alternate(
            lambda state, point: model.at(state.centre).search(alpha, point),
            lambda state, outcome: _update(model, alpha, state, outcome),
            _Round(centre, centre, jnp.zeros_like(centre), jnp.asarray(False)),
            start,
        )
        return Solution(end.solved_at, found)

    def final(self, model: Model, alpha: Array, solution: Solution) -> Model:
        # The location is a mean of the rows, so the shorter description is differentiated.
        by_rows = len(model.x) < len(solution.centre)

        def decode(unknowns: Array, x: Array) -> Array:
            return unknowns @ x if by_rows else linalg.complexified(unknowns, x)

        def implied(moving: Array, model: Model, alpha: Array, solution: Solution) -> Array:
            on_row = jnp.all(model.x == solution.centre, axis=1) * model.profile.scale_invariant
            on_row = frozen(linalg.ratio(model.weights * on_row, model.weights @ on_row))
            shares = location_shares(model.at(moving).estimate(alpha, solution.outcome))
            shares = jnp.where(jnp.any(on_row > 0), on_row, shares)
            return shares if by_rows else linalg.realified(shares @ model.x)

        def residual(unknowns: Array, args: tuple[Model, Array, Solution]) -> Array:
            return unknowns - implied(_moving(args[2].centre, decode(unknowns, args[0].x)), *args)

        def tangent(centre: Array, args: Any, push: Push) -> Array:
            unknowns = implied(centre, *args) if by_rows else linalg.realified(centre)
            jacobian = jax.jacfwd(residual)(unknowns, args)
            change = -lapack.solve(jacobian, push(lambda moved: residual(unknowns, moved)))
            return decode(change, args[0].x) + push(lambda moved: decode(unknowns, moved[0].x))

        return model.at(attach(solution.centre, (model, alpha, solution), tangent))

    def influence(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, bool]:
        return location_shares(estimate), True
