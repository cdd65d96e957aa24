"""The automatic range of alpha, and the search along it.

The search runs on a lattice of positions u, where larger u means less shrinkage. It walks down
until the score rises, then closes in by parabolas. The lattice keeps rounding, and so the data's
unit, from changing the choice.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import linalg
from .._base.trees import Node, replaced
from .._drivers.plan import ALPHAS as COUNT
from .._estimation.existence import alpha_bound
from .._estimation.model import Model
from .._terms.data import Objective
from .._terms.moments import Moments
from .._terms.pairs import PairObjective
from .result import score_noise

_COARSE = 8
_SPACING = 0.125


class _ByRidge(NamedTuple):
    """For a penalty on the shape: the alpha at which I + e^u (sign covariance) would be stationary.

    The useful alphas can be a fraction of a percent apart when q is far above n; in u they are not.
    """

    penalty: Any
    values: Array  # the sign covariance's eigenvalues, relative to the largest
    q: int

    @staticmethod
    def of(model: Model, objective: Objective, rank: Array, size: Array) -> tuple[Any, Array]:
        rows = objective.rows
        values = model.route.structure._spectrum(rows.directions, rows.live)[::-1]
        places, floor = (
            jnp.arange(len(values), dtype=values.dtype),
            linalg.by_precision(rank, 1e-9, 1e-4),
        )
        # A slight tilt keeps the formula defined for exactly spherical rows.
        values = jnp.maximum(values / values[0], floor) * (1 - 0.1 * places / (size - 1))
        values = jnp.where(places < rank, values, 0)
        span = jnp.log(1e4 / jnp.min(jnp.where(values > 0, values, 1)))
        return _ByRidge(objective.penalty, values, model.q), span / _SPACING

    def alpha_at(self, position: Array) -> Array:
        ridge, q = 0.1 * jnp.exp(_SPACING * position) * self.values, self.q
        counts = np.append(np.ones(len(ridge) - 1), q + 1 - len(ridge)).astype(ridge.dtype)
        logs, leverages = jnp.log1p(ridge), ridge / (1 + ridge)
        logs -= jnp.sum(counts * logs) / q
        gain = q * jnp.sum(leverages * logs) / jnp.sum(leverages)

        def value(at: Array) -> Array:
            return self.penalty._of_moments(Moments.of_spectrum(at, counts), q)

        return gain / jax.jvp(value, (logs,), (logs,))[1]


class _ByLogarithm(NamedTuple):
    """For any penalty: alpha's excess over the rank's bound, on a logarithmic scale."""

    bound: Array
    top: Array
    spacing: float

    @staticmethod
    def of(model: Model, objective: Objective, rank: Array, size: Array) -> tuple[Any, Array]:
        bound = jnp.maximum(alpha_bound(model.profile, model.penalty, rank, model.q), 0)
        top = jnp.log(300 * jnp.maximum(bound, model.q / jnp.maximum(rank, 1)))
        span, spacing = top + jnp.log(1e3), min(_SPACING, model.q**-0.5)
        if not (objective.equivariant or model.profile.scale_invariant):
            # A penalty on the scale must be the weaker the further the data are from its target.
            span += jnp.abs(objective.rows.log_typical - jnp.log(1.0 * model.q))
        return _ByLogarithm(bound, top, spacing), span / spacing

    def alpha_at(self, position: Array) -> Array:
        return self.bound + jnp.exp(self.top - self.spacing * position)


class Search(Node):
    """The `Schedule` that closes in on the lowest score."""

    alpha: Array
    lattice: Any  # its arrays
    fixed: Any = eqx.field(static=True)  # and the rest of it
    stride: Array  # of the first walk, in lattice steps
    positions: Array
    scores: Array
    done: Array
    rule: Array  # the alpha to fall back on
    length = COUNT

    @staticmethod
    def of(fold: Model, size: Array, rule: Array) -> "Search":
        """The range that suits this fold, whose rows have `size` coordinates without padding."""
        objective, penalty = fold.objective(jnp.ones_like(fold.log_unit)), fold.penalty
        objective = objective.about_centre if isinstance(objective, PairObjective) else objective
        by_ridge = penalty is not None and penalty.scale_invariant and penalty._is_spectral
        kind = _ByRidge if by_ridge and fold.q > 1 else _ByLogarithm
        lattice, span = kind.of(fold, objective, fold.rank, size)
        blank = jnp.zeros(COUNT, fold.weights.dtype)
        stride = jnp.round(span / _COARSE).astype(blank.dtype)
        parts = eqx.partition(lattice, eqx.is_array)
        return Search(blank[0], *parts, stride, blank, blank, jnp.int32(0), rule)._at(blank[0])

    def _at(self, position: Array) -> "Search":
        alpha = eqx.combine(self.lattice, self.fixed).alpha_at(position).astype(position.dtype)
        # Rows with no scatter must fail for that reason, not for their alpha.
        alpha = jnp.where(jnp.isfinite(alpha) & (alpha > 0), alpha, 1)
        positions = jnp.where(jnp.arange(COUNT) == self.done, position, self.positions)
        return replaced(self, alpha=alpha, positions=positions)

    def after(self, score: Any) -> "Search":
        scores, done = jnp.where(jnp.arange(COUNT) == self.done, score, self.scores), self.done + 1
        # While all scores are equal but for rounding, that must not steer the search.
        good = (jnp.arange(COUNT) < done) & jnp.isfinite(scores)
        low = jnp.min(jnp.where(good, scores, jnp.inf))
        flat = jnp.all(~good | (scores <= low + 4 * score_noise(low) * (1 + jnp.abs(low))))
        position = _next_position(
            self.positions, jnp.where(flat & good, low, scores), done, self.stride
        )
        found = replaced(self, scores=scores, done=done)._at(position)
        last = flat & (done == COUNT - 1) & (jnp.sum(good) > 1) & (self.rule > 0)
        return replaced(found, alpha=jnp.where(last, self.rule, found.alpha))

    def ranks(self, visited: Array) -> Array:
        return jnp.argsort(visited)


def _next_position(positions: Array, scores: Array, done: Array, stride: Array) -> Array:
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
            nothing,
            walking | ((best == last) & (rise_left > 1e-3)),
            (best == 0) & (rise_right > 1e-3),
            jnp.maximum(above, below) > 1,
        ],
        [u[0] - stride, u[last] + stride, u[0] - stride, refined],
        filled,
    )
