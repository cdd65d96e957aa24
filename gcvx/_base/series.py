"""Whether a table's rows are a time series."""

import math

from . import arrays
from .linalg import Array, abs2, as_real, masked, namespace, ratio
from .trees import frozen

# Neighbours are left out until their correlation with the held-out rows has fallen to this.
_CORRELATION = 0.1
_MOST_ROWS = 2048  # that are read


def autocorrelation_length(u: Array, seen: Array, is_first: Array) -> Array:
    """How many neighbours on each side reveal a row: log 0.1 / log r, for a correlation r.

    r is corrected for the bias of a short series. Only the rows `is_first` are read, so one copy of
    each observation.
    """
    xp, real = namespace(u), u.real.dtype
    if len(u) < 3:
        return xp.zeros((), real)
    order, n = xp.argsort(~is_first, stable=True)[:_MOST_ROWS], is_first.sum(dtype=real)
    seen = (seen & is_first[:, None])[order]
    z = masked(seen, frozen(u)[order])
    z = z / xp.sqrt(4 + abs2(z))
    z = masked(seen, z - z.sum(0) / xp.maximum(seen.sum(0), 1))
    # A column that the table is sorted by says nothing of the rows' dependence.
    parts, pairs = as_real(z), seen[1:] & seen[:-1]
    rises, falls = (
        (pairs & way).any(0) for way in (parts[1:] > parts[:-1], parts[1:] < parts[:-1])
    )
    counted, variances = (rises & falls).astype(real), ratio(abs2(z).sum(0), seen.sum(0))

    def correlation(lag: int) -> Array:
        products = abs(xp.einsum("ij,ij->j", z[lag:], z[:-lag].conj()))
        r = ratio(products, variances * (seen[lag:] & seen[:-lag]).sum(0))
        return ratio(counted @ r**2, counted.sum())

    def variogram(lag: int) -> Array:
        """Cressie and Hawkins' robust one."""
        pairs = seen[lag:] & seen[:-lag]
        roots = ((pairs * abs2(z[lag:] - z[:-lag])) @ counted) ** 0.25
        return ratio(roots.sum(), pairs.any(1).sum()) ** 4

    # An oscillation may have no correlation at lag 1.
    squared = xp.maximum(correlation(1), correlation(2))
    r = xp.sqrt(squared)
    found = math.log(_CORRELATION) / xp.log(
        xp.minimum(xp.maximum(r + (1 + 3 * r) / n, 0.3), 0.9999)
    )

    def unless_sorted() -> Array:
        """Rows sorted by class are alike too, but their variogram is flat but for a few jumps,
        where an autoregression's grows by 1 + r from lag 1 to lag 2."""
        near, far = variogram(1), variogram(2)
        return xp.where(xp.maximum(near, far) > 1.2 * xp.minimum(near, far), found, 0)

    # Among very many rows, a few neighbours have no leverage.
    matters = (squared > xp.maximum(0.1, 6 / n)) & (50 * found * counted.sum() > n)
    return arrays.branch(matters, unless_sorted, xp.zeros((), real))
