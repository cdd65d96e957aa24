"""Whether a table's rows are a time series."""

import math

from .linalg import Array, abs2, as_real, namespace, ratio
from .trees import frozen

# Neighbours are left out until their correlation with the held-out rows has fallen to this.
_CORRELATION = 0.1
_MOST_ROWS = 4096  # that are read


def autocorrelation_length(u: Array, seen: Array, is_first: Array) -> Array:
    """How many neighbours on each side reveal a row: log 0.1 / log r, for a correlation r.

    r is corrected for the bias of a short series. Only the rows `is_first` are read, so one copy of
    each observation.
    """
    xp, real = namespace(u), u.real.dtype
    if len(u) < 3:
        return xp.zeros((), real)
    order, n = xp.argsort(~is_first, stable=True)[:_MOST_ROWS], is_first.sum(dtype=real)
    u, seen = frozen(u)[order], (seen & is_first[:, None])[order]
    z = seen * u / xp.sqrt(4 + abs2(u))
    z -= z.sum(0) / xp.maximum(seen.sum(0), 1)

    # A column that the table is sorted by says nothing of the rows' dependence.
    changes = as_real(z[1:] - z[:-1]) * (seen[1:] & seen[:-1])
    counted = ((changes > 0).any(0) & (changes < 0).any(0)).astype(real)

    def at_lag(lag: int) -> tuple[Array, Array]:
        """The mean squared correlation, and Cressie and Hawkins' robust variogram."""
        pairs = seen[lag:] & seen[:-lag]
        now, before = z[lag:] * pairs, z[:-lag] * pairs
        r = ratio(2 * abs((now * before.conj()).sum(0)), (abs2(now) + abs2(before)).sum(0))
        roots = (abs2(now - before) @ counted) ** 0.25
        return ratio(counted @ r**2, counted.sum()), ratio(roots.sum(), pairs.any(1).sum()) ** 4

    (first, near), (second, far) = at_lag(1), at_lag(2)
    squared = xp.maximum(first, second)  # an oscillation may have no correlation at lag 1
    r = xp.sqrt(squared)
    found = math.log(_CORRELATION) / xp.log(xp.clip(r + (1 + 3 * r) / n, 0.3, 0.9999))
    # Rows sorted by class are alike too, but their variogram is flat but for a few jumps, where an
    # autoregression's grows by 1 + r from lag 1 to lag 2.
    grows = xp.maximum(near, far) > 1.2 * xp.minimum(near, far)
    # Among very many rows, a few neighbours have no leverage.
    matters = (squared > xp.maximum(0.1, 6 / n)) & (50 * found * counted.sum() > n)
    return xp.where(grows & matters, found, 0)
