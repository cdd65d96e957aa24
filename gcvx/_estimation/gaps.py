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


class Patterns(eqx.Module):
    """The most gaps in a row, and groups of rows with the same gaps, as far as these are known."""

    width: int = eqx.field(static=True)
    groups: Any = None  # (groups, size): row numbers, and then a number beyond the last row

    @staticmethod
    def if_any(x: Any) -> "Patterns | None":
        return None if is_concrete(x) and not np.isnan(x).any() else Patterns.of(x)

    @staticmethod
    def of(x: Any) -> "Patterns":
        """Traced rows may have any gaps, so that each takes a q x q factorisation."""
        n, q = x.shape[-2:]
        gaps = np.isnan(x) if is_concrete(x) else jnp.isnan(x)
        if not is_concrete(gaps):
            return Patterns(q)
        gaps = np.asarray(gaps)
        gaps = gaps & ~gaps.all(axis=-1, keepdims=True)
        most = max(int(gaps.sum(axis=-1).max()), 1)
        width = min(q, bucket(most) if most > 16 else -(-most // 4) * 4)
        if gaps.ndim > 2:
            return Patterns(width)
        rows = np.flatnonzero(gaps.any(axis=1))
        keys = np.packbits(gaps[rows], axis=1)
        labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        counts = np.bincount(labels, minlength=1)
        size = 2 ** int(math.log2(max(len(rows) / len(counts), 1)))
        if size == 1 and len(rows) > 0.75 * n:
            return Patterns(width)
        order, lengths = np.argsort(labels, kind="stable"), -(-counts // size) * size
        shifts = np.cumsum(lengths - counts) - (lengths - counts)
        groups = np.full(bucket(int(lengths.sum()) // size) * size, 2**30, np.int32)
        groups[np.arange(len(rows)) + shifts[labels[order]]] = rows[order]
        return Patterns(width, groups.reshape(-1, size))


class Filled(NamedTuple):
    rows: Array
    logdets: Array  # of K_mm
    conditional_covariance: Array  # the sum of p_i C_i


class Gaps(NamedTuple):
    """For chunks of groups: their rows and their missing columns. Spare places are out of range."""

    missing: Array
    groups: Array
    columns: Array

    @staticmethod
    def of(missing: Array, patterns: Patterns) -> "Gaps":
        """A row with no observed cell counts as having no gaps: it is left at the centre."""
        (n, q), width = missing.shape, min(patterns.width, missing.shape[1])
        groups = jnp.arange(n)[:, None] if patterns.groups is None else patterns.groups
        chunks = -(-len(groups) * width**2 // _CHUNK)
        groups = jnp.pad(groups, ((0, -len(groups) % chunks), (0, 0)), constant_values=n)
        own = missing & ~jnp.all(missing, axis=1, keepdims=True)
        # Deleted rows have no gaps, so a group takes the gaps of any of its rows.
        own = jnp.any(own.at[groups].get(mode="fill", fill_value=False), axis=1)
        places = jnp.where(own, jnp.cumsum(own, axis=1) - 1, width)
        columns = jnp.full((len(groups), width), q, jnp.int32)
        every = jnp.arange(len(groups))[:, None]
        columns = columns.at[every, places].set(jnp.arange(q, dtype=jnp.int32), mode="drop")
        return Gaps(missing, *(a.reshape(chunks, -1, a.shape[1]) for a in (groups, columns)))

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
            ), None

        start = Filled(offsets, jnp.zeros_like(shares), jnp.zeros_like(precision))
        if len(self.groups) == 1:
            return add(start, (self.groups[0], self.columns[0]))[0]
        return jax.lax.scan(jax.checkpoint(add), start, (self.groups, self.columns))[0]
