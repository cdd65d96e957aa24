"""Coordinates in the span of few rows, so that nothing after this depends on q."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import Push, attach


def _filled(x: Array, used: Array) -> Array:
    """Columns of moderate size that span the used rows, with arbitrary ones for the others."""
    peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=1, keepdims=True))
    filler = linalg.scrambled(x.size, x).reshape(x.shape)
    return jnp.where(used[:, None], x / jnp.where(peaks > 0, peaks, 1), filler).T


def _basis_tangent(basis: Array, args: tuple[Array, Array], push: Push) -> Array:
    columns, change = _filled(*args), push(lambda moved: _filled(*moved))
    upper = linalg.adjoint(basis) @ columns
    # The span of dependent rows jumps when they move, so it has no derivative.
    pivots = jnp.abs(jnp.diagonal(upper)) / jnp.sqrt(jnp.sum(linalg.abs2(columns), axis=0))
    independent = jnp.all(pivots > 100 * linalg.eps(upper))
    outside = change - basis @ (linalg.adjoint(basis) @ change)
    return outside @ (lapack.invert(upper)[0] * jnp.where(independent, 1, jnp.nan))


def in_span(x: Array, used: Array) -> tuple[Array, Array]:
    """An orthonormal q x n basis for the `used` rows, and the rows' coordinates in it.

    The coordinates end in a zero, for the space outside the span. The basis turns as little as it
    can when x moves, so their first derivative needs none of the basis and exists at any rank.
    """
    found = lapack.qr(jax.lax.stop_gradient(_filled(x, used)))[0]

    def tangent(coordinates: Array, args: tuple[Array, Array], push: Push) -> Array:
        return push(lambda moved: moved[0]) @ jnp.conj(args[1])

    basis = attach(found, (x, used), _basis_tangent)
    coordinates = attach(x @ jnp.conj(found), (x, basis), tangent)
    return basis, jnp.pad(coordinates, ((0, 0), (0, 1)))
