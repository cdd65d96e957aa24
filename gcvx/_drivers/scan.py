"""The one scan over alphas, in which each fit starts the next."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from .._base.trees import is_concrete
from .._estimation.model import Solution
from .._estimation.problem import Problem
from .._run import parts
from .._run.stages import scan, stage


class Schedule(Protocol):
    """The alphas to visit, which may depend on the scores so far."""

    @property
    def alpha(self) -> Array: ...

    @property
    def length(self) -> int: ...

    def after(self, score: Array | None) -> Self:
        """The schedule at its next alpha."""

    def ranks(self, visited: Array) -> Array:
        """The order in which to report the visits."""


class Grid(NamedTuple):
    """Given alphas, from the largest down: strong shrinkage is the easy end."""

    alpha: Array
    values: Array
    order: Array
    done: Array

    @property
    def length(self) -> int:
        return self.values.shape[0]

    @stage
    def after(self, score: Array | None) -> "Grid":
        alpha = self.values[self.order[jnp.minimum(self.done + 1, self.length - 1)]]
        return self._replace(alpha=alpha, done=self.done + 1)

    def ranks(self, visited: Array) -> Array:
        return jnp.argsort(self.order)


@stage
def grid(alphas: Array) -> Grid:
    order = jnp.argsort(-jnp.where(jnp.isfinite(alphas), alphas, -1))
    return Grid(alphas[order[0]], alphas, order, jnp.int32(0))


def scan_alphas(
    problem: Problem,
    schedule: Schedule,
    visit: Callable[[Any, Solution], tuple[Any, Any]],
    threads: int = 1,
) -> Any:
    """`visit(schedule, solution)` returns the advanced schedule, and an output for `stacked`.

    A grid does not depend on the visits, so outside `jit` these may run in `threads`.
    """

    def solutions(grid: Grid) -> Iterator[tuple[Grid, Solution]]:
        point = problem.start(grid.alpha)
        for _ in range(grid.length):
            yield grid, (solution := problem.solve(grid.alpha, point))
            grid, point = grid.after(None), solution.outcome.point

    if threads > 1 and isinstance(schedule, Grid) and is_concrete((problem, schedule)):
        return parts.in_threads(lambda pair: visit(*pair)[1], solutions(schedule), threads)

    def step(state: tuple[Schedule, Any]) -> tuple[Any, Any]:
        solution = problem.solve(state[0].alpha, state[1])
        following, output = visit(state[0], solution)
        return (following, solution.outcome.point), output

    return scan(step, (schedule, problem.start(schedule.alpha)), schedule.length)
