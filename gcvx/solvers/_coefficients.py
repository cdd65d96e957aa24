"""The ridge equation as n + 1 equations for the logarithms of its coefficients.

With a ridge penalty S = sum of m_j x_j x_j^H + m_0 I. The unknowns are v = log m, with v_0 last:

    v_j = log(p_j rho'(s_j) / level),    v_0 = log(slope / (level tr S^-1)).

The leverages m_j s_j and m_0 tr S^-1 are the derivatives of log det S, and sum to q.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._terms.data import Objective
from .._terms.moments import Moments


class Point(NamedTuple):
    """The unknowns, and all that the equations read of their S."""

    unknowns: Array
    live: Array  # the unknowns whose rows count
    distances: Array
    logdet: Array
    leverages: Array

    @staticmethod
    def of(unknowns: Array, live: Array, distances: Array, logdet: Array, q: Any) -> "Point":
        rows = coefficients(unknowns, live)[:-1] * distances
        # A ridge whose leverage is lost to rounding has no effect, and is left as it is.
        ridge, floor = q - jnp.sum(rows), 256 * linalg.eps(rows) * q
        live = jnp.append(live[:-1], ridge > floor)
        return Point(unknowns, live, distances, logdet, jnp.append(rows, jnp.maximum(ridge, floor)))

    def size(self, step: Array) -> Array:
        """Roughly the largest change in a log-eigenvalue that `step` makes."""
        return jnp.max(jnp.abs(step) * self._reach)

    @property
    def _reach(self) -> Array:
        return jnp.append(self.live[:-1], jnp.minimum(self.leverages[-1], 1))

    def gradient_norm(self, residual: Array, level: Array) -> Array:
        """A bound on |G|, by Kadison's inequality."""
        return level * jnp.sqrt(
            jnp.sum(self.leverages * self._reach * (jnp.exp(-residual) - 1) ** 2)
        )

    def rounding(self, level: Array, q: int) -> Array:
        """eps times this is the rounding error in that bound."""
        return (1 + level) * math.sqrt(q) * (1 + jnp.max(jnp.abs(self.unknowns) * self.live))


def coefficients(unknowns: Array, live: Array) -> Array:
    return jnp.where(jnp.append(live[:-1], True), jnp.exp(unknowns), 0)


def short_sum(a: Array) -> Array:
    """Along the first axis. XLA's reductions over a few terms are slow on a CPU."""
    return functools.reduce(operator.add, list(a)) if len(a) <= 10 else jnp.sum(a, axis=0)


def unknowns_of(objective: Objective, shares: Array, s: Array, ridge: Array, level: Array) -> Array:
    """The right-hand sides, given `ridge` = slope / tr S^-1. A row that does not count gets any."""
    live = (shares > 0) & (s > 0)
    weights = jnp.where(live, shares * objective.profile.weight(jnp.where(live, s, 1)), 1)
    return jnp.log(jnp.append(weights, jnp.maximum(ridge, jnp.finfo(s.dtype).tiny ** 0.5)) / level)


class System(NamedTuple):
    """In the coordinates that whiten a nearby S. If there are fewer than q, the rest hold m_0 I."""

    objective: Objective
    columns: Array  # the rows, transposed, which suits the products
    whitener: Array
    target: Array  # I, in these coordinates
    logdet: Array  # of that S, in the coordinates that are held
    q: Any

    @staticmethod
    def of(objective: Objective, x: Array, whitener: Array, logdet: Array, q: Any) -> "System":
        target = jnp.inner(whitener, jnp.conj(whitener))
        return System(objective, jnp.inner(whitener, x), whitener, target, logdet, q)

    @property
    def distances(self) -> Array:
        return jnp.sum(linalg.abs2(self.columns), axis=0)

    def point(self, unknowns: Array, live: Array, distances: Array, logdet: Array) -> Point:
        """From the log determinant in these coordinates."""
        logdet += self.logdet + (self.q - len(self.target)) * unknowns[-1]
        return Point.of(unknowns, live, distances, logdet, self.q)

    def scatter(self, unknowns: Array, live: Array) -> Array:
        m = coefficients(unknowns, live)
        return jnp.inner(self.columns * m[:-1], jnp.conj(self.columns)) + m[-1] * self.target

    def factorised(self, unknowns: Array, live: Array) -> tuple[Point, Array]:
        """With the whitened columns."""
        half = lapack.whitener(self.scatter(unknowns, live))
        z = half @ self.columns
        s = short_sum(linalg.abs2(z))
        return self.point(unknowns, live, s, -linalg.triangular_logdet(half)), z

    def implied(self, shares: Array, s: Array, logdet: Array, log_trace: Array) -> Any:
        """The right-hand sides, and the level. `log_trace` is that of S^-1."""
        moments = Moments(logdet / self.q, 0.0, log_trace - math.log(self.q))
        level, slope = self.objective.ridge(moments, self.q)
        return unknowns_of(self.objective, shares, s, slope * jnp.exp(-log_trace), level), level

    def _read(self, at: Point) -> tuple[Array, Array, Array]:
        return at.distances, at.logdet, jnp.log(at.leverages[-1]) - at.unknowns[-1]

    def residual(self, shares: Array, at: Point) -> tuple[Array, Array]:
        """With the level."""
        implied, level = self.implied(shares, *self._read(at))
        return jnp.where(at.live, at.unknowns - implied, 0), level

    def jacobian(self, shares: Array, at: Point, squares: Array) -> Array:
        """Of the residual, given the squares m_j m_k |x_k^H S^-1 x_j|^2.

        d log s_j / dv_k = -squares_jk / (m_j s_j). The derivatives for v_0, and those of tr S^-1,
        follow as all are of degree -1 in m.
        """
        slopes = jax.linearize(lambda *read: self.implied(shares, *read)[0], *self._read(at))[1]
        zero, levers, live = jnp.zeros_like(at.logdet), at.leverages, at.live
        own = slopes(at.distances, zero, zero)
        by_logdet, by_trace = (slopes(0 * at.distances, zero + k, zero + 1 - k) for k in (1, 0))
        edge = levers[:-1] - jnp.sum(squares, axis=1)
        edge = jnp.append(edge, levers[-1] - jnp.sum(edge))
        squares = jnp.pad(jnp.concatenate([squares, edge[:-1, None]], axis=1), ((0, 1), (0, 0)))
        if self.objective.scale_invariant:
            by_logdet -= 1 / self.q  # fixes the determinant
        change = linalg.ratio(own, levers)[:, None] * squares - by_logdet[:, None] * levers
        change += by_trace[:, None] * (edge / levers[-1])
        return linalg.identity(levers) + jnp.where(live[:, None], change, 0)
