"""Which rows are copies of one observation, and which are held out together."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg, ties
from .._base.quantiles import quantile
from .._base.trees import frozen

T = TypeVar("T")

FOLDS = 10
# Neighbours are left out until their correlation with the held-out rows has fallen to this.
_CORRELATION = 0.1


class Copies(NamedTuple):
    firsts: Array  # for each row, the first that records the same observation
    masses: Array  # the same, but with each mass point as one observation too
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
        masses = jnp.where(is_coarse | ~used, rows, firsts)
        return Copies(jnp.where(is_mass, rows, masses), masses, is_coarse)

    def merged(self, shares: Array) -> Array:
        """The shares of the observations, each at its first row."""
        return jax.ops.segment_sum(shares, self.firsts, len(shares))

    def size(self, shares: Array) -> Array:
        """The effective number of observations."""
        return 1 / jnp.sum(self.merged(shares) ** 2)

    def multiples(self, shares: Array) -> Array:
        """The weight that is held out with each row, over its own."""
        return linalg.ratio(self.merged(shares)[self.firsts], shares)

    def without_masses(self, shares: Array) -> tuple["Copies", Array]:
        """With each mass point as one observation, of the weight of one of its rows."""
        n, is_mass = len(shares), self.firsts != self.masses
        counts = 1 + jax.ops.segment_sum(is_mass.astype(shares.dtype), self.masses, n)
        return self._replace(firsts=self.masses), shares / counts[self.masses]


def reach(u: Array, seen: Array, is_first: Array) -> Array:
    """How many neighbours on each side reveal a row: log 0.1 / log r, at a lag-one correlation r.

    It looks at the rows `is_first`, so at one copy of each observation.
    """
    u, rows = frozen(u), jnp.arange(len(u))
    seen &= is_first[:, None]
    n = jnp.sum(is_first, dtype=u.real.dtype)
    z = jnp.where(seen, u * jax.lax.rsqrt(4 + linalg.abs2(u)), 0)
    z = jnp.where(seen, z - jnp.sum(z, axis=0) / jnp.maximum(jnp.sum(seen, axis=0), 1), 0)
    previous = jnp.append(-1, jax.lax.cummax(jnp.where(is_first, rows, -1))[:-1])
    lags = jnp.stack([previous, jnp.where(previous < 0, -1, previous[previous])], axis=1)
    pairs = seen[:, None] & seen[lags] & (lags >= 0)[..., None]
    now, before = z[:, None] * pairs, z[lags] * pairs
    changes = now - before
    # A column that the table is sorted by says nothing of the rows' dependence.
    counted = jnp.any(changes[:, 0].real > 0, axis=0) & jnp.any(changes[:, 0].real < 0, axis=0)
    products = jnp.abs(jnp.sum(now[:, 0] * jnp.conj(before[:, 0]), axis=0))
    r = linalg.ratio(2 * products, jnp.sum(linalg.abs2(now[:, 0]) + linalg.abs2(before[:, 0]), 0))
    q = jnp.sum(counted, dtype=n.dtype)
    squared = linalg.ratio(counted @ r**2, q)
    # Rows sorted by class are alike too, but their variogram is flat but for a few jumps, where an
    # autoregression's grows by 1 + r from lag 1 to lag 2.
    steps = (linalg.abs2(changes) @ counted).astype(jnp.float32)
    steps = quantile(steps, jnp.any(pairs, axis=2).astype(jnp.float32), 0.5)
    dependent = (squared > jnp.maximum(0.1, 6 / n)) & (jnp.max(steps) > 1.2 * jnp.min(steps))
    r = jnp.sqrt(squared)
    r += (1 + 3 * r) / n  # the bias of a short series
    found = math.log(_CORRELATION) / jnp.log(jnp.clip(r, 0.3, 0.9999))
    # Among very many rows, a few neighbours have no leverage.
    return jnp.where(dependent & (50 * found * q > n), found, 0)


class Folds(NamedTuple):
    """Contiguous blocks of equal weight, dealt to the folds in turn.

    Blocks keep neighbours in time together, and dealing gives each fold a part of every regime.
    """

    places: Array  # of the rows, in blocks
    turns: Array
    margin: Array  # in blocks: the neighbours that are left out with each

    @staticmethod
    def of(copies: Copies, shares: Array, q: Array, reach: Array) -> "Folds":
        """A block has at most q observations, or twice their `reach`."""
        shares = frozen(shares)
        merged, size = copies.merged(shares), copies.size(shares)
        turns = jnp.ceil(size / (FOLDS * jnp.maximum(q, 2 * reach)) * 0.99987)
        # The offset keeps rounding from moving a row that lies on a boundary.
        places = FOLDS * turns * (jnp.cumsum(merged) - merged / 2) + 1.234e-3
        return Folds(places[copies.firsts], turns, jnp.minimum(FOLDS * turns * reach / size, 3))

    @property
    def labels(self) -> Array:
        return jnp.minimum(self.places, FOLDS * self.turns - 1).astype(jnp.int32) % FOLDS

    def held_out(self, measure: Callable[[Array], T], weights: Array, blank: T) -> T:
        """`measure(weights)`, of each row. An autocorrelated row's is without its neighbours."""
        apart = self.margin > 0

        def hold_out(fold: Array, found: T) -> T:
            others = jnp.where(apart & self.left_out(fold), 0, weights)
            new = measure(jnp.where(jnp.sum(others > 0) > 2, others, weights))
            held = ~apart | (self.labels == fold)
            return jax.tree.map(
                lambda a, b: jnp.where(held, a.T, b.T).T if a.ndim else a, new, found
            )

        return jax.lax.fori_loop(0, jnp.where(apart, FOLDS, 1), hold_out, blank)

    def left_out(self, fold: Array) -> Array:
        """The fold's rows and their neighbours."""
        offsets = self.places - fold - 0.5
        offsets -= FOLDS * jnp.clip(jnp.round(offsets / FOLDS), 0, self.turns - 1)
        return (self.labels == fold) | (self.margin > 0) & (jnp.abs(offsets) < 0.5 + self.margin)
