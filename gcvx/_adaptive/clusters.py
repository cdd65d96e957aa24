"""Signs that some rows form a cluster, which distances and determinants alone can miss."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import linalg
from .._base.quantiles import quantile
from .held_out import Ridged, evenly

_DIRECTIONS, _SAMPLED = 96, 256  # rows that give directions, and the medians along them
_COSINE = 0.7
_SEEDS, _COUNTED = 16, 1024  # rows that start a search for a mode, and that are counted along it
# Where a second mode may lie, in the fit's deviations. Any nearer, and the gap between two levels
# of a discrete column could pass for the dip.
_MODES = 5.5 * 1.2 ** np.arange(64)
_DIP, _HALF_WIDTH = 0.55, 0.2  # as shares of that
_CLEAR = 3.0  # a normal score
_TAIL = 2.5, 5.0, 10.0  # deviations, which bound two intervals of equal ratio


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


def _real(whitened: Array) -> Array:
    """With variance 1 along any direction."""
    return linalg.realified(whitened) * (1 + jnp.iscomplexobj(whitened)) ** 0.5


def _projections(rows: Array, weights: Array) -> tuple[Array, Array]:
    """For each column of `weights`: the rows' mean direction, and each row along the others'."""
    lengths = linalg.norm(rows, 1)[:, None]
    units = linalg.ratio(rows, lengths)
    sums = units.T @ weights
    sizes, products = linalg.norm(sums, 0), units @ sums
    others = sizes**2 - 2 * weights * products + weights**2
    others = jnp.where(others > 1e-4 * sizes**2, others, 0)
    along = lengths * linalg.ratio(products - weights, jnp.sqrt(others))
    return linalg.ratio(sums, sizes), along


def aligned(whitened: Array, counts: Array, distant: Array) -> tuple[Array, Array]:
    """The rows that point the way of the other `distant` ones, and those of them that are next in a
    skewed tail. Unlike a cluster, that has many rows on the way to it."""
    rows = _real(whitened)
    along = _projections(rows, (counts * distant)[:, None])[1][:, 0]
    near, far = (counts @ ((along > a) & (along <= b)) for a, b in itertools.pairwise(_TAIL))
    is_tail = (3 * near > far) & (near > 2 + 0.015 * jnp.sum(counts))
    found = along > _COSINE * linalg.norm(rows, 1)
    return found, found & is_tail & (along <= _TAIL[-1])


def second_modes(whitened: Array, counts: Array, outside: Array) -> Array:
    """The rows beyond a dip in the density, along a direction that rows `outside` the fit share.

    A heavy tail can be fitted to a cluster's distances, however large. But a tail thins out: of
    two equal intervals, the farther holds no more of the `counts`.
    """
    every, (counted, filled) = _real(whitened), evenly(counts, _COUNTED)
    rows, counts = every[counted], counts[counted] * filled
    weights, units = counts * outside[counted], linalg.ratio(rows, linalg.norm(rows, 1)[:, None])
    members = jnp.maximum(units @ units[evenly(weights, _SEEDS)[0]].T, 0) ** 2
    for _ in range(3):
        directions, along = _projections(rows, weights[:, None] * members)
        members = along > 2
    modes = jnp.asarray(_MODES, along.dtype)
    places = jnp.minimum(along, modes[-1])[..., None] / modes
    near, far = (jnp.tensordot(counts, jnp.abs(places - c) < _HALF_WIDTH, 1) for c in (_DIP, 1))
    # Under Anscombe's root the difference of two Poisson counts has variance 1.
    scores = jnp.sqrt(2 * far + 0.75) - jnp.sqrt(2 * near + 0.75)
    dips = jnp.where(jnp.max(scores, 1) > _CLEAR, _DIP * modes[jnp.argmax(scores, 1)], jnp.inf)
    return jnp.any(every @ directions > dips, axis=1)
