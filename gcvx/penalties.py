"""Geodesically convex penalties.

Each takes `target=`: None (the identity), a positive definite matrix, a vector (a diagonal),
"diagonal" (robust column variances of the data), "auto" (the identity where the columns share a
scale, and their robust variances as far as they do not), or "soft" (the like, but smooth in the
data). In the formulas S is whitened by the target. Penalties add, and scale by positive numbers.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._terms.moments import Moments
from ._terms.spectral import Spectral
from ._terms.term import Ray
from ._terms.transforms import Exp, Inverse, Power

__all__ = [
    "KL",
    "Exp",
    "Geodesic",
    "GeodesicShape",
    "Inverse",
    "LogCondition",
    "LogSphericity",
    "Power",
    "Sphericity",
    "SymmetricKL",
]


class _Steep(Spectral):
    """Grows faster than linearly in every direction that changes it."""

    def _growth(self, ray: Ray, q: int) -> Any:
        still = ray.low == ray.high if self._invariant else (ray.low == 0) & (ray.high == 0)
        return jnp.where(still, 0.0, jnp.inf)


class SymmetricKL(_Steep):
    """tr(S) + tr(S^-1), the paper's Pi_0. It shrinks towards the target."""

    _moments = ("log_mean", "log_mean_inverse")
    _invariant = False

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return q * (jnp.exp(moments.log_mean) + jnp.exp(moments.log_mean_inverse))


class KL(Spectral):
    """log det(S) + tr(S^-1), the paper's Pi_1. It shrinks towards the target."""

    _moments = ("mean_log", "log_mean_inverse")
    _invariant = False

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return q * (moments.mean_log + jnp.exp(moments.log_mean_inverse))

    def _growth(self, ray: Ray, q: int) -> Any:
        return jnp.where(ray.low < 0, jnp.inf, q * ray.mean)


class Geodesic(_Steep):
    """|log S|^2, the paper's Pi_2. It shrinks towards the target."""

    _moments = ("mean_log", "log_dispersion")
    _invariant = False

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return moments.log_dispersion + q * moments.mean_log**2


class LogCondition(Spectral):
    """log tr(S) + log tr(S^-1), the paper's pi_0. It shrinks towards multiples of the target."""

    _moments = ("log_mean", "log_mean_inverse")
    _invariant = True

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return moments.log_mean + moments.log_mean_inverse + 2 * math.log(q)

    def _growth(self, ray: Ray, q: int) -> Any:
        return ray.high - ray.low


class LogSphericity(Spectral):
    """log det(S) / q + log tr(S^-1), the paper's pi_1. It shrinks the shape to the target's."""

    _moments = ("mean_log", "log_mean_inverse")
    _invariant = True

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return moments.mean_log + moments.log_mean_inverse + math.log(q)

    def _growth(self, ray: Ray, q: int) -> Any:
        return jnp.where(ray.low == ray.high, 0.0, ray.mean - ray.low)


class GeodesicShape(_Steep):
    """|log S - log det(S) / q|^2, the paper's pi_2. It shrinks towards the target's multiples."""

    _moments = ("log_dispersion",)
    _invariant = True

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return moments.log_dispersion


class Sphericity(_Steep):
    """det(S)^(1/q) tr(S^-1) / q, the penalty of the paper's example.

    It shrinks towards multiples of the target, and has a minimiser for every positive alpha. With
    `target="auto"` it is the penalty wherever none is named.
    """

    _moments = ("mean_log", "log_mean_inverse")
    _invariant = True

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return jnp.exp(moments.mean_log + moments.log_mean_inverse)
