"""Finding the degenerate directions that must not take part in the choice of alpha.

Along an exact dependence, or a column that is constant in most rows, held-out rows reward a
variance of zero without bound. The automatic search scores only the other directions' marginal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.linalg import adjoint
from .._base.rank import RANK_TOLERANCE, balanced, numerical_rank
from .._base.summary import STALE, Levels
from .._base.trees import frozen, when
from .._estimation.problem import Problem, nearest_row
from .._routes.incomplete import Incomplete
from .._run.stages import stage


class Guard(NamedTuple):
    """The directions that are scored."""

    keep: Array  # maps working coordinates to the marginal's; its other rows are zero
    dimension: Array
    logdet: Array  # of the target's marginal
    columns: Array  # whether each column is left out
    dependencies: Array  # how many more directions are
    involved: Array  # whether each column takes part in those
    redundant: Any  # for rows with gaps: one of those columns for each dependence

    @property
    def active(self) -> Array:
        return self.dimension < len(self.columns)


def _stale_columns(x: Array, cells: Array) -> Array:
    ties = Levels.of(x, cells).top_share
    stale = ties > STALE
    # Sparse data has no good columns to prefer.
    stale = jnp.where(jnp.all(stale), ties > 1 - 1e-6, stale)
    return stale & ~jnp.all(stale)


def _marginal(problem: Problem, spanning: Array, count: Array) -> tuple[Array, Array]:
    """The map to the marginal on the span of the first `count` columns, and the target's logdet."""
    kept = jnp.arange(spanning.shape[1]) < count
    directions, logdet = lapack.qr(spanning)[0], jnp.zeros_like(problem.model.weights[0])
    if problem.root is not None:
        turned = problem.root.transposed().colour(adjoint(directions))
        directions, upper = lapack.qr(adjoint(turned))
        logdet = 2 * jnp.sum(jnp.where(kept, jnp.log(jnp.abs(jnp.diagonal(upper))), 0))
    keep = adjoint(directions * kept)
    if problem.basis is None:
        return jnp.pad(keep, ((0, keep.shape[1] - len(keep)), (0, 0))), logdet
    return _square(keep @ problem.basis), logdet


def _square(overlap: Array) -> Array:
    """A square map with the same inner products, and a zero for the space outside the span."""
    upper = lapack.qr_upper(overlap)
    return jnp.pad(upper, ((0, upper.shape[1] + 1 - len(upper)), (0, 1)))


class Degeneracy(NamedTuple):
    """What there is to leave out."""

    columns: Array
    sparse: Array  # the columns that are scored without a test for dependence
    dimension: Array  # of the directions that are scored
    needed: Array


def _sparse_columns(problem: Problem, tied: Array) -> Array:
    """The emptiest columns, without which there are twice as many complete rows as columns.

    Fewer complete rows among others may be dependent by chance.
    """
    if not isinstance(problem, Incomplete):
        return jnp.zeros_like(tied)
    used = problem.model.weights > 0
    seen = ((problem.cells > 0) | tied) & used[:, None]
    order = jnp.argsort(-jnp.sum(seen, axis=0), stable=True)
    complete = jnp.sum(jnp.cumsum(~seen[:, order], axis=1) == 0, axis=0)
    enough = (complete >= 2 * jnp.cumsum(~tied[order])) | (complete == jnp.sum(used))
    return ~enough[jnp.argsort(order)] & ~tied


def _complete_rows(problem: Problem, columns: Array) -> tuple[Array, Array]:
    """Which rows have no gap but in `columns`; then those rows without them."""
    x, model = problem.rows, problem.model
    used = jnp.all((problem.cells > 0) | columns, axis=1) & (model.weights > 0)
    origin = x[nearest_row(x, used)] if model.centring.estimated else problem.origin
    return used, jnp.where(used[:, None] & ~columns, x - origin, 0)


def degeneracy(problem: Problem, labels: Array) -> Degeneracy:
    """`labels` is shared by equal rows."""
    problem = frozen(problem)
    (n, q), known = problem.rows.shape, not problem.model.centring.estimated
    columns = _stale_columns(problem.rows, problem.cells)
    sparse = _sparse_columns(problem, columns)
    used, rows = _complete_rows(problem, columns | sparse)
    rank = numerical_rank(rows, RANK_TOLERANCE)
    counted = used & (jnp.any(rows != 0, axis=1) | (not known))
    distinct = jnp.sum(jnp.zeros(n, bool).at[labels].max(counted)) - (not known)
    tested = q - jnp.sum(columns | sparse)
    dependent = (rank < jnp.minimum(tested, distinct)) & (rank > 0)
    dimension = jnp.where(dependent, rank, tested) + jnp.sum(sparse)
    return Degeneracy(columns, sparse, dimension, dimension < q)


def _redundant(null: Array, count: Array) -> Array:
    """Columns without which none of `count` dependencies is left, given the projector onto those.

    They are the pivots of its Cholesky factor. A slight tilt keeps rounding from breaking ties.
    """
    places = jnp.arange(len(null))

    def pivot(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, chosen = state
        j = jnp.argmax(linalg.diagonal(rest) * (1 + places / len(rest) / 100))
        return rest - jnp.outer(rest[:, j], rest[j]) / rest[j, j], chosen | (places == j)

    return jax.lax.fori_loop(0, count, pivot, (null, places < 0))[1]


@stage
def find_guard(problem: Problem, degenerate: Degeneracy) -> Guard:
    problem, (columns, sparse, dimension, _) = frozen((problem, degenerate))
    x, weights, q = problem.rows, problem.model.weights, len(columns)
    free, rank, tested = q - jnp.sum(columns), dimension - jnp.sum(sparse), ~(columns | sparse)
    dependent, has_gaps, nothing = (
        dimension < free,
        isinstance(problem, Incomplete),
        columns & False,
    )
    none: tuple[Any, Any] = nothing, nothing if has_gaps else None

    def by_span() -> tuple[Any, ...]:
        rows, scales = balanced(_complete_rows(problem, ~tested)[1])
        right = lapack.svd(rows)[2]
        basis, redundant = right * (jnp.arange(len(right)) < rank)[:, None], None
        if has_gaps:
            redundant = _redundant(jnp.diag(tested) - adjoint(basis) @ basis, free - dimension)
        involved = tested & (jnp.sum(linalg.abs2(basis), axis=0) < 1 - 1e-4)
        return *_marginal(problem, (right * scales / jnp.max(scales)).T, rank), involved, redundant

    def by_columns() -> tuple[Any, ...]:
        root = problem.root
        if problem.basis is not None and (root is None or root.is_diagonal):
            logs = jnp.zeros_like(weights[0]) if root is None else 2 * jnp.log(root.forward)
            return _square(problem.basis * ~columns[:, None]), jnp.sum(logs * ~columns), *none
        order = jnp.argsort(columns, stable=True)
        return *_marginal(problem, jnp.eye(q, dtype=x.dtype)[:, order], free), *none

    size = problem.model.x.shape[1]
    whole = (jnp.eye(size, dtype=x.dtype), problem.target_logdet + 0 * weights[0], *none)
    found = when(dependent, by_span, when(~dependent & (free < q), by_columns, whole))
    keep, logdet, *which = found
    return Guard(keep, dimension.astype(weights.dtype), logdet, columns, free - dimension, *which)
