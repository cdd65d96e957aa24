"""The scale c^3 at which the bulk's squared distances s follow the chi-squared law.

For s ~ c^3 chi^2_d, Wilson and Hilferty's u = (s / d)^(1/3) / (1 - 2 / 9d) is nearly normal, with
mean c and a standard deviation c v(d). An estimated shape widens that, so the width is fitted too.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._base.linalg import ratio
from .._base.quantiles import quantile
from .._base.trees import frozen

# Rows beyond this many standard deviations are left out of the fit, which keeps that share of the
# normal law's variance.
_REACH, _KEPT_VARIANCE = 3.0, 0.9733


def bulk_scale(logs: Array, dimensions: Array, weights: Array, is_complex: bool) -> Array:
    """From the median of u, then means and standard deviations of the rows within reach."""
    variance, shares = 2 / (9 * (1 + is_complex) * dimensions), ratio(weights, jnp.sum(weights))
    u = jnp.where(weights > 0, jnp.exp((logs - jnp.log(dimensions)) / 3) / (1 - variance), 0)
    fixed, v = frozen((u, jnp.sqrt(variance) / (1 - variance)))
    middle = quantile(fixed, shares, 0.5)
    deviation = quantile(jnp.abs(fixed - middle) / v, shares, 0.5)

    def refit(law: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        inside = jnp.abs(fixed - frozen(law[0])) <= _REACH * frozen(law[1]) * v
        near, p = jnp.where(inside, u, 0), jnp.where(inside, shares, 0)
        p = ratio(p, jnp.sum(p))
        centre = jnp.sum(p * near)
        variance = ratio(jnp.sum(p * ((near - centre) / v) ** 2), 1 - jnp.sum(p * p))
        # Many rows may tie, so the width is at least half that of the chi-squared law.
        return (centre, jnp.sqrt(jnp.maximum(variance / _KEPT_VARIANCE, centre**2 / 4))), None

    start = middle, jnp.maximum(deviation / 0.6745, middle)
    return jax.lax.scan(refit, start, length=2)[0][0] ** 3
