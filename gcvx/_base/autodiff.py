"""Derivative rules that the solvers need know nothing about.

A solver runs on frozen arguments. `attach` then gives its answer the derivative of the implicit
function theorem. `shield` sets a failed problem's derivative to zero.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .trees import choose, frozen, is_concrete, join_arrays, split_arrays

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


def _at(arrays: Sequence[Any], skeleton: Any, moved: dict[int, Array]) -> Any:
    """The tree of these arrays, with some of them replaced."""
    return join_arrays([moved.get(i, a) for i, a in enumerate(arrays)], skeleton)


@dataclasses.dataclass(frozen=True, eq=False)
class _Rule:
    """`tangent`, for the arrays of the pair (solution, args) and under any number of `vmap`s."""

    tangent: Callable[..., Any]
    skeleton: Any
    outputs: tuple[int, ...]  # which of the arrays are the solution's floats
    axes: tuple[list[int | None], ...] = ()  # of the arrays in each `vmap`, the outermost first

    def __repr__(self) -> str:
        return self.tangent.__name__

    @precise
    def __call__(self, arrays: list[Array], changes: dict[int, Array]) -> list[Array]:
        if self.axes:
            axes, inner = self.axes[0], dataclasses.replace(self, axes=self.axes[1:])
            return jax.vmap(inner, (axes, {i: axes[i] for i in changes}))(arrays, changes)

        def push(f: Callable[[Any], Any]) -> Any:
            point = {i: jnp.asarray(arrays[i]) for i in changes}
            return jax.jvp(lambda to: f(_at(arrays, self.skeleton, to)[1]), (point,), (changes,))[1]

        found = split_arrays(self.tangent(*join_arrays(arrays, self.skeleton), push))[0]
        return [found[i] for i in self.outputs]


def _solution(*arrays: Any, rule: _Rule) -> list[Any]:
    return [arrays[i] for i in rule.outputs]


def _differentiated(arrays: Any, tangents: Any, *, rule: _Rule) -> tuple[Any, Any]:
    # Attaching again is what makes the higher derivatives right.
    values = dict(zip(rule.outputs, _attached.bind(*arrays, rule=rule), strict=True))
    changes = {
        i: change
        for i, change in enumerate(tangents)
        if not isinstance(change, ad.Zero) and eqx.is_inexact_array(change)
    }
    return [*values.values()], rule([values.get(i, a) for i, a in enumerate(arrays)], changes)


def _batched(arrays: Any, axes: Any, *, rule: _Rule) -> tuple[Any, list[int]]:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    # The solution is batched whenever its derivative may be.
    arrays = [
        batching.bdim_at_front(a, axes[i], size) if i in rule.outputs else a
        for i, a in enumerate(arrays)
    ]
    axes = [0 if i in rule.outputs else axis for i, axis in enumerate(axes)]
    found = _attached.bind(*arrays, rule=dataclasses.replace(rule, axes=(axes, *rule.axes)))
    return found, [0] * len(found)


# The identity on a solution. Unlike a `custom_jvp` it is one equation to every transformation, and
# JAX 0.10 cannot drop its rule when it linearises a `scan`, which would zero second derivatives.
_attached = Primitive("gcvx_attach")
_attached.multiple_results = True
_attached.def_impl(_solution)
_attached.def_abstract_eval(_solution)
mlir.register_lowering(_attached, lambda _, *arrays, rule: _solution(*arrays, rule=rule))
ad.primitive_jvps[_attached] = _differentiated
batching.primitive_batchers[_attached] = _batched


def attach(solution: T, args: Any, tangent: Callable[[T, Any, Push], T]) -> T:
    """Return `solution` unchanged, as a function of `args` with derivatives of every order.

    `tangent(solution, args, push)` gives its first derivative, where `push(f)` is the derivative
    of `f(args)`. It must close over no traced value.
    """
    own, own_skeleton = split_arrays(solution)
    arrays, skeleton = split_arrays((solution, args))
    arrays[: len(own)] = frozen(own)  # after the split, as a frozen tracer may be a Python float
    outputs = tuple(i for i, a in enumerate(own) if eqx.is_inexact_array(a))
    found = _attached.bind(*arrays, rule=_Rule(tangent, skeleton, outputs))
    return _at(own, own_skeleton, dict(zip(outputs, found, strict=True)))


def shortcut(fast: Callable[[Any], T], smooth: Callable[[Any], T], args: Any) -> T:
    """`fast(args)`, with the derivatives of `smooth`, which gives the same values."""
    values = fast(frozen(args))
    return values if is_concrete(args) else attach(values, args, lambda _, __, push: push(smooth))


def shield(function: Callable[[Any], T], args: Any, succeeded: Callable[[T], Array]) -> T:
    """`function(args)`, with a derivative of exactly zero where it did not succeed.

    The mask sits on the inputs, so that it also stops NaN on the way back to shared arguments.
    """
    if is_concrete(args):
        return function(args)
    arrays, skeleton = split_arrays(args)

    @precise
    def tied(arrays: Sequence[Array], moved: dict[int, Array]) -> T:
        # Under vmap a value must be batched whenever its masked derivative is.
        value = function(_at(arrays, skeleton, moved))
        return choose(succeeded(value), value, value)

    @precise
    def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[T, T]:
        changes = {
            i: change
            for i, change in enumerate(tangents)
            if not isinstance(change, SymbolicZero) and eqx.is_inexact_array(arrays[i])
        }
        point = {i: jnp.asarray(arrays[i]) for i in changes}
        value, linear = jax.linearize(functools.partial(tied, arrays), point)
        good = succeeded(value)

        def mask(tree: Any) -> Any:
            return jax.tree.map(
                lambda t: jnp.where(good, t, 0) if eqx.is_inexact_array(t) else t, tree
            )

        return value, mask(linear(mask(changes)))

    call = jax.custom_jvp(lambda *arrays: tied(arrays, {}))
    call.defjvp(rule, symbolic_zeros=True)
    return call(*arrays)
