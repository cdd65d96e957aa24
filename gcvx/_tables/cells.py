"""Which cells are wrong, when a few of them may be in any row.

Each round fits a t law with a ridge to the table as it was last filled, judges every cell under the
fit without its row and its neighbours in time, and fills the unusual ones as gaps.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._base import linalg
from .._base.linalg import Array
from .._base.quantiles import quantile
from .._base.summary import USUAL_STEPS, gaussian_deviation
from .._estimation.cells import CUT, CellLaw, Cells, in_blocks, rows_at_once, swept
from .._estimation.scatter import LowRank, Precision
from .axes import Axes, Subtable
from .clusters import gaps
from .columns import Table
from .completion import completed, is_too_wide
from .weights import t_weights

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 8
_CUTS = np.array([CUT, 2.8, 3.0, 3.25, 3.5, 3.75, 4.0, 4.5, 5.0, 5.5, 6.0, 7.0])
_FALSE_SHARE = 0.25  # of the bad cells, that may be ordinary
_ONE_SIDED = 3.0  # standard errors by which one side has more of a column's unusual cells
_MOST_WILD = 0.2  # of a column: more are a second regime, which is left to trimming
_KEPT_VARIANCE = 0.9247  # of a normal law within `CUT`


class Findings(NamedTuple):
    bad: Array
    wild: Array  # those beyond a gap. The others may be a heavy tail
    pvalues: Array  # of each row's wildest cell, times its number of cells


class _Round(NamedTuple):
    filled: Array
    noise: Array  # each column's mean conditional variance
    robust: Array
    law: CellLaw
    scores: Array
    flagged: Array


def _suspects(table: Table, counted: Array) -> Array:
    """A discrete column's usual values are none, whatever the rest of their row holds."""
    return counted & (~table.has_levels | (abs(table.u) > USUAL_STEPS * table.deviations))


def _first_round(table: Table, u: Array, counted: Array, suspects: Array, missing: Array) -> _Round:
    """As if the columns were uncorrelated."""
    squares, d = linalg.abs2(u) / table.deviations**2, table.dimensions
    typical = quantile(squares.T, 1.0 * counted.T, 0.5)
    sizes = (4 + d * np.where(d > 0, typical, 0) / gaussian_deviation(u) ** 2) / (4 + d)
    flagged = suspects & (squares > CUT**2 * sizes[:, None])
    unknown = flagged | missing
    law = CellLaw(4.0, 1.0, np.ones_like(table.deviations), table.size)
    noise = table.shares @ unknown * table.deviations**2
    return _Round(np.where(unknown, 0, u), noise, 1 / sizes, law, squares, flagged)


def _fitted(table: Table, last: _Round, weights: Array) -> tuple[Precision, Axes]:
    """Of the table as it was last filled, with a ridge."""
    rows = Subtable.of(table._replace(u=last.filled).with_noise(last.noise), 1.0 * table.varies)
    axes = rows.axes(weights)
    ridge = max(axes.best_ridge()[0], linalg.by_precision(table, 1e-9, 1e-4) * axes.mean_value)
    if len(rows.z) >= rows.z.shape[1]:
        return Precision.of(linalg.from_spectrum(axes.basis, 1 / (axes.values + ridge))), axes
    floor = ridge + last.noise
    columns = axes.offsets.T * np.sqrt(axes.shares) / np.sqrt(floor)[:, None]
    return LowRank.of(columns, np.log(floor) / 2).precision(), axes


def _rescaled(cells: Cells, law: CellLaw, shares: Array) -> CellLaw:
    """So that each column's ordinary scores have the variance of a normal law's."""
    squares = cells.scores(law) ** 2
    shares = shares * (squares < CUT**2)
    sums, counts = np.sum(np.where(shares > 0, shares * squares, 0), 0), np.sum(shares, 0)
    # A column's own cells count beside 10 that have the others' mean.
    prior, variances = 10 / law.size, law.scales**2 * sums / _KEPT_VARIANCE
    mean = linalg.ratio(np.sum(variances), np.sum(counts))
    return law._replace(
        scales=np.sqrt(np.maximum((variances + prior * mean) / (counts + prior), 0.1))
    )


def _cut(scores: Array, counted: Array) -> Array:
    """Benjamini and Hochberg's, or infinity unless the scores beyond some cut are clearly too
    many for chance."""
    found = np.sum(scores[counted & (scores > CUT)][:, None] > _CUTS, axis=0)
    expected = counted.sum() * 2 * ndtr(-_CUTS)
    many = (found > 0) & (_FALSE_SHARE * found >= expected)
    clear = (found > 0) & (expected < 1e-3) | (found > expected + 5 * np.sqrt(expected) + 3)
    return np.min(np.where(many & np.any(many & clear), _CUTS, np.inf))


