"""One summary of each column of a table: its centre, its scale and its common levels.

Values that differ by rounding alone count as equal. It works in NumPy and in JAX.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from . import arrays, linalg
from .linalg import Array, abs2, namespace, ratio
from .quantiles import median, quantiles
from .trees import frozen

# A value is a common level, and so no outlier, if it has this share of the weight. In a continuous
# column any value but 0 needs so many rows more, or a rarer error code would often pass by chance.
_COMMON, _MARGIN = 0.1, 5
# Beyond this share of one value the median deviation says little of a column's variance.
_TIED = 0.4
# A column is stale if one value holds more than this share of its weight. The margin keeps rounding
# from deciding at exactly two thirds.
STALE = 2 / 3 + 1e-5
# A tied cell beyond this many usual steps from the mode is clipped to the farthest that is not. The
# margin keeps rounding from deciding for whole numbers.
USUAL_STEPS = 8 + 1e-5
# The relative error of a passage through float32, with a margin.
SINGLE_ROUNDING = 2.4e-7


def modulus(a: Array) -> Array:
    """|a|, with a zero derivative at 0."""
    xp = namespace(a)
    return abs(a) if xp is np else xp.where(a == 0, 0, abs(xp.where(a == 0, 1, a)))


def gaussian_deviation(like: Array) -> float:
    """The median |x| of a standard Gaussian variable, real or complex."""
    return math.sqrt(math.log(2)) if linalg.is_complex(like) else 0.6744897501960817


def log_variance_bound(n: Array) -> Array:
    """How far shrinkage may move the log of a column's variance, given n observations."""
    return 1 + 3 / n**0.5


def _keys(a: Array) -> Array:
    """Real numbers that are equal where the values are."""
    return frozen(a.real + 0.618 * a.imag if linalg.is_complex(a) else a)


class Levels(NamedTuple):
    """The values that many of a column's cells may share."""

    centre: Array  # the median
    offsets: Array  # from it, and exactly 0 where they are rounding errors
    keys: Array  # the offsets as real numbers
    candidates: Array  # (10, q) keys: a level with a tenth of the weight is among them
    tolerances: Array  # within which a key equals each candidate
    shares: Array  # of the weight at each candidate, and 0 for one that repeats the last
    counts: Array  # of the rows likewise, where a weight above 1 stands for as many

    @staticmethod
    def of(x: Array, cells: Array) -> "Levels":
        """`cells` holds the weight of each cell, or of each row's cells."""
        xp, cells = namespace(x, cells), frozen(cells)
        centre = median(x := linalg.masked(cells > 0, x), cells)
        offsets = linalg.masked(cells > 0, linalg.offsets_from(x, centre))
        keys = _keys(offsets)
        nothing = xp.zeros((10, x.shape[1]), keys.dtype)
        found = Levels(centre, offsets, keys, nothing, nothing, nothing, nothing)
        if xp is np:
            return found._searched(cells)
        return arrays.branch(found._may_exist(cells), lambda: found._searched(cells), found)

    def _tolerance(self, size: Array) -> Array:
        return 1e-11 * size + max(1e-12, linalg.eps(self.keys)) * abs(frozen(self.centre))

    def _may_exist(self, cells: Array) -> Array:
        """A test that saves JAX the search: half of a level's cells have another within 20 rows."""
        xp, keys, n = namespace(self.keys), self.keys, len(self.keys)
        tolerances = 2 * (self._tolerance(abs(keys).max(0)) + SINGLE_ROUNDING * abs(keys))
        # That holds for equal weights, with any zeros at the end.
        used = cells > 0
        is_uneven = (used[1:] & ~used[:-1]).any() | (used & (cells != cells.max())).any()
        keys = xp.where(used, keys, xp.nan)
        later = xp.pad(keys, ((0, 20), (0, 0)), constant_values=xp.nan)

        def count(found: Array, lag: Array) -> Array:
            return found + (abs(jax.lax.dynamic_slice_in_dim(later, lag, n) - keys) <= tolerances)

        pairs = arrays.repeat(xp, count, xp.zeros_like(keys), np.arange(1, min(n, 21)))
        enough = 20 * (pairs.sum(0) + 1) >= xp.maximum(used.sum(0), 21)
        return is_uneven | (cells.max() > 1) | enough.any()

    def _searched(self, cells: Array) -> "Levels":
        xp, (centre, offsets, keys, *_) = namespace(self.keys), self
        third = 2.5 / xp.maximum((cells > 0).sum(0, dtype=cells.dtype).max(), 50)
        low, *found, high = quantiles(
            keys, cells, third, *np.arange(0.05, 1, 0.1).tolist(), 1 - third
        )
        candidates = xp.where(xp.isfinite(stacked := xp.stack(found)), stacked, 0)

        # A level that is computed, as by total - a - b, has errors far below the column's range.
        # But so has the bulk of a column with gross outliers. The range is taken to be theirs if it
        # is that of a fill value, or if the middle cells all differ, by less than its last digit.
        size, steps = xp.maximum(abs(low), abs(high)), xp.diff(candidates, axis=0, prepend=-xp.inf)
        size = xp.where((size < 1e9) & ((steps == 0).any(0) | (steps[5] > 1e-16 * size)), size, 0)
        tolerance = self._tolerance(size)
        offsets = linalg.masked(
            (abs(keys) > tolerance) | (keys == 0), offsets, offsets - frozen(offsets)
        )
        candidates = xp.where(abs(candidates) <= tolerance, 0, candidates)
        tolerances = tolerance + SINGLE_ROUNDING * abs(candidates)
        masses = xp.stack([cells, xp.maximum(cells, cells > 0)])

        def totals(level: Array) -> Array:
            is_at = ((keys >= level[0]) & (keys <= level[1])).astype(cells.dtype)
            return masses[..., 0] @ is_at if masses.shape[2] == 1 else (masses * is_at).sum(1)

        sums = arrays.each(
            xp, totals, xp.stack([candidates - tolerances, candidates + tolerances], 1)
        )
        is_new = steps > tolerances
        shares = is_new * ratio(sums[:, 0], cells.sum(0))
        return Levels(centre, offsets, keys, candidates, tolerances, shares, is_new * sums[:, 1])

    @property
    def top_share(self) -> Array:
        """Of the commonest value that two rows have, if that is at least a tenth."""
        return (self.shares * (self.counts > 1)).max(0)


