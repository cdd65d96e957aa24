"""Turning a direction into a step, for the solvers that move a factor B."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.status import Status, first_of
from .._base.trees import when
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term

# No step changes a log-eigenvalue by more than this.
MAX_MOVE = 4.0
_SHORT = 0.5
_SHARE = 1e-4  # of the fall that a step's slope promises, which it must achieve


def tangent_part(term: Term, frame: Frame, generator: Array) -> Array:
    """The part of a generator that the frame allows, less scaling if the term ignores that."""
    generator = frame.project(linalg.hermitian(generator))
    return frame.traceless(generator) if term.scale_invariant else generator


def not_convex(curvature: Array, local: Expansion, frame: Frame) -> Array:
    """`NOT_CONVEX` if a curvature per unit length is negative beyond rounding."""
    noise = jnp.sqrt(linalg.eps(curvature) * frame.condition()) * local.size
    return first_of((curvature < -0.1 * noise, Status.NOT_CONVEX))


def stride(
    step: Array, before: Array, plain: Array, otherwise: Any, longest: float = 0.7, most: float = 8
) -> Array:
    """Barzilai and Borwein's factor for a `plain` step: |s|^2 / <s, before - plain>.

    The last `step` s was a multiple of the plain one `before`. Only a plain step is sure to stay
    positive definite, so a lengthened one is at most `longest`.
    """
    secant = linalg.dot(step, before - plain)
    xp = linalg.namespace(secant)
    factor = xp.where(secant > 0, linalg.ratio(linalg.dot(step, step), secant), otherwise)
    return xp.clip(xp.minimum(factor, longest / linalg.norm(plain)), 1, most)


def _value_noise(frame: Frame, local: Expansion) -> Array:
    """The rounding error in f."""
    magnitude = local.size * (frame.unit_norm + jnp.abs(frame.logdet) / frame.unit_norm)
    rounded = jnp.abs(local.value) + magnitude * jnp.sqrt(frame.condition())
    return 16 * linalg.eps(rounded) * rounded


def line_search(
    term: Term, frame: Frame, local: Expansion, basis: Array, logs: Array, share: float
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


def multiplied(frame: Frame, change: Array) -> Frame:
    """The frame of B `change`."""
    return frame.at(frame.factor @ change)


def searched(
    term: Term, frame: Frame, local: Expansion, generator: Array, share: float = _SHARE
) -> tuple[Array, Array]:
    """`line_search` along a generator."""
    logs, basis = frame.eigh(frame.weigh(generator, -0.5))
    return line_search(term, frame, local, basis, logs, share)


def along(
    term: Term, frame: Frame, local: Expansion, generator: Array, share: float = _SHARE
) -> tuple[Frame, Array]:
    """The frame after a line search along a generator, and the size of the full step."""
    change, size = searched(term, frame, local, generator, share)
    return multiplied(frame, change), size


def newton_step(
    term: Term,
    frame: Frame,
    local: Expansion,
    generator: Array,
    short_descends: bool = False,
    share: float = _SHARE,
) -> tuple[Frame, Array]:
    """`along` for a step that is usually right as it is. If it is short it needs no eigenvalues."""
    a = frame.weigh(generator, -0.5)
    square = a @ a
    size = jnp.sqrt(linalg.norm(square))
    # exp(A / 2) to second order, which keeps the convergence quadratic.
    whole = multiplied(frame, linalg.identity(a) + a / 2 + square / 8)
    if term.scale_invariant:
        whole = whole.scaled((frame.logdet - whole.logdet) / frame.q)
    good = size <= _SHORT
    if not short_descends:
        promised, noise = linalg.dot(generator, local.gradient), _value_noise(frame, local)
        good &= term._value(whole) - local.value <= share * promised + noise
    return when(~good, lambda: along(term, frame, local, generator, share), (whole, size))
