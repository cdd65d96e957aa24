"""Functions of Hermitian matrices, with two derivatives that are right at repeated eigenvalues.

The first derivative is V (F * V^H dS V) V^H, where F holds the divided differences of the function.
For the second, dV rotates only between well separated eigenvalues. Between tied ones V^H S V gains
off-diagonal entries instead, which enter through second divided differences.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import graded, lapack
from .autodiff import Push, attach, precise
from .linalg import adjoint, diagonal, eps, from_spectrum, hermitian, identity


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
    return 1 / (jnp.sqrt(a) * jnp.sqrt(b) * sinhc((jnp.log(a) - jnp.log(b)) / 2))


_EXP = _Scalar(jnp.exp, lambda a, b: jnp.exp((a + b) / 2) * sinhc((a - b) / 2), False)
_LOG = _Scalar(jnp.log, _log_difference, True)
_ROOT = _Scalar(jnp.sqrt, lambda a, b: 1 / (jnp.sqrt(a) + jnp.sqrt(b)), True)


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


@functools.partial(jax.jit, static_argnums=0)
@precise
def _apply(f: _Scalar, s: Array) -> tuple[Array, Array, Array]:
    """f(S), and without derivatives the eigenvalues and eigenvectors of S."""

    def tangent(_: Array, at: tuple[Array, Array, Array], push: Push) -> Array:
        values, vectors, left, _ = decompose(f.relative, *at)
        a, b = jnp.broadcast_arrays(values[..., :, None], values[..., None, :])
        # The relative step keeps 1 / a^2 from overflowing at extreme scales.
        unit = a if f.relative else jnp.ones_like(a)
        first, second = jax.jvp(lambda x: f.difference(x, b), (a,), (unit,))
        change = adjoint(vectors) @ push(lambda moved: hermitian(moved[0])) @ vectors
        inner = first * change + 2 * second * ((left / unit) @ change)
        return hermitian(vectors @ inner @ adjoint(vectors))

    values, vectors = lapack.eigh(jax.lax.stop_gradient(s))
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


def root_and_spectrum(s: Array) -> tuple[Array, Array]:
    """The Hermitian root, and without derivatives a multiple of S's eigenvalues."""
    found, values, _ = _apply(_ROOT, s / _unit(s))
    return found * jnp.sqrt(_unit(s)), values


def root(s: Array) -> Array:
    return root_and_spectrum(s)[0]


@jax.jit
@precise
def inverse_root(s: Array) -> Array:
    return graded.hermitian_factor(lapack.invert_lower(lapack.cholesky(s)))