class Summary(NamedTuple):
    """A column is tied if its levels make up its variance, as for indicators, counts or rainfall.

    Its scale is then its own standard deviation, once the cells far from its mode are clipped.
    """

    centre: Array
    offsets: Array
    scales: Array  # 0 for a constant column; the Gaussian-scaled median deviation without levels
    level_scales: Array  # the root of the variance that the common levels give
    has_levels: Array
    tied: Array
    clipped: Array  # `offsets`, with those of the tied columns clipped
    # For tied columns, and 0 in the others:
    steps: Array  # the usual distance from the mode, and at least half of any common level's
    moves: Array  # each cell's, in steps

    @staticmethod
    def of(x: Array, cells: Array) -> "Summary":
        xp, levels = namespace(x, cells), Levels.of(x, cells)
        offsets, shares, counts = levels.offsets, levels.shares, levels.counts
        deviations = median(modulus(offsets), cells) / gaussian_deviation(x)
        is_tie = (shares > _TIED + 1e-4) & (counts > 2)
        is_zero = abs(levels.candidates + _keys(levels.centre)) <= levels.tolerances
        needs_margin = ~is_tie.any(0) & ~is_zero
        # A level that far beyond the other cells is a fill value.
        is_common = (shares * (counts - _MARGIN * needs_margin) > (_COMMON - 1e-4) * counts) & (
            counts > 2
        ) | is_tie
        is_common &= (abs(levels.candidates) < 1e6 * frozen(deviations)) | (deviations == 0)
        none = xp.zeros_like(deviations)
        plain = Summary(
            levels.centre,
            offsets,
            deviations,
            none,
            none > 0,
            none > 0,
            offsets,
            none,
            xp.zeros_like(levels.keys),
        )

        def with_levels() -> Summary:
            p = ratio(cells, cells.sum(0))
            farthest = (is_common * abs(levels.candidates)).max(0)
            floor = farthest * xp.sqrt(
                (is_common * shares * ratio(levels.candidates, farthest) ** 2).sum(0)
            )
            tied = is_tie.any(0) | (deviations == 0) | (floor > 1.5 * deviations)

            top = shares.argmax(0)[None]
            key, tolerance = (xp.take_along_axis(a, top, 0) for a in levels[3:5])
            at_mode = abs(levels.keys - key) <= tolerance
            mode = ratio((p * at_mode * offsets).sum(0), (p * at_mode).sum(0))
            lengths = xp.where(at_mode | ~(cells > 0), 0, modulus(offsets - mode))
            # A gauge's jumps may be as many as its small changes.
            lower, middle = quantiles(lengths, cells * ~at_mode, 0.25, 0.5)
            widest = (is_common * abs(levels.candidates - key)).max(0)
            steps = xp.maximum(xp.minimum(middle, 30 * lower), widest / 2)
            steps = xp.where(lengths.any(0) & tied, steps, 0)
            is_far = tied & (lengths > USUAL_STEPS * steps)
            cap = xp.where(is_far, 0, lengths).max(0)
            clipped = xp.where(
                is_far, mode + cap * ratio(offsets - mode, is_far * lengths), offsets
            )
            means = tied * (p * clipped).sum(0)
            variances = (p * abs2(ratio(tied * (clipped - means), steps))).sum(0)
            own = steps * xp.sqrt(xp.where(steps > 0, variances, 1))
            return plain._replace(
                scales=xp.where(tied, own, xp.maximum(deviations, floor)),
                level_scales=xp.where(tied, own, floor),
                has_levels=is_common.any(0),
                tied=tied,
                steps=steps,
                moves=ratio(frozen(lengths), steps),
                clipped=clipped,
            )

        return arrays.branch(is_common.any() | (deviations == 0).any(), with_levels, plain)

    def of_rows(self, rows: Array) -> "Summary":
        by_cell = {name: getattr(self, name)[rows] for name in ("offsets", "clipped", "moves")}
        return self._replace(**by_cell)

    def scales_about(self, center: Any) -> Array:
        """The scales about a known centre. One among the bulk of the cells changes nothing."""
        if center is None:
            return self.scales
        xp, shifts = namespace(self.scales), modulus(center - self.centre)
        # A constant column lies at the centre if it does so but for rounding.
        shifts = xp.where(shifts > 16 * linalg.eps(shifts) * abs(self.centre), shifts, 0)
        return xp.maximum(self.scales, shifts)
