"""The held-out score of rows with gaps: the loss of their observed cells."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._terms.loss import Loss
from .gaps import Gaps
from .scatter import Scatter


def _marginal(scatter: Scatter, unseen: Array) -> tuple[Array, Array, Array]:
    """The other columns' precision and log determinant, and the slopes of `unseen` on them."""
    precision, eye = scatter.inverse(), jnp.diag(unseen)
    root = lapack.whitener(jnp.where(unseen[:, None] & unseen, precision, jnp.diag(~unseen)))
    half = root @ jnp.where(unseen[:, None], precision, 0)
    rest = jnp.where(unseen[:, None] | unseen, eye, precision - linalg.adjoint(half) @ half)
    return rest, scatter.logdet - linalg.triangular_logdet(root), -linalg.adjoint(root) @ half


def scores_with_gaps(
    loss: Loss,
    scatter: Scatter,
    location: Array,
    x: Array,
    held: Array,
    unseen: Array,
    patterns: Any,
) -> tuple[Array, Array]:
    """rho_d(s) + log det S_oo for the rows `held`, and d, which is 0 for a row that is left out.

    The cells of the columns `unseen` count as missing. They are integrated out first, as
    `patterns` has no room for them.
    """
    missing, scored = jnp.isnan(x) & held[:, None], ~jnp.isnan(x) & held[:, None] & ~unseen
    precision, logdet, slopes = _marginal(scatter, unseen)
    offsets, zeros = jnp.where(scored, x - location, 0), jnp.zeros(len(x), logdet.dtype)
    filled = Gaps.of(missing, patterns).fill(offsets, precision, zeros)
    s = scatter.distances(filled.rows + filled.rows @ slopes.T)
    dimensions = jnp.sum(scored, axis=1) * ((s > 0) | (not loss.scale_invariant))

    def rho(t: Array, d: Array) -> Array:
        return loss._profile(d, jnp.iscomplexobj(x), x.dtype).rho(t)

    logs = jnp.log(jnp.where(s > 0, s, linalg.eps(s) ** 2))
    values = jax.vmap(rho)(logs, jnp.maximum(dimensions, 1)) + logdet + filled.logdets
    return jnp.where(dimensions > 0, values, 0), dimensions
