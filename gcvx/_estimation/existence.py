"""Whether a minimiser exists, as far as that can be told without iterating."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._terms.data import Objective
from .._terms.loss import Profile
from .._terms.term import Ray, Term


def alpha_bound(
    profile: Profile, penalty: Term | None, rank: Array, q: int, off_centre: Array | float = 1.0
) -> Array:
    """No minimiser exists at or below this alpha, for rows in general position of this rank.

    It is where the objective's asymptotic slope changes sign, along shrinking the space outside the
    rows' span, growing the span, or shrinking everything, which only the share `off_centre` of the
    rows resists. It is negative if even alpha = 0 will do.
    """
    outside = q - rank
    escapes: list[tuple[Array, Ray, Array | bool]] = [
        (outside, Ray(-1.0, 0.0, -outside / q), outside > 0),
        (profile.psi_start - rank, Ray(0.0, 1.0, rank / q), outside > 0),
        (q - off_centre * profile.psi_limit, Ray(-1.0, -1.0, -1.0), not profile.scale_invariant),
    ]
    bound = -jnp.ones_like(rank)
    for fall, ray, applies in escapes:
        rise = 0.0 if penalty is None else penalty._growth(ray, q)
        needed = jnp.where(rise > 0, fall / jnp.where(rise > 0, rise, 1), jnp.inf)
        needed = jnp.where(jnp.isnan(rise), 0, needed)
        bound = jnp.where(applies & (fall >= 0), jnp.maximum(bound, needed), bound)
    return bound.astype(rank.dtype)


def crowded_columns(offsets: Array, cells: Array, profile: Profile) -> Array:
    """Columns so often tied, by the weights `cells`, that the rows crowd into an affine subspace.

    An estimated centre misses that subspace by a hair, and a useless minimiser then exists.
    """
    gaps, totals = jnp.where(cells > 0, jnp.abs(offsets), jnp.inf), jnp.sum(cells, axis=0)
    nearest = jnp.where(gaps == jnp.min(gaps, axis=0), cells, 0)
    tied = jnp.sum(nearest, axis=0) / totals
    # Equal gaps on both sides of the centre are two values, not one.
    sides = jnp.abs(jnp.sum(nearest * jnp.sign(offsets), axis=0)) / totals
    tied = jnp.where(jnp.min(gaps, axis=0) > 0, (tied + sides) / 2, tied)
    return (tied > 0.5 + 1e-6) & (tied >= 1 - 1 / profile.psi_limit - 1e-6)


def splits(objective: Objective, whitener: Array) -> Array:
    """Whether the whitened rows fall into orthogonal groups.

    Under an unpenalised scale-invariant loss each group can then be rescaled at no cost.
    """
    rows, q = objective.rows, len(whitener)
    z = rows.directions @ whitener.T
    lengths = jnp.sqrt(rows.floored(linalg.squared_lengths(z)))
    mixing = linalg.scrambled(len(z), z) * (rows.shares > 0) / lengths
    tol = linalg.by_precision(z, 1e-6, 1e-3)

    def hop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        probe, reached, step = state
        overlaps = jnp.conj(z @ jnp.conj(probe)) / lengths / linalg.norm(probe)
        return (mixing * overlaps) @ z, reached | (jnp.abs(overlaps) > tol), step + 1

    def apart(reached: Array) -> Array:
        # At the minimiser a group of dimension d holds exactly d / q of the weight.
        return jnp.sum(rows.shares * ~reached) > 0.9 / q

    state = (z[jnp.argmax(rows.shares)], jnp.zeros(len(z), bool), jnp.int32(0))
    return apart(jax.lax.while_loop(lambda s: apart(s[1]) & (s[2] <= q), hop, state)[1])
