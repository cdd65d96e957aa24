"""Finding the degenerate directions that must not take part in the choice of alpha.

Along an exact dependence, or a column that is constant in most rows, held-out rows reward a
variance of zero without bound. The automatic search scores only the other directions' marginal.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.linalg import adjoint
from .._base.quantiles import median
from .._base.stages import stage
from .._base.trees import frozen, when
from .._estimation.quantities import balanced
from .._estimation.workspace import Workspace

# A column is left out if one value holds more than this share of the weight.
_MOSTLY = 2 / 3
# Singular values below this, relatively, count as zero. It covers data that passed through float32.
_DEPENDENT = 3e-6


class Guard(NamedTuple):
    """The directions that are scored."""

    keep: Array  # maps working coordinates to the marginal's; its other rows are zero
    dimension: Array
    logdet: Array  # of the target's marginal
    columns: Array  # whether each column is left out
    dependencies: Array  # how many more directions are
    involved: Array  # whether each column takes part in those

    @property
    def active(self) -> Array:
        return self.dimension < len(self.columns)


def _tied_columns(x: Array, weights: Array) -> Array:
    ties = weights @ (x == median(x, weights[:, None])) / jnp.sum(weights)
    single = jnp.max(weights) / jnp.sum(weights)
    tied = (ties > _MOSTLY) & (ties > single * (1 + 1e-3))
    # Sparse data has no good columns to prefer.
    tied = jnp.where(jnp.all(tied), ties > 1 - 1e-6, tied)
    return tied & ~jnp.all(tied)


def _marginal(space: Workspace, spanning: Array, count: Array) -> tuple[Array, Array]:
    """The map to the marginal on the span of the first `count` columns, and the target's logdet."""
    kept = jnp.arange(spanning.shape[1]) < count
    directions, logdet = lapack.qr(spanning)[0], jnp.zeros_like(space.model.weights[0])
    if space.root is not None:
        turned = space.root.transposed().colour(adjoint(directions))
        directions, upper = lapack.qr(adjoint(turned))
        logdet = 2 * jnp.sum(jnp.where(kept, jnp.log(jnp.abs(jnp.diagonal(upper))), 0))
    keep = adjoint(directions * kept)
    if space.basis is None:
        return jnp.pad(keep, ((0, keep.shape[1] - len(keep)), (0, 0))), logdet
    return _square(keep @ space.basis), logdet


def _square(overlap: Array) -> Array:
    """A square map with the same inner products, and a zero for the space outside the span."""
    upper = lapack.qr_upper(overlap)
    return jnp.pad(upper, ((0, upper.shape[1] + 1 - len(upper)), (0, 1)))


class Degeneracy(NamedTuple):
    """What there is to leave out."""

    columns: Array
    dimension: Array  # of the directions that are scored
    needed: Array


def _balanced(space: Workspace, columns: Array) -> tuple[Array, Array]:
    used = space.model.weights[:, None] > 0
    return balanced(jnp.where(used & ~columns, space.rows - space.origin, 0))


def degeneracy(space: Workspace, labels: Array) -> Degeneracy:
    """`labels` is shared by equal rows."""
    space = frozen(space)
    x, weights, known = space.rows, space.model.weights, not space.model.centring.estimated
    (n, q), used = x.shape, weights > 0
    columns = _tied_columns(x, weights)
    rows = _balanced(space, columns)[0]
    # The triangular factor has the singular values, at a fraction of the cost.
    small = lapack.qr_upper(rows if n >= q else adjoint(rows))
    values = lapack.singular_values(small)
    rank = jnp.sum(values > _DEPENDENT * values[0])
    counted = used & (jnp.any(rows != 0, axis=1) | (not known))
    distinct = jnp.sum(jnp.zeros(n, bool).at[labels].max(counted)) - (not known)
    free = q - jnp.sum(columns)
    dependent = (rank < jnp.minimum(free, distinct)) & (rank > 0)
    dimension = jnp.where(dependent, rank, free)
    return Degeneracy(columns, dimension, dimension < q)


@functools.partial(stage, rare=True)
def find_guard(space: Workspace, degenerate: Degeneracy) -> Guard:
    space, (columns, dimension, _) = frozen((space, degenerate))
    x, weights, q = space.rows, space.model.weights, len(columns)
    free, rank = q - jnp.sum(columns), dimension
    dependent = dimension < free

    def by_span() -> tuple[Array, Array, Array]:
        rows, scales = _balanced(space, columns)
        right = lapack.svd(rows)[2]
        inside = jnp.sum(linalg.abs2(right) * (jnp.arange(len(right)) < rank)[:, None], axis=0)
        spanning = (right * scales / jnp.max(scales)).T
        return *_marginal(space, spanning, rank), ~columns & (inside < 1 - 1e-4)

    def by_columns() -> tuple[Array, Array, Array]:
        root, nothing = space.root, jnp.zeros(q, bool)
        if space.basis is not None and (root is None or root.is_diagonal):
            logs = jnp.zeros_like(weights[0]) if root is None else 2 * jnp.log(root.forward)
            return _square(space.basis * ~columns[:, None]), jnp.sum(logs * ~columns), nothing
        order = jnp.argsort(columns, stable=True)
        return *_marginal(space, jnp.eye(q, dtype=x.dtype)[:, order], free), nothing

    size = space.model.x.shape[1]
    whole = (jnp.eye(size, dtype=x.dtype), space.target_logdet + 0 * weights[0], jnp.zeros(q, bool))
    found = when(dependent, by_span, when(~dependent & (free < q), by_columns, whole))
    keep, logdet, involved = found
    return Guard(keep, dimension.astype(weights.dtype), logdet, columns, free - dimension, involved)
