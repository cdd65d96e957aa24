"""The missing cells of each row, and their law given the others.

With K = S^-1, missing cells m and observed ones o: C = (K_mm)^-1 and x_m = -C K_mo x_o. The filled
row has x^H K x = x_o^H (S_oo)^-1 x_o, and log det S_oo = log det S + log det K_mm.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import lapack, linalg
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
    transposed: bool = eqx.field(static=True, default=False)  # whether they are the columns'

    @staticmethod
    def if_any(x: Any) -> "Patterns | None":
        return None if is_concrete(x) and not np.isnan(x).any() else Patterns.of(x)

    @staticmethod
    def of(x: Any, transposed: bool = False) -> "Patterns":
        """Traced rows may have any gaps, so that each takes a q x q factorisation."""
        gaps = np.isnan(x) if is_concrete(x) else jnp.isnan(x)
        gaps = gaps.mT if transposed else gaps
        n, q = gaps.shape[-2:]
        if not is_concrete(gaps) or gaps.size * q <= _FEW:
            return Patterns((q,), transposed=transposed)
        gaps = np.asarray(gaps)
        # In a batch each row has the place of its emptiest namesake.
        counts = (gaps.sum(axis=-1) % q).reshape(-1, n).max(axis=0)
        rows, width, classes = np.flatnonzero(counts), _width(counts, q), []
        if gaps.size // q * width**2 <= _FEW or not len(rows):
            return Patterns((width,), transposed=transposed)
        while len(rows):
            width, fuller = _width(counts[rows], q), 2 * counts[rows] <= counts[rows].max()
            fuller &= width > 8 and fuller.sum() * width**2 > _FEW
            classes.append((width, _groups(gaps, rows[~fuller], width)))
            rows = rows[fuller]
        return Patterns(*zip(*classes, strict=True), transposed)  # type: ignore[call-arg]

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
    """The rows and the missing columns of each group. Spare places are out of range."""
    (n, q), width = missing.shape, min(width, missing.shape[1])
    groups = jnp.arange(n)[:, None] if groups is None else groups
    chunks = min(-(-len(groups) * width**2 // _CHUNK), len(groups))
    groups = jnp.pad(groups, ((0, -len(groups) % chunks), (0, 0)), constant_values=n)
    # Deleted rows have no gaps, so a group takes the gaps of any of its rows.
    own = jnp.any(missing.at[groups].get(mode="fill", fill_value=False), axis=1)
    places = jnp.where(own, jnp.cumsum(own, axis=1) - 1, width)
    columns = jnp.full((len(groups), width), q, jnp.int32)
    every = jnp.arange(len(groups))[:, None]
    columns = columns.at[every, places].set(jnp.arange(q, dtype=jnp.int32), mode="drop")
    return groups.reshape(chunks, -1, groups.shape[1]), columns.reshape(chunks, -1, width)


class Gaps(NamedTuple):
    missing: Array
    classes: tuple[tuple[Array, Array], ...]

    @staticmethod
    def of(missing: Array, patterns: Patterns) -> "Gaps":
        """A row with no observed cell counts as having no gaps: it is left at the centre."""
        own = missing & ~jnp.all(missing, axis=1, keepdims=True)
        pairs = zip(patterns.widths, patterns.groups, strict=True)
        return Gaps(missing, tuple(_in_chunks(own, *pair) for pair in pairs))

    def fill(self, offsets: Array, precision: Array, shares: Array) -> Filled:
        """From the rows' offsets from the centre, whatever they hold in their gaps."""
        offsets, q = jnp.where(self.missing, 0, offsets), len(precision)
        slopes = offsets @ precision.T

        def take(a: Array, *index: Array) -> Array:
            return a.at[index].get(mode="fill", fill_value=0)

        def add(found: Filled, chunk: tuple[Array, Array]) -> tuple[Filled, None]:
            rows, columns = chunk
            square = columns[:, :, None], columns[:, None, :]
            cells = rows[:, :, None], columns[:, None, :]
            spare = (square[0] == q) * jnp.eye(columns.shape[1], dtype=precision.dtype)
            inverse = lapack.whitener(take(precision, *square) + spare)
            covariances = linalg.adjoint(inverse) @ inverse
            # In two steps, as the product has lost any thin direction to rounding.
            values = -(take(slopes, *cells) @ inverse.mT) @ jnp.conj(inverse)
            totals = jnp.sum(take(shares, rows), axis=1)[:, None, None]
            return Filled(
                found.rows.at[cells].add(values, mode="drop"),
                found.logdets.at[rows].add(
                    -linalg.triangular_logdet(inverse)[:, None], mode="drop"
                ),
                found.conditional_covariance.at[square].add(totals * covariances, mode="drop"),
                found.variances.at[cells].add(linalg.diagonal(covariances)[:, None], mode="drop"),
            ), None

        found = Filled(offsets, *map(jnp.zeros_like, (shares, precision, offsets.real)))
        for rows, columns in self.classes:
            if len(rows) == 1:
                found = add(found, (rows[0], columns[0]))[0]
            else:
                found = jax.lax.scan(jax.checkpoint(add), found, (rows, columns))[0]
        return found
