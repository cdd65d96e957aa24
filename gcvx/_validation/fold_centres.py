"""Every fold's centre, found once for all alphas. Nothing here carries derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg, mapping
from .._estimation.centres import typical_length
from .._estimation.model import Model
from .folds import Folds

_MAX_SWEEPS = 12


def realified(rows: Array) -> Array:
    """Complex rows as real ones of twice the length, with the same real inner products."""
    return jnp.concatenate([rows.real, rows.imag], axis=-1) if jnp.iscomplexobj(rows) else rows


def complexified(rows: Array, like: Array) -> Array:
    return jax.lax.complex(*jnp.split(rows, 2, axis=-1)) if jnp.iscomplexobj(like) else rows


def redo(failed: Array, one: Callable[[Array], Any], results: Any) -> Any:
    """Replace the `failed` entries of `results` by `one(index)`, paying only for those."""

    def mend(state: tuple[Array, Any]) -> tuple[Array, Any]:
        index = jnp.argmax(state[0])
        mended = jax.tree.map(lambda a, b: a.at[index].set(b), state[1], one(index))
        return state[0].at[index].set(False), mended

    return jax.lax.while_loop(lambda state: jnp.any(state[0]), mend, (failed, results))[1]


def median_curvature(offsets: Array, weights: Array) -> tuple[Array, Array]:
    """The unit directions of real rows about their spatial median, and its inverse Hessian."""
    squares = jnp.sum(offsets**2, axis=1)
    inverse_lengths = jnp.where(squares > 0, jax.lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0)
    units, pulls = offsets * inverse_lengths[:, None], weights / jnp.sum(weights) * inverse_lengths
    hessian = jnp.sum(pulls) * linalg.identity(units) - linalg.outer_sum(units, pulls)
    return units, lapack.invert(hessian)[0]


def each_centre(model: Model, weights: Array, folds: Folds, resources: mapping.Resources) -> Array:
    def one(members: Array) -> Array:
        return model.centre(folds.training(weights, members))

    return mapping.map_items(
        one, folds.members, resources.width(4 * model.x.nbytes), resources.mesh
    )


def shared_centres(
    model: Model, weights: Array, folds: Folds, centre: Array, resources: mapping.Resources
) -> tuple[Array, Array]:
    """The same by matrix products, and whether each centre is clear of all the rows."""
    unit = typical_length(model.x - centre, weights)
    offsets = realified((model.x - centre) / unit)
    squares, eps = jnp.sum(offsets**2, axis=1), linalg.eps(weights)
    inverse = median_curvature(offsets, weights)[1]

    def distances(shifts: Array) -> Array:
        return squares - 2 * shifts @ offsets.T + jnp.sum(shifts**2, axis=1)[:, None]

    def chunk(members: Array) -> tuple[Array, Array]:
        training = jax.vmap(lambda m: folds.training(weights, m))(members)
        shares = training / jnp.sum(training, axis=1)[:, None]

        def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            shifts, _, count = state
            pulls = jnp.where(shares > 0, shares * jax.lax.rsqrt(distances(shifts)), 0)
            force = pulls @ offsets - jnp.sum(pulls, axis=1)[:, None] * shifts
            return shifts + force @ inverse, linalg.norm(force, axis=1), count + 1

        def unsettled(state: tuple[Array, Array, Array]) -> Array:
            return jnp.any(state[1] > eps**0.75) & (state[2] < _MAX_SWEEPS)

        if model.centring == "mean":
            shifts, settled = shares @ offsets, True
        else:
            zeros = jnp.zeros((len(members), offsets.shape[1]), offsets.dtype)
            state = (zeros, zeros[:, 0] + jnp.inf, jnp.int32(0))
            shifts, force, _ = jax.lax.while_loop(unsettled, sweep, state)
            settled = force <= eps**0.75
        # Expanding |x - shift|^2 loses a row that lies next to the centre.
        reach = 1e-2 * jnp.sum(shifts**2, axis=1)[:, None]
        clear = settled & jnp.all((distances(shifts) > reach) | (training == 0), axis=1)
        found = centre + unit * complexified(shifts, centre)
        return redo(~clear, lambda f: model.centre(training[f]), found), clear

    width = max(
        resources.width(3 * weights.nbytes),
        min(32, resources.width(3 * weights.nbytes, cached=False)),
    )
    return mapping.map_chunks(chunk, folds.members, width, resources.mesh)