def _beyond_gaps(table: Table, values: Array) -> Array:
    """The cells beyond a gap in their column's upper tail, or in that of all the free columns.

    A few bad cells in each column show no gap until they are pooled.
    """
    counts = table.copies.merged(table.shares) * table.size / (1 + table.autocorrelation_length)
    pooled = gaps(values[:, table.free].reshape(-1, 1), counts.repeat(table.free.sum()))
    return abs(values) > np.minimum(gaps(values, counts), np.where(table.free, pooled, np.inf))


def bad_cells(table: Table) -> Findings:
    # The gaps of a very wide table are too many to sweep, and are filled once and for all.
    fills = is_too_wide(table)
    table = completed(table, table.robust) if fills else table
    n, far = len(table.u), linalg.by_precision(table, 1e12, 1e6)
    u = table.u / np.maximum(abs(table.u).max(1, keepdims=True) / far, 1)
    counted = table.seen & table.free & (table.dimensions > 0)[:, None]
    suspects, firsts = _suspects(table, counted), table.copies.firsts == np.arange(n)
    missing = ~table.seen & (table.shares > 0)[:, None] & (not fills)
    unseen = np.sum(~table.varies & table.seen | ~table.seen & fills, axis=1)

    def judged(last: _Round, weights: Array) -> tuple[Cells, Array]:
        """Each row's cells under the fit without it, and the row with that centre in its gaps."""
        precision, axes = _fitted(table, last, weights)
        centres = last.filled - axes.offsets * axes.shifts[:, None]
        # Sherman and Morrison's formula takes the row out of the scatter.
        images = precision.times(axes.offsets)
        spare = 1 - axes.downdates * (axes.offsets.conj() * images).real.sum(1)
        updates = images * np.sqrt(axes.downdates / np.maximum(spare, linalg.eps(u)))[:, None]
        rows = (offsets := np.where(missing, 0, u - centres)), missing, suspects, updates
        width = rows_at_once(u, missing.sum(1).max())
        return in_blocks(partial(swept, precision, last.law), rows, width), centres + offsets

    found = _first_round(table, u, counted, suspects, missing)
    for rounds in range(1, _MOST_ROUNDS + 1):
        last = found
        cells, values = table.folds.held_out(partial(judged, last), table.shares * last.robust)
        cells = cells._replace(dimension=np.maximum(cells.dimension - unseen, 1))
        cleaned = table._replace(dimensions=cells.dimension * (table.dimensions > 0))
        robust, df, level = t_weights(
            cleaned, np.maximum(cells.distance, 1e-12), cleaned.dimensions
        )
        # Without their worst cells the rows' tails look lighter than they are.
        law, shares = (
            last.law._replace(df=min(df / 2 + 1, 100), level=level),
            table.shares[:, None] * counted,
        )
        law = _rescaled(cells, _rescaled(cells, law, shares), shares)
        scores = np.where(counted, cells.scores(law), 0)
        flagged = suspects & (scores > CUT)
        unknown = flagged | missing
        filled = np.where(unknown, values - cells.errors, u)
        noise = table.shares @ np.where(unknown, cells.variances, 0) / (table.shares @ robust)
        found = _Round(filled, noise * table.varies, robust, law, scores, flagged)
        settled = np.sum(flagged != last.flagged) <= 0.03 * flagged.sum()
        cut = _cut(np.where(suspects, scores, 0), counted & firsts[:, None])
        if rounds >= _FEWEST_ROUNDS and (settled or np.isinf(cut)):
            break

    unusual = suspects & (found.scores > cut)
    # A skewed column's own tail is unusual too, but lies on one side and has no gap before it.
    excess = np.sum(unusual * np.sign(u.real), axis=0) * (not linalg.is_complex(u))
    is_skewed = abs(excess) > _ONE_SIDED * np.sqrt(unusual.sum(0))
    sizes = counted * np.where(excess != 0, np.sign(excess) * u.real, abs(u)) / table.deviations
    # A tied column has no part in the rows' law, and is judged by its gaps alone.
    wild = _beyond_gaps(table, sizes + table.moves) & (unusual | (table.moves > USUAL_STEPS))
    wild &= table.shares @ wild <= _MOST_WILD
    bad = wild | unusual & ~is_skewed
    # A row with more bad cells than good ones is an outlier as a whole.
    bad &= (2 * np.sum(bad, axis=1) <= np.sum(table.seen & table.varies, axis=1))[:, None]
    worst = np.max(found.scores * (wild & bad), axis=1)
    return Findings(bad, wild & bad, np.where(worst > 0, 2 * table.dimensions * ndtr(-worst), 1))
