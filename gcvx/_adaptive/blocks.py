"""Which rows are copies of one observation, and which are held out together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg, ties
from .._base.trees import frozen

FOLDS = 10


class Copies(NamedTuple):
    firsts: Array  # for each row, the first that records the same observation
    is_coarse: Array  # whether the columns take so few values that rows are equal by chance

    @staticmethod
    def of(offsets: Array, used: Array) -> "Copies":
        """Equal rows are one observation, unless they tie by chance or are a mass point."""
        n, rows, labels = len(used), jnp.arange(len(used)), ties.copies(offsets)
        firsts = jnp.full(n, n).at[labels].min(jnp.where(used, rows, n))[labels]
        counts, distinct = jnp.zeros(n, int).at[labels].add(used)[labels], firsts == rows
        m = jnp.maximum(jnp.sum(distinct, dtype=offsets.real.dtype), 1)
        # Were the columns independent, the commonest row would have the chance exp(-surprise).
        nearest = jnp.sum(ties.nearest(offsets, distinct[:, None]), axis=0, dtype=m.dtype)
        surprise = jnp.sum(jnp.log(m / jnp.maximum(nearest, 1)))
        is_coarse = surprise < 1.5 * jnp.log(m)
        is_mass = counts > 4 * jnp.sum(used) / m + 4
        return Copies(jnp.where(is_coarse | is_mass | ~used, rows, firsts), is_coarse)

    def merged(self, shares: Array) -> Array:
        """The shares of the observations, each at its first row."""
        return jax.ops.segment_sum(shares, self.firsts, len(shares))

    def size(self, shares: Array) -> Array:
        """The effective number of observations."""
        return 1 / jnp.sum(self.merged(shares) ** 2)

    def multiples(self, shares: Array) -> Array:
        """The weight that is held out with each row, over its own."""
        return linalg.ratio(self.merged(shares)[self.firsts], shares)

    def folds(self, shares: Array, q: Array) -> Array:
        """Contiguous blocks of equal weight and at most q observations, dealt to the folds in turn.

        Blocks keep neighbours in time together, and dealing gives each fold a part of every regime.
        """
        shares = frozen(shares)
        merged, turns = self.merged(shares), jnp.ceil(self.size(shares) / (FOLDS * q) * 0.99987)
        # The offset keeps rounding from moving a row that lies on a boundary.
        places = FOLDS * turns * (jnp.cumsum(merged) - merged / 2) + 1.234e-3
        return (jnp.minimum(places, FOLDS * turns - 1).astype(jnp.int32) % FOLDS)[self.firsts]
