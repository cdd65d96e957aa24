"""The largest eigenvalues of a Hermitian matrix that is known by its products alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg

_MAX_STEPS = 500


def leading(times: Callable[[Array], Array], start: Array, k: int) -> tuple[Array, Array]:
    """By Knyazev's LOBPCG from the columns of `start`: right, or NaN. It takes frozen values.

    Each step is Rayleigh and Ritz's method on the vectors, their residuals and their last move.
    """
    block, tol = start.shape[1], linalg.by_precision(start, 1e-11, 2e-5)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, vectors, residuals, move, _, step = state
        basis = lapack.qr(jnp.concatenate([vectors, residuals, move], axis=1))[0]
        image = times(basis)
        values, turn = lapack.eigh(linalg.adjoint(basis) @ image)
        values, turn = values[: -block - 1 : -1], turn[:, : -block - 1 : -1]
        vectors = basis @ turn
        residuals = image @ turn - vectors * values
        error = jnp.max(linalg.norm(residuals[:, :k] / values[0], 0))
        return values, vectors, residuals, basis[:, block:] @ turn[block:], error, step + 1

    noise, zeros = linalg.scrambled(start.size, start).reshape(start.shape), start[0].real * 0
    state: tuple[Array, ...] = (
        zeros,
        start,
        times(start),
        noise.astype(start.dtype),
        zeros[0] + 1,
        jnp.int32(0),
    )
    values, vectors, _, _, error, _ = jax.lax.while_loop(
        lambda state: (state[4] > tol) & (state[5] < _MAX_STEPS), advance, state
    )
    return jnp.where(error <= tol, values[:k], jnp.nan), jnp.where(
        error <= tol, vectors[:, :k], jnp.nan
    )
