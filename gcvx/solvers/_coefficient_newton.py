"""Newton's method on the coefficients of the ridge equation, for n a little above q.

There the rows have high leverage, and fixed-point steps are slow.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg, modes
from .._base.status import RUNNING, Status, converged, first_of
from .._base.trees import choose
from .._terms.frame import Frame
from ._coefficients import System, coefficients
from ._fixed_point import Accelerated
from ._loop import Limits, Outcome, Report, Step, begin, condition_limit, iterate
from ._solver import Solver
from ._steps import MAX_MOVE


class RowNewton(Solver):
    """For a concave loss and a ridge penalty. `Accelerated` takes over if it stalls."""

    _opening: ClassVar[int] = 20
    _cost: ClassVar[float] = 2

    def _solve(self, term: Any, frame: Frame, limits: Limits, status: Any) -> Outcome:
        rows, q = term.rows, frame.q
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

        max_steps = limits.max_steps or self._max_steps
        start = begin(frame, status, limits, self._max_steps, frame.logdet)
        s, trace = system.distances, frame.trace(system.target)
        first = start._replace(point=system.implied(shares, s, frame.logdet, jnp.log(trace))[0])
        found = iterate(visit, first, None, limits, min(self._opening, max_steps))
        scatter = system.scatter(found.point, live)
        half = lapack.whitener(scatter)
        lower = jnp.tril(scatter @ linalg.adjoint(half))
        moved = frame.times(lower, half, -linalg.triangular_logdet(half))
        done = converged(found.status) & (moved.condition() <= condition_limit(trace))
        return modes.rarely(
            (start.status == RUNNING) & ~done,
            lambda: Accelerated()._continue(term, start, limits, max_steps),
            choose(done, found._replace(point=moved), start),
        )
