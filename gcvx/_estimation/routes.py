"""The two kinds of unknown that a fit can be solved for, behind one interface."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.iterative import increasing_root
from .._base.mapping import Resources, map_items
from .._base.matrix_functions import logarithm
from .._base.trees import frozen
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.moments import Moments, moments_at
from ..solvers import Solver
from ..solvers._implicit import minimiser
from ..solvers._loop import Limits, Outcome
from ..solvers._row_weights import RowProblem, Weights
from .scatter import Dense, LowRank, Scatter


class Restoring(NamedTuple):
    """How firmly the fit holds its variance along each row, once that row lets go.

    Shrinking it by exp(-d) meets the force `up` (e^d - 1) + `down` (1 - e^-d) + `even` d.
    """

    up: Array
    floor: Array | float  # times a direction's distance, the least of `up` that the penalty holds
    down: Array | None = None
    even: Array | None = None


class Solved(NamedTuple):
    """A minimiser, differentiable in the objective."""

    scatter: Scatter
    logs: Array  # log s_i
    restoring: Any  # computes `Restoring`; only calibration pays for it


def _best_scale(objective: Objective, logs: Array, q: int, frame: Frame | None = None) -> Array:
    """The log of the factor by which to scale a start whose log distances are `logs`."""
    penalty, start = objective.penalty, jnp.sum(objective.rows.live * logs) - jnp.log(1.0 * q)
    if objective.scale_invariant:
        return jnp.zeros_like(start)

    def slope(log_scale: Array, _: None) -> Array:
        total = q - jnp.sum(objective.weighted(objective.profile.psi, logs - log_scale))
        if penalty is None or penalty.scale_invariant:
            return total

        def value(at: Array) -> Array:
            if frame is None or objective.spectral is not None:
                return penalty._of_moments(Moments().scaled(at), q)
            return penalty._value(frame.scaled(at))

        return total + objective.alpha * jax.grad(value)(log_scale)

    reach = linalg.by_precision(start, 150.0, 75.0)
    return increasing_root(slope, None, start, start - reach, start + reach)


class FactorRoute(eqx.Module):
    """Solve for a factor of S: in full, or on the rows' span with one scalar for the `rest`."""

    solver: Solver
    rest: int = eqx.field(static=True, default=0)

    def start(self, objective: Objective) -> Frame:
        rows = objective.rows
        size = rows.directions.shape[1]
        scales = jnp.ones(size, rows.shares.dtype)
        if objective.penalty is None:
            # Matching the columns' units first costs nothing and saves many steps.
            scales = jnp.sqrt(size * rows.live @ linalg.abs2(rows.directions))
            scales = jnp.where(scales > 0, scales, 1)
        factor, whitener = (jnp.diag(s).astype(rows.directions.dtype) for s in (scales, 1 / scales))
        frame = Frame(factor, whitener, 2 * jnp.sum(jnp.log(scales)), self.rest)
        lengths = rows.floored(linalg.abs2(rows.directions) @ scales**-2)
        return frame.scaled(
            _best_scale(objective, rows.log_lengths + jnp.log(lengths), frame.q, frame)
        )

    def solve(self, objective: Objective, start: Frame, limits: Limits, status: Array) -> Outcome:
        return self.solver._solve(objective, start, limits, status)

    def finish(self, objective: Objective, point: Frame) -> Solved:
        frame = minimiser(objective, point)
        z, lengths, logs = objective.whitened(frame)
        directions = z / jnp.sqrt(lengths)[:, None]
        return Solved(Dense.of(frame), logs, lambda: _restoring(objective, frame, directions))

    def whitener(self, point: Frame) -> Array | None:
        return None if self.rest else point.whitener


def _restoring(objective: Objective, frame: Frame, directions: Array) -> Restoring:
    reads, penalty = objective.spectral, objective.penalty
    if reads is None:
        assert penalty is not None
        gradient = penalty._expand(frame).gradient

        def secant(y: Array) -> Array:
            # The penalty's gradient along the row, after shrinking by a factor of e there.
            part, eye = jnp.outer(y, jnp.conj(y)), frame.unit
            change, inverse = (eye + jnp.expm1(sign / 2) * part for sign in (-1.0, 1.0))
            after = penalty._expand(frame.times(change, inverse, -jnp.ones_like(frame.logdet)))
            return linalg.dot(part, gradient - after.gradient) / jnp.expm1(1.0)

        up = linalg.quadratic(directions, gradient)
        # With many rows none has much leverage, and a pass over them is not worth its cost.
        if len(directions) <= 20 * frame.q:
            width = 32 if Resources(foreign=True).may_batch else 1
            up += map_items(secant, directions, width, None)
        return Restoring(1 + objective.alpha * up, 0.0)
    moments = moments_at(frame, reads)
    pulls = objective.pulls(moments, frame.q)
    floor = pulls.log_mean_inverse * jnp.exp(-moments.log_mean_inverse) / frame.q
    if objective.is_ridge:
        return Restoring(1 + pulls.mean_log / frame.q, floor)
    shape = frame.scaled(-moments_at(frame, frozenset({"mean_log"})).mean_log).factor
    gram = linalg.adjoint(shape) @ shape
    down = pulls.log_mean * linalg.quadratic(directions, gram) / frame.trace(gram)
    up = 1 + pulls.mean_log / frame.q + down
    if "spread" in reads:
        up += 2 * pulls.spread * linalg.quadratic(directions, logarithm(gram))
    return Restoring(up, floor, down, 2 * pulls.spread)


class WeightRoute(eqx.Module):
    """Solve for one weight per row."""

    q: int = eqx.field(static=True)

    def start(self, objective: Objective) -> Weights:
        problem = RowProblem.of(objective, self.q)
        unknowns = problem.start(_best_scale(objective, objective.rows.log_lengths, self.q))
        return Weights(unknowns, linalg.identity(problem.gram), jnp.zeros_like(unknowns[0]))

    def solve(self, objective: Objective, start: Weights, limits: Limits, status: Array) -> Outcome:
        return RowProblem.of(objective, self.q).solve(start.unknowns, limits, status)

    def finish(self, objective: Objective, point: Weights) -> Solved:
        problem = RowProblem.of(objective, self.q)
        point = problem.minimiser(frozen(point))
        balance, log_floor = problem.balance(point), point.unknowns[-1]
        scatter = LowRank(
            logdet=self.q * log_floor + point.logdet,
            log_floor=log_floor,
            columns=objective.rows.directions.T * problem.roots(point.unknowns),
            core=linalg.identity(point.inverse),
            inverse_core=-point.inverse,
            root=None,
            q=self.q,
        )
        return Solved(
            scatter,
            balance.logs,
            lambda: Restoring(balance.level, balance.level * jnp.exp(log_floor)),
        )

    def whitener(self, point: Weights) -> None:
        return None


Route = FactorRoute | WeightRoute
