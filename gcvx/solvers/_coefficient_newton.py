"""Newton's method on the coefficients of the ridge equation, for n a little above q.

There the rows have high leverage, and fixed-point steps are slow.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.status import Status, first_of
from ._coefficients import System, coefficients
from ._fixed_point import Accelerated
from ._loop import Limits, Outcome, Report, Step, condition_limit, iterate
from ._opening import Opening
from ._solver import Solver
from ._steps import MAX_MOVE


class RowNewton(Opening):
    """For a concave loss and a ridge penalty. `Accelerated` takes over if it stalls."""

    _opening_steps: ClassVar[int] = 20
    _general: ClassVar[type[Solver]] = Accelerated
    _cost: ClassVar[float] = 2

    def _open(self, term: Any, start: Outcome, limits: Limits, max_steps: int) -> Outcome:
        rows, frame, q = term.rows, start.point, start.point.q
        x = rows.directions * jnp.exp(rows.log_lengths / 2)[:, None]
        system = System.of(term, x, frame.whitener, frame.logdet, q)
        shares, live = rows.shares, jnp.append(rows.live > 0, True)

        def visit(unknowns: Array, _: None) -> tuple[Report, Callable[[], Step]]:
            at, z = system.factorised(unknowns, live)
            residual, level = system.residual(shares, at)
            norm = at.gradient_norm(residual, level)

            def take() -> Step:
                # A step needs few digits, except in 1 - leverage on the diagonal.
                scaled = linalg.single(z * jnp.sqrt(coefficients(unknowns, live)[:-1]))
                squares = linalg.abs2(linalg.column_gram(scaled)).astype(norm.dtype)
                squares = jnp.where(linalg.identity(squares) > 0, at.leverages[:-1] ** 2, squares)
                equation = system.jacobian(shares, at, squares), residual
                step = lapack.solve(*map(linalg.single, equation)).astype(norm.dtype)
                size = at.size(step)
                return Step(unknowns - step * jnp.minimum(1, MAX_MOVE / size), None, size)

            fault = first_of((~jnp.isfinite(norm), Status.ILL_CONDITIONED))
            return Report(unknowns, jnp.nan * norm, norm, at.rounding(level, q), fault), take

        s, trace = system.distances, frame.trace(system.target)
        first = start._replace(point=system.implied(shares, s, frame.logdet, jnp.log(trace))[0])
        found = iterate(visit, first, None, limits, max_steps)
        scatter = system.scatter(found.point, live)
        half = lapack.whitener(scatter)
        lower = jnp.tril(scatter @ linalg.adjoint(half))
        moved = frame.times(lower, half, -linalg.triangular_logdet(half))
        lost = ~(moved.condition() <= condition_limit(trace))
        status = first_of((lost, Status.ILL_CONDITIONED), (True, found.status))
        return found._replace(point=moved, status=status)
