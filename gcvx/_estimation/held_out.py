"""Leave-one-out distances under a weighted scatter matrix with a ridge, in closed form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg


class Ridged(NamedTuple):
    distances: Array  # of each row from the fit to the others
    whitened: Array  # the rows, centred and whitened by the fit to all
    logdet: Array


def ridged(z: Array, weights: Array, centred: bool, ridge: Any, of_trace: Any = 0.0) -> Ridged:
    """For A = M + (ridge + of_trace tr M) I, where M is the rows' scatter under the weights.

    By Sherman and Morrison's formula, a row of share p at distance s has s (1 - p) / (1 - p s) when
    it is left out of M, and s / (1 - p - p s) when it is also left out of the mean.
    """
    shares = linalg.ratio(weights, jnp.sum(weights))
    y = z if centred else z - shares @ z
    scatter = linalg.outer_sum(jnp.where(shares[:, None] > 0, y, 0), shares)
    level = ridge + of_trace * jnp.sum(linalg.diagonal(scatter))
    lower = lapack.cholesky(scatter + jnp.where(level > 0, level, 1) * linalg.identity(scatter))
    whitened = y @ lapack.invert_lower(lower).T
    s = jnp.sum(linalg.abs2(whitened), axis=1)
    leverage = jnp.where(shares > 0, shares * s, 0) + (0 if centred else shares)
    held = s * (1 - shares if centred else 1) / jnp.maximum(1 - leverage, 16 * linalg.eps(s))
    return Ridged(held, whitened, linalg.triangular_logdet(lower))
