"""Which rows are copies of one observation."""

from typing import NamedTuple

from .._base import arrays, linalg, ties
from .._base.linalg import Array, namespace


class Copies(NamedTuple):
    firsts: Array  # for each row, the first that records the same observation
    masses: Array  # the same, but with each mass point as one observation too
    is_coarse: Array  # whether the columns take so few values that rows are equal by chance

    @staticmethod
    def of(offsets: Array, used: Array) -> "Copies":
        """Equal rows are one observation, unless they tie by chance or are a mass point."""
        xp, n, real = namespace(offsets), len(used), offsets.real.dtype
        rows, labels = xp.arange(n), ties.copies(offsets)
        firsts = arrays.segment_min(xp.where(used, rows, n), labels, n)[labels]
        counts, distinct = arrays.segment_sum(used.astype(real), labels, n)[labels], firsts == rows
        m = xp.maximum(distinct.sum(dtype=real), 1)
        # Were the columns independent, the commonest row would have the chance exp(-surprise).
        nearest = ties.nearest(offsets, distinct[:, None]).sum(0, dtype=real)
        is_coarse = xp.log(m / xp.maximum(nearest, 1)).sum() < 1.5 * xp.log(m)
        is_mass = counts > 4 * used.sum() / m + 4
        masses = xp.where(is_coarse | ~used, rows, firsts)
        return Copies(xp.where(is_mass, rows, masses), masses, is_coarse)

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
