"""Which rows to keep, when up to a share `trim` of them may be outliers of any kind.

Concentration steps with a ridge (Boudt, Rousseeuw, Vanduffel and Verdonck, 2020) run from several
starts. The best subset then takes back each row whose held-out distance is ordinary. The
search is not convex, and has no derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array
from .._base.quantiles import quantile, quantiles
from .._base.ties import USUAL_STEPS
from .._estimation.law import Distances, fitted_law
from .axes import Axes, Subtable
from .clusters import aligned, heterogeneity, outlyingness, second_modes
from .columns import Table, judges_of
from .series import Folds

_CONCENTRATIONS, _RETURNS = 8, 12
_RIDGE, _LEAST_RIDGE = 0.3, 0.01
# The search needs a larger ridge than prediction does. Only thin directions call for a smaller one.
_THIN = 10.0
# In normal scores under the law of the distances: a row is ordinary below the first. Below the
# second, or if the law covers it, it is too, unless it is aligned with the other distant rows.
# Those would come back one by one.
_ORDINARY, _RARE = 2.0, 3.6
_SLACK, _FIRST_REACH = 0.25, 3.0
_STRADDLES = 0.05  # of the rows: a subset with more in a second mode spans two


class _Fit(NamedTuple):
    distances: Array  # of each row from the fit to the others, scaled to q dimensions
    whitened: Array  # the rows, centred and whitened by the fit to all
    logdet: Array


class _Rows(NamedTuple):
    """A subset could be constant in a tied column. So those have no part in its scatter matrix, and
    add their `jumps` to the distances."""

    free: Subtable
    jumps: Array
    shares: Array
    dimensions: Array
    folds: Folds
    size: float

    def fit(self, weights: Array, size: float) -> _Fit:
        """With at most the ridge that suits `size` rows."""
        axes, q = Axes.of(self.free, weights), self.free.q
        most = max(_RIDGE * q / (q + size), _LEAST_RIDGE)
        ridge = np.minimum(_THIN * axes.best_ridge()[0], most / (1 - most))
        return _Fit(
            (axes.distances(ridge) + self.jumps) * q / self.dimensions,
            axes.coordinates / np.sqrt(axes.values + ridge),
            axes.logdet(ridge[None])[0] + axes.shares @ self.jumps,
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


def _jumps(table: Table) -> Array:
    """For each row, the sum of squares of the steps by which its tied cells move unusually far."""
    moves, shares = table.moves[:, table.varies & ~table.free], table.shares[:, None]
    if not moves.size:
        return np.zeros(len(moves))
    moved = (moves > 0) & (shares > 0)
    # The step is capped at 30 times the smallest move, if that occurs three times.
    least = np.where(moved, moves, np.inf).min(0)
    recurs = np.sum(moved & (moves < 1.5 * least), axis=0) > 2
    low, middle = quantiles(moves, shares * moved, 0.25, 0.5)
    # Moves of very different sizes, as in a sparse column of amounts, have a long tail.
    steps = np.minimum(middle * (middle / low) ** 2, np.where(recurs, 30 * least, np.inf))
    return np.sum(np.where(moved, np.clip(moves / steps - USUAL_STEPS, 0, 1e5), 0) ** 2, axis=1)


def _standardised(table: Table) -> tuple[_Rows, Array]:
    """By median deviations; and the numbers of those rows, which alone may be trimmed."""
    # Equal rows would make a subset of no variance. So a mass point counts as one row, and those at
    # the origin are kept, and judge no others.
    copies, shares = table.copies.without_masses(table.shares)
    shares = shares * (np.any((table.u != 0) & table.seen, axis=1) | table.copies.is_coarse)
    shares, used = shares / shares.sum(), table.order[shares[table.order] > 0]
    table = table._replace(shares=shares, copies=copies)

    columns = table.free | (np.arange(len(table.free)) == 0) & ~table.free.any()
    factors = (table.free / table.deviations)[columns]
    z, seen = table.u[used][:, columns] * factors, table.seen[used][:, columns]
    # On a grid, a subset could also lie in a subspace, but for the cells' rounding errors.
    counted = seen & (table.dimensions[used] > 0)[:, None]
    steps = np.where(counted & (z != 0), abs(z), 1).min(0)
    noise = np.where(np.sum(counted & (z == 0), axis=0) > 2, steps**2 / 12, 0)
    # A row this far away is trimmed wherever it is, and its squares must not swamp the others'.
    far = linalg.by_precision(table, 1e5, 1e2)
    z = z / np.maximum(abs(z).max(1, keepdims=True) / far, 1)
    if len(z) < z.shape[1]:  # the same rows in a basis of their span
        z, noise = arrays.qr(z.T)[1].T, np.zeros(len(z))
    elif table.noise.ndim == 2:
        noise = np.diag(noise) + table.noise[np.ix_(columns, columns)] * np.outer(factors, factors)

    judges = judges_of(np.arange(len(used)), shares[used])
    more = copies.multiples(shares)[used], judges, noise, table.centred, table.dtype
    # With no free column, every row is at the distance 1 but for its jumps.
    jumps = np.minimum(_jumps(table), far**2)[used] + ~table.free.any()
    folds, merged = table.folds, copies.merged(shares)
    return _Rows(
        Subtable(z, np.float64(columns.sum()), *more),
        jumps,
        shares[used],
        np.maximum(table.dimensions[used], 1),
        folds._replace(places=folds.places[used]),
        1 / (merged @ merged),
    ), used


def _nearest(distances: Array, shares: Array, trim: float) -> Array:
    # Copies' distances may differ by rounding.
    return distances - 1e-7 * abs(distances) <= quantile(distances, shares, 1 - trim)


def _core(rows: _Rows, counts: Array, trim: float) -> Array:
    """The best subset with the share 1 - `trim` of the weight."""
    z, q, shares = rows.free.z, rows.free.q, rows.shares
    # The starts: the rows' lengths; their distances under the scatter of their directions; and
    # their outlyingness as they are, whitened by that scatter, and whitened by the plain one.
    # A large, tight cluster has the least distances under that, so the farthest rows are one too.
    lengths = (linalg.abs2(z).sum(1) + rows.jumps) * q / rows.dimensions
    signs, plain = (rows.fit(w, rows.size) for w in (shares / np.maximum(lengths, q / 4), shares))
    outlying = [outlyingness(view, shares) for view in (z, signs.whitened, plain.whitened)]
    found = []
    for order in lengths, signs.distances, np.max(outlying, axis=0), -plain.distances:
        kept, fit = rows.settled(
            lambda weights: rows.fit(weights, rows.size * (1 - trim)),
            _nearest(order, shares, trim),
            lambda fit, _: _nearest(fit.distances, shares, trim),
            _CONCENTRATIONS,
        )
        mixed = heterogeneity(fit.distances, fit.whitened, shares * kept)
        found.append((kept, second_modes(fit.whitened, counts, ~kept), fit.logdet, mixed))
    subsets, beyond, logdets, mixed = map(np.array, zip(*found, strict=True))
    # A subset that spans two modes can have as small a determinant as one that does not.
    straddles = (subsets & beyond.any(0)) @ shares > _STRADDLES
    mixed = np.where(straddles & ~straddles.all(), np.inf, mixed)
    return subsets[np.where(mixed <= mixed.min() + _SLACK, logdets, np.inf).argmin()]


def kept_rows(table: Table, trim: float) -> Array:
    rows, used = _standardised(table)
    shares, size = rows.shares, rows.size * (1 - trim)
    counts = rows.size * shares / (1 + table.autocorrelation_length)  # of independent observations
    core = _core(rows, counts, trim)

    def ordinary(fit: _Fit, kept: Array) -> Array:
        logs = np.log(fit.distances * rows.dimensions / rows.free.q)
        distances = Distances.of(logs, rows.dimensions, linalg.is_complex(table.u))
        law, covered = fitted_law(distances, shares, rows.size, 1 - trim, 1.0)
        scores = law.scores(distances)
        distant = scores > _ORDINARY
        together, in_tail = aligned(fit.whitened, counts, distant)
        is_ordinary = in_tail | ~(distant & together) & (covered | (scores < _RARE))
        # Seen from the core, a second regime passes for a tail that reaches a cluster beyond it.
        # So the farthest rows wait for a fit to the nearer ones.
        if np.array_equal(kept, core):
            is_near = fit.distances < _FIRST_REACH * fit.distances[core].max()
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
