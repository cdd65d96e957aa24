"""Each cell's residual given the rest of its row, where a bad cell does not accuse its neighbours.

With K = S^-1 and g = K y, cell j exceeds its conditional mean by g_j / K_jj, with the variance
1 / K_jj. Sweeping K on a cell (Goodnight, 1979) takes it out of the others' conditions, and leaves
its own error in g_j and its variance in -K_jj. Gaps are swept first, and then the worst cells.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import ndtri

from .._base import linalg
from .._base.autodiff import shortcut
from .._base.trees import choose, frozen
from .._run.maps import map_items
from .._run.resources import Resources
from .scatter import Precision, Scatter

# The normal score beyond which 1% of ordinary cells lie.
CUT = 2.576
_MOST_SWEPT = 32
# Of the t law behind `residuals`.
_DF = 4.0


class CellLaw(NamedTuple):
    """Rows follow a t law whose scatter is `level` S. Residuals are `scales` times too wide."""

    df: Any
    level: Any = 1.0
    scales: Any = 1.0
    size: Any = jnp.inf  # of the sample that S comes from


class Cells(NamedTuple):
    """Of one row, or of many."""

    errors: Array  # from the conditional means
    variances: Array
    swept: Array
    distance: Array  # of the other cells
    dimension: Array

    def studentised(self, law: CellLaw) -> tuple[Array, Array]:
        """The residuals over the size of the rest of their rows, and their degrees of freedom."""
        residuals = self.errors * jax.lax.rsqrt(self.variances * law.level)
        own = linalg.abs2(jnp.where(self.swept, 0, residuals))
        rest = jnp.maximum(self.distance[..., None] / law.level - own, 0)
        df = law.df + self.dimension[..., None] - ~self.swept
        return residuals / law.scales * jnp.sqrt(df / (law.df + rest)), df

    def scores(self, law: CellLaw) -> Array:
        """How unusual each cell is, as the size of a standard normal variable (Wallace, 1959)."""
        residuals, df = self.studentised(law)
        df = 1 / (1 / df + 1.5 / law.size)
        return jnp.sqrt((df - 0.5) * jnp.log1p(linalg.abs2(residuals) / df))


class _State(NamedTuple):
    """With K scaled to a unit diagonal."""

    pull: Array  # g
    diagonal: Array
    swept: Array


def _most_swept(q: int) -> int:
    return min(max(1, 2 * q // 5), _MOST_SWEPT)


def lanes_for(q: int, gaps: int, like: Array) -> int:
    """How many rows to sweep at once."""
    return Resources().width(4 * like.dtype.itemsize * q * (gaps + _most_swept(q) + 4))


def swept(
    precision: Precision,
    row: Array,
    missing: Array,
    law: CellLaw,
    gaps: int,
    suspects: Any = True,
    differentiable: bool = False,
) -> Cells:
    """For a centred row in units of about its deviations, with zeros in at most `gaps` gaps.

    Several bad cells widen the rest of their row, and so mask each other. As in Rosner's test,
    the sweeps go on while a residual is large, and stand up to the last that is unusual.
    """
    q, absent = len(row), precision.diagonal == 0
    # Among many columns, a cell at the 1% level hardly moves any other.
    cut, steps = max(CUT, -ndtri(0.15 / q)), gaps + _most_swept(q)
    # The rounding of a gross cell must not swamp the others.
    y = row / jnp.maximum(frozen(jnp.abs(row)) / linalg.by_precision(row, 1e6, 1e3), 1)
    roots = jnp.sqrt(jnp.where(absent, 1, precision.diagonal))
    last = jnp.sum(missing & ~absent) + _most_swept(q)

    def cells(state: _State) -> Cells:
        pull, diagonal, out = state
        variances = jnp.maximum(jnp.abs(diagonal), linalg.eps(row))
        errors, variances = choose(out, (pull, variances), (pull / variances, 1 / variances))
        distance = linalg.dot(jnp.where(out, 0, y * roots), pull)
        dimension = jnp.sum(~out, dtype=distance.dtype)
        return Cells(errors / roots + (row - y), variances / roots**2, out, distance, dimension)

    def pivot(state: _State, step: Array) -> tuple[Array, Array]:
        """The next cell, and whether it is to be swept."""
        sizes = linalg.abs2(state.pull) / (state.diagonal * law.level * law.scales**2)
        sizes = jnp.where(state.swept, 0, jnp.where(missing, jnp.inf, sizes * suspects))
        return jnp.argmax(sizes), (jnp.max(sizes) > cut**2) & (step < last)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, standing, downdates, step, (j, _) = carry
        stands = missing[j] | (cells(state).scores(law)[j] > cut)
        here, own = jnp.arange(q) == j, jnp.maximum(state.diagonal[j], linalg.eps(row))
        column = precision.column(j) / (roots * roots[j]) - jnp.conj(downdates[:, j]) @ downdates
        column = jnp.where(here, own - 1, column)
        diagonal = jnp.where(here, -1 / own, state.diagonal - linalg.abs2(column) / own)
        state = _State(state.pull - column * state.pull[j] / own, diagonal, state.swept | here)
        downdates = downdates.at[step].set(column * jax.lax.rsqrt(own))
        return state, choose(stands, state, standing), downdates, step + 1, pivot(state, step + 1)

    start = _State(precision.times(y) / roots, jnp.ones_like(roots), absent)
    step = jnp.int32(0)
    carry = start, start, jnp.zeros((steps, q), start.pull.dtype), step, pivot(start, step)
    if differentiable:
        carry = jax.lax.fori_loop(0, steps, lambda _, c: choose(c[-1][1], advance(c), c), carry)
    else:
        carry = jax.lax.while_loop(lambda c: c[-1][1], advance, carry)
    return cells(carry[1])


def residuals(covariance: Scatter, offsets: Array, gaps: int | None) -> Array:
    """Of rows with at most `gaps` NaN, which stay NaN."""
    variances = frozen(covariance.diagonal())
    correlation, missing = covariance.by_column(-jnp.log(variances)), jnp.isnan(offsets)
    units = jnp.sqrt(frozen(correlation.diagonal()) / variances)
    rows, infinite = jnp.where(jnp.isfinite(offsets), offsets, 0) * units, jnp.isinf(offsets)
    width = 0 if correlation.marginalises else (gaps or 0)

    def of(args: tuple[Scatter, Array, Array], differentiable: bool) -> Array:
        def one(row: tuple[Array, Array]) -> Array:
            precision = args[0].precision(None if gaps is None else row[1])
            found = swept(precision, *row, CellLaw(_DF), width, differentiable=differentiable)
            return found.studentised(CellLaw(_DF))[0]

        return map_items(one, args[1:], lanes_for(len(units), width, rows), None)

    args = correlation, rows, missing | infinite
    found = shortcut(lambda a: of(a, False), lambda a: of(a, True), args)
    return jnp.where(missing | infinite, offsets, found)
