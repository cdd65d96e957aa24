"""Signs that some rows form a cluster, which distances and determinants alone can miss."""

import itertools

import numpy as np

from .._base import linalg
from .._base.linalg import Array
from .._base.quantiles import quantile
from .columns import evenly

_DIRECTIONS, _SAMPLED = 96, 256  # rows that give directions, and the medians along them
_COSINE = 0.7
_SEEDS, _COUNTED = 16, 1024  # rows that start a search for a mode, and that are counted along it
# Where a second mode may lie, in the fit's deviations. Any nearer, and the gap between two levels
# of a discrete column could pass for the dip.
_MODES = 5.5 * 1.2 ** np.arange(64)
_DIP, _HALF_WIDTH = 0.55, 0.2  # as shares of that
_CLEAR = 3.0  # a normal score
_TAIL = 2.5, 5.0, 10.0  # deviations, which bound two intervals of equal ratio


def _some(used: Array, most: int) -> Array:
    """The rows come in `Table.order`."""
    places, filled = evenly(np.arange(len(used)), used, most)
    return places[filled]


def outlyingness(whitened: Array, shares: Array) -> Array:
    """Stahel and Donoho's: the most median deviations from the median, along other rows.

    The rows of a tight cluster stand out along each other, however small a determinant they give.
    """
    sources, sampled = _some(shares > 0, _DIRECTIONS), _some(shares > 0, _SAMPLED)
    rows, weights = linalg.realified(whitened), shares[sampled, None]
    along = rows[sampled] @ rows[sources].T
    middles = quantile(along, weights, 0.5)
    inverses = linalg.ratio(1.0, quantile(abs(along - middles), weights, 0.5))
    found = []
    for block in np.array_split(np.arange(len(rows)), len(rows) // 4096 + 1):
        ratios = abs(rows[block] @ rows[sources].T - middles) * inverses
        found.append(np.where(block[:, None] == sources, 0, ratios).max(1))
    return np.concatenate(found)


def heterogeneity(distances: Array, whitened: Array, weights: Array) -> Array:
    """Large for a subset that has swallowed a tight cluster, though its determinant is small:
    its rows are then outlying among themselves, or their distances differ widely."""
    inside = weights > 0
    shares, logs = weights[inside] / weights.sum(), np.log(distances[inside] + 1e-30)
    deviation = np.sqrt(shares @ (logs - shares @ logs) ** 2)
    return deviation + np.log(shares @ outlyingness(whitened[inside], shares) + 1)


def _real(whitened: Array) -> Array:
    """With variance 1 along any direction."""
    return linalg.realified(whitened) * (1 + np.iscomplexobj(whitened)) ** 0.5


def _projections(rows: Array, weights: Array) -> tuple[Array, Array]:
    """For each column of `weights`: the rows' mean direction, and each row along the others'."""
    lengths = linalg.norm(rows, 1)[:, None]
    units = linalg.ratio(rows, lengths)
    sums = units.T @ weights
    sizes, products = linalg.norm(sums, 0), units @ sums
    others = sizes**2 - 2 * weights * products + weights**2
    others = np.where(others > 1e-4 * sizes**2, others, 0)
    along = lengths * linalg.ratio(products - weights, np.sqrt(others))
    return linalg.ratio(sums, sizes), along


def aligned(whitened: Array, counts: Array, distant: Array) -> tuple[Array, Array]:
    """The rows that point the way of the other `distant` ones, and those of them that are next in a
    skewed tail. Unlike a cluster, that has many rows on the way to it."""
    rows = _real(whitened)
    along = _projections(rows, (counts * distant)[:, None])[1][:, 0]
    near, far = (counts @ ((along > a) & (along <= b)) for a, b in itertools.pairwise(_TAIL))
    is_tail = (3 * near > far) & (near > 2 + 0.015 * np.sum(counts))
    found = along > _COSINE * linalg.norm(rows, 1)
    return found, found & is_tail & (along <= _TAIL[-1])


def second_modes(whitened: Array, counts: Array, outside: Array) -> Array:
    """The rows beyond a dip in the density, along a direction that rows `outside` the fit share.

    A heavy tail can be fitted to a cluster's distances, however large. But a tail thins out: of
    two equal intervals, the farther holds no more of the `counts`.
    """
    every, counted = _real(whitened), _some(counts > 0, _COUNTED)
    rows, counts = every[counted], counts[counted]
    weights, units = counts * outside[counted], linalg.ratio(rows, linalg.norm(rows, 1)[:, None])
    if not weights.any():
        return np.zeros(len(every), bool)
    members = np.maximum(units @ units[_some(weights > 0, _SEEDS)].T, 0) ** 2
    for _ in range(3):
        directions, along = _projections(rows, weights[:, None] * members)
        members = along > 2
    modes = _MODES[: np.searchsorted(_MODES, along.max() / (1 - _HALF_WIDTH)) + 1]
    places = np.minimum(along, _MODES[-1])[..., None] / modes
    near, far = (np.tensordot(counts, np.abs(places - c) < _HALF_WIDTH, 1) for c in (_DIP, 1))
    # Under Anscombe's root the difference of two Poisson counts has variance 1.
    scores = np.sqrt(2 * far + 0.75) - np.sqrt(2 * near + 0.75)
    dips = np.where(np.max(scores, 1) > _CLEAR, _DIP * modes[np.argmax(scores, 1)], np.inf)
    return np.any(every @ directions > dips, axis=1)
