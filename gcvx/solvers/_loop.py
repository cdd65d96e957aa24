"""The one loop, and the one stopping rule, behind every solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.linalg import by_precision, eps
from .._base.status import RUNNING, Status, first_of
from .._base.trees import Node, choose, lanes, when

# The default tolerance is raised to this multiple of the rounding error in G's terms.
ROUNDING_MULTIPLE = 8
# Steps that stay large for this long after G has vanished lead to no minimiser.
_PATIENCE = 25


def plain_tolerance(like: Array) -> float:
    """The default bound on |G| where rounding does not raise it."""
    return by_precision(like, 1e-8, 1e-4)


class Limits(Node):
    """When to stop. None stands for the default."""

    tol: Any = None
    max_steps: int | None = eqx.field(static=True, default=None)
    history: bool = eqx.field(static=True, default=False)

    def tolerance(self, size: Array) -> Array:
        """The bound on |G|, given the size of the terms that G sums."""
        if self.tol is not None:
            return jnp.asarray(self.tol, size.dtype)
        return jnp.maximum(plain_tolerance(size), ROUNDING_MULTIPLE * eps(size) * size)


class History(NamedTuple):
    """The objective, |G| and the length of the step that led there, at each iterate; then NaN."""

    value: Array
    gradient_norm: Array
    step_size: Array


class Report(NamedTuple):
    """What a method finds at an iterate."""

    point: Any  # the iterate, with any by-products that are worth keeping
    value: Array
    gradient_norm: Array
    size: Array  # eps times this is the rounding error in G
    fault: Array  # a status, or RUNNING


class Step(NamedTuple):
    point: Any
    memory: Any
    size: Array  # the largest change in a log-eigenvalue, or a bound on it
    fault: Any = RUNNING


class Outcome(NamedTuple):
    point: Any
    status: Array
    steps: Array
    gradient_norm: Array
    history: History | None


Visit = Callable[[Any, Any], tuple[Report, Callable[[], Step]]]


def condition_limit(like: Array) -> float:
    """The largest condition number whose answer still has a few correct digits."""
    return by_precision(like, 1e12, 1e6)


def small_step(like: Array) -> float:
    return by_precision(like, 1e-3, 2e-2)


def begin(point: Any, status: Any, limits: Limits, default_steps: int, like: Array) -> Outcome:
    """The outcome of no steps. A `status` other than `RUNNING` makes the loop return at once."""
    nan = jnp.full((), jnp.nan, jnp.finfo(like.dtype).dtype)
    blank = jnp.full((limits.max_steps or default_steps) + 1, nan)
    history = History(blank, blank, blank) if limits.history else None
    return Outcome(point, jnp.asarray(status, jnp.int32), jnp.int32(0), nan, history)


def iterate(visit: Visit, start: Outcome, memory: Any, limits: Limits, max_steps: int) -> Outcome:
    """Step until G is within the tolerance and the steps have become small.

    `visit(point, memory)` examines an iterate afresh, and returns the step from it uncomputed.
    """

    def advance(state: tuple[Outcome, Any, Array, Array]) -> tuple[Outcome, Any, Array, Array]:
        outcome, memory, last, drifting = state
        report, take = visit(outcome.point, memory)
        flat = report.gradient_norm <= limits.tolerance(report.size)
        drifting = jnp.where(flat & (last > 0.1), drifting + 1, 0)
        status = first_of(
            (outcome.status != RUNNING, outcome.status),
            (report.fault != RUNNING, report.fault),
            (flat & (last <= small_step(last)), Status.CONVERGED),
            (drifting > _PATIENCE, Status.NO_SOLUTION),
            (outcome.steps >= max_steps, Status.MAX_STEPS),
        )
        # Under vmap the loop also visits finished lanes, and must leave them as they are.
        live = lanes(outcome.status == RUNNING)[1]
        norm, history = (
            jnp.where(live, report.gradient_norm, outcome.gradient_norm),
            outcome.history,
        )
        if history is not None:
            entries = (report.value, report.gradient_norm, jnp.where(outcome.steps, last, jnp.nan))
            written = (h.at[outcome.steps].set(e) for h, e in zip(history, entries, strict=True))
            history = choose(live, History(*written), history)

        def proceed() -> Step:
            step = take()
            return step._replace(fault=jnp.asarray(step.fault, jnp.int32))

        running = status == RUNNING
        step = when(running, proceed, Step(report.point, memory, last, status), usual=True)
        outcome = Outcome(step.point, step.fault, outcome.steps + running, norm, history)
        return outcome, step.memory, step.size, drifting

    state = (start, memory, jnp.full_like(start.gradient_norm, jnp.inf), jnp.int32(0))
    return jax.lax.while_loop(lambda s: lanes(s[0].status == RUNNING)[0], advance, state)[0]
