"""Whether the rows are a time series, and the contiguous folds in which one is held out."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from .._base import arrays, linalg
from .._base.linalg import Array, namespace
from .._base.quantiles import quantile
from .._base.trees import frozen
from .copies import Copies

T = TypeVar("T")

FOLDS = 10
# Neighbours are left out until their correlation with the held-out rows has fallen to this.
_CORRELATION = 0.1


def autocorrelation_length(u: Array, seen: Array, is_first: Array) -> Array:
    """How many neighbours on each side reveal a row: log 0.1 / log r, at a lag-one correlation r.

    It looks at the rows `is_first`, so at one copy of each observation.
    """
    xp, real = namespace(u), u.real.dtype
    if len(u) < 3:
        return xp.zeros((), real)
    order, n = xp.argsort(~is_first, stable=True), is_first.sum(dtype=real)
    u, seen = frozen(u)[order], (seen & is_first[:, None])[order]
    z = seen * u / xp.sqrt(4 + linalg.abs2(u))
    z -= z.sum(0) / xp.maximum(seen.sum(0), 1)

    pairs = seen[1:] & seen[:-1]
    now, before = z[1:] * pairs, z[:-1] * pairs
    # A column that the table is sorted by says nothing of the rows' dependence.
    counted = (now.real > before.real).any(0) & (now.real < before.real).any(0)
    squares = (linalg.abs2(now) + linalg.abs2(before)).sum(0)
    q, counted = counted.sum(dtype=real), counted.astype(real)
    squared = linalg.ratio(
        counted @ linalg.ratio(2 * abs((now * before.conj()).sum(0)), squares) ** 2, q
    )

    def variogram(lag: int) -> Array:
        both = seen[lag:] & seen[:-lag]
        steps = (linalg.abs2(z[lag:] - z[:-lag]) * both) @ counted
        return quantile(steps, both.any(1).astype(real), 0.5)

    def length() -> Array:
        # Rows sorted by class are alike too, but their variogram is flat but for a few jumps, where
        # an autoregression's grows by 1 + r from lag 1 to lag 2.
        near, far, r = variogram(1), variogram(2), xp.sqrt(squared)
        r += (1 + 3 * r) / n  # the bias of a short series
        found = math.log(_CORRELATION) / xp.log(xp.clip(r, 0.3, 0.9999))
        # Among very many rows, a few neighbours have no leverage.
        matters = (xp.maximum(near, far) > 1.2 * xp.minimum(near, far)) & (50 * found * q > n)
        return xp.where(matters, found, 0)

    return arrays.branch(squared > xp.maximum(0.1, 6 / n), length, xp.zeros((), real))


class Folds(NamedTuple):
    """Contiguous runs of rows, of equal weight."""

    places: Array  # of the rows, from 0 to FOLDS
    margin: Array  # in folds: the neighbours that are left out on each side

    @staticmethod
    def of(copies: Copies, shares: Array, autocorrelation_length: Array) -> "Folds":
        merged = copies.merged(frozen(shares))
        # The offset keeps rounding from moving a row that lies on a boundary.
        places = FOLDS * (merged.cumsum() - merged / 2) + 1.234e-3
        margin = FOLDS * autocorrelation_length * (merged @ merged)
        return Folds(places[copies.firsts], namespace(margin).minimum(margin, 3))

    def held(self, fold: Array) -> Array:
        return namespace(self.places).minimum(self.places // 1, FOLDS - 1) == fold

    def training(self, fold: Array, weights: Array) -> Array:
        """`weights`, with 0 for the fold's rows and their neighbours if enough are left."""
        xp = namespace(weights)
        others = xp.where(abs(self.places - fold - 0.5) < 0.5 + self.margin, 0, weights)
        return xp.where((others > 0).sum() > 2, others, weights)

    def held_out(self, measure: Callable[[Array], T], weights: Array) -> T:
        """`measure(weights)` of each row, in NumPy. In a series, without the row's neighbours."""
        if not self.margin > 0:
            return measure(weights)
        found = measure(self.training(0, weights))
        for fold in range(1, FOLDS):
            held, new = self.held(fold), measure(self.training(fold, weights))
            for whole, part in zip(*map(jax.tree.leaves, (found, new)), strict=True):
                if whole.ndim:
                    whole[held] = part[held]
        return found
