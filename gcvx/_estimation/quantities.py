"""`objective` and `min_alpha`: the problem itself, without solving it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact

from .._base import inputs
from .._base.autodiff import precise
from .._base.rank import numerical_rank
from .._base.trees import cast, hold, is_concrete
from .._run.stages import compiled
from .._terms.data import Objective, Rows
from .._terms.loss import Loss
from .._terms.structure import Structure, as_structure
from .._terms.term import Term
from ..losses import Tyler
from .existence import alpha_bound
from .request import DEFAULT_PENALTY, check_data, check_penalty, check_sample, check_terms


def _checked_rows(x: Array, weights: Any) -> tuple[Array, Array]:
    """Rows with zeros in place of the deleted ones, and their weights."""
    weights = jnp.ones(x.shape[-2], jnp.finfo(x.dtype).dtype) if weights is None else weights
    x = jnp.where(weights[..., None] > 0, x, 0)
    if is_concrete((x, weights)) and not (np.isfinite(x).all() and np.all(weights >= 0)):
        raise ValueError(
            "`x` must have no NaN or infinite entries, and `weights` no negative ones. To drop "
            "rows with missing values pass `weights=np.isfinite(x).all(axis=-1)`."
        )
    return x, weights


@precise
def objective(
    x: Inexact[ArrayLike, "n q"],
    loss: Loss = Tyler(),
    penalty: Term | None = None,
    alpha: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Term:
    """The function that `fit` minimises, for centred rows `x`, as a `Term`."""
    rows = check_data(x)
    sample, _ = check_sample(x, rows, weights, 0.0, None)
    if rows.ndim != 2 or np.ndim(sample.weights) > 1:
        raise ValueError(f"`objective` takes one sample of shape (n, q), but got {rows.shape}.")
    penalty = check_penalty(penalty, alpha)
    if alpha is not None:
        inputs.require("alpha", hold(alpha), lambda a: a >= 0, "finite and not negative")
    loss, penalty = check_terms(loss, penalty, rows, x)
    rows, counts = _checked_rows(rows, sample.weights)
    term = Objective(
        Rows.of(rows, counts, loss.scale_invariant),
        loss._profile(rows.shape[1], jnp.iscomplexobj(rows), rows.dtype),
        penalty and penalty._about(rows, counts, sample.center).bind(rows, counts),
        hold(0.0 if alpha is None else alpha),
    )
    return cast(term, rows.dtype)


@compiled
def _rank(x: Array, weights: Array, center: Array | None) -> Array:
    x, weights = jnp.broadcast_arrays(x, weights[..., None])
    if center is None:
        sizes = jnp.where(weights[..., 0] > 0, jnp.max(jnp.abs(x), axis=-1), jnp.inf)
        origin = jnp.take_along_axis(x, jnp.argmin(sizes, axis=-1)[..., None, None], axis=-2)
    else:
        origin = center[..., None, :]
    return numerical_rank(jnp.where(weights > 0, x - origin, 0)).astype(x.real.dtype)


@precise
def min_alpha(
    x: Inexact[ArrayLike, "... n q"],
    loss: Loss = Tyler(),
    penalty: Term = DEFAULT_PENALTY,
    center: ArrayLike | str = "spatial_median",
    *,
    weights: ArrayLike | None = None,
    structure: Structure | None = None,
) -> Float[Array, "..."]:
    """The alpha at or below which the rank of the rows rules out a minimiser.

    Ties can need more, and so does a fold, which has fewer rows. At full rank it is 0, and
    alpha = 0 may then work too. It is 0 for a penalty made from a function, of unknown growth.
    """
    rows = check_data(x)
    sample, _ = check_sample(x, rows, weights, center, None)
    loss, penalty = check_terms(loss, penalty, rows, x)  # type: ignore[assignment]
    q, is_complex = rows.shape[-1], jnp.iscomplexobj(rows)
    (structure := as_structure(structure))._check(q, is_complex)
    rank = structure._rank(
        _rank(*_checked_rows(rows, sample.weights), sample.center), q, is_complex
    )
    profile = loss._profile(q, is_complex, rows.dtype)
    return jnp.maximum(alpha_bound(profile, cast(penalty, rows.dtype), rank, q), 0)
