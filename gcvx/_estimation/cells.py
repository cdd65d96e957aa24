"""Each cell's residual given the rest of its row, where a bad cell does not accuse its neighbours.

With K = S^-1 and g = K y, cell j exceeds its conditional mean by g_j / K_jj, with the variance
1 / K_jj. Sweeping K on a cell (Goodnight, 1979) takes it out of the others' conditions, and leaves
its own error in g_j and its variance in -K_jj. Gaps are swept first, and then the worst cells.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from .._base import linalg
from .._base.autodiff import shortcut
from .._base.linalg import Array, namespace
from .._base.trees import choose, frozen
from .._run.maps import map_items
from .._run.resources import Resources
from .scatter import Precision, Scatter

# The normal score beyond which 1% of ordinary cells lie.
CUT = 2.576
_MOST_SWEPT = 32
_HOST_MEMORY = 2**24  # bytes for the rows that NumPy sweeps at once
# Of the t law behind `residuals`.
_DF = 4.0


class CellLaw(NamedTuple):
    """Rows follow a t law whose scatter is `level` S. Residuals are `scales` times too wide."""

    df: Any
    level: Any = 1.0
    scales: Any = 1.0
    size: Any = np.inf  # of the sample that S comes from


class Cells(NamedTuple):
    """Of each row."""

    errors: Array  # from the conditional means
    variances: Array
    swept: Array
    distance: Array  # of the other cells
    dimension: Array

    def studentised(self, law: CellLaw) -> tuple[Array, Array]:
        """The residuals over the size of the rest of their rows, and their degrees of freedom."""
        xp = namespace(self.errors)
        residuals = self.errors / xp.sqrt(self.variances * law.level)
        own = linalg.abs2(xp.where(self.swept, 0, residuals))
        rest = xp.maximum(self.distance[..., None] / law.level - own, 0)
        df = law.df + self.dimension[..., None] - ~self.swept
        return residuals / law.scales * xp.sqrt(df / (law.df + rest)), df

    def scores(self, law: CellLaw) -> Array:
        """How unusual each cell is, as the size of a standard normal variable (Wallace, 1959)."""
        residuals, df = self.studentised(law)
        xp, df = namespace(residuals), 1 / (1 / df + 1.5 / law.size)
        return xp.sqrt((df - 0.5) * xp.log1p(linalg.abs2(residuals) / df))


class _State(NamedTuple):
    """With K scaled to a unit diagonal."""

    pull: Array  # g
    diagonal: Array
    swept: Array


def _most_swept(q: int) -> int:
    return min(max(1, 2 * q // 5), _MOST_SWEPT)


def rows_at_once(rows: Array, gaps: int) -> int:
    q = rows.shape[1]
    size = 4 * rows.dtype.itemsize * q * (gaps + _most_swept(q) + 4)
    return max(1, _HOST_MEMORY // size) if namespace(rows) is np else Resources().width(size)


class _Sweep(NamedTuple):
    """Each field has one entry for each row."""

    y: Array
    missing: Array
    suspects: Array
    update: Array  # the row's own K is the common one plus this vector's outer product
    roots: Array  # of that K's diagonal
    last: Array  # the number of sweeps that the row may have
    state: _State
    standing: _State  # after the last cell that was unusual
    downdates: Array  # of K, one for each sweep


def _cells(sweep: _Sweep, state: _State) -> Cells:
    xp, (pull, diagonal, out) = namespace(sweep.y), state
    variances = xp.maximum(abs(diagonal), linalg.eps(pull))
    errors = xp.where(out, pull, pull / variances) / sweep.roots
    variances = xp.where(out, variances, 1 / variances) / sweep.roots**2
    distance = (xp.where(out, 0, sweep.y * sweep.roots).conj() * pull).real.sum(1)
    return Cells(errors, variances, out, distance, (~out).sum(1, dtype=distance.dtype))


def _until_done(
    advance: Callable[[_Sweep, Any, Array], _Sweep],
    pivot: Callable[[_Sweep, Any], tuple[Array, Array]],
    sweep: _Sweep,
    differentiable: bool,
) -> _State:
    """The standing state. NumPy drops the rows that are done; JAX takes one row under `vmap`."""
    if namespace(sweep.y) is np:
        found, rows = _State(*map(np.array, sweep.standing)), np.arange(len(sweep.y))
        for step in range(sweep.last.max(initial=0)):
            cells, goes_on = pivot(sweep, step)
            if not len(rows := rows[goes_on]):
                break
            sweep = advance(jax.tree.map(itemgetter(goes_on), sweep), step, cells[goes_on])
            for whole, part in zip(found, sweep.standing, strict=True):
                whole[rows] = part
        return found

    def next_(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        sweep, step = advance(carry[0], carry[1], carry[2][0]), carry[1] + 1
        return sweep, step, pivot(sweep, step)

    carry: Any = sweep, jnp.int32(0), pivot(sweep, 0)
    if differentiable:
        steps = sweep.downdates.shape[1]
        carry = jax.lax.fori_loop(0, steps, lambda _, c: choose(c[2][1][0], next_(c), c), carry)
    else:
        carry = jax.lax.while_loop(lambda c: c[2][1][0], next_, carry)
    return carry[0].standing


def swept(
    precision: Precision,
    law: CellLaw,
    rows: Array,
    missing: Array,
    suspects: Array,
    update: Array,
    gaps: int = 0,
    differentiable: bool = False,
) -> Cells:
    """For centred rows in units of about their deviations, with zeros in their gaps.

    Several bad cells widen the rest of their row, and so mask each other. As in Rosner's test,
    the sweeps go on while a residual is large, and stand up to the last that is unusual. JAX needs
    the most `gaps` in a row.
    """
    xp, q, absent = namespace(rows), rows.shape[1], precision.diagonal == 0
    # Among many columns, a cell at the 1% level hardly moves any other.
    cut = max(CUT, -float(ndtri(0.15 / q)))

    def pivot(sweep: _Sweep, step: Any) -> tuple[Array, Array]:
        """The next cell, and whether it is to be swept."""
        pull, diagonal, out = sweep.state
        sizes = linalg.abs2(pull) / (diagonal * law.level * law.scales**2)
        sizes = xp.where(out, 0, xp.where(sweep.missing, xp.inf, sizes * sweep.suspects))
        return sizes.argmax(1), (sizes.max(1) > cut**2) & (step < sweep.last)

    def advance(sweep: _Sweep, step: Any, j: Array) -> _Sweep:
        (pull, diagonal, out), downdates = sweep.state, sweep.downdates
        here, at = xp.arange(q) == j[:, None], (xp.arange(len(j))[:, None], j[:, None])
        stands = sweep.missing[at] | (_cells(sweep, sweep.state).scores(law)[at] > cut)
        own = xp.maximum(diagonal[at], linalg.eps(rows))
        column = precision.columns(j) + sweep.update * sweep.update[at].conj()
        column /= sweep.roots * sweep.roots[at]
        column -= (downdates.mT[at].conj() @ downdates)[:, 0]
        column = xp.where(here, own - 1, column)
        diagonal = xp.where(here, -1 / own, diagonal - linalg.abs2(column) / own)
        state = _State(pull - column * pull[at] / own, diagonal, out | here)
        standing = _State(*(xp.where(stands, *p) for p in zip(state, sweep.standing, strict=True)))
        column /= xp.sqrt(own)
        if xp is np:
            downdates = np.concatenate([downdates, column[:, None]], 1)
        else:
            downdates = downdates.at[:, step].set(column)
        return sweep._replace(state=state, standing=standing, downdates=downdates)

    # The rounding of a gross cell must not swamp the others.
    y = rows / xp.maximum(frozen(abs(rows)) / linalg.by_precision(rows, 1e6, 1e3), 1)
    roots = xp.sqrt(xp.where(absent, 1, precision.diagonal + linalg.abs2(update)))
    pull = (precision.times(y) + update * (update.conj() * y).sum(1, keepdims=True)) / roots
    start = _State(pull, xp.ones_like(roots), xp.broadcast_to(absent, y.shape))
    last = (missing & ~absent).sum(1) + _most_swept(q)
    downdates = xp.zeros((len(y), 0 if xp is np else gaps + _most_swept(q), q), pull.dtype)
    sweep = _Sweep(y, missing, suspects, update, roots, last, start, start, downdates)
    found = _cells(sweep, _until_done(advance, pivot, sweep, differentiable))
    return found._replace(errors=found.errors + (rows - y))


def in_blocks(function: Callable[..., Any], arrays: tuple[Array, ...], width: int) -> Any:
    """`function` of `width` of NumPy's rows at a time, or of each of JAX's, with results joined."""
    if namespace(*arrays) is not np:
        found = map_items(lambda row: function(*(a[None] for a in row)), arrays, width, None)
        return jax.tree.map(lambda a: a[:, 0], found)
    starts = range(0, max(len(arrays[0]), 1), width)
    parts = [function(*(a[start : start + width] for a in arrays)) for start in starts]
    return jax.tree.map(lambda *blocks: np.concatenate(blocks), *parts)


def residuals(covariance: Scatter, offsets: Array, gaps: int | None) -> Array:
    """Of rows with at most `gaps` NaN, which stay NaN."""
    xp, variances = namespace(offsets), frozen(covariance.diagonal())
    correlation, unknown = covariance.by_column(-xp.log(variances)), ~xp.isfinite(offsets)
    rows = xp.where(unknown, 0, offsets) * xp.sqrt(frozen(correlation.diagonal()) / variances)
    by_row = gaps is not None and correlation.marginalises
    gaps, law = 0 if by_row else gaps or 0, CellLaw(_DF)

    def of(args: tuple[Scatter, Array, Array], differentiable: bool) -> Array:
        common = None if by_row else args[0].precision()

        def judge(y: Array, missing: Array) -> Array:
            own = common or args[0].precision(missing[0])
            found = swept(own, law, y, missing, ~missing, 0 * y, gaps, differentiable)
            return found.studentised(law)[0]

        return in_blocks(judge, args[1:], 1 if by_row and xp is np else rows_at_once(rows, gaps))

    found = shortcut(lambda a: of(a, False), lambda a: of(a, True), (correlation, rows, unknown))
    return xp.where(unknown, offsets, found)
