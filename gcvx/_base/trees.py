"""Small operations on pytrees whose leaves are not all arrays."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")
_ARRAYS = (jax.Array, np.ndarray, np.generic)


class Node(eqx.Module):
    """A module whose bound methods are not pytrees. Making them so costs 50 microseconds a call."""

    __getattribute__ = object.__getattribute__


def hold(value: Any) -> Any:
    """Store a number so that it is a traceable leaf, unrounded, with no backend started."""
    if isinstance(value, jax.Array):
        return value
    array = np.asarray((value * 1.0).filled(np.nan) if np.ma.is_masked(value) else value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Expected a number or an array of numbers, got {value!r}.")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def is_concrete(tree: Any) -> bool:
    """Whether no leaf is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def split_arrays(tree: Any) -> tuple[list[Any], Any]:
    """The arrays, and a hashable skeleton of all else."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
    return [a for a, other in zip(leaves, rest, strict=True) if other is None], (structure, rest)


def join_arrays(arrays: Any, skeleton: Any) -> Any:
    following = iter(arrays)
    return skeleton[0].unflatten(next(following) if o is None else o[1] for o in skeleton[1])


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every floating leaf the precision of `dtype`; real leaves stay real."""
    real = jnp.finfo(dtype).dtype

    def convert(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(leaf, np.result_type(real, 1j) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(convert, tree)


def frozen(tree: T) -> T:
    """`stop_gradient` on the traced leaves."""
    if isinstance(tree, np.ndarray | np.generic):
        return tree
    return jax.tree.map(lambda a: a if is_concrete(a) else jax.lax.stop_gradient(a), tree)


def replaced(module: Any, **changes: Any) -> Any:
    """A copy of a module with some fields changed, bypassing its constructor's checks."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(module, field.name)))
    return copy


def indexed(tree: T, batch: tuple[int, ...], index: Any) -> T:
    """`index` applied to the leading axes `batch` of every leaf."""
    if not batch:
        raise TypeError("This is the result of one problem, and only a batch can be indexed.")
    places: Any = np.arange(count := math.prod(batch)).reshape(batch)
    # NumPy refuses an index that is out of range, where JAX would clip it.
    places = (places if is_concrete(index) else jnp.asarray(places))[index]
    return jax.tree.map(lambda a: jnp.reshape(a, (count, *a.shape[len(batch) :]))[places], tree)


def choose(condition: ArrayLike, yes: T, no: T) -> T:
    """`where` for whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


@jax.custom_batching.custom_vmap
def lanes(condition: Array) -> tuple[Array, Array]:
    """Whether `condition` holds in any lane of a `vmap`; and given that, whether in this one."""
    return jnp.any(condition), condition if condition.ndim else jnp.asarray(True)


@lanes.def_vmap
def _over_lanes(size: int, batched: Any, condition: Array) -> tuple[Any, Any]:
    return (lanes(condition)[0], condition), (False, True)


def when(condition: Array, compute: Callable[[], T], otherwise: T, usual: bool = False) -> T:
    """A `cond` that `vmap` still skips if no lane needs it.

    A branch makes the host wait for an accelerator, which therefore always does what is `usual`.
    """
    anywhere, here = lanes(condition)
    if usual:
        always = jax.lax.platform_dependent(cpu=lambda: False, default=lambda: True)
        anywhere, here = anywhere | always, jnp.where(always, condition, here)
    return jax.lax.cond(anywhere, lambda: choose(here, compute(), otherwise), lambda: otherwise)
