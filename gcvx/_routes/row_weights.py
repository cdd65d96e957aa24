"""One unknown for each row: for a ridge penalty and n < q."""

from typing import Any

import jax.numpy as jnp

from .._base import linalg
from .._estimation.calibration import Response
from .._estimation.model import Route, Solved
from .._estimation.scatter import LowRank
from .._terms.data import Objective
from ..solvers._loop import Limits, Outcome
from ..solvers._row_weights import RowProblem, Weights
from .factor import best_scale


class WeightRoute(Route):
    """The weights suit any coordinates, and the data's own have derivatives at any rank."""

    name = "Newton's method on the row weights"
    folds_in_span = True

    def start(self, objective: Objective, q: int) -> Weights:
        problem = RowProblem.of(objective, q)
        unknowns = problem.start(best_scale(objective, objective.rows.log_lengths, q))
        return Weights(unknowns, linalg.identity(problem.gram), jnp.zeros_like(unknowns[0]))

    def solve(
        self, objective: Objective, q: int, start: Any, limits: Limits, status: Any
    ) -> Outcome:
        return RowProblem.of(objective, q).solve(start.unknowns, limits, status)

    def finish(self, objective: Objective, q: int, point: Weights) -> Solved:
        problem = RowProblem.of(objective, q)
        point = problem.minimiser(point)
        balance, log_floor = problem.balance(point), point.unknowns[-1]
        scatter = LowRank(
            logdet=q * log_floor + point.logdet,
            log_floor=log_floor,
            columns=objective.rows.directions.T * problem.roots(point.unknowns),
            core=linalg.identity(point.inverse),
            inverse_core=-point.inverse,
            root=None,
            q=q,
        )
        level = balance.level
        return Solved(scatter, balance.logs, lambda: Response(level, level * jnp.exp(log_floor)))

    def operations(self, n: int, q: int) -> float:
        return 4.0 * n**3
