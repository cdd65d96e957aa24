"""Functions of Hermitian matrices, with two derivatives that are right at repeated eigenvalues.

The first derivative is V (F * V^H dS V) V^H, where F holds the divided differences of the function.
For the second, dV rotates only between well separated eigenvalues. Between tied ones V^H S V gains
off-diagonal entries instead, which enter through second divided differences.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import graded, lapack
from .autodiff import Push, attach, precise
from .linalg import adjoint, by_precision, diagonal, eps, from_spectrum, hermitian, identity
from .trees import frozen, when


class _Scalar(NamedTuple):
    value: Callable[[Array], Array]
    difference: Callable[[Array, Array], Array]  # (f(a) - f(b)) / (a - b), smooth at a = b
    relative: bool  # whether gaps between eigenvalues count relative to their size


def sinhc(x: Array) -> Array:
    """sinh(x) / x."""
    small = jnp.abs(x) < 0.25
    square = jnp.where(small, x, 0) ** 2
    series = jnp.ones_like(x)
    for k in (12, 10, 8, 6, 4, 2):
        series = 1 + series * square / (k * (k + 1))
    large = jnp.where(small, 1, x)
    return jnp.where(small, series, jnp.sinh(large) / large)


def _log_difference(a: Array, b: Array) -> Array:
    """log(a / b) is 2 artanh(u), whose series serves where a is near b."""
    u = (a - b) / (a + b)
    near, series = jnp.abs(u) < 0.1, 0 * u
    for k in range(15, 0, -2):
        series = series * u * u + 2 / k
    return jnp.where(near, series, jnp.log(a) - jnp.log(b)) / jnp.where(near, a + b, a - b)


_EXP = _Scalar(jnp.exp, lambda a, b: jnp.exp((a + b) / 2) * sinhc((a - b) / 2), False)
_LOG = _Scalar(jnp.log, _log_difference, True)
_ROOT = _Scalar(jnp.sqrt, lambda a, b: 1 / (jnp.sqrt(a) + jnp.sqrt(b)), True)
_INVERSE_ROOT = _Scalar(jax.lax.rsqrt, lambda a, b: -_ROOT.difference(a, b) / jnp.sqrt(a * b), True)


def decompose(relative: bool, s: Array, values: Array, vectors: Array) -> tuple[Array, ...]:
    """The given spectrum of S with its derivatives.

    Then the part of V^H S V between tied eigenvalues, whose value is zero, and where the ties are.
    """

    def close(values: Array) -> Array:
        a, b = values[..., :, None], values[..., None, :]
        return jnp.abs(b - a) <= eps(values) ** 0.5 * (jnp.abs(a) + jnp.abs(b) if relative else 1)

    def tangent(known: tuple[Array, Array, Array], _: Array, push: Push) -> tuple:
        values, vectors = known[:2]
        change = adjoint(vectors) @ push(hermitian) @ vectors
        near, gaps = close(values), values[..., None, :] - values[..., :, None]
        turn = jnp.where(near, 0, 1 / jnp.where(near, 1, gaps)) * change
        return diagonal(change), vectors @ turn, jnp.where(near & apart, change, 0)

    apart = ~np.eye(values.shape[-1], dtype=bool)
    return *attach((values, vectors, jnp.zeros_like(vectors)), s, tangent), close(values) & apart


def _spectrum(s: Array, factor: Array | None) -> Sequence[Array]:
    """Of a frozen S = B B^H. Where `eigh` would lose small eigenvalues, B has twice the range."""
    found = lapack.eigh(s)
    if factor is None:
        return found

    def by_factor() -> list[Array]:
        vectors, values, _ = lapack.svd(factor)
        return [values[::-1] ** 2, vectors[:, ::-1]]

    return when(found[0][0] < by_precision(s, 1e-7, 2e-4) * found[0][-1], by_factor, list(found))


@functools.partial(jax.jit, static_argnums=0)
@precise
def _apply(f: _Scalar, s: Array, factor: Array | None = None) -> tuple[Array, Array, Array]:
    """f(S), and without derivatives the eigenvalues and eigenvectors of S."""

    def tangent(_: Array, at: tuple[Array, Array, Array], push: Push) -> Array:
        values, vectors, left, _ = decompose(f.relative, *at)
        a, b = values[..., :, None], values[..., None, :]
        # The relative step keeps 1 / a^2 from overflowing at extreme scales.
        unit = a if f.relative else jnp.ones_like(a)
        first, second = jax.jvp(lambda x: f.difference(x, b), (a,), (unit,))
        change = adjoint(vectors) @ push(lambda moved: hermitian(moved[0])) @ vectors
        inner = first * change + 2 * second * ((left / unit) @ change)
        return hermitian(vectors @ inner @ adjoint(vectors))

    values, vectors = _spectrum(*frozen((s, factor)))
    found = hermitian(from_spectrum(vectors, f.value(values)))
    return attach(found, (s, values, vectors), tangent), values, vectors


def exponential(a: Array) -> Array:
    return _apply(_EXP, a)[0]


def _unit(s: Array) -> Array:
    """A constant near the size of S. Derivatives hold its powers, which float32 could not."""
    size = jnp.max(jnp.abs(diagonal(jax.lax.stop_gradient(s))), axis=-1)[..., None, None]
    return jnp.where(size > 0, size, 1)


def logarithm_and_spectrum(s: Array) -> tuple[Array, Array, Array]:
    """log S, and without derivatives a multiple of S's eigenvalues and its eigenvectors."""
    logs, values, vectors = _apply(_LOG, s / _unit(s))
    return logs + jnp.log(_unit(s)) * identity(s), values, vectors


def logarithm(s: Array) -> Array:
    return logarithm_and_spectrum(s)[0]


def root(s: Array) -> Array:
    return _apply(_ROOT, s / _unit(s))[0] * jnp.sqrt(_unit(s))


def with_factor(name: str, s: Array, factor: Array) -> tuple[Array, Array]:
    """The "log", "sqrt" or "rsqrt" of one S = B B^H of size about 1; and whether it is accurate."""
    found, values, _ = _apply({"log": _LOG, "sqrt": _ROOT, "rsqrt": _INVERSE_ROOT}[name], s, factor)
    return found, values[0] > eps(s) ** 2 * values[-1]


@jax.jit
@precise
def inverse_root(s: Array) -> Array:
    return graded.hermitian_factor(lapack.invert_lower(lapack.cholesky(s)))
