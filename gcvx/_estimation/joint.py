"""Location and scatter together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import Push, attach
from .._base.status import RUNNING, Status
from .._base.trees import choose, frozen
from .._terms.data import Objective, Rows
from .._terms.function import FunctionTerm
from .._terms.loss import Profile
from .._terms.term import Sum
from ..losses import Tyler
from ..solvers import Newton
from ..solvers._loop import Limits, Outcome
from .centres import typical_length
from .model import Estimate, Model
from .routes import FactorRoute

_MAX_ROUNDS = 1000


class _Embedded(Sum):
    """Parts that are not scale-invariant, but whose sum is."""

    @property
    def scale_invariant(self) -> bool:
        return True


def _embedded_centre(model: Model, weights: Array, centre: Array, nu: Array) -> Array:
    """The t location by Kent and Tyler's embedding: one convex problem in q + 1 dimensions."""
    offsets = model.x - centre
    unit = typical_length(offsets, weights)
    rows = Rows.of(jnp.pad(offsets / unit, ((0, 0), (0, 1)), constant_values=1), weights, True)
    loss = Objective(rows, Profile(Tyler(), (nu + model.q,)), None, 0.0)
    corner = FunctionTerm(lambda s: (nu - 1) * jnp.log(jnp.real(s[-1, -1])), False)
    start = FactorRoute(Newton()).start(loss)
    found = Newton()._solve(_Embedded((loss, corner)), start, Limits(), RUNNING)
    column = found.point.factor @ jnp.conj(found.point.factor[-1])
    shift = unit * column[:-1] / jnp.real(column[-1])
    # For nu < 1 the embedded problem is not convex, and alternation must do all the work.
    return jnp.where(found.status == Status.CONVERGED, centre + shift, centre)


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

    centre: Array  # at which `found` and `shares` hold
    shares: Array
    found: Outcome
    following: Array
    move: Array  # the last one, or zero if that was lengthened
    going: Array
    pinned: Array
    rounds: Array


def _stride(size: Array, last: Array, gap: Array, room: Array) -> Array:
    """By how much to lengthen a move, from its squared length, the last's and their difference's.

    Near a row the moves line up and shrink very slowly, so their series is summed at once.
    """
    overlap = (size + last - gap) / 2
    rate = linalg.ratio(overlap, last)
    lined_up = (overlap > 0.999 * jnp.sqrt(size * last)) & (rate > 0.5)
    stride = jnp.minimum(1 / jnp.maximum(1 - rate, 1e-6), 0.75 * jnp.sqrt(linalg.ratio(room, size)))
    return jnp.where(lined_up, jnp.maximum(stride, 1), 1)


def _alternate(
    model: Model, weights: Array, centre: Array, alpha: Array, start: Any
) -> tuple[Array, Array, Outcome]:
    nu = model.profile.loss._embedding(*model.profile.constants)
    if start is None:
        if nu is not None and model.penalty is None:
            centre = _embedded_centre(model, weights, centre, nu)
        start = model.route.start(model.objective(weights, centre, alpha))
    tol = model.limits.tolerance(jnp.ones_like(alpha)) / linalg.by_precision(alpha, 100, 10)

    def advance(last: _Round) -> _Round:
        centre = last.following
        found = model.search(weights, centre, alpha, last.found.point)
        estimate = model.finish(weights, centre, alpha, found)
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
        return _Round(
            centre,
            shares,
            found._replace(steps=found.steps + last.found.steps),
            following=jnp.where(onto, row, centre + stride * move),
            move=jnp.where(stride > 1, 0, move),
            going=(onto | ~settled) & ~last.pinned & (found.status == Status.CONVERGED),
            pinned=onto,
            rounds=last.rounds + 1,
        )

    blank = jax.eval_shape(lambda: model.search(weights, centre, alpha, start))
    first = jax.tree.map(jnp.zeros_like, blank)._replace(point=start)
    yes, still = jnp.asarray(True), jnp.zeros_like(centre)
    state = _Round(centre, weights, first, centre, still, yes, ~yes, jnp.int32(0))
    end = jax.lax.while_loop(lambda s: s.going & (s.rounds < _MAX_ROUNDS), advance, state)
    status = choose(end.going, jnp.int32(Status.MAX_STEPS), end.found.status)
    return end.centre, end.shares, end.found._replace(status=status)


def _moving(value: Array, like: Array) -> Array:
    """Exactly `value`, with the derivatives of `like`."""
    return value + (like - jax.lax.stop_gradient(like))


def solve_jointly(
    model: Model, weights: Array, centre: Array, alpha: Array, start: Any
) -> tuple[Array, Outcome]:
    """Alternate from `centre`, and return the location with its derivatives."""
    centre, shares, found = _alternate(*frozen((model, weights, centre, alpha, start)))
    # The location is a mean of the rows, so the shorter of the two descriptions is differentiated.
    by_rows = len(weights) < len(centre)
    on_row = frozen(weights * jnp.all(model.x == centre, axis=1) * model.profile.scale_invariant)
    on_row = linalg.ratio(on_row, jnp.sum(on_row))
    shares = jnp.where(jnp.any(on_row > 0), on_row, shares)

    def encode(v: Array) -> Array:
        return jnp.concatenate([jnp.real(v), jnp.imag(v)]) if jnp.iscomplexobj(v) else v

    def decode(unknowns: Array, x: Array) -> Array:
        if by_rows:
            return unknowns @ x
        return jax.lax.complex(*jnp.split(unknowns, 2)) if jnp.iscomplexobj(x) else unknowns

    def residual(unknowns: Array, args: tuple[Any, ...]) -> Array:
        model, weights, alpha, found, centre, on_row = args
        estimate = model.finish(weights, _moving(centre, decode(unknowns, model.x)), alpha, found)
        shares = jnp.where(jnp.any(on_row > 0), on_row, location_shares(estimate))
        return unknowns - (shares if by_rows else encode(shares @ model.x))

    def tangent(unknowns: Array, args: tuple[Any, ...], push: Push) -> Array:
        jacobian = jax.jacfwd(residual)(unknowns, args)
        return -lapack.solve(jacobian, push(lambda moved: residual(unknowns, moved)))

    args = (model, weights, alpha, found, centre, on_row)
    unknowns = attach(shares if by_rows else encode(centre), args, tangent)
    return _moving(centre, decode(unknowns, model.x)), found


def estimate(model: Model, weights: Array, centre: Array, alpha: Array, start: Any) -> Estimate:
    """Solve one problem, with any kind of centre, and give the solution its derivatives."""
    if model.centring == "joint":
        centre, found = solve_jointly(model, weights, centre, alpha, start)
    else:
        fixed, *args = frozen((model, weights, centre, alpha, start))
        found = fixed.search(*args)
    return model.finish(weights, centre, alpha, found)
