"""Factorising in blocks too small for OpenBLAS to start threads, which would spin on XLA's cores.

These are LAPACK's own blocked algorithms. The limits affect speed alone.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg import adjoint
from . import SPINS_THREADS

# The largest that stay on one thread: a right-hand side and an LU in entries, a Cholesky in rows.
_SOLVE, _LU, _CHOLESKY = 1023, 9999, 63
_LARGEST = 300  # rows, beyond which so many blocks cost more than they save


def _block(size: int, limit: int) -> int:
    return limit if SPINS_THREADS and size <= _LARGEST else 2**31


def _placed(block: Array, above: int, left: int) -> Array:
    return jnp.pad(block, [(0, 0)] * (block.ndim - 2) + [(above, 0), (left, 0)])


def triangular_solve(t: Array, b: Array, **options: bool) -> Array:
    """T^-1 B, a strip of B's columns at a time."""

    def solve(strip: Array) -> Array:
        return jax.lax.linalg.triangular_solve(t, strip, left_side=True, **options)

    *batch, size, columns = b.shape
    if (count := -(-columns // (_block(size, _SOLVE) // size))) <= 1:
        return solve(b)
    strips = _placed(b, 0, -columns % count).reshape(*batch, size, count, -1)
    found = jnp.moveaxis(jax.lax.map(solve, jnp.moveaxis(strips, -2, 0)), 0, -2)
    return found.reshape(*batch, size, -1)[..., -columns:]


def cholesky(a: Array) -> Array:
    size = a.shape[-1]
    if (count := -(-size // _block(size, _CHOLESKY))) <= 1:
        return jax.lax.linalg.cholesky(a, symmetrize_input=False)
    h = -(-size // count)
    first = cholesky(a[..., :h, :h])
    below = adjoint(triangular_solve(first, adjoint(a[..., h:, :h]), lower=True))
    rest = cholesky(a[..., h:, h:] - below @ adjoint(below))
    found = jnp.concatenate([jnp.concatenate([first, below], axis=-2), _placed(rest, h, 0)], -1)
    return jnp.where(jnp.isnan(rest[..., -1:, -1:]), jnp.nan, found)


def eliminated(a: Array) -> Array:
    """Gaussian elimination with row pivots on a wide matrix. Only the upper part is meaningful."""
    size, columns = a.shape[-2:]
    if (h := min(_block(size, _LU) // size, columns)) == columns:
        return jax.lax.linalg.lu(a)[0]
    h = min(h, size)
    lu, _, order = jax.lax.linalg.lu(a[..., :h])
    others = jnp.take_along_axis(a[..., h:], order[..., None], axis=-2)
    top = triangular_solve(lu[..., :h, :], others[..., :h, :], lower=True, unit_diagonal=True)
    found = jnp.concatenate([lu[..., :h, :], top], axis=-1)
    if h == size:
        return found
    rest = eliminated(others[..., h:, :] - lu[..., h:, :] @ top)
    return jnp.concatenate([found, _placed(rest, 0, h)], axis=-2)
