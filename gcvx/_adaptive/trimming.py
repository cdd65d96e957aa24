"""Which rows to keep, when up to a share `trim` of them may be outliers of any kind.

Concentration steps with a ridge (Boudt, Rousseeuw, Vanduffel and Verdonck, 2020) run from several
starts at once. The best subset then takes back each row whose held-out distance is ordinary. The
search is not convex, and has no derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.quantiles import quantile, quantiles
from .._base.ties import USUAL_STEPS
from .._base.trees import frozen
from .._estimation.law import Distances, fitted_law
from .blocks import Folds
from .clusters import aligned, heterogeneity, outlyingness, second_modes
from .columns import Table
from .held_out import FreeRows, Ridged

_CONCENTRATIONS, _RETURNS = 8, 12
_RIDGE, _LEAST_RIDGE = 0.3, 0.01
# The search needs a larger ridge than prediction does. Only thin directions call for a smaller one.
_THIN = 10.0
# In normal scores under the law of the distances: a row is ordinary below the first. Below the
# second, or if the law covers it, it is too, unless it is aligned with the other distant rows.
# Those would come back one by one.
_ORDINARY, _RARE = 2.0, 3.6
_SLACK, _FIRST_REACH = 0.25, 3.0
_STRADDLES = 0.05  # of the rows: a subset with more in a second mode spans two

Select = Callable[[Ridged, Array], Array]


class Rows(NamedTuple):
    """A subset could be constant in a tied column. So those have no part in its scatter matrix, and
    add their `jumps` to the distances."""

    free: FreeRows
    jumps: Array
    folds: Folds
    size: Array


def _jumps(table: Table) -> Array:
    """For each row, the sum of squares of the steps by which its tied cells move unusually far."""
    moves, shares = table.moves, table.shares[:, None].astype(table.moves.dtype)
    moved = (moves > 0) & (shares > 0)
    # Jumps may outnumber a gauge's flickers, so a least move that recurs bounds the step.
    least = jnp.min(jnp.where(moved, moves, jnp.inf), axis=0)
    recurs = jnp.sum(moved & (moves < 1.5 * least), axis=0) > 2
    low, middle = quantiles(moves, shares * moved, 0.25, 0.5)
    # Moves of very different sizes, as in a sparse column of amounts, have a long tail.
    steps = jnp.minimum(middle * (middle / low) ** 2, jnp.where(recurs, 30 * least, jnp.inf))
    excess = jnp.where(moved, jnp.clip(moves / steps - USUAL_STEPS, 0, 1e5), 0)
    return jnp.sum(excess**2, axis=1).astype(table.shares.dtype)


def _standardised(table: Table, centred: bool) -> Rows:
    """By median deviations."""
    z = jnp.where(table.free, table.u / table.deviations, 0)
    # On a grid, a subset could also lie in a subspace, but for the cells' rounding errors.
    counted = table.seen & (table.dimensions > 0)[:, None]
    steps = jnp.min(jnp.where(counted & (z != 0), jnp.abs(z), 1), axis=0)
    noise = jnp.where(jnp.sum(counted & (z == 0), axis=0) > 2, steps**2 / 12, 0)
    # A row this far away is trimmed wherever it is, and its squares must not swamp the others'.
    far = linalg.by_precision(z, 1e5, 1e2)
    z = z / jnp.maximum(jnp.max(jnp.abs(z), axis=1, keepdims=True) / far, 1)
    # Equal rows would make a subset of no variance. So a mass point counts as one row, and those at
    # the origin are kept, and judge no others.
    copies, shares = table.copies.without_masses(table.shares)
    shares *= jnp.any((table.u != 0) & table.seen, axis=1) | table.copies.is_coarse
    shares, dimensions = linalg.ratio(shares, jnp.sum(shares)), jnp.maximum(table.dimensions, 1)
    table = table._replace(shares=shares, copies=copies, dimensions=dimensions)
    rows = FreeRows.of(table, z, centred, table.deviations, noise)
    # With no free column, every row is at the distance 1 but for its jumps.
    jumps = jnp.minimum(_jumps(table), far**2) + ~jnp.any(table.free)
    return Rows(rows, jumps, table.folds, table.size)


def _fit(rows: Rows, weights: Array, size: Array) -> Ridged:
    """With at most the ridge that suits `size` rows. Its distances are scaled to q dimensions."""
    free = rows.free
    ridge = jnp.maximum(_RIDGE * free.q / (free.q + size), _LEAST_RIDGE)
    weighted = free.weighted(weights)
    best = free.best_ridge(weighted)[0] * weighted.trace
    found = free.ridged(weighted, jnp.minimum(_THIN * best, ridge / (1 - ridge)))
    return found._replace(
        distances=(found.distances + rows.jumps) * free.q / free.dimensions,
        logdet=found.logdet + linalg.ratio(weights @ rows.jumps, jnp.sum(weights)),
    )


def _settled(
    rows: FreeRows, fit: Callable[[Array], Ridged], kept: Array, select: Select, most: int
) -> tuple[Array, Ridged]:
    """`fit` the kept rows and `select` anew, until they stay the same. With their fit."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, kept, steps = state
        found = fit(rows.shares * kept)
        return kept, found, select(found, kept) & (rows.shares > 0), steps + 1

    def goes_on(state: tuple[Any, ...]) -> Array:
        return jnp.any(state[0] != state[2]) & (state[3] < most)

    blank = Ridged(rows.shares, rows.z, rows.q, rows.q)
    return jax.lax.while_loop(goes_on, advance, (~kept, blank, kept, 0))[:2]


