"""Derivative rules that the solvers need know nothing about.

A solver runs on frozen arguments. `attach` then hands its answer back with the derivative that the
implicit function theorem gives. `shield` keeps a failed problem out of everyone else's gradient.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .trees import choose, frozen

P = ParamSpec("P")
T = TypeVar("T")
Push = Callable[[Callable[[Any], Any]], Any]


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Run with full-precision products: GPUs otherwise round float32 ones to TF32."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def _with_rule(primal: Callable[[Any], T], rule: Callable[..., Any], args: Any) -> T:
    """`primal(args)` under a JVP rule that sees only the leaves that really move.

    The rule gets `at`, which rebuilds `args` from the moving leaves; those; and their tangents.
    """
    dynamic, static = eqx.partition(args, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)

    def rebuild(leaves: Any) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    @jax.custom_jvp
    @precise
    def call(*leaves: Array) -> T:
        return primal(rebuild(leaves))

    @precise
    def jvp(leaves: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = [
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and eqx.is_inexact_array(leaves[i])
        ]

        def at(moved: list[Array]) -> Any:
            replaced = dict(zip(moving, moved, strict=True))
            return rebuild([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

        point = [jnp.asarray(leaves[i]) for i in moving]
        return rule(at, point, [tangents[i] for i in moving])

    call.defjvp(jvp, symbolic_zeros=True)
    return call(*arrays)


def _tied(tree: T) -> T:
    """`tree`, with each leaf feigning a dependence on all, which compilation removes again."""
    tie: Any = sum(jnp.real(a.ravel()[0]) for a in jax.tree.leaves(tree))
    return jax.tree.map(lambda a: jnp.where(False, tie.astype(a.dtype), a), tree)


def _sealed(compute: Callable[[], T], value: T) -> T:
    """`value`, which is frozen and equals `compute()`, with the derivatives of `compute`.

    JAX 0.10 drops custom rules when it linearises a `scan`, which silently zeroes second
    derivatives. It leaves a linear solve's operator alone, so the rule hides in one: with d the
    change in `compute()`, the system (1 - d) y = 1 gives back d = 1 - 1 / y, whose value is 0.
    """
    floats, rest = eqx.partition(value, eqx.is_inexact_array)

    def operator(ys: Any) -> Any:
        # The solve can be transposed only if all leaves move or none.
        found = _tied(eqx.filter(compute(), eqx.is_inexact_array))
        return jax.tree.map(lambda y, a, b: y * (1 - (a - b)), ys, found, floats)

    ones = jax.tree.map(jnp.ones_like, floats)
    ys = jax.lax.custom_linear_solve(operator, ones, lambda _, b: b, symmetric=True)
    return eqx.combine(jax.tree.map(lambda a, y: a + (1 - 1 / y), floats, ys), rest)


def attach(solution: T, args: Any, tangent: Callable[[T, Any, Push], T]) -> T:
    """Return `solution` unchanged, as a function of `args` with derivatives of every order.

    `tangent(solution, args, push)` gives its first derivative, where `push(f)` is the derivative
    of `f(args)`. It must close over no traced value.
    """

    def rule(at: Any, point: Any, direction: Any) -> tuple[T, T]:
        def push(f: Callable[[Any], Any]) -> Any:
            return jax.jvp(lambda moved: f(at(moved)[1]), (point,), (direction,))[1]

        # Attaching again is what makes the higher derivatives right.
        known, arguments = at(point)
        value = attach(known, arguments, tangent)
        return value, tangent(value, arguments, push)

    # Under vmap a leaf must be batched whenever its derivative is.
    solution = _tied(frozen(solution))
    return _sealed(lambda: _with_rule(lambda both: both[0], rule, (solution, args)), solution)


def shield(function: Callable[[Any], T], args: Any, succeeded: Callable[[T], Array]) -> T:
    """`function(args)`, with a derivative of exactly zero where it did not succeed.

    The mask sits on the inputs, so that it also stops NaN on the way back to shared arguments.
    """

    def tied(arguments: Any) -> T:
        # Under vmap a value must be batched whenever its masked derivative is.
        value = function(arguments)
        return choose(succeeded(value), value, value)

    def rule(at: Any, point: Any, direction: Any) -> tuple[T, T]:
        value, linear = jax.linearize(lambda moved: tied(at(moved)), point)
        good = succeeded(value)

        def mask(tree: Any) -> Any:
            return jax.tree.map(
                lambda t: jnp.where(good, t, 0) if eqx.is_inexact_array(t) else t, tree
            )

        return value, mask(linear(mask(direction)))

    return _with_rule(tied, rule, args)


def shortcut(fast: Callable[[Any], T], smooth: Callable[[Any], T], args: Any) -> T:
    """`fast(args)`, with the derivatives of `smooth`, which gives the same values."""
    return attach(fast(frozen(args)), args, lambda _, __, push: push(smooth))
