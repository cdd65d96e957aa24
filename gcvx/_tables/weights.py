"""The rows' weights: those of a t law, at held-out distances and with its tails fitted."""

from typing import NamedTuple

import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array, namespace
from .._base.quantiles import median
from .axes import Subtable
from .columns import Table

_STEPS, _FEWEST_DF = 2, 2.0
_GROSS = 1e4  # times the median squared distance


class Weights(NamedTuple):
    robust: Array
    distances: Array  # in the free columns, from the fit to the other rows


def effective_rank_fraction(table: Table, robust: Array, distances: Array) -> Array:
    """The distances' degrees of freedom over their dimension: below 1 where columns are dependent.

    It is their weighted mean, unless that is near enough to 1 to be sampling error.
    """
    xp, weights = namespace(distances), table.shares * robust * (table.dimensions > 0)
    mean = linalg.ratio(weights @ (distances / xp.maximum(table.dimensions, 1)), weights.sum())
    return mean + (1 - mean) * xp.minimum(xp.maximum((mean - 0.7) / 0.15, 0), 1)


def t_weights(table: Table, distances: Array, dimensions: Array) -> tuple[Array, Array, Array]:
    """(nu + d) / (nu + s), with s scaled to its dimension d; nu; and the typical s / d.

    For a t law, log s has the variance trigamma(d / 2) + trigamma(nu / 2), which gives nu.
    """
    xp, field = namespace(distances), 1 + linalg.is_complex(table.u)
    d, shares = xp.maximum(dimensions, 1), table.shares * (table.dimensions > 0)
    shares, half = linalg.ratio(shares, shares.sum()), field * d / 2
    # The offset keeps the rows near the centre from passing for heavy tails.
    relative = xp.where(shares > 0, distances / xp.maximum(table.dimensions, 1), 1)
    # Gross rows, such as those with a fill value, must not set the scale of the others.
    capped = xp.minimum(relative, _GROSS * median(relative, shares))
    typical = xp.exp(shares @ xp.log(capped + 1e-30))
    logs, tame = (xp.log(s / typical + 0.5 / half) for s in (relative, capped))
    level = shares @ tame
    excess = shares @ ((tame - level) ** 2 - 1 / (half + 1.5))
    df = xp.maximum(2 / field / xp.maximum(excess, 1e-3), _FEWEST_DF)
    return xp.where(shares > 0, (df + d) / (df + d * xp.exp(logs - level)), 1), df, typical


def pilot_weights(table: Table) -> Weights:
    """From steps towards the t fit with a ridge."""
    rows = Subtable.of(table, table.free.astype(table.shares.dtype))

    def step(last: Weights, _: Array) -> Weights:
        axes = rows.axes(table.shares * last.robust)
        ridge = axes.best_ridge()[0]
        distances = axes.distances(ridge) * (1 + ridge / axes.mean_value)
        dimensions = table.dimensions * effective_rank_fraction(table, last.robust, distances)
        return Weights(t_weights(table, distances, dimensions)[0], distances)

    start = Weights(table.robust, table.robust)
    return arrays.repeat(namespace(table.u), step, start, np.arange(_STEPS))
