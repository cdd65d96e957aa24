"""Calling LAPACK on a batch of matrices without deadlock.

Before 0.12, jaxlib hands a batched LAPACK call to XLA's thread pool and blocks one of that pool's
threads until it is done. As many such calls at once as there are cores then wait for ever. So on a
CPU a batch is cut here into chunks too small for that. It has to happen after every `vmap` has been
applied, which takes a primitive.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..autodiff import precise
from ..chunks import in_chunks
from . import BLOCKS_ON_BATCHES

# The source of jaxlib 0.10 runs a batch in the calling thread below 200,000 by its own count.
_UNTHREADED_OPERATIONS = 190_000


@dataclasses.dataclass(frozen=True)  # not a tuple, as JAX holds weak references to callables
class Kernel:
    """A function of matrices that all have the same leading axes."""

    compute: Callable[..., Sequence[Array]]
    cost: float  # operations per rows * columns * the smaller of those; at least jaxlib's count
    tangent: Callable[..., Sequence[Array]] | None = None  # from dA and the results
    on_cpu: Callable[..., Sequence[Array]] | None = None  # in place of `compute`

    def __call__(self, *arrays: Array) -> list[Array]:
        return _primitive.bind(*arrays, kernel=self)

    def __repr__(self) -> str:
        return self.compute.__name__


@precise
def _anywhere(*arrays: Array, kernel: Kernel) -> Sequence[Array]:
    return kernel.compute(*arrays)


@precise
def _on_cpu(*arrays: Array, kernel: Kernel) -> Sequence[Array]:
    *batch, rows, columns = arrays[0].shape
    count, compute = math.prod(batch), kernel.on_cpu or kernel.compute
    # JAX cannot loop over a symbolic size in chunks, nor over an explicitly sharded axis.
    if any(jax.export.is_symbolic_dim(size) for a in arrays for size in a.shape):
        return kernel.compute(*arrays)
    sharded = any(any(jax.typeof(a).sharding.spec) for a in arrays)
    each = kernel.cost * rows * sum(a.shape[-1] for a in arrays) * min(rows, columns)
    each *= 3 if jnp.iscomplexobj(arrays[0]) else 1
    if not BLOCKS_ON_BATCHES or sharded or count <= 1 or count * each <= _UNTHREADED_OPERATIONS:
        return compute(*arrays)
    flat = [a.reshape(count, *a.shape[-2:]) for a in arrays]
    width = max(1, int(_UNTHREADED_OPERATIONS / each))
    found = in_chunks(lambda chunk: compute(*chunk), flat, width)
    return [a.reshape(*batch, *a.shape[1:]) for a in found]


def _batched(arrays: Any, axes: Any, *, kernel: Kernel) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    found = kernel(*(batching.bdim_at_front(a, axis, size) for a, axis in pairs))
    return found, [0] * len(found)


def _pushed(arrays: Any, tangents: Any, *, kernel: Kernel) -> tuple[list[Array], Any]:
    assert kernel.tangent is not None, f"{kernel} takes frozen values only"
    found, tangents = kernel(*arrays), [ad.instantiate_zeros(t) for t in tangents]
    return found, precise(kernel.tangent)(*tangents, *found)


_compiled = jax.jit(lambda *arrays, kernel: kernel(*arrays), static_argnames="kernel")
_traced = functools.cache(lambda kernel: jax.make_jaxpr(precise(kernel.compute)))


def _eagerly(*arrays: Array, kernel: Kernel) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*arrays, kernel=kernel)


_primitive = Primitive("gcvx_decompose")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(lambda *types, kernel: _traced(kernel)(*types).out_avals)
batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _pushed
mlir.register_lowering(_primitive, mlir.lower_fun(_anywhere))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_cpu), platform="cpu")
