"""The full sample's Hessian, written out so that every fold can use it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.trees import cast
from .._terms.data import Objective
from .._terms.frame import Frame
from ..solvers._implicit import gradient_change
from ..solvers._packing import as_matrix, pack, pack_outer

_ROWS_AT_ONCE = 1024


def _times(rows: Array, matrix: Array) -> Array:
    """A product in the matrix's precision."""
    return (rows.astype(matrix.dtype) @ matrix).astype(rows.dtype)


class Removal(NamedTuple):
    """For folds that each lose one row: by Sherman and Morrison's formula, the inverse Newton
    matrix gains a multiple of one outer product."""

    response: Array  # the inverse Hessian applied to the traceless part of the row's y y^H
    gain: Array
    outer: Any  # that traceless part

    def corrected(self, residuals: Array, steps: Array) -> Array:
        """Turn steps by the full sample's Newton matrix into steps by each fold's own."""
        along = self.gain * jnp.sum(self.response * residuals, axis=1)
        return steps - along[:, None] * self.response


class Curvature(NamedTuple):
    """The objective around the full sample's fit, in the coordinates that whiten that fit."""

    inverse: Array  # of the Hessian, on packed generators
    directions: Array  # the whitened rows y, of unit length
    psi: Array  # of each row
    second_derivatives: Array  # s^2 rho''(s) of each row
    sums: Array  # Psi and I / q, packed
    responses: Array  # the inverse Hessian applied to those
    level: Array  # the mean eigenvalue of the Hessian at fixed weights

    def solve(self, packed: Array) -> Array:
        return _times(packed, self.inverse)

    def without(
        self, directions: Array, psi: Array, second_derivatives: Array, shares: Array
    ) -> tuple[Removal, Array]:
        """For the folds that each lose one row, which has this share; and their first steps."""
        odds, outer = linalg.ratio(shares, 1 - shares), pack_outer(directions) - self.sums[1]
        response = self.solve(outer)
        own = jnp.sum(response * outer, axis=1)
        # The floor keeps the matrix positive definite.
        gain = odds * second_derivatives / jnp.maximum(1 - odds * second_derivatives * own, 0.1)
        # The residual is psi (y y^H - I / q) + (psi I / q - Psi), times the odds.
        rest = jnp.stack([-jnp.ones_like(psi), psi], axis=1)
        along = psi + gain * (psi * own + jnp.sum(rest * (response @ self.sums.T), axis=1))
        common = psi[:, None] * self.responses[1] - self.responses[0]
        return Removal(response, gain, outer), -odds[:, None] * (along[:, None] * response + common)

    def second_order(self, removal: Removal, steps: Array) -> Array:
        """The second-order correction to first steps D, as distances depend on (I + D)^-1.

        D^2 is nearly |D|^2 y y^H, and the correction is (I - level H^-1) D^2.
        """
        lacking = removal.outer - (self.level + removal.gain[:, None]) * removal.response
        return jnp.minimum(jnp.sum(steps**2, axis=1), 0.25)[:, None] * (lacking + self.sums[1] / 2)


def _fourth_moments(directions: Array, weights: Array) -> Array:
    """The weighted sum of the outer products of the packed y y^H, a block of rows at a time."""
    blocks = -(-len(weights) // _ROWS_AT_ONCE)
    size = -(-len(weights) // blocks)
    spare = blocks * size - len(weights)
    directions = jnp.pad(directions, ((0, spare), (0, 0))).reshape(blocks, size, -1)
    weights = jnp.pad(weights, (0, spare)).reshape(blocks, size)

    def part(rows: Array, counts: Array) -> Array:
        # XLA's fast CPU products need the left factor to be transposed beforehand.
        packed = jax.lax.optimization_barrier(pack_outer(rows))
        return jax.lax.optimization_barrier(packed.T * counts) @ packed

    zero = jnp.zeros_like(jax.eval_shape(part, directions[0], weights[0]))
    return jax.lax.scan(lambda total, b: (total + part(*b), None), zero, (directions, weights))[0]


def curvature_at(objective: Objective, frame: Frame, rough: bool = False) -> Curvature:
    """`rough` inverts in float32, which is enough for steps whose result is then checked."""
    z, lengths, logs = objective.whitened(frame)
    directions, profile = z / jnp.sqrt(lengths)[:, None], objective.profile
    weighted_psi = objective.weighted(profile.psi, logs)
    scatter = linalg.outer_sum(directions, weighted_psi)

    def entrywise(a: Array) -> Array:
        assert objective.penalty is not None
        penalised = objective.alpha * gradient_change(objective.penalty, frame, a)
        return linalg.hermitian(a @ scatter + penalised)

    dtype = jnp.float32 if rough else weighted_psi.dtype
    hessian = as_matrix(entrywise, scatter)
    level = jnp.trace(hessian) / len(hessian)
    second_derivatives = objective.weighted(profile.psi_slope, logs) - weighted_psi
    hessian += _fourth_moments(*cast((directions, second_derivatives), dtype))
    if profile.scale_invariant:
        # Where scale is free H is singular along it, and G has no part there.
        free = objective.equivariant | (objective.alpha == 0)
        unit = pack(frame.unit)
        hessian += free * jnp.trace(hessian) / len(unit) / frame.q * jnp.outer(unit, unit)
    half = lapack.invert_lower(lapack.cholesky(hessian.astype(dtype), False))
    inverse = linalg.column_gram(half)
    sums = pack(jnp.stack([scatter, frame.unit / frame.q]))
    psi, own = (linalg.ratio(a, objective.rows.shares) for a in (weighted_psi, second_derivatives))
    return Curvature(inverse, directions, psi, own, sums, _times(sums, inverse), level)
