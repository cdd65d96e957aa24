"""Which cells are wrong, when a few of them may be in any row.

Each round fits a t law with a ridge to the table as it was last filled, judges every cell under the
fit without its row and its neighbours in time, and fills the unusual ones as gaps. The search has
no derivative.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from .._base import linalg, ties
from .._base.quantiles import quantile, quantiles
from .._base.status import has_value
from .._base.trees import frozen
from .._estimation.cells import CUT, CellLaw, Cells, lanes_for, swept
from .._estimation.scatter import Dense, LowRank, Precision, Scatter
from .._run.maps import map_items
from .._terms.frame import Frame
from .columns import Table
from .held_out import FreeRows
from .weights import t_weights

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 8
_CUTS = np.array([CUT, 2.8, 3.0, 3.25, 3.5, 3.75, 4.0, 4.5, 5.0, 5.5, 6.0, 7.0])
_FALSE_SHARE = 0.25  # of the bad cells, that may be ordinary
_CLEAR, _FAR, _FARTHER = 3.5, 4.5, 7.0  # normal scores
_MANY = 0.25  # of the rows: more with a wild cell than trimming should be left to judge
_FEW, _MOST_BAD = 0.1, 0.25  # of a column: more are its own tail, unless they stand apart
_KEPT_VARIANCE = 0.9247  # of a normal law within `CUT`
_REACHES = 16  # along a tail without a break: any two of them go at least 8 times as far
_DISCRETE = 0.1  # of a column's cells at one of its quartiles


class Findings(NamedTuple):
    bad: Array
    # Those that stand apart, if many rows hold one. The others may be a skewed column's own tail.
    wild: Array
    pvalues: Array  # of each row's wildest cell, times its number of cells


class _Round(NamedTuple):
    filled: Array
    noise: Array  # each column's mean conditional variance
    robust: Array
    law: CellLaw
    scores: Array
    flagged: Array


def _suspects(table: Table, counted: Array) -> Array:
    """A discrete column's usual values are none, whatever the rest of their row holds.

    A tied column has no part in the rows' law, and is judged by `_apart` alone.
    """
    parts, cells = table.u.real.astype(jnp.float32), counted.astype(jnp.float32)
    quartiles = quantiles(parts, cells, 0.25, 0.5, 0.75)
    near = jnp.max(jnp.sum(counted & (parts == quartiles[:, None]), axis=1), axis=0)
    discrete = (near > 2) & (near > _DISCRETE * jnp.sum(counted, axis=0))
    steps = jnp.abs(table.u) / table.deviations / ties.gaussian_deviation(table.u)
    return counted & (~discrete | (steps > ties.USUAL_STEPS))


def _apart(table: Table) -> Array:
    """The few cells of a tied column that lie 8 times as far out as any of the others.

    A long tail, as of counts or amounts, has no such break.
    """

    def extended(_: Array, top: Array) -> Array:
        return jnp.max(jnp.where(table.moves <= ties.USUAL_STEPS * top, table.moves, top), axis=0)

    top = jax.lax.fori_loop(0, _REACHES, extended, jnp.ones_like(table.moves[0]))
    apart = table.moves > ties.USUAL_STEPS * top
    return apart & (table.shares @ apart < _DISCRETE * (table.shares @ table.seen))


def _first_round(table: Table, u: Array, counted: Array, suspects: Array) -> _Round:
    """As if the columns were uncorrelated."""
    squares, d = linalg.abs2(u) / table.deviations**2, table.dimensions
    typical = quantile(squares.T.astype(jnp.float32), counted.T.astype(jnp.float32), 0.5)
    sizes = (4 + d * jnp.where(d > 0, typical, 0) / ties.gaussian_deviation(u) ** 2) / (4 + d)
    flagged = suspects & (squares > CUT**2 * sizes[:, None])
    unknown = flagged | ~table.seen & (table.conditional_covariance is None)
    one = jnp.ones_like(table.size)
    law = CellLaw(4 * one, one, jnp.ones_like(table.deviations), table.size)
    noise = table.shares @ unknown * table.deviations**2
    return _Round(jnp.where(unknown, 0, u), noise, 1 / sizes, law, squares, flagged)


def _fitted(
    table: Table, last: _Round, weights: Array, centred: bool
) -> tuple[Scatter, Array, Array]:
    """The scatter, the filled rows about their centre, and the share that each has in both."""
    weights = weights / jnp.sum(weights)
    rows = FreeRows.of(table._replace(free=table.varies), last.filled, centred, noise=last.noise)
    weighted = rows.weighted(weights)
    least = linalg.by_precision(weights, 1e-9, 1e-4) / rows.q
    ridge = jnp.maximum(rows.best_ridge(weighted)[0], least) * weighted.trace
    if not table.is_wide:
        scatter = weighted.scatter + ridge * linalg.identity(weighted.scatter)
        return Dense.of(Frame.of(scatter)), weighted.rows, weighted.held
    y, floor = last.filled - (0 if centred else weights @ last.filled), ridge + last.noise
    columns = y.T * jnp.sqrt(weights) * jax.lax.rsqrt(floor)[:, None]
    return LowRank.of(columns, jnp.log(floor) / 2), y, weighted.held


def _without(precision: Precision, row: Array, share: Array) -> Precision:
    """By Sherman and Morrison's formula."""
    image = precision.times(row)
    image *= jnp.sqrt(share / jnp.maximum(1 - share * linalg.dot(row, image), linalg.eps(row)))
    return Precision(
        lambda x: precision.times(x) + image * jnp.vdot(image, x),
        lambda j: precision.column(j) + image * jnp.conj(image[j]),
        precision.diagonal + linalg.abs2(image),
    )


