"""Which rows each fold holds out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.trees import is_concrete
from .._run.padding import bucket


class Folds(NamedTuple):
    """Fold f scores the rows `members[f]`, and trains without the rows of their label."""

    labels: Array  # (n,)
    members: Array  # (folds, rows), padded with copies
    slots: Array  # (n,): where each row lies in the flattened `members`

    def training(self, weights: Array, members: Array) -> Array:
        return jnp.where(self.labels == self.labels[members[0]], 0, weights)

    def held(self, shares: Array) -> Array:
        """For each row, the share of the weight that is held out with it."""
        return jnp.zeros_like(shares).at[self.labels].add(shares)[self.labels]


class Split(NamedTuple):
    """What sets the shapes of `Folds`."""

    number: int | None = None  # of folds; None for leave-one-out
    largest: int | None = None  # a bound on the rows of one label; None for contiguous blocks

    @property
    def leave_one_out(self) -> bool:
        return self.number is None

    def folds(self, used: Array, labels: Array | None) -> Folds:
        """Only the `used` rows are shared out, so that weight 0 is deletion."""
        count, rows = self.number, jnp.arange(len(used), dtype=jnp.int32)
        if count is None:
            return Folds(rows, rows[:, None], rows)
        if labels is None:
            total, blocks = jnp.sum(used), jnp.arange(1, count)
            starts = blocks * (total // count) + jnp.minimum(blocks, total % count)
            labels = jnp.sum(jnp.cumsum(used)[:, None] > starts, axis=1)
        width = min(self.largest or -(-len(used) // count), len(used))
        labels = jnp.where(used, jnp.clip(labels, 0, count - 1), count).astype(jnp.int32)
        order, sizes = jnp.argsort(labels, stable=True), jnp.bincount(labels, length=count)
        starts, labels = jnp.cumsum(sizes) - sizes, labels % count
        members = order[starts[:, None] + jnp.minimum(jnp.arange(width), sizes[:, None] - 1)]
        slots = labels * width + jnp.argsort(order) - starts[labels]
        return Folds(labels, members.astype(jnp.int32), jnp.where(used, slots, 0).astype(jnp.int32))


def check_folds(folds: Any, n_folds: Any, n: int) -> tuple[Split, Any]:
    """The split, and the rows' labels from 0, if any were given."""
    if n_folds is not None and (isinstance(folds, str) or np.ndim(folds) == 0):
        raise ValueError("`n_folds` is the number of different labels in `folds`. Leave it out.")
    if isinstance(folds, str):
        if folds != "loo":
            raise ValueError(
                f'`folds` must be "loo", a number or one label per row, not {folds!r}.'
            )
        return Split(), None
    if not (known := is_concrete(folds)) and n_folds is None:
        raise TypeError(
            "`folds` sets array shapes. Close over it or, for traced labels from 0 to k - 1, also "
            "pass `n_folds=k`."
        )
    labels = np.asarray(folds) if known else folds
    if labels.dtype.kind not in "iu":
        raise TypeError(f'`folds` must be "loo", an integer or integer labels, not {labels.dtype}.')
    name, count = ("folds", labels) if labels.ndim == 0 else ("n_folds", n_folds)
    if count is not None and not (
        np.issubdtype(np.asarray(count).dtype, np.integer) and 2 <= count <= n
    ):
        raise ValueError(f"`{name}` must be between 2 and the number of rows, {n}, not {count}.")
    if labels.ndim == 0:
        return Split(int(count)), None
    if labels.shape[-1] != n:
        raise ValueError(f"`folds` needs one label per row ({n}), but has shape {labels.shape}.")
    if not known:
        return Split(int(count), n), labels
    labels = np.apply_along_axis(lambda a: np.unique(a, return_inverse=True)[1], -1, labels)
    if labels.max(axis=-1).min() < 1:
        raise ValueError("`folds` needs at least two different labels, or no rows are left to fit.")
    largest = max(np.bincount(a).max() for a in labels.reshape(-1, n))
    return Split(int(labels.max()) + 1, bucket(int(largest))), labels.astype(np.int32)
