"""Equal rows, and columns in which many cells are equal."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import linalg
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
    x = jax.lax.stop_gradient(x)
    parts = jnp.concatenate([jnp.real(x), jnp.imag(x)], axis=1) if jnp.iscomplexobj(x) else x
    bits = jax.lax.bitcast_convert_type(jnp.where(parts == 0, 0, parts), jnp.uint32)
    bits = bits.reshape(len(x), -1)
    # An integer hash is exact, so equal rows are sure to end up side by side.
    mixed = (bits ^ (bits >> 15)) * (2 * jnp.arange(bits.shape[1], dtype=jnp.uint32) + 0x2545F491)
    order = jnp.argsort(jnp.sum(mixed ^ (mixed >> 13), axis=1, dtype=jnp.uint32))
    new = jnp.append(False, jnp.any(x[order[1:]] != x[order[:-1]], axis=1))
    return jnp.zeros(len(x), jnp.int32).at[order].set(jnp.cumsum(new, dtype=jnp.int32))


def modulus(a: Array) -> Array:
    """|a|, with a zero derivative at 0."""
    return jnp.where(a == 0, 0, jnp.abs(jnp.where(a == 0, 1, a)))


def gaussian_deviation(like: Array) -> float:
    """The median |x| of a standard Gaussian variable, real or complex."""
    return math.sqrt(math.log(2)) if jnp.iscomplexobj(like) else 0.6744897501960817


def centres(x: Array, cells: Array) -> Array:
    """The columns' medians, or else a tied value just beside one, as with 45% zeros and amounts.

    The median deviation would there be no more than the distance between the two.
    """
    return median(x, cells, TIED + 1e-4)


def nearest(offsets: Array, counted: Array) -> Array:
    """Of the `counted` cells, those that are nearest to their column's centre."""
    sizes = jnp.abs(frozen(offsets))
    return counted & (sizes == jnp.min(jnp.where(counted, sizes, jnp.inf), axis=0))


def are_tied(offsets: Array, cells: Array) -> Array:
    """The columns, such as indicators, in which many cells are equally near the centre.

    `cells` are the cells' weights, where one above 1 stands for as many rows.
    """
    near, cells = nearest(offsets, cells > 0), frozen(cells)
    share = linalg.ratio(jnp.sum(cells * near, axis=0), jnp.sum(cells, axis=0))
    # The median always has one or two nearest cells.
    several = jnp.sum(jnp.maximum(cells, 1) * near, axis=0) > 2
    no_deviation = (share > 0.4999) & jnp.any(near & (offsets == 0), axis=0)
    return (share > TIED + 1e-4) & several | no_deviation


class Deviations(NamedTuple):
    """Each column's median |offset|. Without a tied column's nearest cells, that is its step."""

    sizes: Array  # 0 for a constant column
    scaled: Array  # the offsets over `sizes`, as far as their squares can be summed
    clipped: Array  # the same, with the tied columns clipped

    @staticmethod
    def of(offsets: Array, cells: Array, tied: Array) -> "Deviations":
        lengths, far = modulus(offsets), linalg.by_precision(offsets, 1e60, 1e9)
        near = nearest(offsets, cells > 0)
        # A centre midway between two levels, as of a balanced design, has a step to each.
        first = jnp.take_along_axis(offsets, jnp.argmax(near, axis=0)[None], axis=0)
        others = jnp.where(near & jnp.all(~near | (offsets == first), axis=0), 0, cells)
        sizes = median(lengths, jnp.where(tied & jnp.any(others > 0, axis=0), others, cells))
        scaled = linalg.ratio(offsets, jnp.maximum(sizes, lengths / far))
        clipped = scaled / jnp.where(tied, jnp.maximum(modulus(scaled) / USUAL_STEPS, 1), 1)
        return Deviations(sizes, scaled, clipped)

    def variances(self, cells: Array, about_mean: bool) -> Array:
        """Of `clipped`."""
        shares = linalg.ratio(cells, jnp.sum(cells, axis=0))
        centre = jnp.sum(shares * self.clipped, axis=0) if about_mean else 0
        return jnp.sum(shares * linalg.abs2(self.clipped - centre), axis=0)
