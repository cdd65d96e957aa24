"""A weighted mean of two (location, covariance) pairs that one wild pair cannot dominate."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg


def _log_length(vector: Array) -> Array:
    peak = jnp.max(jnp.abs(vector))
    return jnp.log(peak) + jnp.log(linalg.norm(vector / peak))


def _along_the_line(log_a: Array, log_b: Array, q: int, t: Array) -> tuple[Array, Array]:
    """The share of the way that the location moves, and the log of the deviations' widening.

    The arguments are the logs of the shift's Mahalanobis lengths a and b at the two ends. Locations
    m on the line, with deviations s, form the hyperbolic plane (dm^2 / q + ds^2) / s^2, whose
    geodesics are linear in 1 / s and m / s. So a far location first widens s, which lets the
    average follow only a shift that lasts. Near ones add their own variance, as in a mixture.
    """
    gap = log_a - log_b
    half_chord = jnp.hypot(jnp.exp((log_a + log_b) / 2) / (2 * q**0.5), jnp.sinh(gap / 2))
    length = jnp.maximum(2 * jnp.arcsinh(half_chord), linalg.eps(gap))

    def log_weight(part: Array) -> Array:
        """log of sinh(part * length) / sinh(length)."""
        return (part - 1) * length + jnp.log(jnp.expm1(-2 * part * length) / jnp.expm1(-2 * length))

    start, end = log_weight(1 - t) + t * gap, log_weight(t) - (1 - t) * gap
    return jax.nn.sigmoid(end - start), -jnp.logaddexp(start, end)


def geodesic_average(old: Array, new: Array, t: Array) -> Array:
    """The point at time t between two covariances, each with its location as one more row."""
    lowers = [lapack.cholesky(pair[:-1]) for pair in (old, new)]
    whiteners, shift = [lapack.invert_lower(lower) for lower in lowers], new[-1] - old[-1]
    # The quotient of the factors has only the root of the covariances' relative condition number.
    relative = whiteners[0] @ lowers[1]
    size = jnp.max(jnp.abs(relative))
    basis, values, _ = lapack.svd(relative / size)
    log_values = jnp.log(jnp.maximum(values, linalg.eps(values))) + jnp.log(size)
    log_a, log_b = (_log_length(whitener @ shift) for whitener in whiteners)
    moved = _along_the_line(log_a, log_b, len(shift), t)
    share, log_widening = (jnp.where(jnp.any(shift != 0), a, 0) for a in moved)
    factor = lowers[0] @ basis * jnp.exp(t * log_values + log_widening)
    covariance = linalg.hermitian(factor @ linalg.adjoint(factor))
    return jnp.where(t < 1, jnp.vstack([covariance, old[-1] + share * shift]), new)
