"""Which rows to keep, when up to a share `trim` of them may be outliers of any kind.

Concentration steps with a ridge (Boudt, Rousseeuw, Vanduffel and Verdonck, 2020) run from several
starts at once. The best subset then takes back each row whose held-out distance is ordinary. The
search is not convex, and has no derivative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.quantiles import quantile
from .._base.status import Status
from .._base.trees import frozen
from .._estimation.alternation import alternate
from .._estimation.law import Law, Roots
from ..solvers._loop import Outcome
from .columns import Table
from .held_out import FreeRows, Ridged

_DIRECTIONS, _SAMPLED = 96, 256  # rows that give directions, and the medians along them
_CONCENTRATIONS, _RETURNS = 8, 12
_RIDGE, _LEAST_RIDGE = 0.3, 0.01
# In standard deviations of the law of the distances: a row is ordinary below the first, or below
# the second unless it is aligned with the others that are not. Those would come back one by one.
_ORDINARY, _RARE, _COSINE = 2.0, 4.0, 0.7
_SLACK = 0.25


def _standardised(table: Table, centred: bool) -> FreeRows:
    """By median deviations. Tied columns take no part, as a subset could be constant in one."""
    z = jnp.where(table.free, table.u / table.deviations, 0)
    # On a grid, a subset could also lie in a subspace, but for the cells' rounding errors.
    counted = table.seen & (table.dimensions > 0)[:, None]
    steps = jnp.min(jnp.where(counted & (z != 0), jnp.abs(z), 1), axis=0)
    noise = jnp.where(jnp.sum(counted & (z == 0), axis=0) > 2, steps**2 / 12, 0)
    # A row this far away is trimmed wherever it is, and its squares must not swamp the others'.
    far = linalg.by_precision(z, 1e5, 1e2)
    z = z / jnp.maximum(jnp.max(jnp.abs(z), axis=1, keepdims=True) / far, 1)
    rows = FreeRows.of(table, z, centred, table.deviations, noise)
    # Rows at the origin would make a subset of no variance. They are kept, and judge no others.
    shares = table.shares * (table.dimensions > 0)
    shares = linalg.ratio(shares, jnp.sum(shares))
    return rows._replace(shares=shares, dimensions=jnp.maximum(table.dimensions, 1))


def _fit(rows: FreeRows, weights: Array, size: Array) -> Ridged:
    """With at most the ridge that suits `size` rows. Its distances are scaled to q dimensions."""
    ridge = jnp.maximum(_RIDGE * rows.q / (rows.q + size), _LEAST_RIDGE)
    found = rows.ridged(weights, ridge / (1 - ridge))
    return found._replace(distances=found.distances * rows.q / rows.dimensions)


def _evenly(shares: Array, most: int) -> tuple[Array, Array]:
    """Up to `most` evenly spaced rows of positive weight, and which of those places are filled."""
    ranks, places = jnp.cumsum(shares > 0), jnp.arange(min(most, len(shares)))
    count = jnp.maximum(ranks[-1], most)
    wanted = places * (count // most) + places * (count % most) // most
    return jnp.minimum(jnp.searchsorted(ranks, wanted + 1), len(shares) - 1), places < ranks[-1]


def _outlyingness(whitened: Array, shares: Array) -> Array:
    """Stahel and Donoho's: the most median deviations from the median, along other rows.

    The rows of a tight cluster stand out along each other, however small a determinant they give.
    """
    (sources, real), (sampled, filled) = _evenly(shares, _DIRECTIONS), _evenly(shares, _SAMPLED)
    rows = linalg.realified(whitened).astype(jnp.float32)
    along, weights = rows @ rows[sources].T, (shares[sampled] * filled)[:, None].astype(rows.dtype)
    along = jnp.abs(along - quantile(along[sampled], weights, 0.5))
    others = real & (jnp.arange(len(rows))[:, None] != sources)
    ratios = linalg.ratio(along, quantile(along[sampled], weights, 0.5))
    return jnp.max(jnp.where(others, ratios, 0), axis=1).astype(shares.dtype)


def _settled(
    rows: FreeRows, size: Array, kept: Array, select: Callable[[Ridged, Array], Array], most: int
) -> tuple[Array, Ridged]:
    """Fit the kept rows and `select` anew, until they stay the same. With their fit."""

    def solve(state: tuple[Array, Array], _: Ridged) -> Outcome:
        found = _fit(rows, rows.shares * state[0], size)
        return Outcome(found, jnp.int32(Status.CONVERGED), jnp.int32(1), size, None)

    def update(state: tuple[Array, Array], found: Outcome) -> tuple[tuple[Array, Array], Array]:
        following = select(found.point, state[0]) & (rows.shares > 0)
        return (following, state[0]), jnp.any(following != state[0]) & (found.steps < most)

    (_, fitted), found = alternate(
        solve, update, (kept, kept), Ridged(rows.shares, rows.z, size, size)
    )
    return fitted, found.point


def _disorder(fit: Ridged, weights: Array) -> Array:
    """Large for a subset that has swallowed a tight cluster, though its determinant is small:
    its rows are then outlying among themselves, or their distances differ widely."""
    shares, inside = weights / jnp.sum(weights), weights > 0
    logs = jnp.log(jnp.where(inside, fit.distances, 1) + 1e-30)
    spread = jnp.sqrt(shares @ (logs - shares @ logs) ** 2)
    return spread + jnp.log(shares @ jnp.where(inside, _outlyingness(fit.whitened, weights), 0) + 1)


def _aligned(whitened: Array, weights: Array) -> Array:
    """Whether each row points the way of the other rows of positive weight."""
    rows = linalg.realified(whitened)
    units = linalg.ratio(rows, linalg.norm(rows, 1)[:, None])
    others = weights @ units - weights[:, None] * units
    return jnp.sum(units * others, axis=1) > _COSINE * linalg.norm(others, 1)


def kept_rows(table: Table, centred: bool, trim: Array) -> Array:
    table, trim = frozen((table, trim))
    rows = _standardised(table, centred)
    shares, count = rows.shares, linalg.ratio(jnp.ones_like(trim), jnp.sum(rows.shares**2))
    size = count * (1 - trim)

    def nearest(distances: Array) -> Array:
        distances = distances.astype(jnp.float32)
        return (distances <= quantile(distances, shares, 1 - trim)) & (shares > 0)

    # The starts: the rows' lengths; their distances under the scatter of their directions; and
    # their outlyingness as they are, whitened by that scatter, and whitened by the plain one.
    # A large, tight cluster has the least distances under that, so the farthest rows are one too.
    lengths = jnp.sum(linalg.abs2(rows.z), axis=1) * rows.q / rows.dimensions
    pilots = jax.vmap(lambda weights: _fit(rows, weights, count))(
        jnp.stack([shares / jnp.maximum(lengths, rows.q / 4), shares])
    )
    views = jnp.concatenate([rows.z[None], pilots.whitened])
    outlying = jax.lax.map(lambda view: _outlyingness(view, shares), views)
    orders = lengths, pilots.distances[0], jnp.max(outlying, axis=0), -pilots.distances[1]
    starts = jax.vmap(nearest)(jnp.stack(orders))

    def concentrated(start: Array) -> tuple[Array, Array, Array]:
        kept, fit = _settled(rows, size, start, lambda f, _: nearest(f.distances), _CONCENTRATIONS)
        return kept, fit.logdet, _disorder(fit, shares * kept)

    subsets, logdets, disorders = jax.vmap(concentrated)(starts)
    core = subsets[
        jnp.argmin(jnp.where(disorders <= jnp.min(disorders) + _SLACK, logdets, jnp.inf))
    ]

    def ordinary(fit: Ridged, kept: Array) -> Array:
        logs = jnp.log(fit.distances * rows.dimensions / rows.q)
        roots = Roots.of(logs, rows.dimensions, jnp.iscomplexobj(rows.z))
        # The kept rows are the nearest, so their own spread is too small.
        scores = Law.of(roots, shares * kept, least=1.0).scores(roots)
        clustered = _aligned(fit.whitened, shares * (scores > _ORDINARY))
        return core | (scores <= jnp.where(clustered, _ORDINARY, _RARE))

    return _settled(rows, size, core, ordinary, _RETURNS)[0] | (shares == 0)
