"""The missing cells of each row, and their law given the others.

With K = S^-1, missing cells m and observed ones o: C = (K_mm)^-1 and x_m = -C K_mo x_o. The filled
row has x^H K x = x_o^H (S_oo)^-1 x_o, and log det S_oo = log det S + log det K_mm.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._base import arrays, linalg
from .._base.linalg import Array, namespace
from .._base.trees import is_concrete
from .._run.padding import bucket

# Entries of the matrices C that are held at once.
_CHUNK = 2**21
# So few in all are cheaper than compiling for another set of patterns.
_FEW = 2**15


def _width(counts: np.ndarray, q: int) -> int:
    most = max(int(counts.max(initial=0)), 1)
    return min(q, bucket(most) if most > 16 else -(-most // 4) * 4)


def _groups(gaps: np.ndarray, rows: np.ndarray, width: int) -> np.ndarray | None:
    """These rows, in groups of one size with the same gaps. None stands for each row alone."""
    keys = np.packbits(np.moveaxis(gaps, -2, 0)[rows].reshape(len(rows), -1), axis=1)
    labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(labels)
    size = 2 ** int(math.log2(len(rows) / len(counts)))
    if size == 1 and len(rows) == gaps.shape[-2]:
        return None
    order, lengths = np.argsort(labels, kind="stable"), -(-counts // size) * size
    shifts, count = np.cumsum(lengths - counts) - (lengths - counts), int(lengths.sum()) // size
    count = 1 << (count - 1).bit_length() if count < 16 < width else bucket(count)
    groups = np.full(count * size, 2**30, np.int32)
    groups[np.arange(len(rows)) + shifts[labels[order]]] = rows[order]
    return groups.reshape(-1, size)


class Patterns(eqx.Module):
    """Classes of rows by their number of gaps, so that none pays for a far emptier one."""

    widths: tuple[int, ...] = eqx.field(static=True)  # the most gaps in a row of each class
    # For each class (groups, size): row numbers, and then a number beyond the last row.
    groups: tuple[Any, ...] = (None,)

    @staticmethod
    def of(x: Any) -> "Patterns":
        """Of the NaN in `x`, for a program to be compiled. Traced rows may have any gaps, so that
        each takes a q x q factorisation."""
        q = x.shape[-1]
        if not is_concrete(x) or x.size * q <= _FEW:
            return Patterns((q,))
        return Patterns.of_mask(np.isnan(x), _FEW)

    @staticmethod
    def of_mask(gaps: np.ndarray, few: int) -> "Patterns":
        """Rows whose matrices C have at most `few` entries in all get no class of their own."""
        n, q = gaps.shape[-2:]
        # Row i is classed by its largest number of gaps across the batch.
        counts = (gaps.sum(axis=-1) % q).reshape(-1, n).max(axis=0)
        rows, width, classes = np.flatnonzero(counts), _width(counts, q), []
        if gaps.size // q * width**2 <= few or not len(rows):
            return Patterns((width,))
        while len(rows):
            width, fuller = _width(counts[rows], q), 2 * counts[rows] <= counts[rows].max()
            fuller &= width > 8 and fuller.sum() * width**2 > few
            classes.append((width, _groups(gaps, rows[~fuller], width)))
            rows = rows[fuller]
        return Patterns(*zip(*classes, strict=True))

    def operations(self, n: int) -> int:
        """The sum of the cubes of the sizes that are factorised."""
        pairs = zip(self.widths, self.groups, strict=True)
        return sum(width**3 * (n if groups is None else len(groups)) for width, groups in pairs)


class Filled(NamedTuple):
    rows: Array
    logdets: Array  # of K_mm
    conditional_covariance: Array  # the sum of p_i C_i
    variances: Array  # the diagonal of each C_i, in its cells


def _in_chunks(missing: Array, width: int, groups: Any) -> tuple[Array, Array]:
    """The rows and the missing columns of each group. Spare places hold n, and q."""
    xp, (n, q), width = namespace(missing), missing.shape, min(width, missing.shape[1])
    groups = xp.arange(n)[:, None] if groups is None else xp.minimum(groups, n)
    chunks = min(-(-len(groups) * width**2 // _CHUNK), len(groups))
    groups = xp.pad(groups, ((0, -len(groups) % chunks), (0, 0)), constant_values=n)
    # Deleted rows have no gaps, so a group takes the gaps of any of its rows.
    own = _bordered(missing)[groups, :q].any(1)
    index = xp.arange(len(groups))[:, None], xp.where(own, own.cumsum(1) - 1, width)
    blank = xp.zeros((len(groups), width + 1), np.int32)
    columns = q + arrays.add_at(blank, index, xp.arange(-q, 0, dtype=np.int32))[:, :-1]
    return groups.reshape(chunks, -1, groups.shape[1]), columns.reshape(chunks, -1, width)


def _bordered(a: Array) -> Array:
    """With zeros after the end of each axis, for the spare places."""
    xp = namespace(a)
    for axis in range(a.ndim):
        a = xp.concatenate([a, xp.zeros((*a.shape[:axis], 1, *a.shape[axis + 1 :]), a.dtype)], axis)
    return a


class Gaps(NamedTuple):
    missing: Array
    classes: tuple[tuple[Array, Array], ...]

    @staticmethod
    def of(missing: Array, patterns: Patterns | None = None) -> "Gaps":
        """A row with no observed cell counts as having no gaps: it is left at the centre."""
        if patterns is None and namespace(missing) is np:
            patterns = Patterns.of_mask(missing, 2**10)
        own = missing & ~missing.all(1, keepdims=True)
        patterns = patterns or Patterns(missing.shape[1:])
        pairs = zip(patterns.widths, patterns.groups, strict=True)
        return Gaps(missing, tuple(_in_chunks(own, *pair) for pair in pairs))

    def fill(self, offsets: Array, precision: Array, shares: Array) -> Filled:
        """From the rows' offsets from the centre, whatever they hold in their gaps."""
        xp, q = namespace(offsets, precision, self.missing), len(precision)
        offsets, precision = _bordered(xp.where(self.missing, 0, offsets)), _bordered(precision)
        slopes, shares = offsets @ precision.T, _bordered(shares)

        def add(found: Filled, chunk: tuple[Array, Array]) -> Filled:
            rows, columns = chunk
            square = columns[:, :, None], columns[:, None, :]
            cells = rows[:, :, None], columns[:, None, :]
            spare = (square[0] == q) * xp.eye(columns.shape[1], dtype=precision.dtype)
            inverse = arrays.whitener(precision[square] + spare)
            covariances = linalg.adjoint(inverse) @ inverse
            # In two steps, as the product has lost any thin direction to rounding.
            values = -(slopes[cells] @ inverse.mT) @ inverse.conj()
            totals = shares[rows].sum(1)[:, None, None]
            return Filled(
                arrays.add_at(found.rows, cells, values),
                arrays.add_at(found.logdets, (rows,), -linalg.triangular_logdet(inverse)[:, None]),
                arrays.add_at(found.conditional_covariance, square, totals * covariances),
                arrays.add_at(found.variances, cells, linalg.diagonal(covariances)[:, None]),
            )

        found = Filled(offsets, *map(xp.zeros_like, (shares, precision, offsets.real)))
        for rows, columns in self.classes:
            if xp is np or len(rows) == 1:
                found = functools.reduce(add, zip(rows, columns, strict=True), found)
            else:
                found = arrays.repeat(xp, jax.checkpoint(add), found, (rows, columns))
        return Filled(*(a[(slice(-1),) * a.ndim] for a in found))
