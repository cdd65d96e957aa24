"""Roots and spectra of matrices whose columns differ in units by any number of decades.

An eigendecomposition has errors relative to the largest eigenvalue, so it loses the columns in
small units. Elimination does not, and every method here is built from it.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import lapack, linalg
from .trees import frozen, when


def unitary_factor(a: Array) -> Array:
    """The Q of A = Q P, with P positive definite, by Newton's scaled iteration.

    For any W with W^H W = S^-1, S^(-1/2) is Q^H W.
    """

    def size(x: Array) -> Array:
        sizes = jnp.abs(frozen(x))
        peak = jnp.max(sizes, (-2, -1), keepdims=True)
        return peak * jnp.sqrt(jnp.sum((sizes / peak) ** 2, (-2, -1), keepdims=True))

    def step(x: Array, settled: Array) -> tuple[Array, Array]:
        x = x / size(x)
        other = linalg.adjoint(lapack.invert(x)[0])
        balance = jnp.sqrt(size(other))
        x, other = x * balance, other / balance
        # The next error is the square of this one. NaN counts as settled.
        moving = jnp.sum(linalg.abs2(frozen(x - other)), (-2, -1)) > linalg.eps(a)
        return (x + other) / 2, settled + ~moving

    def advance(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        # Derivatives converge a step later than the value.
        return when(jnp.any(state[1] < 2), lambda: step(*state), state), None

    # A step takes the condition number to its root, so these suffice for any that the dtype holds.
    start, steps = (a, jnp.zeros(a.shape[:-2], jnp.int32)), int(linalg.by_precision(a, 18, 13))
    return jax.lax.scan(advance, start, length=steps)[0][0]


def hermitian_factor(a: Array) -> Array:
    """The P of A = Q P, which is the root of A^H A."""
    found = linalg.adjoint(unitary_factor(a)) @ a
    # An entry's error is relative to its column, so of two mirrored ones the smaller column's wins.
    sizes = linalg.diagonal(frozen(found))
    return linalg.hermitian(found * (1 + jnp.sign(sizes[..., :, None] - sizes[..., None, :])))


def spectrum(s: Array, factor: Array, k: int) -> tuple[Array, Array]:
    """`eigh` of one frozen S = B B^H, whose k largest eigenvalues all keep their digits.

    Roots of S have the same vectors, so roots are taken until those k are of like size.
    """

    def is_wide(state: tuple[Array, ...]) -> Array:
        values, _, factor, power = state
        wide = values[-k] < linalg.by_precision(s, 1e-5, 1e-2) * values[-1]
        return wide & jnp.all(jnp.isfinite(factor)) & (power < 1024)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        root = hermitian_factor(linalg.adjoint(state[2]))
        return *lapack.eigh(root), lapack.cholesky(root), 2 * state[3]

    start = (*lapack.eigh(s), factor, jnp.ones((), s.real.dtype))
    values, vectors, _, power = jax.lax.while_loop(is_wide, halve, start)
    return values**power, vectors


def by_resolvents(
    resolvent: Callable[[Array], Array], low: Array, high: Array, zero: Array
) -> Array:
    """S^(-1/2) x, which is 2 / pi times the integral of (S + t^2)^-1 x over t > 0.

    `resolvent(log t)` is t (S + t^2)^-1 x, `low` and `high` bound log S / 2, and the sum starts at
    `zero`. It is the midpoint rule in v, where t is Jacobi's sc of a multiple of v, with zeros and
    poles at the even and odd multiples of `width`. The error is about exp(-pi^2 / step).
    """
    low, high = frozen((low, high))
    width, most = jnp.maximum(high - low + math.log(4), 3), int(linalg.by_precision(zero, 512, 128))
    needed = jnp.ceil(width * math.log(4 / linalg.eps(zero)) / math.pi**2)
    count = jnp.minimum(jnp.max(jnp.where(jnp.isfinite(needed), needed, 1), initial=1), most)
    places = np.arange(-6, 8, dtype=width.dtype)
    signs = 1 - 2 * (places % 2)

    def term(index: Array) -> Array:
        v = width * (index + 0.5) / count
        gaps = 2 * jnp.abs(v[..., None] - width[..., None] * places)
        log_t = (low + high - width) / 2 + v + jnp.log(-jnp.expm1(-gaps)) @ signs
        slope = 1 + 2 / jnp.expm1(gaps) @ np.where(places > 0, -signs, signs)
        return (2 / math.pi * width / count * slope)[..., None, None] * resolvent(log_t)

    @jax.checkpoint
    def add(total: Array, index: Array) -> tuple[Array, None]:
        return when(index < count, lambda: total + term(index), total), None

    return jax.lax.scan(add, zero, np.arange(most, dtype=width.dtype))[0]
