"""Derivative rules that the solvers need know nothing about.

A solver runs on frozen arguments. `attach` then gives its answer the derivative of the implicit
function theorem. `shield` sets a failed problem's derivative to zero.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from . import modes
from ._compat.scans import keeping_rules
from .trees import batched_together, choose, frozen

P = ParamSpec("P")
T = TypeVar("T")
Push = Callable[[Callable[[Any], Any]], Any]


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Run with the arithmetic that the code is written for, whatever the caller's settings.

    That is NumPy's broadcasting, and full-precision products: GPUs round float32 ones to TF32.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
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
    @modes.using(modes.Mode.TRANSFORMED)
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
    solution = batched_together(frozen(solution))
    return keeping_rules(lambda: _with_rule(lambda both: both[0], rule, (solution, args)), solution)


def wants_derivatives() -> bool:
    """Whether a solution may be differentiated. Outside the user's transformations it never is."""
    return modes.current() is modes.Mode.TRANSFORMED


def implicit(solution: T, args: Any, tangent: Callable[[T, Any, Push], T]) -> T:
    """`attach` for a solution, which no solver differentiates in turn."""
    return attach(solution, args, tangent) if wants_derivatives() else solution


def shield(function: Callable[[Any], T], args: Any, succeeded: Callable[[T], Array]) -> T:
    """`function(args)`, with a derivative of exactly zero where it did not succeed.

    The mask sits on the inputs, so that it also stops NaN on the way back to shared arguments.
    """
    if not wants_derivatives():
        return function(args)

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
    if not wants_derivatives():
        return fast(args)
    with modes.using(modes.Mode.COMPLETE):
        values = fast(frozen(args))
    return attach(values, args, lambda _, __, push: push(smooth))
