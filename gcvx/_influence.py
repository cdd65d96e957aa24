"""`standard_error`: the infinitesimal jackknife, from a fit's derivative in its rows' weights."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Inexact

from ._base import inputs, linalg
from ._base.autodiff import precise
from ._base.labels import aligned, labels_of
from ._base.trees import is_concrete
from ._drivers.fit import fit
from ._estimation.request import batch_shape, check_data, check_sample
from ._estimation.result import Fit
from ._run.maps import map_items
from ._run.resources import DEFAULT_MEMORY
from ._run.stages import compiled
from ._terms.loss import Loss
from ._terms.term import Term
from .losses import Tyler


def _check_blocks(blocks: Any, x: Any, n: int) -> Any:
    """None, a number of blocks, or labels from 0."""
    if blocks is None:
        return None
    if not is_concrete(blocks):
        raise TypeError("`blocks` cannot be traced. Close over it.")
    given = np.asarray(aligned(blocks, labels_of(x, "index"), "blocks"))
    if given.ndim == 0 and given.dtype.kind in "iu" and 2 <= given <= n:
        return int(given)
    if np.any(given != given):
        raise ValueError("`blocks` has NaN. Give each row a label.")
    if given.shape == (n,) and (labels := np.unique(given, return_inverse=True)[1]).any():
        return labels
    raise ValueError(
        f"`blocks` must be a number of blocks from 2 to the {n} rows, or one label for each row, "
        f"of which at least two differ. It is {reprlib.repr(given.tolist())}."
    )


def _deviation(slopes: Array, weights: Array, blocks: Any) -> Array:
    """For one problem, from the derivatives in the weights."""
    n, total = len(weights), jnp.sum(weights)
    # A whole weight stands for as many independent rows.
    copies = jnp.where(jnp.max(weights) > 1, weights, weights > 0)
    influences = linalg.ratio(weights, copies) * (slopes - weights @ slopes / total)
    if blocks is not None:
        if isinstance(blocks, int):
            live = jnp.cumsum(weights > 0)
            blocks = jnp.maximum(live - 1, 0) * blocks // live[-1]
        influences, sizes = (
            jax.ops.segment_sum(a, blocks, n) for a in (copies * influences, copies)
        )
        copies = (sizes > 0).astype(weights.dtype)
    return jnp.sqrt(copies @ influences**2 * jnp.sum(copies) / (jnp.sum(copies) - 1))


@compiled
def _errors(slopes: Array, weights: Array, blocks: Any) -> Array:
    each = jnp.vectorize(lambda g, w: _deviation(g, w, blocks), signature="(n),(n)->()")
    return jnp.moveaxis(each(slopes, weights), 0, -1)


@precise
def standard_error(
    statistic: Callable[[Fit], Any],
    x: Inexact[ArrayLike, "... n q"],
    loss: Loss = Tyler(),
    penalty: Term | None = None,
    alpha: ArrayLike | str | None = None,
    *,
    blocks: int | ArrayLike | None = None,
    weights: ArrayLike | None = None,
    **options: Any,
) -> tuple[Array, Array]:
    """`statistic(fit(x, ...))`, and its standard error.

    It measures how the statistic varies between samples, and not the bias of any shrinkage. Each
    entry costs one linear solve. Parameters not listed here are those of `fit`.

    Parameters
    ----------
    statistic : callable
        A differentiable function, written with `jax.numpy`, from the `Fit` of one problem to a
        scalar or an array. It is mapped over a batch.
    weights : array of shape (..., n), optional
        Whole numbers are counts of independent rows. Divide others, such as volumes, by their sum.
    blocks : int or array of shape (n,), optional
        For autocorrelated or clustered rows: a number of contiguous blocks, or labels. Rows of
        different blocks count as independent, so there should be 20 or more.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal((200, 3)).astype("float32")
    >>> value, error = gcvx.standard_error(lambda fit: fit.correlation[0, 1], x)
    >>> bool(0.05 < error < 0.15)
    True
    """
    if not callable(statistic) or isinstance(x, Fit):
        raise TypeError(
            "The first argument must be a function of a fit, such as "
            "`lambda fit: fit.correlation[0, 1]`. The rows, and not a fit, come second."
        )
    rows, center = check_data(x), options.get("center", "spatial_median")
    (n, q), real = rows.shape[-2:], jnp.finfo(rows.dtype).dtype
    if q == 1 and isinstance(center, str) and center in ("spatial_median", "pairs"):
        raise ValueError(
            'The median of one column has no derivative in the weights. Pass center="joint" with '
            "`StudentT`, or a known centre."
        )
    number = None if alpha is None or isinstance(alpha, str) else inputs.as_numbers(alpha, "alpha")
    sample, labels = check_sample(x, rows, weights, center, number)[0], _check_blocks(blocks, x, n)
    batch = batch_shape(sample, 0)
    given = np.ones(n, real) if sample.weights is None else sample.weights
    given = (np if isinstance(given, np.ndarray) else jnp).broadcast_to(given, (*batch, n))

    def value_of(one: Fit) -> Array:
        found = jnp.asarray(statistic(one))
        if not jnp.issubdtype(found.dtype, jnp.inexact):
            raise TypeError(f"`statistic` must give floats, but gave {found.dtype}.")
        return found

    def at(weights: Array) -> tuple[Any, Any]:
        found, each = fit(x, loss, penalty, alpha, weights=weights, **options), value_of
        for _ in batch:
            each = jax.vmap(each)
        value = each(found)
        return linalg.realified(value.reshape(*batch, -1)), (value, found.converged)

    flat, pull_back, (value, converged) = jax.vjp(at, jnp.asarray(given), has_aux=True)
    if is_concrete(converged) and not np.all(converged) and options.get("throw", True):
        fit(x, loss, penalty, alpha, weights=weights, **options)  # raises, and names the cause

    def slopes_of(entry: Array) -> Array:
        # The problems are independent, so one solve gives this entry for all of them.
        chosen = jnp.arange(flat.shape[-1]) == entry
        return pull_back(jnp.broadcast_to(chosen, flat.shape).astype(flat.dtype))[0]

    width = max(1, DEFAULT_MEMORY // (8 * math.prod(batch) * q * (n + q) * rows.dtype.itemsize))
    errors = _errors(map_items(slopes_of, np.arange(flat.shape[-1]), width, None), given, labels)
    errors = jnp.abs(linalg.complexified(errors, value))
    return value, jnp.where(converged[..., None], errors, jnp.nan).reshape(value.shape)
