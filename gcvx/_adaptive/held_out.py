"""Leave-one-out distances under a weighted scatter matrix, with the ridge that predicts best.

A fixed ridge would hide the thin directions, and the rows that are outlying along them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import lapack, linalg
from .._base.trees import frozen
from .._estimation.span import in_span
from .columns import Table

# The ridges to try, as shares of the trace.
_RIDGES = np.logspace(1, -12, 27)
JUDGES = 256  # the most rows whose scores choose among them


def evenly(shares: Array, most: int) -> tuple[Array, Array]:
    """Up to `most` evenly spaced rows of positive weight, and which of those places are filled."""
    ranks, places = jnp.cumsum(shares > 0), jnp.arange(min(most, len(shares)))
    count = jnp.maximum(ranks[-1], most)
    wanted = places * (count // most) + places * (count % most) // most
    return jnp.minimum(jnp.searchsorted(ranks, wanted + 1), len(shares) - 1), places < ranks[-1]


class Weighted(NamedTuple):
    rows: Array  # centred
    held: Array  # the share that is held out with each
    scatter: Array

    @property
    def trace(self) -> Array:
        trace = jnp.sum(linalg.diagonal(self.scatter))
        return jnp.where(trace > 0, trace, 1)


class Ridged(NamedTuple):
    distances: Array  # of each row from the fit to the others
    whitened: Array  # the rows, centred and whitened by the fit to all
    logdet: Array
    inflation: Array  # of the trace, by the ridge


class FreeRows(NamedTuple):
    """A table's free columns, in the rows' span if that is smaller."""

    z: Array
    shares: Array
    dimensions: Array
    multiples: Array  # the weight that is held out with each row, over its own
    judges: tuple[Array, Array]  # the rows that score a ridge, and their weights
    q: Array
    noise_covariance: Any  # added to every scatter matrix
    centred: bool

    @staticmethod
    def of(table: Table, z: Array, centred: bool, units: Any = 1.0, noise: Any = 0.0) -> "FreeRows":
        """`z` stands for u / `units`, and `noise` is the variance of an error in its cells."""
        z, scales = jnp.where(table.free, z, 0), table.free / units
        noise_covariance: Any = 0
        if table.is_wide and z.shape[1] > len(z) + 1:
            z = in_span(z, table.shares > 0)[1]
        else:
            noise_covariance = jnp.diag(table.free * jnp.asarray(noise, table.shares.dtype))
            if not (table.is_wide or table.conditional_covariance is None):
                noise_covariance += table.conditional_covariance * scales[:, None] * scales
        q = jnp.maximum(jnp.sum(table.free, dtype=table.shares.dtype), 1)
        multiples = table.copies.multiples(table.shares)
        scored = frozen(table.shares) * (table.dimensions > 0)
        places, filled = evenly(scored, JUDGES)
        judges = places, scored[places] * filled
        return FreeRows(
            z, table.shares, table.dimensions, multiples, judges, q, noise_covariance, centred
        )

    def _left_out(self, s: Array, p: Array) -> tuple[Array, Array]:
        """By Sherman and Morrison's formula, the distance s of a row of share p once it is left out
        of the scatter and the mean; and the factor by which the determinant then falls."""
        spare = 1 - jnp.where(p > 0, p * s, 0) / (1 if self.centred else jnp.maximum(1 - p, 1e-6))
        shift = 1 - p if self.centred else 1 / jnp.maximum(1 - p, 1e-6)
        return s * shift / jnp.maximum(spare, 16 * linalg.eps(s)), spare

    def weighted(self, weights: Array) -> Weighted:
        shares = linalg.ratio(weights, jnp.sum(weights))
        y, p = self.z if self.centred else self.z - shares @ self.z, shares * self.multiples
        return Weighted(y, p, linalg.outer_sum(y, shares) + self.noise_covariance)

    def best_ridge(self, weighted: Weighted) -> tuple[Array, Array]:
        """As a share of the trace, and Tyler's leave-one-out score of a row there.

        One eigendecomposition gives that score for every ridge.
        """
        self, (y, p, scatter), trace = frozen((self, weighted, weighted.trace))
        values, vectors = lapack.eigh(jnp.where(jnp.isfinite(scatter), scatter / trace, 0))
        ridges = _RIDGES[16 * linalg.eps(y) < _RIDGES].astype(values.dtype)
        shrunk = jnp.maximum(values, 0)[:, None] + ridges
        y, p = y[self.judges[0]] / jnp.sqrt(trace), p[self.judges[0]]
        s = linalg.abs2(y @ jnp.conj(vectors)) @ (1 / shrunk)
        held, spare = self._left_out(s, p[:, None])
        judges = self.judges[1] * ((p > 0) & (s[:, 0] > 0))
        terms = jnp.where(judges[:, None] > 0, self.q * jnp.log(held) + jnp.log(spare), 0)
        logdets = jnp.sum(jnp.log(shrunk), axis=0) + (self.q - len(values)) * jnp.log(ridges)
        scores = judges @ terms + jnp.sum(judges) * logdets
        # Where `spare` is all rounding error, so is the score.
        lost = (judges @ (spare < 100 * linalg.eps(y)) > 0) | ~jnp.isfinite(scores)
        scores = jnp.where(lost, jnp.inf, linalg.ratio(scores, jnp.sum(judges)))
        return jnp.asarray(ridges)[jnp.argmin(scores)], jnp.min(scores) + self.q * jnp.log(trace)

    def ridged(self, weighted: Weighted, ridge: Array) -> Ridged:
        (y, p, scatter), trace = weighted, weighted.trace
        ridge = jnp.maximum(ridge, 16 * linalg.eps(y) * trace)
        lower = lapack.cholesky(scatter + ridge * linalg.identity(scatter))
        whitened = y @ lapack.invert_lower(lower).T
        held = self._left_out(jnp.sum(linalg.abs2(whitened), axis=1), p)[0]
        logdet = linalg.triangular_logdet(lower) + (self.q - len(lower)) * jnp.log(ridge)
        return Ridged(held, whitened, logdet, 1 + self.q * ridge / trace)