def _rescaled(cells: Cells, law: CellLaw, shares: Array) -> CellLaw:
    """So that each column's ordinary scores have the variance of a normal law's."""
    squares = cells.scores(law) ** 2
    shares = shares * (squares < CUT**2)
    sums, counts = jnp.sum(jnp.where(shares > 0, shares * squares, 0), 0), jnp.sum(shares, 0)
    # A column's own cells count beside 10 that have the others' mean.
    prior, variances = 10 / law.size, law.scales**2 * sums / _KEPT_VARIANCE
    mean = linalg.ratio(jnp.sum(variances), jnp.sum(counts))
    return law._replace(
        scales=jnp.sqrt(jnp.maximum((variances + prior * mean) / (counts + prior), 0.1))
    )


def _cut(scores: Array, counted: Array) -> Array:
    """Benjamini and Hochberg's, or infinity unless the scores beyond some cut are clearly too
    many for chance."""
    found = jax.lax.map(lambda cut: jnp.sum(counted & (scores > cut)), _CUTS.astype(scores.dtype))
    expected = jnp.sum(counted) * (2 * ndtr(-_CUTS)).astype(scores.dtype)
    many = (found > 0) & (_FALSE_SHARE * found >= expected)
    clear = (found > 0) & (expected < 1e-3) | (found > expected + 5 * jnp.sqrt(expected) + 3)
    return jnp.min(jnp.where(many & jnp.any(many & clear), _CUTS.astype(scores.dtype), jnp.inf))


def _stand_apart(scores: Array) -> tuple[Array, Array]:
    """Whether each column's far cells stand apart from its others, and whether the table's do.

    A heavy tail thins out gradually, so more cells lie just beyond `CUT` than chance explains, and
    about as many as in the next interval.
    """
    near, middle, far = (
        jnp.sum((scores > low) & (scores <= high), axis=0, dtype=scores.dtype)
        for low, high in ((CUT, _FAR), (_FAR, _FARTHER), (_FAR, jnp.inf))
    )
    count = jnp.sum(scores > 0, axis=0, dtype=scores.dtype)
    excess, noise = near - 0.01 * count, 0.3 * jnp.sqrt(count)
    # A tail that left so few cells far away would leave more near.
    allowed = noise + jnp.where(far <= _FEW * count, far, 0)
    in_column = (excess <= allowed) | (middle > 2.5 * excess)
    return in_column, jnp.sum(far) > jnp.maximum(3 * jnp.sum(excess), 0)


