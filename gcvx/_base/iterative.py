"""Conjugate gradients and a scalar root finder, both with a cap on their steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .autodiff import Push, attach
from .linalg import by_precision, dot, eps, ratio
from .trees import frozen

Operator = Callable[[Array], Array]


class Krylov(NamedTuple):
    """Where conjugate gradients stopped."""

    solution: Array
    residual: Array  # relative to the right-hand side, in the preconditioner's norm
    direction: Array  # the last search direction
    curvature: Array  # along it; not positive if that is what ended the iteration


def conjugate_gradients(
    operator: Operator, rhs: Array, precondition: Operator, rtol: ArrayLike, max_steps: int
) -> Krylov:
    """Solve a positive definite system, stopping early at non-positive curvature."""
    # Tiny cotangents would underflow when squared.
    size = jnp.max(jnp.abs(rhs))
    rhs = ratio(rhs, size)
    first = precondition(rhs)
    start = dot(rhs, first)

    def running(state: tuple[Array, ...]) -> Array:
        *_, energy, curvature, step = state
        return (energy > rtol**2 * start) & (curvature > 0) & (step < max_steps)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, energy, _, step = state
        image = operator(direction)
        bend = dot(direction, image)
        length = jnp.where(bend > 0, energy / bend, 0)
        residual = residual - length * image
        scaled = precondition(residual)
        following = dot(residual, scaled)
        turned = jnp.where(bend > 0, scaled + following / energy * direction, direction)
        curvature = bend / dot(direction, direction)
        return x + length * direction, residual, turned, following, curvature, step + 1

    state: Any = (jnp.zeros_like(rhs), rhs, first, start, jnp.ones_like(start), jnp.int32(0))
    x, _, direction, energy, curvature, _ = jax.lax.while_loop(running, advance, state)
    return Krylov(x * size, jnp.sqrt(jnp.abs(ratio(energy, start))), direction, curvature)


def solve_to_rounding(operator: Operator, rhs: Array, precondition: Operator) -> Array:
    """Conjugate gradients for a derivative: right, or NaN."""
    rtol = by_precision(rhs, 1e-11, 3e-6)
    found = conjugate_gradients(operator, rhs, precondition, rtol, 200 + 20 * rhs.shape[-1])
    return jnp.where(found.residual <= 300 * rtol, found.solution, jnp.nan)


def increasing_root(
    function: Callable[[Array, Any], Array], args: Any, start: Array, low: Any, high: Any
) -> Array:
    """Elementwise roots of an increasing `function(x, args)`, differentiable in `args`.

    Newton's method inside a shrinking bracket. With no root there, the nearer end is returned.
    """

    def with_slope(x: Array, at: Any) -> tuple[Array, Array]:
        return jax.jvp(lambda y: function(y, at), (x,), (jnp.ones_like(x),))

    fixed, start, low, high = frozen((args, start, low, high))

    def running(state: tuple[Array, ...]) -> Array:
        x, _, _, moved, step = state
        return jnp.any(moved > 16 * eps(x) * (1 + jnp.abs(x))) & (step < 80)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, below, above, moved, step = state
        value, slope = with_slope(x, fixed)
        below, above = jnp.where(value < 0, x, below), jnp.where(value < 0, above, x)
        newton = x - value / slope
        # On an exponential, Newton's steps keep their length, and bisection is faster.
        gaining = (jnp.abs(newton - x) <= 0.7 * moved) | (jnp.abs(newton - x) < 1e-3)
        trusted = (newton >= below) & (newton <= above) & gaining
        following = jnp.where(value == 0, x, jnp.where(trusted, newton, (below + above) / 2))
        return following, below, above, jnp.abs(following - x), step + 1

    zero = jnp.zeros_like(start)
    state: tuple[Array, ...] = (start, zero + low, zero + high, zero + jnp.inf, jnp.int32(0))
    root = jax.lax.while_loop(running, advance, state)[0]

    def tangent(x: Array, at: Any, push: Push) -> Array:
        value, slope = with_slope(x, at)
        found = jnp.abs(value) < 1e-2 * slope
        return -push(lambda a: function(x, a)) * ratio(found.astype(x.dtype), slope)

    return attach(root, args, tangent)


def least_squares(operator: Operator, rhs: Array) -> Array:
    """For a derivative whose Jacobian is not symmetric, and is zero along what is left open."""
    transposed = jax.linear_transpose(operator, rhs)
    return solve_to_rounding(lambda v: transposed(operator(v))[0], transposed(rhs)[0], lambda v: v)
