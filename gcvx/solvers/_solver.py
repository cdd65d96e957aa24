"""The `Solver` interface, and what the solvers that move a factor B have in common."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.status import Status, first_of
from .._base.trees import choose
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Limits, Outcome, Report, Step, begin, condition_limit, iterate

# No step changes a log-eigenvalue by more than this.
MAX_MOVE = 4.0


class Solver(eqx.Module):
    """A method of minimisation. Every solver returns the same answer."""

    _max_steps: ClassVar[int] = 200

    def _check(self, term: Term) -> None:
        """Raise if the method does not apply to `term`."""

    def _memory(self, frame: Frame) -> Any:
        return None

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
            local = term._expand(frame)
            gradient_norm, condition = linalg.norm(local.gradient), frame.condition()
            travelled = jnp.max(jnp.abs(jnp.log(jnp.concatenate(frame.diagonals()) / origin)))
            sound = jnp.isfinite(gradient_norm) & (condition <= 10 * condition_limit(origin))
            fault = first_of(
                (travelled > reach, Status.NO_SOLUTION), (~sound, Status.ILL_CONDITIONED)
            )
            size = local.size * jnp.sqrt(condition)
            report = Report(frame, local.value, gradient_norm, size, fault)
            return report, lambda: self._step(term, frame, local, memory)

        found = iterate(visit, start, self._memory(start.point), limits, max_steps)
        lost = (found.status == Status.CONVERGED) & (
            found.point.condition() > condition_limit(origin)
        )
        return found._replace(status=choose(lost, jnp.int32(Status.ILL_CONDITIONED), found.status))


def tangent_part(term: Term, frame: Frame, generator: Array) -> Array:
    """A generator without the direction of scaling, if the term cannot see that."""
    generator = frame.weigh(linalg.hermitian(generator), 0.0)
    return frame.traceless(generator) if term.scale_invariant else generator


def not_convex(curvature: Array, local: Expansion, frame: Frame) -> Array:
    """`NOT_CONVEX` if a curvature per unit length is negative beyond rounding."""
    noise = jnp.sqrt(linalg.eps(curvature) * frame.condition()) * local.size
    return first_of((curvature < -0.1 * noise, Status.NOT_CONVEX))


def descend(
    term: Term, frame: Frame, local: Expansion, basis: Array, logs: Array, share: float = 1e-4
) -> tuple[Frame, Array]:
    """Move along U D(logs) U^H, halving until f falls by `share` of what its slope promises.

    Returns the new frame, with its inverse computed afresh, and the size of the full step.
    """
    slopes = linalg.quadratic(basis.T, local.gradient) * jnp.sqrt(frame.counts)
    size = jnp.max(jnp.abs(logs))
    scaled = logs * jnp.minimum(1, MAX_MOVE / size)
    # Clipping lets the other directions advance while a few are still far away.
    clipped = jnp.clip(logs, -MAX_MOVE, MAX_MOVE)
    if term.scale_invariant:
        clipped -= jnp.sum(clipped * frame.counts) / frame.q
    logs = jnp.where(clipped @ slopes < scaled @ slopes, clipped, scaled)
    promised = logs @ slopes
    magnitude = local.size * (frame.unit_norm + jnp.abs(frame.logdet) / frame.unit_norm)
    noise = 16 * linalg.eps(logs) * (jnp.abs(local.value) + magnitude * jnp.sqrt(frame.condition()))

    def undecided(state: tuple[Array, Array]) -> Array:
        length, accepted = state
        # Below the noise the test would compare rounding errors.
        return ~accepted & (-length * promised > noise) & (length > 1e-12)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0]
        change = term._value(frame.move(basis, length * logs)) - local.value
        accepted = change <= share * length * promised + noise
        return jnp.where(accepted, length, length / 2), accepted

    length = jax.lax.while_loop(undecided, attempt, (jnp.ones_like(size), jnp.asarray(False)))[0]
    return refreshed(frame, basis, length * logs), size


def refreshed(frame: Frame, basis: Array, logs: Array) -> Frame:
    """The frame after a move, derived from the new factor alone so that nothing drifts."""
    change = linalg.from_spectrum(basis, jnp.exp(logs / 2))
    return Frame.from_factor(frame.factor @ change, frame.rest)


def along(term: Term, frame: Frame, local: Expansion, generator: Array) -> tuple[Frame, Array]:
    """`descend` along a generator."""
    logs, basis = frame.eigh(frame.weigh(generator, -0.5))
    return descend(term, frame, local, basis, logs)