def bad_cells(table: Table, centred: bool, gaps: int) -> Findings:
    """`gaps` is the most in a row that are not filled yet."""
    table = frozen(table)
    (n, q), far = table.u.shape, linalg.by_precision(table.u, 1e6, 1e3)
    u = table.u / jnp.maximum(jnp.max(jnp.abs(table.u), axis=1, keepdims=True) / far**2, 1)
    counted = table.seen & table.free & (table.dimensions > 0)[:, None]
    suspects, firsts = _suspects(table, counted), table.copies.firsts == jnp.arange(n)
    missing = ~table.seen & (table.shares > 0)[:, None] & (gaps > 0)
    first, constant = (
        _first_round(table, u, counted, suspects),
        jnp.sum(~table.varies & table.seen, 1),
    )
    if gaps:
        table = table._replace(conditional_covariance=jnp.zeros((q, q), u.dtype))
    unseen = constant + (0 if gaps else jnp.sum(~table.seen, axis=1))

    def judged(last: _Round, weights: Array) -> tuple[Cells, Array]:
        """Each row's cells under the fit without it, and the row with that centre in its gaps."""
        scatter, fitted, held = _fitted(table, last, weights, centred)
        precision, odds = scatter.precision(), held / jnp.maximum(1 - held, 1e-6)
        centres = last.filled - fitted * (1 if centred else 1 + odds[:, None])

        def judge(row: tuple[Array, ...]) -> Cells:
            offsets, missing, suspects, fitted, share = row
            return swept(
                _without(precision, fitted, share), offsets, missing, last.law, gaps, suspects
            )

        offsets = jnp.where(missing, 0, u - centres)
        rows = offsets, missing, suspects, fitted, held if centred else odds
        return map_items(judge, rows, lanes_for(q, gaps, u), None), centres + offsets

    def advance(state: tuple[_Round, Array, Array]) -> tuple[_Round, Array, Array]:
        last, rounds, _ = state
        blank = Cells(u, u.real, counted, table.shares, table.shares), u
        weights = table.shares * last.robust
        cells, values = table.folds.held_out(partial(judged, last), weights, blank)
        cells = cells._replace(dimension=jnp.maximum(cells.dimension - unseen, 1))
        distances = jnp.maximum(cells.distance, 1e-12)
        cleaned = table._replace(dimensions=cells.dimension * (table.dimensions > 0))
        robust, df, level = t_weights(cleaned, distances, cleaned.dimensions)
        # Without their worst cells the rows' tails look lighter than they are.
        law = last.law._replace(df=jnp.minimum(df / 2 + 1, 100), level=level)
        shares = table.shares[:, None] * counted
        law = jax.lax.fori_loop(0, 2, lambda _, law: _rescaled(cells, law, shares), law)
        scores = jnp.where(counted, cells.scores(law), 0)
        flagged = suspects & (scores > CUT)
        unknown = flagged | missing
        filled = jnp.where(unknown, values - cells.errors, u)
        noise = table.shares @ jnp.where(unknown, cells.variances, 0) / (table.shares @ robust)
        settled = jnp.sum(flagged != last.flagged) <= 0.03 * jnp.sum(flagged)
        done = settled | jnp.isinf(_cut(jnp.where(suspects, scores, 0), counted & firsts[:, None]))
        found = _Round(filled, noise * table.varies, robust, law, scores, flagged)
        return found, rounds + 1, done

    def goes_on(state: tuple[Any, ...]) -> Array:
        return (state[1] < _FEWEST_ROUNDS) | ~state[2] & (state[1] < _MOST_ROUNDS)

    found = jax.lax.while_loop(goes_on, advance, (first, jnp.int32(0), jnp.asarray(False)))[0]
    apart, scores = _apart(table), jnp.where(suspects, found.scores, 0)
    bad = scores > _cut(scores, counted & firsts[:, None])
    in_column, in_table = _stand_apart(found.scores)
    bad = apart | bad & (in_column | (table.shares @ bad <= _MOST_BAD * (table.shares @ counted)))
    # A row with more bad cells than good ones is an outlier as a whole.
    bad &= (2 * jnp.sum(bad, axis=1) <= jnp.sum(table.seen & table.varies, axis=1))[:, None]
    bad &= has_value(table.status) & (table.size > 4)
    wild = bad & (scores > _CLEAR) & in_column & in_table
    tails = 2 * table.dimensions * jax.scipy.special.ndtr(-jnp.max(scores * wild, axis=1))
    pvalues, wild = jnp.where(jnp.any(wild, axis=1), tails, 1), wild | bad & apart
    return Findings(bad, wild & (table.shares @ jnp.any(wild, axis=1) > _MANY), pvalues)
