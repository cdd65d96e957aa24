"""Turning a direction into a step, for the solvers that move a factor B."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.status import Status, first_of
from .._base.trees import when
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Step

# No step changes a log-eigenvalue by more than this.
MAX_MOVE = 4.0
_SHORT = 0.5


def tangent_part(term: Term, frame: Frame, generator: Array) -> Array:
    """A generator without the direction of scaling, if the term cannot see that."""
    generator = frame.weigh(linalg.hermitian(generator), 0.0)
    return frame.traceless(generator) if term.scale_invariant else generator


def not_convex(curvature: Array, local: Expansion, frame: Frame) -> Array:
    """`NOT_CONVEX` if a curvature per unit length is negative beyond rounding."""
    noise = jnp.sqrt(linalg.eps(curvature) * frame.condition()) * local.size
    return first_of((curvature < -0.1 * noise, Status.NOT_CONVEX))


def _value_noise(frame: Frame, local: Expansion) -> Array:
    """The rounding error in f."""
    magnitude = local.size * (frame.unit_norm + jnp.abs(frame.logdet) / frame.unit_norm)
    rounded = jnp.abs(local.value) + magnitude * jnp.sqrt(frame.condition())
    return 16 * linalg.eps(rounded) * rounded


def line_search(
    term: Term, frame: Frame, local: Expansion, basis: Array, logs: Array, share: float = 1e-4
) -> tuple[Array, Array]:
    """Search along U D(logs) U^H, halving until f falls by `share` of what its slope promises.

    Returns the matrix by which to multiply B, and the size of the full step.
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
    noise = _value_noise(frame, local)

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
    return linalg.from_spectrum(basis, jnp.exp(length * logs / 2)), size


def moved(frame: Frame, change: Array) -> Frame:
    """The frame of B `change`, derived from the new factor alone so that nothing drifts."""
    return Frame.from_factor(frame.factor @ change, frame.rest)


def _search_along(term: Term, frame: Frame, local: Expansion, a: Array) -> tuple[Array, Array]:
    logs, basis = frame.eigh(frame.weigh(a, -0.5))
    return line_search(term, frame, local, basis, logs)


def along(term: Term, frame: Frame, local: Expansion, generator: Array) -> tuple[Frame, Array]:
    """The frame after a line search along a generator, and the size of the full step."""
    change, size = _search_along(term, frame, local, generator)
    return moved(frame, change), size


def trusting(term: Term, frame: Frame, local: Expansion, generator: Array, ceiling: Array) -> Step:
    """`along` for a Newton step. A short one needs no eigenvalues, and the next visit checks it.

    The memory is the value that f had to fall to, at first infinite. Once a step has missed it, all
    later ones are searched.
    """
    a = frame.weigh(generator, -0.5)
    square = a @ a
    size = jnp.sqrt(linalg.norm(square))
    kept = local.value <= ceiling
    short = kept & (size <= _SHORT)
    # exp(A / 2) to second order, which keeps the convergence quadratic.
    series = linalg.identity(a) + a / 2 + square / 8
    change, size = when(
        ~short, lambda: _search_along(term, frame, local, generator), (series, size)
    )
    following = moved(frame, change)
    if term.scale_invariant:
        following = following.scaled((frame.logdet - following.logdet) / frame.q)
    promised = jnp.where(short, 1e-4 * linalg.dot(generator, local.gradient), 0)
    ceiling = jnp.where(kept, local.value + promised + _value_noise(frame, local), -jnp.inf)
    return Step(following, ceiling, size)
