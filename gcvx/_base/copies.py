"""Which rows are copies of one observation."""

from typing import NamedTuple

import numpy as np

from . import arrays, linalg
from .linalg import Array, namespace
from .quantiles import median
from .summary import SINGLE_ROUNDING
from .trees import frozen


def first_copies(offsets: Array, used: Array, origin: Array = 0.0) -> Array:
    """For each `used` row of `origin` + `offsets`, the first that equals it up to rounding."""
    xp, offsets = namespace(offsets), frozen(offsets)
    sizes, spreads = abs(offsets), abs(offsets - offsets.mean(0)).mean(0)
    # Equal rows end up side by side along a direction that no data share.
    direction = (np.sqrt(np.arange(len(spreads)) + np.pi) % 1 + 0.5).astype(sizes.dtype)
    keys = offsets @ linalg.ratio(direction, sizes.mean(0))
    order = xp.argsort(keys.real + 0.618 * keys.imag)
    steps, sizes = abs(xp.diff(offsets[order], axis=0)), sizes[order[1:]] + abs(frozen(origin))
    new = xp.append(False, ~((steps <= SINGLE_ROUNDING * sizes) & (steps <= 1e-4 * spreads)).all(1))
    n, rows = len(order), xp.arange(len(order), dtype=np.int32)
    labels = arrays.add_at(xp.zeros(n, np.int32), order, new.cumsum(dtype=np.int32))
    return xp.where(used, arrays.segment_min(xp.where(used, rows, n), labels, n)[labels], rows)


def is_coarse(x: Array, distinct: Array) -> Array:
    """Whether the columns take so few values that independent rows would be equal by chance.

    The commonest row's chance is about the product of the columns' shares nearest their medians.
    """
    xp, cells = namespace(x), distinct[:, None].astype(x.real.dtype)
    middle, m = median(x := frozen(x), cells), xp.maximum(cells.sum(), 1)
    sizes = abs(x - middle)
    rounding = xp.minimum(SINGLE_ROUNDING * abs(middle), 1e-4 * (cells * sizes).sum(0) / m)
    reach = 1.0001 * xp.where(cells > 0, sizes, xp.inf).min(0) + rounding
    nearest = (cells * (sizes <= reach)).sum(0)
    return xp.log(m / xp.maximum(nearest, 1)).sum() < 1.5 * xp.log(m)


class Copies(NamedTuple):
    firsts: Array  # for each row, the first that records the same observation
    masses: Array  # the same, but with each mass point as one observation too
    is_coarse: Array  # whether the columns take so few values that rows are equal by chance

    @staticmethod
    def of(offsets: Array, used: Array, origin: Array = 0.0) -> "Copies":
        """Equal rows are one observation, unless they tie by chance or are a mass point."""
        xp, n, real = namespace(offsets), len(used), offsets.real.dtype
        rows, firsts = xp.arange(n), first_copies(offsets, used, origin)
        distinct = used & (firsts == rows)
        counts, m = (
            arrays.segment_sum(used.astype(real), firsts, n)[firsts],
            xp.maximum(distinct.sum(), 1),
        )
        by_chance = arrays.branch(
            m < used.sum(), lambda: is_coarse(offsets, distinct), xp.asarray(False)
        )
        is_mass = counts > 4 * used.sum() / m + 4
        masses = xp.where(by_chance, rows, firsts)
        return Copies(xp.where(is_mass, rows, masses), masses, by_chance)

    def merged(self, shares: Array) -> Array:
        """The shares of the observations, each at its first row."""
        return arrays.segment_sum(shares, self.firsts, len(shares))

    def multiples(self, shares: Array) -> Array:
        """The weight that is held out with each row, over its own."""
        return linalg.ratio(self.merged(shares)[self.firsts], shares)

    def without_masses(self, shares: Array) -> tuple["Copies", Array]:
        """With each mass point as one observation, of the weight of one of its rows."""
        is_mass = (self.firsts != self.masses).astype(shares.dtype)
        counts = 1 + arrays.segment_sum(is_mass, self.masses, len(shares))
        return self._replace(firsts=self.masses), shares / counts[self.masses]
