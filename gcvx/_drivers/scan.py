"""The one scan over alphas, in which each fit starts the next."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from .._base import modes, parts
from .._base.stages import stage
from .._estimation.model import Solution


class Problem(Protocol):
    """A problem but for its alpha: a `Model`, or one whose rows have gaps."""

    def start(self, alpha: Array) -> Any: ...

    def solve(self, alpha: Array, start: Any) -> Solution: ...


@stage
def start(problem: Problem, alpha: Array) -> Any:
    return problem.start(alpha)


@stage
def solve(problem: Problem, alpha: Array, start: Any) -> Solution:
    return problem.solve(alpha, start)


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

    def after(self, score: Array | None) -> "Grid":
        alpha = self.values[self.order[jnp.minimum(self.done + 1, self.length - 1)]]
        return self._replace(alpha=alpha, done=self.done + 1)

    def ranks(self, visited: Array) -> Array:
        return jnp.argsort(self.order)


@stage
def grid(alphas: Array) -> Grid:
    order = jnp.argsort(-jnp.where(jnp.isfinite(alphas), alphas, -1))
    return Grid(alphas[order[0]], alphas, order, jnp.int32(0))


_advance = stage(Grid.after)


def scan_alphas(
    model: Problem,
    schedule: Schedule,
    visit: Callable[[Any, Solution], tuple[Any, Any]],
    threads: int = 1,
) -> Any:
    """`visit(schedule, solution)` returns the advanced schedule, and an output for `stacked`.

    A grid does not depend on the visits, so outside `jit` these may run in `threads`.
    """

    def solutions(grid: Grid) -> Iterator[tuple[Grid, Solution]]:
        point = start(model, grid.alpha)
        for _ in range(grid.length):
            yield grid, (solution := solve(model, grid.alpha, point))
            grid, point = _advance(grid, None), solution.outcome.point

    if threads > 1 and isinstance(schedule, Grid) and modes.current() is modes.Mode.HOST:
        return parts.in_threads(lambda pair: visit(*pair)[1], solutions(schedule), threads)

    def step(state: tuple[Schedule, Any]) -> tuple[Any, Any]:
        solution = solve(model, state[0].alpha, state[1])
        following, output = visit(state[0], solution)
        return (following, solution.outcome.point), output

    return modes.scan(step, (schedule, start(model, schedule.alpha)), schedule.length)
