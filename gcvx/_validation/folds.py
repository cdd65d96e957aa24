"""Which rows each fold holds out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.trees import is_concrete


class Folds(eqx.Module):
    """Fold f scores the rows `members[f]`, and trains without the rows of their label."""

    labels: Any  # (n,)
    members: Any  # (folds, rows), padded with copies
    slots: Any  # (n,): where each row lies in the flattened `members`
    leave_one_out: bool = eqx.field(static=True)

    def training(self, weights: Array, members: Array) -> Array:
        return jnp.where(self.labels == self.labels[members[0]], 0, weights)


def make_folds(folds: Any, n: int) -> Folds:
    if isinstance(folds, str):
        if folds != "loo":
            raise ValueError(
                f'`folds` must be "loo", a number or one label per row, not {folds!r}.'
            )
        rows = np.arange(n, dtype=np.int32)
        return Folds(rows, rows[:, None], rows, True)
    if not is_concrete(folds):
        raise TypeError("`folds` sets array shapes, so it cannot be traced. Close over it instead.")
    labels = np.asarray(folds)
    if labels.dtype.kind not in "iu":
        raise TypeError(f'`folds` must be "loo", an integer or integer labels, not {labels.dtype}.')
    if labels.ndim == 0:
        if not 2 <= labels <= n:
            raise ValueError(
                f"`folds` must be between 2 and the number of rows, {n}, not {labels}."
            )
        count = int(labels)
        labels = np.repeat(np.arange(count), n // count + (np.arange(count) < n % count))
    if labels.shape != (n,):
        raise ValueError(f"`folds` needs one label per row ({n}), but has shape {labels.shape}.")
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise ValueError("`folds` needs at least two different labels, or no rows are left to fit.")
    order, starts = np.argsort(labels, kind="stable"), np.cumsum(sizes) - sizes
    members = order[starts[:, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)]
    slots = np.empty(n, int)
    slots[order] = labels[order] * sizes.max() + np.arange(n) - starts[labels[order]]
    return Folds(labels.astype(np.int32), members.astype(np.int32), slots.astype(np.int32), False)


def copies(x: Array) -> Array:
    """One label per row, shared by exactly the rows that are equal."""
    x = jax.lax.stop_gradient(x)
    parts = jnp.concatenate([jnp.real(x), jnp.imag(x)], axis=1) if jnp.iscomplexobj(x) else x
    bits = jax.lax.bitcast_convert_type(jnp.where(parts == 0, 0, parts), jnp.uint32)
    bits = bits.reshape(len(x), -1)
    # An integer hash is exact, so equal rows are sure to end up side by side.
    mixed = (bits ^ (bits >> 15)) * (2 * jnp.arange(bits.shape[1], dtype=jnp.uint32) + 0x2545F491)
    order = jnp.argsort(jnp.sum(mixed ^ (mixed >> 13), axis=1, dtype=jnp.uint32))
    new = jnp.append(False, jnp.any(x[order[1:]] != x[order[:-1]], axis=1))
    return jnp.zeros(len(x), jnp.int32).at[order].set(jnp.cumsum(new, dtype=jnp.int32))
