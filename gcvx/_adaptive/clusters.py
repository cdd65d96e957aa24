"""Signs that some rows form a cluster, which distances and determinants alone can miss."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import linalg
from .._base.quantiles import quantile
from .held_out import Ridged, evenly

_DIRECTIONS, _SAMPLED = 96, 256  # rows that give directions, and the medians along them
_COSINE = 0.7
# Where a second mode may lie, in the fit's deviations. Any nearer, and the gap between two levels
# of a discrete column could pass for the dip.
_MODES = np.geomspace(5.5, 44, 16)
_DIP, _HALF_WIDTH = 0.55, 0.2  # as shares of that
_CLEAR = 3.0  # a normal score


def outlyingness(whitened: Array, shares: Array) -> Array:
    """Stahel and Donoho's: the most median deviations from the median, along other rows.

    The rows of a tight cluster stand out along each other, however small a determinant they give.
    """
    (sources, real), (sampled, filled) = evenly(shares, _DIRECTIONS), evenly(shares, _SAMPLED)
    rows = linalg.realified(whitened).astype(jnp.float32)
    along, weights = rows @ rows[sources].T, (shares[sampled] * filled)[:, None].astype(rows.dtype)
    along = jnp.abs(along - quantile(along[sampled], weights, 0.5))
    others = real & (jnp.arange(len(rows))[:, None] != sources)
    ratios = linalg.ratio(along, quantile(along[sampled], weights, 0.5))
    return jnp.max(jnp.where(others, ratios, 0), axis=1).astype(shares.dtype)


def heterogeneity(fit: Ridged, weights: Array) -> Array:
    """Large for a subset that has swallowed a tight cluster, though its determinant is small:
    its rows are then outlying among themselves, or their distances differ widely."""
    shares, inside = weights / jnp.sum(weights), weights > 0
    logs = jnp.log(jnp.where(inside, fit.distances, 1) + 1e-30)
    deviation = jnp.sqrt(shares @ (logs - shares @ logs) ** 2)
    outlying = jnp.where(inside, outlyingness(fit.whitened, weights), 0)
    return deviation + jnp.log(shares @ outlying + 1)


def _cosines(whitened: Array, weights: Array) -> Array:
    """Between each row and the weighted mean direction of the others."""
    rows = linalg.realified(whitened)
    units = linalg.ratio(rows, linalg.norm(rows, 1)[:, None])
    others = weights @ units - weights[:, None] * units
    return linalg.ratio(jnp.sum(units * others, axis=1), linalg.norm(others, 1))


def aligned(whitened: Array, weights: Array) -> Array:
    """Whether each row points the way of the other rows of positive weight."""
    return _cosines(whitened, weights) > _COSINE


def second_mode(whitened: Array, counts: Array, outside: Array) -> Array:
    """The rows beyond a dip in the density along the mean direction of those `outside` the fit.

    A heavy tail can be fitted to a cluster's distances, and a skewed tail points one way too. But a
    tail thins out: of two equal intervals, the farther holds no more of the `counts`.
    """
    lengths = linalg.norm(whitened, 1) * (1 + jnp.iscomplexobj(whitened)) ** 0.5
    along = lengths * _cosines(whitened, counts * outside)
    # Once more, without the ordinary rows that blur the direction.
    along = lengths * _cosines(whitened, counts * (outside & (along > 2)))
    modes = jnp.asarray(_MODES, along.dtype)
    near, far = (counts @ (jnp.abs(along[:, None] / modes - c) < _HALF_WIDTH) for c in (_DIP, 1))
    # Under Anscombe's root the difference of two Poisson counts has variance 1.
    scores = jnp.sqrt(2 * far + 0.75) - jnp.sqrt(2 * near + 0.75)
    return (jnp.max(scores) > _CLEAR) & (along > _DIP * modes[jnp.argmax(scores)])
