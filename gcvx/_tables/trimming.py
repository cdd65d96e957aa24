"""Which rows to keep, when up to a share `trim` of them may be outliers of any kind.

Concentration steps with a ridge (Boudt, Rousseeuw, Vanduffel and Verdonck, 2020) run from two
starts. The best subset then takes back each row whose held-out distance is ordinary. The
search is not convex.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array
from .._base.quantiles import quantile
from .._estimation.law import Distances, fitted_law
from .axes import Subtable
from .clusters import aligned, second_modes
from .columns import Table, judges_of
from .folds import Folds

_CONCENTRATIONS, _RETURNS = 8, 12
_RIDGE, _LEAST_RIDGE = 0.3, 0.01
# The search needs a larger ridge than prediction does. Only thin directions call for a smaller one.
_THIN = 10.0
# In normal scores under the law of the distances: a row is ordinary below the first. Below the
# second, or if the law covers it, it is too, unless it is aligned with the other distant rows.
# Without the second, skewed tables lose rows; without the first, a cluster comes back row by row.
_ORDINARY, _RARE = 2.0, 4.2
_FIRST_RETURN = 3.0  # times the core's largest distance
_STRADDLES = 0.05  # of the rows: a subset with more in a second mode spans two
# A tied column's step counts as half a deviation, so that a rare level is no outlier. The column
# adds so much to every distance, or the rows at its mode would pass for the whole bulk.
_STEP, _AT_MODE = 0.5, 0.3


class _Fit(NamedTuple):
    distances: Array  # of each row from the fit to the others, scaled to q dimensions
    whitened: Array  # the rows, centred and whitened by the fit to all
    logdet: Array


class _Rows(NamedTuple):
    """The rows that may be trimmed, in `Table.order`."""

    cells: Subtable
    least: float  # what is added to every distance
    shares: Array
    dimensions: Array
    folds: Folds
    size: float

    def fit(self, weights: Array, size: float) -> _Fit:
        """With at most the ridge that suits `size` rows."""
        axes, q = self.cells.axes(weights), self.cells.q
        most = max(_RIDGE * q / (q + size), _LEAST_RIDGE)
        ridge = np.minimum(_THIN * axes.best_ridge()[0], most / (1 - most))
        return _Fit(
            (axes.distances(ridge) + self.least) * q / self.dimensions,
            axes.coordinates / np.sqrt(axes.values + ridge),
            axes.logdet(ridge[None])[0],
        )

    def settled(
        self, fit: Callable[[Array], _Fit], kept: Array, select: Callable[..., Array], most: int
    ) -> tuple[Array, _Fit]:
        """`fit` the kept rows and `select` anew, until they stay the same. With their fit."""
        for step in range(most):
            found = fit(self.shares * kept)
            if step == most - 1 or np.array_equal(chosen := select(found, kept), kept):
                break
            kept = chosen
        return kept, found


def _standardised(table: Table) -> tuple[_Rows, Array]:
    """By the summary's scales; and the numbers of those rows, which alone may be trimmed."""
    # Rows at the origin are kept, and judge no others.
    table = table.without_masses()
    shares = table.shares * (np.any((table.u != 0) & table.seen, axis=1) | table.copies.is_coarse)
    shares, used = shares / shares.sum(), table.order[shares[table.order] > 0]
    table, copies = table._replace(shares=shares), table.copies

    columns = table.varies
    factors = 1 / np.maximum(table.deviations, table.steps / _STEP)[columns]
    z = (table.u + table.excess)[used][:, columns] * factors
    # A subset could be constant in a column with levels, which keep their variance in each.
    floors = np.where(table.free[columns], table.level_variances[columns] * factors**2, 1)
    noise = (
        table.noise[np.ix_(columns, columns)] * np.outer(factors, factors)
        if table.noise.ndim == 2
        else 0 * factors
    )
    # A row this far away is trimmed wherever it is, and its squares must not swamp the others'.
    far = linalg.by_precision(table, 1e5, 1e2)
    z = z / np.maximum(abs(z).max(1, keepdims=True) / far, 1)
    if len(z) < z.shape[1]:  # the same rows in a basis of their span
        z, noise, floors = arrays.qr(z.T)[1].T, np.zeros(len(z)), np.zeros(len(z))

    judges = judges_of(np.arange(len(used)), shares[used])
    more = copies.multiples(shares)[used], judges, noise, floors, table.centred, table.dtype
    folds, merged = table.folds, copies.merged(shares)
    return _Rows(
        Subtable(z, table.dimension, *more),
        _AT_MODE * np.sum(columns & ~table.free) + 1e-12,
        shares[used],
        np.maximum(table.seen[used][:, columns].sum(1), 1),
        folds._replace(places=folds.places[used]),
        1 / (merged @ merged),
    ), used


