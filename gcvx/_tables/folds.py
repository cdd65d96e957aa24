"""The contiguous folds in which a time series is held out."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from .._base.copies import Copies
from .._base.linalg import Array, namespace
from .._base.trees import frozen

T = TypeVar("T")

FOLDS = 10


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
