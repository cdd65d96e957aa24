"""The full sample's Hessian, written out so that every fold can use it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._terms.data import Objective
from .._terms.frame import Frame
from ..solvers._implicit import gradient_change
from ..solvers._packing import as_matrix, pack, pack_outer

_ROWS_AT_ONCE = 4096


class Curvature(NamedTuple):
    """The objective around the full sample's fit, in the coordinates that whiten that fit."""

    inverse: Array  # of the Hessian, on packed generators
    directions: Array  # the whitened rows, of unit length
    psi: Array  # of each row
    scatter: Array  # Psi, packed

    def first_steps(self, directions: Array, psi: Array, shares: Array) -> Array:
        """Packed Newton steps for the folds that each lose one row, which has this share."""
        pulls = psi[:, None] * pack_outer(directions) - self.scatter
        return -(linalg.ratio(shares, 1 - shares)[:, None] * pulls) @ self.inverse


def _fourth_moments(directions: Array, weights: Array) -> Array:
    """The weighted sum of the outer products of the packed y y^H, a block of rows at a time."""
    blocks = -(-len(weights) // _ROWS_AT_ONCE)
    size = -(-len(weights) // blocks)
    spare = blocks * size - len(weights)
    directions = jnp.pad(directions, ((0, spare), (0, 0))).reshape(blocks, size, -1)
    weights = jnp.pad(weights, (0, spare)).reshape(blocks, size)

    def part(rows: Array, counts: Array) -> Array:
        return linalg.outer_sum(pack_outer(rows), counts)

    zero = jnp.zeros_like(jax.eval_shape(part, directions[0], weights[0]))
    return jax.lax.scan(lambda total, b: (total + part(*b), None), zero, (directions, weights))[0]


def curvature_at(objective: Objective, frame: Frame) -> Curvature:
    z, lengths, logs = objective.whitened(frame)
    directions, profile = z / jnp.sqrt(lengths)[:, None], objective.profile
    pulls = objective.weighted(profile.psi, logs)
    scatter = linalg.outer_sum(directions, pulls)

    def entrywise(a: Array) -> Array:
        assert objective.penalty is not None
        penalised = objective.alpha * gradient_change(objective.penalty, frame, a)
        return linalg.hermitian(a @ scatter + penalised)

    hessian = as_matrix(entrywise, scatter)
    hessian += _fourth_moments(directions, objective.weighted(profile.psi_slope, logs) - pulls)
    if profile.scale_invariant:
        # Where scale is free H is singular along it, and G has no part there.
        free = objective.equivariant | (objective.alpha == 0)
        unit = pack(frame.unit)
        hessian += free * jnp.trace(hessian) / len(unit) / frame.q * jnp.outer(unit, unit)
    half = lapack.invert_lower(lapack.cholesky(hessian))
    psi = linalg.ratio(pulls, objective.rows.shares)
    return Curvature(jnp.einsum("ki,kj->ij", half, half), directions, psi, pack(scatter))
