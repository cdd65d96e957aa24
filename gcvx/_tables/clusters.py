"""Telling outliers from a heavy tail, which distances and determinants alone cannot."""

import itertools

import numpy as np

from .._base import linalg
from .._base.linalg import Array
from .._base.summary import USUAL_STEPS
from .columns import evenly

_COSINE = 0.7
_SEEDS, _COUNTED = 16, 1024  # rows that start a search for a mode, and that are counted along it
# Where a second mode may lie, in the fit's deviations. Any nearer, and the gap between two levels
# of a discrete column could pass for the dip.
_MODES = 5.5 * 1.2 ** np.arange(64)
_DIP, _HALF_WIDTH = 0.55, 0.2  # as shares of that
_INTERVALS = np.add.outer([_DIP, 1], [-_HALF_WIDTH, _HALF_WIDTH])
_CLEAR = 3.0  # a normal score
_TAIL = 2.5, 5.0, 10.0  # deviations, which bound two intervals of equal ratio


def _some(used: Array, most: int) -> Array:
    """The rows come in `Table.order`."""
    places, filled = evenly(np.arange(len(used)), used, most)
    return places[filled]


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


def gaps(values: Array, counts: Array) -> Array:
    """For each column of `values`, in deviations, where its upper tail breaks off; else infinity.

    A heavy tail can be fitted to any distances. But a tail thins out: of two equal intervals, the
    farther holds no more of the `counts`. Nor does it leave a factor of 8 empty.
    """
    found = np.full(values.shape[1], np.inf)
    for j in np.flatnonzero(values.max(0, initial=0) > (1 - _HALF_WIDTH) * _MODES[0]):
        tail = np.flatnonzero(values[:, j] > 1)
        tail = tail[np.argsort(values[tail, j])]
        ordered, sums = np.minimum(values[tail, j], _MODES[-1]), np.append(0, counts[tail].cumsum())
        ends = sums[np.searchsorted(ordered, _INTERVALS[..., None] * _MODES)]
        near, far = ends[:, 1] - ends[:, 0]
        # Under Anscombe's root the difference of two Poisson counts has variance 1.
        scores = np.sqrt(2 * far + 0.75) - np.sqrt(2 * near + 0.75)
        before = np.append(1, ordered[:-1])
        dips = [_DIP * _MODES[scores.argmax()]] * int(scores.max() > _CLEAR)
        found[j] = min([np.inf, *dips, *(USUAL_STEPS * before)[ordered > USUAL_STEPS * before]])
    return found


def second_modes(whitened: Array, counts: Array, outside: Array) -> Array:
    """The rows beyond a gap, along a direction that rows `outside` the fit share."""
    every, counted = _real(whitened), _some(counts > 0, _COUNTED)
    rows, counts = every[counted], counts[counted]
    weights, units = counts * outside[counted], linalg.ratio(rows, linalg.norm(rows, 1)[:, None])
    if not weights.any():
        return np.zeros(len(every), bool)
    members = np.maximum(units @ units[_some(weights > 0, _SEEDS)].T, 0) ** 2
    for _ in range(3):
        directions, along = _projections(rows, weights[:, None] * members)
        members = along > 2
    return np.any(every @ directions > gaps(along, counts), axis=1)
