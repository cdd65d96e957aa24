"""One eigendecomposition of a weighted scatter matrix, and leaving each row out of it.

With S = sum p_i y_i y_i^H, leaving out row i subtracts k_i y_i y_i^H. By Sherman and Morrison's
formula y^H (S - k y y^H - z)^-1 y = t / (1 - k t), where t = y^H (S - z)^-1 y. So the rows' squared
coordinates along the eigenvectors give it for every row and every z.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array, abs2, namespace, ratio
from .._base.rank import RANK_TOLERANCE
from .._base.trees import frozen
from .columns import Table

# The ridges to try, over the mean eigenvalue. A fixed one would hide the thin directions.
_RIDGES = np.logspace(1, -10, 23)


class Subtable(NamedTuple):
    """Some of a table's columns, with zeros in any others."""

    z: Array
    q: Array  # the number of those columns
    multiples: Array  # the weight that is held out with each row, over its own
    judges: tuple[Any, Array]
    noise: Array  # a covariance matrix or its diagonal, which is added to S unless n < q
    floors: Array  # to which the diagonal of S is raised likewise
    centred: bool  # whether the centre is known to be 0
    dtype: Any  # of the data, whose precision decides the rank

    @staticmethod
    def of(table: Table, factors: Array) -> "Subtable":
        """The columns of u times `factors`, but for those whose factor is 0."""
        xp, noise = namespace(table.u), table.noise
        noise = noise * factors * (factors if noise.ndim == 1 else factors[:, None])
        q = xp.maximum((factors > 0).sum(dtype=factors.dtype), 1)
        more = (
            table.multiples,
            table.judges,
            noise,
            table.level_variances * factors**2 / 2,
            table.centred,
            table.dtype,
        )
        return Subtable(table.u * factors, q, *more)

    def weighted(self, weights: Array) -> "Weighted":
        xp, p = namespace(self.z, weights), ratio(weights, weights.sum())
        centre = xp.zeros_like(self.z[0]) if self.centred else p @ self.z
        y, held, scatter = self.z - centre, p * self.multiples, None
        if len(y) >= y.shape[1]:
            scatter = linalg.outer_sum(y, p) + (
                xp.diag(self.noise) if self.noise.ndim == 1 else self.noise
            )
            scatter += xp.diag(xp.maximum(self.floors - linalg.diagonal(scatter), 0))
        return Weighted(
            self, centre, y, p, held, ratio(p, held).sum(), ratio(p.sum(), p @ held), scatter
        )

    def axes(self, weights: Array) -> "Axes":
        return Axes.of(self.weighted(weights))


class Weighted(NamedTuple):
    """A subtable about its weighted mean."""

    rows: Subtable
    centre: Array
    offsets: Array
    shares: Array
    held: Array  # the share that is held out with each row
    distinct: Array  # the number of observations
    size: Array  # their effective number
    scatter: Array | None  # None if n < q, where the rows' Gram matrix is the smaller

    def for_scores(self, factors: Array) -> "Weighted":
        """With the columns times `factors`, and with no more rows than `best_ridge` needs."""
        if self.scatter is None:
            return self._replace(offsets=self.offsets * factors)
        places, weights = self.rows.judges
        return self._replace(
            rows=self.rows._replace(judges=(slice(None), weights)),
            offsets=self.offsets[places] * factors,
            shares=self.shares[places],
            held=self.held[places],
            scatter=self.scatter * factors[:, None] * factors,
        )


