"""The matrix decompositions, over any leading axes. Use these, not JAX's: `_compat` says why."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from ._compat.kernels import Kernel
from ._compat.openblas import strip_width
from .linalg import adjoint, diagonal, hermitian, identity, ratio


def _eye(like: Array) -> Array:
    return jnp.broadcast_to(identity(like), like.shape)


def _cholesky(a: Array) -> list[Array]:
    return [jax.lax.linalg.cholesky(a, symmetrize_input=False)]


def _cholesky_tangent(change: Array, lower: Array) -> list[Array]:
    inverse = invert_lower(lower)
    return [lower @ (jnp.tril(inverse @ change @ adjoint(inverse)) / (1 + _eye(lower)))]


def cholesky(a: Array, symmetrise: bool = True) -> Array:
    """The lower factor, or NaN. Without `symmetrise`, `a` must be Hermitian."""
    return Kernel(_cholesky, 1, _cholesky_tangent)(hermitian(a) if symmetrise else a)[0]


def _invert_lower(lower: Array) -> list[Array]:
    return [jax.scipy.linalg.solve_triangular(lower, _eye(lower), lower=True)]


def _invert_lower_in_strips(lower: Array) -> list[Array]:
    size, strips, start = lower.shape[-1], [], 0
    while start < size:
        corner, width = lower[..., start:, start:], strip_width(size - start, size - start)
        strip = jax.scipy.linalg.solve_triangular(corner, _eye(corner)[..., :width], lower=True)
        strips.append(jnp.pad(strip, [(0, 0)] * (lower.ndim - 2) + [(start, 0), (0, 0)]))
        start += width
    return [jnp.concatenate(strips, axis=-1)]


def _invert_lower_tangent(change: Array, inverse: Array) -> list[Array]:
    return [-inverse @ jnp.tril(change) @ inverse]


def invert_lower(lower: Array) -> Array:
    return Kernel(_invert_lower, 1, _invert_lower_tangent, _invert_lower_in_strips)(lower)[0]


def whitener(a: Array) -> Array:
    """L^-1 for one well-conditioned A = L L^H. Middling sizes go by halves, as matrix products."""

    def by_halves(a: Array) -> Array:
        if len(a) <= 32:
            return invert_lower(cholesky(a, False))
        h = len(a) // 2
        first = by_halves(a[:h, :h])
        below = a[h:, :h] @ adjoint(first)
        second = by_halves(a[h:, h:] - below @ adjoint(below))
        return jnp.block([[first, jnp.zeros_like(below.T)], [-second @ (below @ first), second]])

    return by_halves(a) if 64 <= len(a) <= 256 else invert_lower(cholesky(a, False))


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
    (size, columns), lu = b.shape[-2:], jax.lax.linalg.lu(jnp.concatenate([a, b], axis=-1))[0]
    upper, count = lu[..., :size], -(-columns // strip_width(size, columns))
    strips = jnp.array_split(lu[..., size:], count if 0 < count <= 4 else 1, axis=-1)
    strips = [jax.lax.linalg.triangular_solve(upper, strip, left_side=True) for strip in strips]
    return [jnp.concatenate(strips, axis=-1), _log_abs_det(upper)]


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


def _eigh(a: Array) -> list[Array]:
    return list(jnp.linalg.eigh(a))


def _eigh_tangent(change: Array, values: Array, vectors: Array) -> list[Array]:
    turned = adjoint(vectors) @ hermitian(change) @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    return [diagonal(turned), vectors @ ratio(turned, gaps)]


def eigh(a: Array) -> list[Array]:
    """Ascending eigenvalues, and the vectors. Where they repeat, see `matrix_functions`."""
    return Kernel(_eigh, 40, _eigh_tangent)(a)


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
    return Kernel(_svd, 60)(a)


def _singular_values(a: Array) -> list[Array]:
    return [jnp.linalg.svd(a, compute_uv=False)]


def singular_values(a: Array) -> Array:
    """In descending order, and without derivatives."""
    return Kernel(_singular_values, 20)(jax.lax.stop_gradient(a))[0]
