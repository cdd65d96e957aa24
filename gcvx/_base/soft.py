"""A robust centre in a fixed number of smooth steps, which plain autodiff differentiates."""

import jax.numpy as jnp
from jax import Array

from . import linalg

# The first gives the mean, which a share f of far rows moves by f of their distance. The third
# leaves 1% for f = 1/4, and 1e-5 for f = 1/10. More steps would come so close to a majority of
# equal rows, such as an image's background, that rounding would decide their offsets.
_STEPS = 3
# This much of their mean is added to each s_i, so that the geometric mean has no cusp at a row.
_SOFTENING = 1e-4
# Cells beyond this many typical lengths are clipped, so that the steps suffice for any distance.
_REACH = 1e3


def within_reach(x: Array, weights: Array) -> tuple[Array, Array]:
    """The rows over a unit near their size, and clipped; and that unit."""
    unit = linalg.typical_length(x, weights)
    return linalg.complexified(jnp.clip(linalg.realified(x) * (1 / unit), -_REACH, _REACH), x), unit


def soft_centre(x: Array, cells: Array, known: bool = False) -> tuple[Array, Array]:
    """The centre of rows `within_reach`, and each row's relative weight in it.

    Each step takes the mean under the weights 1 / (s_i + L), where s_i is a row's squared distance
    from the last centre, and L is the geometric mean of those. Near L they fall as the spatial
    median's do. `cells` weighs each cell, or with one column each row. A `known` centre is 0.
    """
    seen, shares = cells > 0, jnp.max(cells, axis=1)
    shares /= jnp.sum(shares)
    pulls = jnp.ones_like(shares)
    for _ in range(_STEPS):
        weights = shares * pulls
        weights *= 1 / jnp.sum(weights)
        if cells.shape[1] == 1:
            centre = (weights @ x) * (not known)
            s = jnp.sum(linalg.abs2(x - centre), axis=1)
        else:
            centre = linalg.ratio(weights @ (x * seen), weights @ seen) * (not known)
            s = linalg.ratio(jnp.sum(linalg.abs2(x - centre) * seen, axis=1), jnp.sum(seen, axis=1))
        level = shares @ jnp.log(s + _SOFTENING * (shares @ s) + jnp.finfo(s.dtype).tiny ** 0.4)
        pulls = 1 / (1 + s * jnp.exp(-level))
    return centre, pulls