def kept_rows(table: Table, centred: bool, trim: Array) -> Array:
    table, trim = frozen((table, trim))
    rows = _standardised(table, centred)
    free, shares, size = rows.free, rows.free.shares, rows.size * (1 - trim)
    counts = rows.size * shares / (1 + table.reach)  # of independent observations

    def nearest(distances: Array, shares: Array = shares, trim: Array = trim) -> Array:
        distances = distances.astype(jnp.float32)
        return (distances <= quantile(distances, shares, 1 - trim)) & (shares > 0)

    # The starts: the rows' lengths; their distances under the scatter of their directions; and
    # their outlyingness as they are, whitened by that scatter, and whitened by the plain one.
    # A large, tight cluster has the least distances under that, so the farthest rows are one too.
    lengths = (jnp.sum(linalg.abs2(free.z), axis=1) + rows.jumps) * free.q / free.dimensions
    pilots = jax.vmap(lambda weights: _fit(rows, weights, rows.size))(
        jnp.stack([shares / jnp.maximum(lengths, free.q / 4), shares])
    )
    views = jnp.concatenate([free.z[None], pilots.whitened])
    outlying = jax.lax.map(lambda view: outlyingness(view, shares), views)
    orders = lengths, pilots.distances[0], jnp.max(outlying, axis=0), -pilots.distances[1]
    starts = jax.vmap(nearest)(jnp.stack(orders))

    def concentrated(start: Array) -> tuple[Array, ...]:
        kept, fit = _settled(
            free,
            lambda w: _fit(rows, w, size),
            start,
            lambda f, _: nearest(f.distances),
            _CONCENTRATIONS,
        )
        beyond = second_modes(fit.whitened, counts, ~kept)
        return kept, beyond, fit.logdet, heterogeneity(fit, shares * kept)

    subsets, beyond, logdets, mixed = jax.vmap(concentrated)(starts)
    # A subset that spans two modes can have as small a determinant as one that does not.
    straddles = (subsets & jnp.any(beyond, axis=0)) @ shares > _STRADDLES
    mixed = jnp.where(straddles & ~jnp.all(straddles), jnp.inf, mixed)
    core = subsets[jnp.argmin(jnp.where(mixed <= jnp.min(mixed) + _SLACK, logdets, jnp.inf))]

    def ordinary(fit: Ridged, kept: Array) -> Array:
        logs = jnp.log(fit.distances * free.dimensions / free.q)
        distances = Distances.of(logs, free.dimensions, jnp.iscomplexobj(free.z))
        law, covered = fitted_law(distances, shares, rows.size, 1 - trim, 1.0)
        scores = law.scores(distances)
        distant = scores > _ORDINARY
        together, in_tail = aligned(fit.whitened, counts, distant)
        is_ordinary = in_tail | ~(distant & together) & (covered | (scores < _RARE))
        # Seen from the core, a second regime passes for a tail that reaches a cluster beyond it.
        # So the farthest rows wait for a fit to the nearer ones.
        edge = jnp.max(jnp.where(core, fit.distances, 0))
        is_near = (fit.distances < _FIRST_REACH * edge) | nearest(fit.distances, trim=trim / 2)
        waits = jnp.all(kept == core) & ~is_near
        return core | is_ordinary & ~waits & ~second_modes(fit.whitened, counts, ~kept)

    def fit_apart(weights: Array) -> Ridged:
        blank = Ridged(weights, free.z, size, size)
        return rows.folds.held_out(lambda others: _fit(rows, others, size), weights, blank)

    kept, fit = _settled(free, fit_apart, core, ordinary, _RETURNS)
    # A mass point may hold more of the weight than can be trimmed.
    too_many = table.shares @ (~kept & (shares > 0)) > trim + 1e-6
    distances = jnp.where(kept | (shares == 0), 0, fit.distances)
    return kept | (shares == 0) | too_many & nearest(distances, table.shares)
