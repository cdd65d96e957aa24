"""Running array code in NumPy: directly for concrete data on a CPU, or from within a trace."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.autodiff import precise
from .._base.linalg import Array, namespace
from .._base.trees import frozen
from .batches import Cost, run
from .padding import may_pad
from .resources import Resources
from .stages import device_of


def on_host(*trees: Any) -> bool:
    """Whether NumPy can read these arrays where they are, outside any transformation."""
    return may_pad(*trees) and device_of(trees).platform == "cpu"


def _as_type(a: Any, real: Any) -> np.ndarray:
    """In the precision of `real`, if it holds floats."""
    a = np.asarray(a)
    dtype = {"f": real, "c": np.result_type(real, 1j)}.get(a.dtype.kind, a.dtype)
    return a.astype(dtype, copy=False)


def _in_numpy(function: Callable[..., Any], args: Any, real: Any) -> Any:
    """`function(*args)` for `on_host` arguments, as JAX arrays in the precision of `real`."""
    own = [a for a in jax.tree.leaves(args) if isinstance(a, jax.Array)]
    device = next((a.device for a in own if a.committed), None)
    # Statuses report what failed.
    with np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        args = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, args)
        return jax.device_put(jax.tree.map(lambda a: _as_type(a, real), function(*args)), device)


def directly(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` of whole arrays, in NumPy if they are `on_host`."""
    if not on_host(args):
        return precise(function)(*jax.tree.map(jnp.asarray, args))
    floats = [a.dtype for a in jax.tree.leaves(args) if eqx.is_inexact_array(a)]
    return _in_numpy(function, args, np.finfo(np.result_type(np.float32, *floats)).dtype)


def looped(function: Callable[..., Any], batch: tuple[int, ...], args: Any, ranks: Any) -> Any:
    """NumPy's `vmap`. Each array's last `ranks` axes are one problem's; the others broadcast."""
    if not batch:
        return function(*args)
    args = jax.tree.map(lambda a, r: np.broadcast_to(a, batch + a.shape[a.ndim - r :]), args, ranks)
    leaves, structure = jax.tree.flatten(args)
    found = [
        function(*jax.tree.unflatten(structure, [a[i] for a in leaves])) for i in np.ndindex(batch)
    ]
    return jax.tree.map(lambda *parts: np.reshape(parts, batch + np.shape(parts[0])), *found)


def for_each_table(
    function: Callable[..., Any], options: Any, arrays: Sequence[Any], ranks: Sequence[int]
) -> Any:
    """`function(options, *arrays)` for each problem, of which the first array holds the rows.

    On the host it runs in float64, whatever the precision of the rows and the results.
    """
    (n, q), dtype = arrays[0].shape[-2:], arrays[0].dtype
    if not on_host(arrays):
        cost = Cost(bytes=32.0 * n * q * dtype.itemsize, passes=2, size=min(n, q))
        return run(function, options, arrays, ranks, cost, Resources().on(arrays))

    def one(*own: Any) -> Any:
        return function(options, *(a if a is None else _as_type(a, float) for a in own))

    pairs = [(a, rank) for a, rank in zip(arrays, ranks, strict=True) if a is not None]
    batch = np.broadcast_shapes(*(a.shape[: a.ndim - rank] for a, rank in pairs))
    cores = tuple(None if a is None else rank for a, rank in zip(arrays, ranks, strict=True))
    return _in_numpy(lambda *own: looped(one, batch, own, cores), arrays, np.finfo(dtype).dtype)


# JAX converts a callback's arrays by the x64 mode of the callback's thread, which ignores
# `jax.enable_x64`. So floats travel as 32-bit words.


def _as_words(a: Array) -> Array:
    return a.reshape(-1).view(np.uint32) if a.dtype.kind in "fc" else a


def _from_words(words: Array, like: Any) -> Array:
    return words.view(like.dtype).reshape(like.shape) if like.dtype.kind in "fc" else words


def searched(search: Callable[..., Any], args: Any, like: Any) -> Any:
    """`search(*args)`, which is written in NumPy, with the shapes and types of `like`.

    JAX's arrays reach it through a callback, in float64. It has no derivative, and must close over
    no traced value.
    """
    leaves, structure = jax.tree.flatten(args)
    if namespace(*leaves) is np:
        return search(*args)
    given, wanted = (jax.eval_shape(lambda a: a, tree) for tree in (leaves, like))

    def callback(*words: Any) -> Any:
        own = map(_from_words, map(np.array, words), given)
        with np.errstate(all="ignore"):
            found = search(*jax.tree.unflatten(structure, [_as_type(a, float) for a in own]))
            return jax.tree.map(
                lambda a, b: _as_words(np.array(a, b.dtype, order="C")), found, wanted
            )

    words = [_as_words(jnp.asarray(a)) for a in frozen(leaves)]
    shapes = jax.eval_shape(lambda tree: jax.tree.map(_as_words, tree), wanted)
    found = jax.pure_callback(callback, shapes, *words, vmap_method="sequential")
    return jax.tree.map(_from_words, found, wanted)
