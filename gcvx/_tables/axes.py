"""One eigendecomposition of a weighted scatter matrix, and leaving each row out of it.

With S = sum p_i y_i y_i^H, leaving out row i subtracts k_i y_i y_i^H. By Sherman and Morrison's
formula y^H (S - k y y^H - z)^-1 y = t / (1 - k t), where t = y^H (S - z)^-1 y. So the rows' squared
coordinates along the eigenvectors give it for every row and every z.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array, abs2, namespace, ratio
from .._base.summary import RANK_TOLERANCE
from .._base.trees import frozen
from .columns import Table

# The ridges to try, over the mean eigenvalue. A fixed one would hide the thin directions.
_RIDGES = np.logspace(1, -10, 23)


class Subtable(NamedTuple):
    """Some of a table's columns, with zeros in any others."""

    z: Array
    q: Array  # the number of those columns
    multiples: Array  # the weight that is held out with each row, over its own
    judges: tuple[Array, Array]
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

    @property
    def is_wide(self) -> bool:
        return len(self.z) < self.z.shape[1]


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
    def of(rows: Subtable, weights: Array) -> "Axes":
        xp, p = namespace(rows.z, weights), ratio(weights, weights.sum())
        centre = xp.zeros_like(rows.z[0]) if rows.centred else p @ rows.z
        y, held = rows.z - centre, p * rows.multiples
        if rows.is_wide:
            gram, roots = y @ linalg.adjoint(y), (p > 0) * xp.sqrt(xp.where(p > 0, p, 1))
            scatter = gram * roots[:, None] * roots
        else:
            noise = rows.noise
            scatter = linalg.outer_sum(y, p) + (xp.diag(noise) if noise.ndim == 1 else noise)
            scatter += xp.diag(xp.maximum(rows.floors - linalg.diagonal(scatter), 0))
        values, basis = (
            a[..., ::-1] for a in arrays.eigh(xp.where(xp.isfinite(scatter), scatter, 0))
        )
        spanned = values > max(RANK_TOLERANCE**2, 16 * linalg.eps(rows)) * values[0]
        values, inverses = spanned * values, spanned / xp.where(spanned, values, 1)
        if rows.is_wide:
            basis = roots[:, None] * basis * (spanned / xp.sqrt(xp.where(spanned, values, 1)))
            squares = abs2(coordinates := gram @ basis)
            lengths = (1 - 64 * linalg.eps(y)) * linalg.diagonal(gram)
            beyond = xp.maximum(lengths - squares.sum(1), 0)
        else:
            squares = abs2(coordinates := y @ xp.conjugate(basis))
            squares, beyond = squares * spanned, squares @ (~spanned).astype(p.dtype)

        # Residuals depend on each other, so that a held-out one lies in the span of the rest and
        # the other directions seem to have no variance. Leverages are therefore taken relative to
        # their values with no ridge. Dependent rows cannot be told from dependent columns, and too
        # large a variance is the cheaper error: so the rows are blamed from a rank of n / 2, unless
        # only one or two columns are lacking.
        rank, lost = spanned.sum(), 0 if rows.centred else 1
        distinct, size = ratio(p, held).sum() - lost, ratio(p.sum(), p @ held) - lost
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
        if self.rows.is_wide:
            return self.offsets.T @ self.basis.conj()
        return self.basis * (self.values > 0)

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
        terms = xp.where(weights[:, None] > 0, self.rows.q * xp.log(s) + xp.log(spare), 0)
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
