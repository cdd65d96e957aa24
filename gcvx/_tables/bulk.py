"""The scale c^3 at which the bulk's squared distances s follow the chi-squared law.

For s ~ c^3 chi^2_d, Wilson and Hilferty's u = (s / d)^(1/3) / (1 - 2 / 9d) is nearly normal, with
mean c and a standard deviation c v(d). An estimated shape widens that, so the width is fitted too.
"""

import numpy as np

from .._base import arrays
from .._base.linalg import Array, namespace, ratio
from .._base.quantiles import quantile
from .._base.trees import frozen

# Rows beyond this many standard deviations are left out of the fit, which keeps that share of the
# normal law's variance.
_REACH, _KEPT_VARIANCE = 3.0, 0.9733


def bulk_scale(logs: Array, dimensions: Array, weights: Array, is_complex: bool) -> Array:
    """From the median of u, then means and standard deviations of the rows within reach."""
    xp = namespace(logs)
    variance, shares = 2 / (9 * (1 + is_complex) * dimensions), ratio(weights, weights.sum())
    u = xp.where(weights > 0, xp.exp((logs - xp.log(dimensions)) / 3) / (1 - variance), 0)
    fixed, v = frozen(u), frozen(xp.sqrt(variance) / (1 - variance))
    middle = quantile(fixed, shares, 0.5)
    deviation = quantile(abs(fixed - middle) / v, shares, 0.5)

    def refit(law: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        inside = abs(fixed - frozen(law[0])) <= _REACH * frozen(law[1]) * v
        near, p = xp.where(inside, u, 0), xp.where(inside, shares, 0)
        p = ratio(p, p.sum())
        centre = p @ near
        variance = ratio(p @ ((near - centre) / v) ** 2, 1 - p @ p)
        # Many rows may tie, so the width is at least half that of the chi-squared law.
        return centre, xp.sqrt(xp.maximum(variance / _KEPT_VARIANCE, centre**2 / 4))

    start = middle, xp.maximum(deviation / 0.6745, middle)
    return arrays.repeat(xp, refit, start, np.arange(2))[0] ** 3
