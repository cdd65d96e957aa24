"""How far to divide out the columns' scales before the eigenvalues are shrunk."""

from typing import NamedTuple

from .._base import arrays, linalg
from .._base.linalg import Array, abs2, namespace
from .._base.trees import frozen
from .axes import Axes, Subtable
from .columns import Table

# The most by which the log of a column's deviation is left to differ from the others'.
_UNEVEN = 1.5
# Over all rows u has variance 1. This is added for a column that is constant in some of them.
_LEAST_VARIANCE = 1e-3


class Scaling(NamedTuple):
    """z = u exp(log_factors), in which the columns are divided by their deviations to a power."""

    log_factors: Array  # of mean 0
    variances: Array  # of u
    powers: Array  # each column's own: 1 where it would stay far from the others, and 0 if tied

    @staticmethod
    def of(table: Table, variances: Array, power: Array) -> "Scaling":
        xp = namespace(variances)
        variances = xp.where(table.free, variances + table.noise_variances + _LEAST_VARIANCE, 1)
        own = xp.log(variances) / 2
        sizes = (1 - power) * (table.log_sizes + own)
        logs = table.free * xp.minimum(xp.maximum(sizes, -_UNEVEN), _UNEVEN) - own
        powers = table.free * xp.where(abs(sizes) > _UNEVEN, 1, power)
        return Scaling(table.varies * (logs - table.mean_of(logs)), variances, powers)

    @property
    def factors(self) -> Array:
        return namespace(self.log_factors).exp(self.log_factors)

    def optimism(self, axes: Axes, ridge: Array) -> Array:
        """The factor by which a row's distance grows once the scales have not seen it either.

        The ridge r is then r times the ratio of the variances to `powers`, in each column.
        """
        xp, held = namespace(self.variances), (axes.shares * axes.rows.multiples)[:, None]
        # r (S + r)^-1 y, which is y less its part along the large axes.
        pulls = abs2(
            axes.offsets
            - (axes.coordinates * (axes.values / (axes.values + ridge))) @ axes.vectors.T
        )
        relative = abs2(axes.offsets) / (self.variances * self.factors**2)
        left = (1 - held * axes.shifts[:, None] * relative) / xp.maximum(1 - held, 1e-6)
        gains = xp.expm1(-self.powers * xp.log(xp.maximum(left, _LEAST_VARIANCE)))
        s, spare = (a[:, 0] for a in axes.left_out(ridge[None]))
        return xp.maximum(1 + linalg.ratio((pulls * gains).sum(1), ridge * s * spare**2), 0.5)


def column_variances(table: Table, weights: Array) -> Array:
    shares = weights / weights.sum()
    return shares @ abs2(table.u if table.centred else table.u - shares @ table.u)


def best_power(table: Table, weights: Array, variances: Array) -> Array:
    """The minimiser of the parabola through the scores at 0, 1/2 and 1, as a multiple of 1/8."""
    xp, weights, variances = namespace(weights), frozen(weights), frozen(variances)

    free = Subtable.of(table, table.free.astype(weights.dtype)).weighted(weights)

    def score(power: Array) -> Array:
        scaling = Scaling.of(table, variances, power)
        ridge, found = Axes.of(free.for_scores(scaling.factors)).best_ridge()
        # The scales have seen the held-out row. As in Akaike's criterion that gains 2 / n for each,
        # times its part in the fit: its power, and the ridge's share of its variance.
        gain = 2 * scaling.powers @ (ridge / (ridge + scaling.factors**2 * variances))
        return (
            found
            - 2 * (table.free * scaling.log_factors).sum()
            + gain / xp.maximum(table.size - 3, 1)
        )

    low, middle, high = frozen(arrays.each(xp, score, xp.array([0, 0.5, 1], weights.dtype)))
    bend = low - 2 * middle + high
    vertex = xp.round(8 * xp.clip(0.5 + (low - high) / (4 * bend), 0, 1)) / 8
    # Two rows have no variances to judge by, and equal scores differ by rounding alone.
    judged = (table.size > 2.5) & (abs(high - low) + abs(bend) > 1e-4 * table.dimension)
    return xp.where(judged, xp.where(bend > 0, vertex, high < low), 0)