def _nearest(distances: Array, shares: Array, trim: float) -> Array:
    # Copies' distances may differ by rounding.
    return distances - 1e-7 * abs(distances) <= quantile(distances, shares, 1 - trim)


def _core(rows: _Rows, counts: Array, trim: float) -> Array:
    """The best subset with the share 1 - `trim` of the weight."""
    shares, found = rows.shares, []
    # It starts from the shortest rows. A large, tight cluster has the least distances under the
    # plain scatter, so it also starts from the farthest rows under that.
    lengths = (linalg.abs2(rows.cells.z).sum(1) + rows.least) / rows.dimensions
    for order in lengths, -rows.fit(shares, rows.size).distances:
        kept, fit = rows.settled(
            lambda weights: rows.fit(weights, rows.size * (1 - trim)),
            _nearest(order, shares, trim),
            lambda fit, _: _nearest(fit.distances, shares, trim),
            _CONCENTRATIONS,
        )
        found.append((kept, second_modes(fit.whitened, counts, ~kept), fit.logdet))
    subsets, beyond, logdets = map(np.array, zip(*found, strict=True))
    # A subset that spans two modes can have as small a determinant as one that does not.
    straddles = (subsets & beyond.any(0)) @ shares > _STRADDLES
    return subsets[np.where(straddles & ~straddles.all(), np.inf, logdets).argmin()]


def kept_rows(table: Table, trim: float) -> Array:
    rows, used = _standardised(table)
    shares, size = rows.shares, rows.size * (1 - trim)
    counts = rows.size * shares / (1 + table.autocorrelation_length)  # of independent observations
    core = _core(rows, counts, trim)

    def ordinary(fit: _Fit, kept: Array) -> Array:
        logs = np.log(fit.distances * rows.dimensions / rows.cells.q)
        distances = Distances.of(logs, rows.dimensions, linalg.is_complex(table.u))
        law, covered = fitted_law(distances, shares, rows.size, 1 - trim, 1.0)
        scores = law.scores(distances)
        distant = scores > _ORDINARY
        together, in_tail = aligned(fit.whitened, counts, distant)
        is_ordinary = in_tail | ~(distant & together) & (covered | (scores < _RARE))
        # Seen from the core, a second regime passes for a tail that reaches a cluster beyond it.
        # So the farthest rows wait for a fit to the nearer ones.
        if np.array_equal(kept, core):
            is_near = fit.distances < _FIRST_RETURN * fit.distances[core].max()
            is_ordinary &= is_near | _nearest(fit.distances, shares, trim / 2)
        return core | is_ordinary & ~second_modes(fit.whitened, counts, ~kept)

    def fit_apart(weights: Array) -> _Fit:
        return rows.folds.held_out(lambda others: rows.fit(others, size), weights)

    kept, fit = rows.settled(fit_apart, core, ordinary, _RETURNS)
    distances = np.zeros(len(table.u))
    distances[used] = np.where(kept, 0, fit.distances)
    # A mass point may hold more of the weight than can be trimmed.
    if table.shares @ (distances > 0) > trim + 1e-6:
        return _nearest(distances, table.shares, trim)
    return distances == 0
