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

    The rule gets `again`, which repeats this call and so keeps the rule at higher orders; `at`,
    which rebuilds `args` from the moving leaves; those leaves; and their tangents.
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
        return rule(lambda: call(*leaves), at, point, [tangents[i] for i in moving])

    call.defjvp(jvp, symbolic_zeros=True)
    return call(*arrays)


def attach(solution: T, args: Any, tangent: Callable[[T, Any, Push], T]) -> T:
    """Return `solution` unchanged, as a function of `args` with derivatives of every order.

    `tangent(solution, args, push)` gives its first derivative, where `push(f)` is the derivative
    of `f(args)`. It must close over no traced value.
    """

    def rule(again: Any, at: Any, point: Any, direction: Any) -> tuple[T, T]:
        def push(f: Callable[[Any], Any]) -> Any:
            return jax.jvp(lambda moved: f(at(moved)[1]), (point,), (direction,))[1]

        value = again()
        return value, tangent(value, at(point)[1], push)

    return _with_rule(lambda both: both[0], rule, (frozen(solution), args))


def shield(function: Callable[[Any], T], args: Any, succeeded: Callable[[T], Array]) -> T:
    """`function(args)`, with a derivative of exactly zero where it did not succeed.

    The mask sits on the inputs, so that it also stops NaN on the way back to shared arguments.
    """

    def tied(arguments: Any) -> T:
        # Under vmap a value must be batched whenever its masked derivative is.
        value = function(arguments)
        return choose(succeeded(value), value, value)

    def rule(again: Any, at: Any, point: Any, direction: Any) -> tuple[T, T]:
        value, linear = jax.linearize(lambda moved: tied(at(moved)), point)
        good = succeeded(value)

        def mask(tree: Any) -> Any:
            return jax.tree.map(
                lambda t: jnp.where(good, t, 0) if eqx.is_inexact_array(t) else t, tree
            )

        return value, mask(linear(mask(direction)))

    return _with_rule(tied, rule, args)


def shortcut(fast: Callable[[Any], T], smooth: Callable[[Any], T], args: Any) -> T:
    """`fast(args)`, or under differentiation `smooth(args)`, which gives the same values."""

    def rule(again: Any, at: Any, point: Any, direction: Any) -> tuple[T, T]:
        return jax.jvp(lambda moved: smooth(at(moved)), (point,), (direction,))

    return _with_rule(fast, rule, args)


class _Hoisted(eqx.Module):
    """A traced scalar function, with the values that it closed over as leaves."""

    program: Any = eqx.field(static=True)
    constants: list[Any]

    def __call__(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self.program, self.constants, *arguments)[0]


def hoist(function: Any, *examples: jax.ShapeDtypeStruct) -> Any:
    """Expose the traced values that `function(*examples)` closes over to derivative rules.

    A function with none comes back as it is, so that repeated calls hit the compilation cache.
    """
    if isinstance(function, _Hoisted):
        return function
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    if [out.shape for out in traced.out_avals] != [()]:
        shapes = [out.shape for out in traced.out_avals]
        raise ValueError(f"The function must return one scalar, but returned shapes {shapes}.")
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        return _Hoisted(traced.jaxpr, list(traced.consts))
    return function
