"""The one alternation: solve for the scatter, update what it depends on, and repeat."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base import modes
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
        state, last, _, rounds, deferred = carry
        found, defers = modes.deferring(solve)(state, last.point)
        found = found._replace(steps=found.steps + last.steps)
        state, going = update(state, found)
        deferred = deferred if defers is None else deferred | defers
        return state, found, going & converged(found.status), rounds + 1, deferred

    blank = jax.eval_shape(lambda: modes.deferring(solve)(state, start)[0])
    first = jax.tree.map(jnp.zeros_like, blank)._replace(point=start)
    carry = (state, first, jnp.asarray(True), jnp.int32(0), jnp.asarray(False))
    state, found, going, _, deferred = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < max_rounds), advance, carry
    )
    modes.defer(deferred if modes.is_lean() else None)
    return state, found._replace(status=jnp.where(going, int(Status.MAX_STEPS), found.status))
