"""A factor of S as the unknown: in full, or on the span of few rows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.iterative import increasing_root
from .._base.trees import replaced
from .._estimation import existence
from .._estimation.model import Route, Solved
from .._estimation.scatter import Dense
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.moments import Moments
from ..solvers import Solver
from ..solvers._implicit import minimiser
from ..solvers._loop import Limits, Outcome
from .response import response


def best_scale(objective: Objective, logs: Array, q: int, frame: Frame | None = None) -> Array:
    """The log of the factor by which to scale a start whose log distances are `logs`."""
    if objective.scale_invariant:
        return jnp.zeros((), logs.dtype)
    penalty, start = objective.penalty, objective.rows.live @ logs - math.log(q)

    def slope(log_scale: Array, _: None) -> Array:
        total = q - jnp.sum(objective.weighted(objective.profile.psi, logs - log_scale))
        if penalty is None or penalty.scale_invariant:
            return total

        def value(at: Array) -> Array:
            if frame is None or penalty._is_spectral:
                return penalty._of_moments(Moments().scaled(at), q)
            return penalty._value(frame.scaled(at))

        return total + objective.alpha * jax.grad(value)(log_scale)

    reach = linalg.by_precision(start, 150.0, 75.0)
    return increasing_root(slope, None, start, start - reach, start + reach)


class FactorRoute(Route):
    """It applies to every problem."""

    solver: Solver

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{type(self.solver).__name__} solver " + (
            "in the span of the rows" if self.fits_in_span else "on a q x q factor"
        )

    def with_solver(self, solver: Solver) -> Route:
        return replaced(self, solver=solver)

    def start(self, objective: Objective, q: int) -> Frame:
        rows = objective.rows
        size = rows.directions.shape[1]
        scales = jnp.ones(size, rows.shares.dtype)
        if objective.penalty is None:
            # Matching the columns' units first costs nothing and saves many steps.
            scales = jnp.sqrt(size * rows.live @ linalg.abs2(rows.directions))
            scales = jnp.where(scales > 0, scales, 1)
        factor, whitener = (jnp.diag(s).astype(rows.directions.dtype) for s in (scales, 1 / scales))
        frame = Frame(
            factor, whitener, 2 * jnp.sum(jnp.log(scales)), self.fits_in_span * (q + 1 - size)
        )
        lengths = rows.floored(linalg.abs2(rows.directions) @ scales**-2)
        logs = rows.log_lengths + jnp.log(lengths)
        if objective.equivariant and objective.floors is not None:
            # The steps correct the scale as well, and a floor keeps them from a wrong verdict.
            return self.adopt(frame.scaled(rows.log_typical - math.log(q)))
        return self.adopt(frame.scaled(best_scale(objective, logs, q, frame)))

    def solve(
        self, objective: Objective, q: int, start: Any, limits: Limits, status: Any
    ) -> Outcome:
        return self.solver._solve(objective, start, limits, status)

    def finish(self, objective: Objective, q: int, point: Frame) -> Solved:
        frame = minimiser(objective, point)
        z, lengths, logs = objective.whitened(frame)
        directions = z / jnp.sqrt(lengths)[:, None]
        return Solved(Dense.of(frame), logs, lambda: response(objective, frame, directions))

    def has_many_minimisers(self, objective: Objective, point: Frame) -> Array:
        return existence.splits(objective, point.whitener) & (not self.fits_in_span)

    def operations(self, n: int, q: int) -> float:
        return self.solver._operations(n, self.size(n, q))


class SpanRoute(FactorRoute):
    """For n < q and a penalty of the eigenvalues. Outside the span, S is a multiple of I."""

    fits_in_span = folds_in_span = True
