"""Dense linear algebra, written once for real and complex matrices.

Observations are rows, and a row x stands for the column vector in x x^H. A function that
takes its `namespace`, or calls array methods alone, works in NumPy too.
"""

import functools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any  # NumPy's or JAX's
_HOST_TYPES = np.ndarray, np.generic, int, float


def namespace(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    for a in arrays:
        if not isinstance(a, _HOST_TYPES):
            return jnp
    return np


def is_complex(a: Array) -> bool:
    return a.dtype.kind == "c"


def eps(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps)


def by_precision(a: Array, double: float, single: float) -> float:
    """One of two constants, by the precision of `a`."""
    return double if jnp.finfo(a.dtype).bits == 64 else single


def single(a: Array) -> Array:
    """In single precision, where products take half the time."""
    return a.astype(jnp.complex64 if jnp.iscomplexobj(a) else jnp.float32)


def adjoint(a: Array) -> Array:
    return a.mT.conj()


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def abs2(a: Array) -> Array:
    """|a|^2, smooth at zero."""
    return a.real**2 + a.imag**2 if is_complex(a) else a * a


def dot(a: Array, b: Array) -> Array:
    """The real inner product of two arrays."""
    return (a.conj() * b).real.sum()


def norm(a: Array, axis: int | None = None) -> Array:
    return namespace(a).sqrt(abs2(a).sum(axis))


def squared_lengths(rows: Array) -> Array:
    """|x_i|^2. On a CPU, XLA stores the squares for a sum of over 32, so many rows go by parts."""
    n, q = rows.shape
    parts = jnp.array_split(rows, -(-q // 32), axis=1) if n >= 4096 and 32 < q <= 128 else [rows]
    return functools.reduce(jnp.add, [jnp.sum(abs2(part), axis=1) for part in parts])


def diagonal(a: Array) -> Array:
    """Its real part. A strided slice compiles faster than `jnp.diagonal`'s gather."""
    if namespace(a) is np:
        return a.real.diagonal(0, -2, -1)
    q = a.shape[-1]
    return jax.lax.slice_in_dim(a.real.reshape(*a.shape[:-2], q * q), 0, q * q, q + 1, -1)


def all_finite(a: Array) -> Array:
    """A sum compiles to fewer kernels than `all` does."""
    return (a - a).sum() == 0


def identity(like: Array) -> Array:
    return namespace(like).eye(like.shape[-1], dtype=like.dtype)


def product(a: Array, b: Array) -> Array:
    """A B. On a CPU, a batch of tiny products is faster as elementwise arithmetic."""
    return a @ b if len(b) >= 8 else jnp.sum(a.T[:, :, None] * b[:, None], axis=0)


def outer_sum(rows: Array, weights: Array) -> Array:
    """The sum of w_i x_i x_i^H."""
    (n, q), weighted = rows.shape, rows * weights[:, None]
    if namespace(weighted) is np:
        return weighted.T @ rows.conj()
    if n < 4096 and q <= 32:
        # XLA's fast CPU products need the left factor to be transposed beforehand.
        return jax.lax.optimization_barrier(weighted.T) @ jnp.conj(rows)
    if n < max(4096, 96 * q):
        return jnp.einsum("ij,ik->jk", weighted, jnp.conj(rows))
    # A CPU shares out a product by its result, which is small here. Blocks of rows give it more.
    left, right = (a.reshape(math.gcd(n, 96), -1, q) for a in (weighted, jnp.conj(rows)))
    return jnp.sum(jnp.einsum("bij,bik->bjk", left, right), axis=0)


def column_gram(a: Array) -> Array:
    """A^H A. XLA's fast CPU products need the left factor to be transposed beforehand."""
    turned = jax.lax.optimization_barrier(adjoint(a))
    return jnp.einsum("...ik,...jk->...ij", turned, jnp.conj(turned))


def quadratic(rows: Array, a: Array) -> Array:
    """x_i^H A x_i for every row."""
    return (rows.conj() * (rows @ a.mT)).real.sum(-1)


def from_spectrum(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ adjoint(vectors)


def triangular_logdet(lower: Array) -> Array:
    """log det(L L^H)."""
    return 2 * namespace(lower).log(diagonal(lower)).sum(-1)


def as_real(a: Array) -> Array:
    """An isometry from Hermitian matrices to real ones, where transposes are adjoints."""
    return a.real + a.imag if is_complex(a) else a


def from_real(r: Array, like: Array) -> Array:
    """The adjoint of `as_real`: the Hermitian matrix, of `like`'s type, that `r` stands for."""
    mirrored = jnp.swapaxes(r, -1, -2)
    if jnp.iscomplexobj(like):
        return jax.lax.complex(r + mirrored, r - mirrored) / 2
    return (r + mirrored) / 2


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 with a zero derivative where bottom is 0."""
    xp = namespace(top, bottom)
    if xp is np and np.count_nonzero(bottom) == np.size(bottom):
        return top / bottom
    zero = bottom == 0
    return xp.where(zero, 0, top / xp.where(zero, 1, bottom))


def masked(keep: Array, a: Array, otherwise: Any = 0) -> Array:
    """`where`, which NumPy skips if all is kept."""
    xp = namespace(keep, a)
    return a if xp is np and keep.all() else xp.where(keep, a, otherwise)


def column_sums(weights: Array, a: Array) -> Array:
    """Under the weights of the cells, or of shape (n, 1) for the rows."""
    return weights[:, 0] @ a if weights.shape[1] == 1 else (weights * a).sum(0)


def scrambled(size: int, like: Array) -> Array:
    """Fixed numbers in (-1, 1) with no pattern that data could share."""
    index = jnp.arange(1, size + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        index = index * jnp.uint32(multiplier)
        index = index ^ (index >> 15)
    return (index.astype(jnp.finfo(like.dtype).dtype) + 0.5) / 2.0**31 - 1


def typical_length(x: Array, weights: Array) -> Array:
    """A power of two near the size of the rows that are not zero. Dividing by it is exact."""
    peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=1))
    counts = jnp.where(peaks > 0, jax.lax.stop_gradient(weights), 0)
    logs = jnp.log2(jnp.where(peaks > 0, peaks, 1))
    info = jnp.finfo(peaks.dtype)
    power = jnp.round(ratio(counts @ logs, jnp.sum(counts))).astype(f"int{info.bits}")
    # Setting the exponent's bits is one kernel, and `ldexp` is five.
    field = jnp.clip(power, info.minexp, -info.minexp) + 1 - info.minexp
    return jax.lax.bitcast_convert_type(field << info.nmant, peaks.dtype)


def row_gram(rows: Array) -> Array:
    """x_i^H x_j, summed from the last coordinate.

    In a QR basis of nearly dependent rows the late coordinates are small. Added last, each would
    cost one rounding error of the whole sum.
    """
    return jnp.inner(jnp.conj(rows[:, ::-1]), rows[:, ::-1])


def offsets_from(x: Array, centre: Array) -> Array:
    """x - centre, exactly zero where the two are equal.

    A compiler may fuse the product that whitened x into the subtraction, and leave its rounding.
    """
    offsets = x - centre
    if namespace(offsets) is np:
        return offsets
    return jnp.where(x == centre, offsets - jax.lax.stop_gradient(offsets), offsets)


def realified(rows: Array) -> Array:
    """Complex rows as real ones of twice the length, with the same real inner products."""
    return namespace(rows).concatenate([rows.real, rows.imag], -1) if is_complex(rows) else rows


def complexified(rows: Array, like: Array) -> Array:
    return jax.lax.complex(*jnp.split(rows, 2, axis=-1)) if jnp.iscomplexobj(like) else rows
