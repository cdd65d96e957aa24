"""The matrix decompositions, over any leading axes. Use these, not JAX's: `_compat` says why."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from ._compat import openblas
from ._compat.kernels import Kernel
from .chunks import in_chunks
from .linalg import adjoint, diagonal, hermitian, identity, ratio

# Up to this size, a batch of matrices is factorised faster by plain arithmetic than by LAPACK.
_TINY = 16
_IN_CACHE = 2**13  # entries


def _eye(like: Array) -> Array:
    return jnp.broadcast_to(identity(like), like.shape)


def _cholesky(a: Array) -> list[Array]:
    return [jax.lax.linalg.cholesky(a, symmetrize_input=False)]


def _cholesky_in_blocks(a: Array) -> list[Array]:
    return [openblas.cholesky(a)]


def _cholesky_tangent(change: Array, lower: Array) -> list[Array]:
    inverse = invert_lower(lower)
    return [lower @ (jnp.tril(inverse @ change @ adjoint(inverse)) / (1 + _eye(lower)))]


def cholesky(a: Array, symmetrise: bool = True) -> Array:
    """The lower factor, or NaN. Without `symmetrise`, `a` must be Hermitian."""
    kernel = Kernel(_cholesky, 1, _cholesky_tangent, _cholesky_in_blocks)
    return kernel(hermitian(a) if symmetrise else a)[0]


def _invert_lower(lower: Array) -> list[Array]:
    return [jax.scipy.linalg.solve_triangular(lower, _eye(lower), lower=True)]


def _invert_lower_in_strips(lower: Array) -> list[Array]:
    return [openblas.triangular_solve(lower, _eye(lower), lower=True)]


def _invert_lower_tangent(change: Array, inverse: Array) -> list[Array]:
    return [-inverse @ jnp.tril(change) @ inverse]


def invert_lower(lower: Array) -> Array:
    return Kernel(_invert_lower, 1, _invert_lower_tangent, _invert_lower_in_strips)(lower)[0]


def _whitener(a: Array) -> list[Array]:
    return _invert_lower(*_cholesky(a))


def _by_elimination(a: Array) -> Array:
    """Row operations that make A triangular turn I into L^-1. One array holds both.

    The batch lies along the last axis, so that each step is one pass of vector arithmetic.
    """
    size = a.shape[-1]
    i, j = np.arange(size)[:, None, None], np.arange(size)[:, None]

    def eliminate(k: Array, t: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(t, k, 0, False, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 0, allow_negative_indices=False).real
        scale = jax.lax.rsqrt(pivot)
        row = jnp.where(j == k, 1, row) * scale
        multiples = jnp.where(j > k, -jnp.conj(row), j == k)
        kept = ((i < k) | ((i > k) & (j != k))).astype(a.dtype)
        row, multiples, kept = jax.lax.optimization_barrier((row, multiples, kept))
        return t * kept + multiples[:, None] * row

    last = a.reshape(-1, size * size).T.reshape(size, size, -1)
    found = jnp.where(i >= j, jax.lax.fori_loop(0, size, eliminate, last), 0)
    return found.reshape(size * size, -1).T.reshape(a.shape)


def _whitener_on_cpu(a: Array) -> list[Array]:
    """LAPACK is slow on small matrices. Middling sizes go by halves, as matrix products."""
    size, count = a.shape[-1], math.prod(a.shape[:-2])

    def by_halves(a: Array, least: int) -> Array:
        if a.shape[-1] <= _TINY and count >= 24:
            flat = a.reshape(count, *a.shape[-2:])
            return in_chunks(_by_elimination, flat, _IN_CACHE // flat[0].size).reshape(a.shape)
        if a.shape[-1] <= least:
            return invert_lower(cholesky(a, False))
        h = a.shape[-1] // 2
        first = by_halves(a[..., :h, :h], least)
        below = a[..., h:, :h] @ adjoint(first)
        second = by_halves(a[..., h:, h:] - below @ adjoint(below), least)
        return jnp.block([[first, jnp.zeros_like(below.mT)], [-second @ (below @ first), second]])

    if size < 48:
        return [by_halves(a, 24 if count > 4 else size)]
    return [by_halves(a, 32 if size <= 128 else 64 if size <= 256 else size)]


def _whitener_tangent(change: Array, half: Array) -> list[Array]:
    return [-(jnp.tril(half @ change @ adjoint(half)) / (1 + _eye(half))) @ half]


def whitener(a: Array) -> Array:
    """L^-1 for a well-conditioned A = L L^H."""
    return Kernel(_whitener, 0, _whitener_tangent, _whitener_on_cpu)(a)[0]


def _log_abs_det(upper: Array) -> Array:
    return jnp.sum(jnp.log(jnp.abs(jnp.diagonal(upper, axis1=-2, axis2=-1))), axis=-1)


def _solve(a: Array, b: Array) -> list[Array]:
    """A^-1 b and log |det A|. A GPU batches the factorisation only of square matrices."""
    lu, _, order = jax.lax.linalg.lu(a)
    b = jnp.take_along_axis(b, order[..., None], axis=-2)
    b = jax.lax.linalg.triangular_solve(lu, b, left_side=True, lower=True, unit_diagonal=True)
    return [jax.lax.linalg.triangular_solve(lu, b, left_side=True), _log_abs_det(lu)]


def _solve_augmented(a: Array, b: Array) -> list[Array]:
    """The same by factorising [A b], which on a CPU saves a slow loop over the pivots."""
    size, lu = a.shape[-1], openblas.eliminated(jnp.concatenate([a, b], axis=-1))
    upper = lu[..., :size]
    return [openblas.triangular_solve(upper, lu[..., size:]), _log_abs_det(upper)]


def _invert_tangent(change: Array, _: Any, inverse: Array, __: Array) -> list[Array]:
    relative = inverse @ change
    return [-relative @ inverse, jnp.sum(diagonal(relative), axis=-1)]


def invert(a: Array) -> list[Array]:
    """The inverse, and log |det A|."""
    return Kernel(_solve, 1.5, _invert_tangent, _solve_augmented)(a, _eye(a))


def solve(a: Array, b: Array) -> Array:
    """A^-1 b, for matrices b or one vector."""
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    batch, dtype = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2]), jnp.result_type(a, b)
    a, b = (jnp.broadcast_to(m, (*batch, *m.shape[-2:])).astype(dtype) for m in (a, b))
    kernel, fixed = Kernel(_solve, 1, None, _solve_augmented), jax.lax.stop_gradient(a)
    return jax.lax.custom_linear_solve(
        lambda x: jnp.matmul(a, x, precision="highest"),
        b,
        lambda _, rhs: kernel(fixed, rhs)[0],
        lambda _, rhs: kernel(fixed.mT, rhs)[0],
    )


@functools.cache
def _finite_only(compute: Callable[[Array], list[Array]]) -> Callable[[Array], list[Array]]:
    """NaN for a matrix that is not finite. On a GPU such a one may abort the whole batch."""

    @functools.wraps(compute)
    def guarded(a: Array) -> list[Array]:
        good = jnp.all(jnp.isfinite(a), axis=(-2, -1))
        found = compute(jnp.where(good[..., None, None], a, 0))
        return [
            jnp.where(jnp.expand_dims(good, range(good.ndim, r.ndim)), r, jnp.nan) for r in found
        ]

    return guarded


def _eigh(a: Array) -> list[Array]:
    return list(jnp.linalg.eigh(a))


def _eigh_tangent(change: Array, values: Array, vectors: Array) -> list[Array]:
    turned = adjoint(vectors) @ hermitian(change) @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    return [diagonal(turned), vectors @ ratio(turned, gaps)]


def eigh(a: Array) -> list[Array]:
    """Ascending eigenvalues, and the vectors. Where they repeat, see `matrix_functions`."""
    return Kernel(_finite_only(_eigh), 40, _eigh_tangent, _eigh)(a)


def _qr(a: Array) -> list[Array]:
    return list(jnp.linalg.qr(a))


def qr(a: Array) -> list[Array]:
    """The thin factors of a frozen matrix."""
    return Kernel(_qr, 8)(a)


def _upper(a: Array) -> list[Array]:
    return [jnp.linalg.qr(a, mode="r")]


def qr_upper(a: Array) -> Array:
    """The triangular factor alone."""
    return Kernel(_upper, 4)(a)[0]


def _svd(a: Array) -> list[Array]:
    return list(jnp.linalg.svd(a, full_matrices=False))


def svd(a: Array) -> list[Array]:
    """The thin factors of a frozen matrix."""
    return Kernel(_finite_only(_svd), 60, None, _svd)(a)


def _singular_values(a: Array) -> list[Array]:
    return [jnp.linalg.svd(a, compute_uv=False)]


def singular_values(a: Array) -> Array:
    """In descending order, and without derivatives."""
    return Kernel(_finite_only(_singular_values), 20, None, _singular_values)(
        jax.lax.stop_gradient(a)
    )[0]
