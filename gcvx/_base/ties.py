"""Equal rows, and columns in which many cells are equal."""

import math
from typing import NamedTuple

import numpy as np

from . import linalg
from .arrays import add_at
from .linalg import Array, namespace
from .quantiles import median
from .trees import frozen

# Beyond this share of ties the median deviation says little of a column's variance.
TIED = 0.4
# A column is stale if one value holds more than this share of its weight. The margin keeps rounding
# from deciding at exactly two thirds.
STALE = 2 / 3 + 1e-5
# A tied column is clipped at this many times its usual step.
USUAL_STEPS = 8.0


def copies(x: Array) -> Array:
    """One label per row, shared by exactly the rows that are equal."""
    xp, parts = namespace(x), linalg.realified(frozen(x))
    bits = xp.where(parts == 0, 0, parts).reshape(-1).view(np.uint32).reshape(len(x), -1)
    # An integer hash is exact, so equal rows are sure to end up side by side.
    mixed = (bits ^ (bits >> 15)) * (2 * xp.arange(bits.shape[1], dtype=np.uint32) + 0x2545F491)
    order = xp.argsort((mixed ^ (mixed >> 13)).sum(1, dtype=np.uint32))
    new = xp.append(False, (parts[order[1:]] != parts[order[:-1]]).any(1))
    return add_at(xp.zeros(len(x), np.int32), order, new.cumsum(dtype=np.int32))


def modulus(a: Array) -> Array:
    """|a|, with a zero derivative at 0."""
    xp = namespace(a)
    return abs(a) if xp is np else xp.where(a == 0, 0, abs(xp.where(a == 0, 1, a)))


def gaussian_deviation(like: Array) -> float:
    """The median |x| of a standard Gaussian variable, real or complex."""
    return math.sqrt(math.log(2)) if linalg.is_complex(like) else 0.6744897501960817


def centres(x: Array, cells: Array) -> Array:
    """The columns' medians, or else a tied value just beside one, as with 45% zeros and amounts.

    The median deviation would there be no more than the distance between the two.
    """
    return median(x, cells, TIED + 1e-4)


def nearest(offsets: Array, counted: Array) -> Array:
    """Of the `counted` cells, those that are nearest to their column's centre."""
    xp, sizes = namespace(offsets), abs(frozen(offsets))
    return counted & (sizes == xp.min(xp.where(counted, sizes, xp.inf), axis=0))


def are_tied(offsets: Array, cells: Array) -> Array:
    """The columns, such as indicators, in which many cells are equally near the centre.

    `cells` are the cells' weights, where one above 1 stands for as many rows.
    """
    xp, near, cells = namespace(offsets), nearest(offsets, cells > 0), frozen(cells)
    share = linalg.ratio(xp.sum(cells * near, axis=0), xp.sum(cells, axis=0))
    # The median always has one or two nearest cells.
    several = xp.sum(xp.maximum(cells, 1) * near, axis=0) > 2
    no_deviation = (share > 0.4999) & xp.any(near & (offsets == 0), axis=0)
    return (share > TIED + 1e-4) & several | no_deviation


class Deviations(NamedTuple):
    """Each column's median |offset|. Without a tied column's nearest cells, that is its step."""

    sizes: Array  # 0 for a constant column
    scaled: Array  # the offsets over `sizes`, as far as their squares can be summed
    clipped: Array  # the same, with the tied columns clipped

    @staticmethod
    def of(offsets: Array, cells: Array, tied: Array) -> "Deviations":
        lengths, far = modulus(offsets), linalg.by_precision(offsets, 1e60, 1e9)
        xp, near = namespace(offsets), nearest(offsets, cells > 0)
        # A centre midway between two levels, as of a balanced design, has a step to each.
        first = xp.take_along_axis(offsets, xp.argmax(near, axis=0)[None], axis=0)
        others = xp.where(near & xp.all(~near | (offsets == first), axis=0), 0, cells)
        sizes = median(lengths, xp.where(tied & xp.any(others > 0, axis=0), others, cells))
        scaled = linalg.ratio(offsets, xp.maximum(sizes, lengths / far))
        clipped = scaled / xp.where(tied, xp.maximum(modulus(scaled) / USUAL_STEPS, 1), 1)
        return Deviations(sizes, scaled, clipped)

    def variances(self, cells: Array, about_mean: bool) -> Array:
        """Of `clipped`."""
        xp, shares = namespace(self.clipped), linalg.ratio(cells, cells.sum(0))
        centre = xp.sum(shares * self.clipped, axis=0) if about_mean else 0
        return xp.sum(shares * linalg.abs2(self.clipped - centre), axis=0)
