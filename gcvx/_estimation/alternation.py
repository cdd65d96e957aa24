"""The one alternation: solve for the scatter, update what it depends on, and repeat."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.status import Status, converged
from ..solvers._loop import Outcome

T = TypeVar("T")
MAX_ROUNDS = 1000


def alternate(
    solve: Callable[[T, Any], Outcome],
    update: Callable[[T, Outcome], tuple[T, Array]],
    state: T,
    start: Any,
    max_rounds: int = MAX_ROUNDS,
) -> tuple[T, Outcome]:
    """The last state, and the scatter that it was updated from. Call it on frozen values.

    `solve(state, point)` finds the scatter from a warm start. `update(state, outcome)` returns the
    next state, and whether to go on. The outcome counts the steps of all rounds.
    """

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, last, _, rounds = carry
        found = solve(state, last.point)
        found = found._replace(steps=found.steps + last.steps)
        state, going = update(state, found)
        return state, found, going & converged(found.status), rounds + 1

    first = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solve(state, start)))
    carry = (state, first._replace(point=start), jnp.asarray(True), jnp.int32(0))
    state, found, going, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < max_rounds), advance, carry
    )
    return state, found._replace(status=jnp.where(going, int(Status.MAX_STEPS), found.status))
