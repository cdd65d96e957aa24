"""The `Solver` interface, and the checks at each iterate of a solver that moves a factor B."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._base import linalg
from .._base.status import Status, first_of
from .._base.trees import choose
from .._terms.expansion import Expansion, confined
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Limits, Outcome, Report, Step, begin, condition_limit, iterate


class Solver(eqx.Module):
    """A method of minimisation. Every solver returns the same answer."""

    _max_steps: ClassVar[int] = 200
    _cost: ClassVar[float] = 10  # of a few steps' progress, in fixed-point steps
    _in_span: ClassVar[bool] = False  # whether it works in the span of few rows
    _uneven: ClassVar[bool] = False  # whether one fold may take many times another's steps

    @property
    def _slowing(self) -> float:
        """The power of the Hessian's condition number that the number of steps grows by."""
        return 0.0

    @property
    def _may_diverge(self) -> bool:
        return True

    def _operations(self, n: int, size: int) -> float:
        """Of a quarter of a warm-started fit that is well conditioned, roughly."""
        return self._cost * (4.0 * n * size**2 + 3.0 * size**3)

    def _check(self, term: Term) -> None:
        """Raise if the method does not apply to `term`."""

    def _memory(self, frame: Frame) -> Any:
        return None

    def _begin(self, term: Term, frame: Frame) -> Any:
        """The memory at the start, for a method in which it depends on the term."""
        return self._memory(frame)

    def _examine(self, term: Term, frame: Frame, memory: Any, limits: Limits) -> Expansion:
        return term._expand(frame)

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        raise NotImplementedError

    def _solve(self, term: Term, frame: Frame, limits: Limits, status: Any) -> Outcome:
        self._check(term)
        start = begin(frame, status, limits, self._max_steps, frame.logdet)
        return self._continue(term, start, limits, limits.max_steps or self._max_steps)

    def _continue(self, term: Term, start: Outcome, limits: Limits, max_steps: int) -> Outcome:
        origin = jnp.concatenate(start.point.diagonals())
        reach = linalg.by_precision(origin, 120.0, 40.0)

        def visit(frame: Frame, memory: Any) -> tuple[Report, Callable[[], Step]]:
            local = confined(self._examine(term, frame, memory, limits), frame)
            gradient_norm, condition = linalg.norm(local.gradient), frame.condition()
            sound = jnp.isfinite(gradient_norm) & (condition <= 10 * condition_limit(origin))
            fault = first_of((~sound, Status.ILL_CONDITIONED))
            if self._may_diverge:
                travelled = jnp.max(jnp.abs(jnp.log(jnp.concatenate(frame.diagonals()) / origin)))
                fault = first_of((travelled > reach, Status.NO_SOLUTION), (True, fault))
            size = local.size * jnp.sqrt(condition)
            report = Report(frame, local.value, gradient_norm, size, fault)
            return report, lambda: self._step(term, frame, local, memory)

        found = iterate(visit, start, self._begin(term, start.point), limits, max_steps)
        lost = (found.status == Status.CONVERGED) & (
            found.point.condition() > condition_limit(origin)
        )
        return found._replace(status=choose(lost, jnp.int32(Status.ILL_CONDITIONED), found.status))
