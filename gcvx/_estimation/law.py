"""The law of held-out squared distances s, from which scales and p-values are read.

For s ~ c^3 chi^2_d, Wilson and Hilferty's u = (s / d)^(1/3) / (1 - 2 / 9d) is nearly normal, with
mean c and a standard deviation c v(d). An estimated shape widens that, so the width is fitted too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc

from .._base.linalg import ratio
from .._base.quantiles import quantile
from .._base.trees import frozen

# Rows beyond this many standard deviations are left out of the fit, which keeps that share of the
# normal law's variance.
_REACH, _KEPT_VARIANCE = 3.0, 0.9733
# The width is estimated as well as a standard deviation from this share of the rows.
_EFFICIENCY = 0.7


class Roots(NamedTuple):
    """u and v(d), for each row."""

    values: Array
    widths: Array

    @staticmethod
    def of(logs: Array, dimensions: Array, is_complex: bool) -> "Roots":
        dimensions = jnp.maximum(dimensions, 1).astype(logs.dtype)
        variance = 2 / (9 * (1 + is_complex) * dimensions)
        values = jnp.exp((logs - jnp.log(dimensions)) / 3) / (1 - variance)
        return Roots(values, jnp.sqrt(variance) / (1 - variance))


class Law(NamedTuple):
    """u is `centre` plus `spread` v(d) times a standard normal variable, as `size` rows show."""

    centre: Array
    spread: Array
    size: Array

    @staticmethod
    def of(roots: Roots, weights: Array, least: float = 0.5) -> "Law":
        """The median, then means and standard deviations of the rows within reach.

        The spread is at least `least` times that of the chi-squared law, even where many rows tie.
        """
        shares = ratio(weights, jnp.sum(weights))
        u, v = jnp.where(weights > 0, roots.values, 0), roots.widths
        fixed, v = frozen((u, v))
        middle = quantile(fixed, shares, 0.5)
        deviation = quantile(jnp.abs(fixed - middle) / v, shares, 0.5)
        start = middle, jnp.maximum(deviation / 0.6745, middle)

        def refit(law: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            inside = jnp.abs(fixed - frozen(law[0])) <= _REACH * frozen(law[1]) * v
            near, p = jnp.where(inside, u, 0), jnp.where(inside, shares, 0)
            p = ratio(p, jnp.sum(p))
            centre = jnp.sum(p * near)
            variance = ratio(jnp.sum(p * ((near - centre) / v) ** 2), 1 - jnp.sum(p * p))
            return (
                centre,
                jnp.sqrt(jnp.maximum(variance / _KEPT_VARIANCE, (least * centre) ** 2)),
            ), None

        return Law(*jax.lax.scan(refit, start, length=2)[0], 1 / jnp.sum(frozen(shares) ** 2))

    def scores(self, roots: Roots) -> Array:
        """In standard deviations of a new row."""
        width = self.spread * jnp.sqrt(1 + 1 / self.size)
        return (roots.values - self.centre) / (width * roots.widths)

    def pvalues(self, roots: Roots) -> Array:
        """By Student's law, which allows for the error in the spread."""
        z, df = self.scores(roots), jnp.clip(_EFFICIENCY * (self.size - 1), 1, 200)
        tail = betainc(df / 2, 0.5, df / (df + z * z)) / 2
        return jnp.where(z > 0, tail, 1 - tail)