class Axes(NamedTuple):
    """The principal axes of S, from the largest variance down."""

    rows: Subtable
    shares: Array
    centre: Array
    offsets: Array
    values: Array  # 0 beyond the rank
    basis: Array  # the eigenvectors, or for wide rows the combinations of rows that give them
    coordinates: Array
    squares: Array  # of the coordinates, and 0 beyond the rank
    beyond: Array  # each row's squared length outside the span
    downdates: Array  # k_i
    shifts: Array  # the factor by which the offset grows when the centre no longer follows it
    leaves_span: Array  # whether the row lies outside the span of the others, as when n < q

    @staticmethod
    def of(weighted: Weighted) -> "Axes":
        rows, centre, y, p, held, distinct, size, scatter = weighted
        xp, is_wide = namespace(y, p), scatter is None
        if scatter is None:
            gram, roots = y @ linalg.adjoint(y), (p > 0) * xp.sqrt(xp.where(p > 0, p, 1))
            scatter = gram * roots[:, None] * roots
        values, basis = arrays.eigh(linalg.masked(xp.isfinite(scatter), scatter))
        # NumPy would multiply a reversed view without BLAS.
        values, basis = values[::-1], basis[:, ::-1].copy()
        spanned = values > max(RANK_TOLERANCE**2, 16 * linalg.eps(rows)) * values[0]
        values, inverses = spanned * values, spanned / xp.where(spanned, values, 1)
        if is_wide:
            basis = roots[:, None] * basis * (spanned / xp.sqrt(xp.where(spanned, values, 1)))
            squares = abs2(coordinates := gram @ basis)
            lengths = (1 - 64 * linalg.eps(y)) * linalg.diagonal(gram)
            beyond = xp.maximum(lengths - squares.sum(1), 0)
        else:
            squares = abs2(coordinates := y @ basis.conj())
            squares, beyond = linalg.masked(spanned, squares), squares @ (~spanned).astype(p.dtype)

        # Residuals depend on each other, so that a held-out one lies in the span of the rest and
        # the other directions seem to have no variance. Leverages are therefore taken relative to
        # their values with no ridge. Dependent rows cannot be told from dependent columns, and too
        # large a variance is the cheaper error: so the rows are blamed from a rank of n / 2, unless
        # only one or two columns are lacking.
        rank, lost = spanned.sum(), 0 if rows.centred else 1
        distinct, size = distinct - lost, size - lost
        few_rows = (2 * rank > size - 0.01) & (rank < rows.q - 2 * (distinct > rows.q - 0.5))
        most = xp.maximum(1 - lost * held, 1e-6)
        leverages = held * (squares @ inverses)
        leaves_span = few_rows & (4 * leverages > most)
        downdates = held / xp.where(few_rows, xp.maximum(leverages, most / 4), most)
        parts = values, basis, coordinates, squares, beyond, downdates, 1 / most, leaves_span
        return Axes(rows, p, centre, y, *parts)

    @property
    def vectors(self) -> Array:
        """q x min(n, q), with columns of zeros beyond the rank."""
        if len(self.values) < self.offsets.shape[1]:
            return self.offsets.T @ self.basis.conj()
        return linalg.masked(self.values > 0, self.basis)

    @property
    def mean_value(self) -> Array:
        trace = self.values.sum()
        return namespace(trace).where(trace > 0, trace, 1) / self.rows.q

    def left_out(self, ridges: Array, rows: Any = slice(None)) -> tuple[Array, Array]:
        """y^H (S - k y y^H + r)^-1 y for each row and ridge r; and 1 - k t, the factor by which the
        determinant falls."""
        inside = self.squares[rows] @ (1 / (self.values[:, None] + ridges))
        spare = namespace(inside).maximum(
            1 - self.downdates[rows, None] * inside, 16 * linalg.eps(inside)
        )
        return inside / spare + self.beyond[rows, None] / ridges, spare

    def logdet(self, ridges: Array) -> Array:
        xp, lacking = namespace(self.values), self.rows.q - len(self.values)
        return xp.log(self.values[:, None] + ridges).sum(0) + lacking * xp.log(ridges)

    def best_ridge(self) -> tuple[Array, Array]:
        """The ridge with the least of Tyler's leave-one-out scores, and that score."""
        xp, (places, weights) = namespace(self.values), self.rows.judges
        multiples = _RIDGES[: int(linalg.by_precision(self.rows, 23, 13))].astype(self.values.dtype)
        ridges = multiples * self.mean_value
        s, spare = self.left_out(ridges, places)
        weights = weights * ((self.shares[places] > 0) & (s[:, 0] > 0))
        terms = linalg.masked(weights[:, None] > 0, self.rows.q * xp.log(s) + xp.log(spare))
        scores = frozen(ratio(weights @ terms, weights.sum()) + self.logdet(ridges))
        # Where `spare` is all rounding error, so is the score.
        is_lost = ((weights[:, None] > 0) & (spare < 100 * linalg.eps(s))).any(0)
        scores = xp.where(is_lost | ~xp.isfinite(scores), xp.inf, scores)
        # Of scores that are equal but for rounding, the largest ridge's wins.
        best = (scores <= scores.min() + 1e3 * linalg.eps(s) * self.rows.q).argmax()
        return ridges[best], scores[best]

    def distances(self, ridge: Array) -> Array:
        """Of each row from the fit to the others, under S + `ridge`."""
        scales = 1 - self.shares * self.rows.multiples if self.rows.centred else self.shifts
        return self.left_out(ridge[None])[0][:, 0] * scales
