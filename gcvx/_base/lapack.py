"""The matrix decompositions, over any leading axes. Use these, not JAX's: `kernels` says why."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from .kernels import Kernel
from .linalg import adjoint, diagonal, hermitian, identity, ratio

# For a triangular solve of more entries OpenBLAS wakes its own threads, which then spin on the
# cores that XLA needs. So a small one is done a few columns at a time.
_UNTHREADED = 1023
_SMALL = 96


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
    if size > _SMALL:
        return _invert_lower(lower)
    while start < size:
        corner, height = lower[..., start:, start:], size - start
        width = height if height**2 <= _UNTHREADED else min(_UNTHREADED // height, height // 2)
        strip = jax.scipy.linalg.solve_triangular(corner, _eye(corner)[..., :width], lower=True)
        strips.append(jnp.pad(strip, [(0, 0)] * (lower.ndim - 2) + [(start, 0), (0, 0)]))
        start += width
    return [jnp.concatenate(strips, axis=-1)]


def _invert_lower_tangent(change: Array, inverse: Array) -> list[Array]:
    return [-inverse @ jnp.tril(change) @ inverse]


def invert_lower(lower: Array) -> Array:
    return Kernel(_invert_lower, 1, _invert_lower_tangent, _invert_lower_in_strips)(lower)[0]


def _solve(a: Array, b: Array) -> list[Array]:
    """A^-1 b and log |det A|. Eliminating b along with A saves a slow loop over the pivots."""
    size, lu = a.shape[-1], jax.lax.linalg.lu(jnp.concatenate([a, b], axis=-1))[0]
    upper, rest = lu[..., :size], lu[..., size:]
    count = math.ceil(b.shape[-1] / (_UNTHREADED // size)) if 0 < size <= _SMALL else 1
    strips = [
        jax.lax.linalg.triangular_solve(upper, strip, left_side=True)
        for strip in jnp.array_split(rest, count if 0 < count <= 4 else 1, axis=-1)
    ]
    logdet = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(upper, axis1=-2, axis2=-1))), axis=-1)
    return [jnp.concatenate(strips, axis=-1), logdet]


def _invert(a: Array) -> list[Array]:
    return _solve(a, _eye(a))


def _invert_tangent(change: Array, inverse: Array, _: Array) -> list[Array]:
    relative = inverse @ change
    return [-relative @ inverse, jnp.sum(diagonal(relative), axis=-1)]


def invert(a: Array) -> list[Array]:
    """The inverse, and log |det A|."""
    return Kernel(_invert, 3, _invert_tangent)(a)


def solve(a: Array, b: Array) -> Array:
    """A^-1 b, for matrices b or one vector."""
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    batch, dtype = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2]), jnp.result_type(a, b)
    a, b = (jnp.broadcast_to(m, (*batch, *m.shape[-2:])).astype(dtype) for m in (a, b))
    kernel, fixed = Kernel(_solve, 1), jax.lax.stop_gradient(a)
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
