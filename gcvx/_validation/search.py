"""The automatic range of alpha, and the search along it.

The search runs on a lattice of positions u, where larger u means less shrinkage. It walks down
until the score rises, then closes in by parabolas. The lattice keeps rounding, and so the data's
unit, from changing the choice.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._estimation.existence import alpha_bound
from .._estimation.model import Model
from .._terms.data import Objective
from .._terms.moments import Moments

COUNT = 18
_COARSE = 8


class Range(NamedTuple):
    alpha_at: Callable[[Array], Array]  # of a lattice position, from 0 at the strong end
    stride: Array  # of the first walk, in lattice steps


def _by_ridge(model: Model, objective: Objective, rank: Array) -> Range:
    """For a penalty on the shape: the alpha at which I + e^u (sign covariance) would be stationary.

    The useful alphas can be a fraction of a percent apart when q is far above n; in u they are not.
    """
    rows, q, penalty = objective.rows, model.q, objective.penalty
    assert penalty is not None
    values = lapack.eigh(linalg.outer_sum(rows.directions, rows.live))[0][::-1]
    size = len(values)
    counts = jnp.ones_like(values).at[-1].add(q - size)
    floor = linalg.by_precision(values, 1e-9, 1e-4)
    # A slight tilt keeps the formula defined for exactly spherical rows.
    values = jnp.maximum(values / values[0], floor) * jnp.linspace(1, 0.9, size, dtype=values.dtype)
    values = jnp.where(jnp.arange(size) < rank, values, 0)
    span = jnp.log(1e4 / jnp.min(jnp.where(values > 0, values, 1)))
    spacing = 0.125

    def alpha_at(position: Array) -> Array:
        ridge = 0.1 * jnp.exp(spacing * position) * values
        logs, leverages = jnp.log1p(ridge), ridge / (1 + ridge)
        logs -= jnp.sum(counts * logs) / q
        gain = q * jnp.sum(leverages * logs) / jnp.sum(leverages)

        def value(at: Array) -> Array:
            return penalty._of_moments(Moments.of_spectrum(at, counts), q)

        return gain / jax.jvp(value, (logs,), (logs,))[1]

    return Range(alpha_at, jnp.round(span / spacing / _COARSE))


def _by_logarithm(model: Model, objective: Objective, rank: Array) -> Range:
    """For any penalty: alpha's excess over the rank's bound, on a logarithmic scale."""
    bound = jnp.maximum(alpha_bound(model.profile, model.penalty, rank, model.q), 0)
    top = jnp.log(300 * jnp.maximum(bound, model.q / jnp.maximum(rank, 1)))
    # A penalty that pulls on the scale must be the weaker the further the data are from its target.
    mismatch = jnp.abs(objective.rows.log_typical - jnp.log(1.0 * model.q))
    span = (
        top
        + jnp.log(1e3)
        + (0 if objective.equivariant or model.profile.scale_invariant else mismatch)
    )
    spacing = min(0.125, model.q**-0.5)
    return Range(
        lambda at: bound + jnp.exp(top - spacing * at), jnp.round(span / spacing / _COARSE)
    )


def find_range(model: Model, training: Array, centre: Array) -> Range:
    """The range that suits a fold with these training weights."""
    objective = model.objective(training, centre, jnp.ones_like(model.log_unit))
    by_ridge = objective.equivariant and objective.spectral is not None and model.q > 1
    found = (_by_ridge if by_ridge else _by_logarithm)(
        model, objective, model.rank(training, objective)
    )

    def alpha_at(position: Array) -> Array:
        # Rows with no scatter must fail for that reason, not for their alpha.
        alpha = found.alpha_at(position).astype(training.dtype)
        return jnp.where(jnp.isfinite(alpha) & (alpha > 0), alpha, 1)

    return Range(alpha_at, found.stride.astype(training.dtype))


def next_position(positions: Array, scores: Array, done: Array, stride: Array) -> Array:
    """Where to look next, given the first `done` positions and their scores per row."""
    seen = jnp.arange(COUNT) < done
    order = jnp.argsort(jnp.where(seen, positions, jnp.inf))
    u, f = positions[order], jnp.where(seen, scores, jnp.inf)[order]
    best, last = jnp.argmin(f), done - 1
    left, right = jnp.maximum(best - 1, 0), jnp.minimum(best + 1, last)
    below, above = u[best] - u[left], u[right] - u[best]
    rise_left, rise_right = f[left] - f[best], f[right] - f[best]

    shift = (above**2 * rise_left - below**2 * rise_right) / (
        above * rise_left + below * rise_right
    )
    wider = jnp.where(above >= below, above, -below)
    # Parabolas stall when one side of the bracket stays far away.
    lopsided = jnp.maximum(above, below) > 6 * jnp.minimum(above, below)
    shift = jnp.round(jnp.where(jnp.isfinite(shift) & ~lopsided, shift / 2, 0.3 * wider))
    inside = (shift != 0) & (shift > -below) & (shift < above)
    refined = u[best] + jnp.where(inside, shift, jnp.sign(wider))

    # Once the minimum is pinned down, what is left fills in the curve near it.
    gaps = jnp.where(seen[1:], jnp.diff(u), 0)
    middles = jnp.round(u[:-1] + gaps / 2)
    worth = jnp.where(gaps > 1, gaps / (stride + jnp.abs(middles - u[best])), -1)
    filled = jnp.where(jnp.max(worth) > 0, middles[jnp.argmax(worth)], u[0] - stride)

    nothing = ~jnp.isfinite(f[best])
    walking = (done < _COARSE) & (last - best < 2) & jnp.isfinite(f[last])
    return jnp.select(
        [
            done == 0,
            nothing,
            walking | ((best == last) & (rise_left > 1e-3)),
            (best == 0) & (rise_right > 1e-3),
            jnp.maximum(above, below) > 1,
        ],
        [0 * stride, u[0] - stride, u[last] + stride, u[0] - stride, refined],
        filled,
    )
