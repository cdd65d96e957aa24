"""The spatial median: the point with the least weighted mean distance to the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import Push, attach, precise
from .._base.iterative import conjugate_gradients, solve_to_rounding
from .._base.quantiles import median
from .._base.trees import frozen
from .model import Centring, Estimate

_MAX_STEPS = 200
_MAX_SWEEPS = 12


class Nearby(NamedTuple):
    """How a centre moves when the weights change a little."""

    slopes: Array  # its derivative with respect to each row's share
    shifts: (
        Any  # from the shares of several folds to their centres' shifts, and whether each is exact
    )


class _Local(NamedTuple):
    """The mean distance about a point. Its Hessian is the sum of c_i (I - d_i d_i' / |d_i|^2)."""

    offsets: Array  # d_i
    lengths: Array
    coefficients: Array  # c_i = p_i / |d_i|, and 0 for a row at the point
    at_point: Array  # the share of such rows

    @staticmethod
    def of(x: Array, shares: Array, point: Array | int) -> "_Local":
        offsets = x - point
        squares = jnp.sum(offsets**2, axis=1)
        away = squares > 0
        lengths = jnp.sqrt(jnp.where(away, squares, 1))
        return _Local(
            offsets, lengths, jnp.where(away, shares / lengths, 0), jnp.sum(shares * ~away)
        )

    @property
    def descent(self) -> Array:
        """Minus the gradient."""
        return self.coefficients @ self.offsets

    def hvp(self, vector: Array) -> Array:
        along = self.coefficients * (self.offsets @ vector) / self.lengths**2
        return jnp.sum(self.coefficients) * vector - along @ self.offsets


def _newton(x: Array, shares: Array, centre: Array) -> tuple[Array, Array]:
    """The best of Weiszfeld's step and some fractions of Newton's, or else the nearest row."""
    tol, local = 16 * linalg.eps(x), _Local.of(x, shares, centre)
    total, steepness = jnp.sum(local.coefficients), linalg.norm(local.descent)
    exact = local.lengths * (local.coefficients > 0)
    safe = linalg.ratio(jnp.maximum(1 - linalg.ratio(local.at_point, steepness), 0), total)
    newton = conjugate_gradients(local.hvp, local.descent, lambda v: v, 1e-3, 20).solution
    strides = np.array([[1], [1 / 2], [1 / 8], [1 / 64], [1 / 1024]], x.dtype)
    moves = jnp.concatenate([strides * newton, safe * local.descent[None]])
    # The change in mean distance, in a form that a huge row cannot swamp.
    along = jnp.concatenate(
        [strides * (local.offsets @ newton), safe * (local.offsets @ local.descent)[None]]
    )
    change = jnp.sum(moves**2, axis=1)[:, None] - 2 * along
    gains = linalg.ratio(change, jnp.sqrt(jnp.maximum(exact**2 + change, 0)) + exact) @ shares
    move = moves[jnp.argmin(jnp.where(jnp.isnan(gains), jnp.inf, gains))]
    # The mean distance has a corner at each row, which no smooth method would reach.
    nearest = x[jnp.argmin(jnp.where(shares > 0, exact, jnp.inf))]
    there = _Local.of(x, shares, nearest)
    corner = linalg.norm(there.descent) < there.at_point - tol
    settled = steepness <= local.at_point + tol
    following = jnp.where(corner, nearest, jnp.where(settled, centre, centre + move))
    tiny = linalg.norm(move) * total <= tol * (1 + linalg.norm(centre) * total)
    return following, corner | settled | tiny


def _scaled(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The rows over a unit near their size, their shares, and that unit.

    Rows whose squares would overflow are shortened, as only their directions pull on the median.
    """
    unit, reach = (
        linalg.typical_length(rows, weights),
        float(jnp.finfo(rows.dtype).max) ** 0.5 / 256,
    )
    peaks = jnp.max(jnp.abs(frozen(rows / unit)), axis=1, keepdims=True)
    shares = linalg.ratio(weights, jnp.sum(weights))
    return rows / unit * (reach / jnp.maximum(peaks, reach)), shares, unit


def _search(rows: Array, weights: Array) -> Array:
    x, shares, unit = _scaled(rows, weights)
    # A weighted mean in which no row, however large, has much influence.
    near = shares / (1 + jnp.sum(x**2, axis=1) / (64 * x.shape[1]))
    state = (linalg.ratio(near @ x, jnp.sum(near)), jnp.asarray(False), jnp.int32(0))
    return (
        unit
        * jax.lax.while_loop(
            lambda s: ~s[1] & (s[2] < _MAX_STEPS),
            lambda s: (*_newton(x, shares, s[0]), s[2] + 1),
            state,
        )[0]
    )


def _line(local: _Local) -> Array:
    """The direction of a line that holds all the rows, to rounding; or else zero."""
    nearest = jnp.argmax(local.coefficients)
    unit = local.offsets[nearest] / local.lengths[nearest]
    return unit * (unit @ local.hvp(unit) <= 64 * linalg.eps(unit) * jnp.sum(local.coefficients))


def _tangent(centre: Array, args: tuple[Array, Array], push: Push) -> Array:
    x, shares, unit = _scaled(*args)
    local = _Local.of(x, shares, centre / unit)
    at_row, here = frozen((local.at_point > 0, jnp.where(local.coefficients > 0, 0, shares)))
    # Between the middle two rows of a line every point is a median, and the Hessian is singular.
    # Along the line this one then moves as the mean of the rows with the weights c_i, which it is.
    line, pulls = _line(frozen(local)), frozen(local.coefficients)

    def equation(moved: tuple[Array, Array]) -> Array:
        x, shares, _ = _scaled(*moved)
        # A median that sits on a row moves with it.
        row = linalg.ratio(here @ x, jnp.sum(here))
        descent = _Local.of(x, shares, centre / unit).descent + line * (pulls @ x @ line)
        return jnp.where(at_row, row, descent)

    def hessian(v: Array) -> Array:
        return jnp.where(at_row, v, local.hvp(v) + line * (jnp.sum(pulls) * v @ line))

    @precise
    def solve(matvec: Callable[[Array], Array], rhs: Array) -> Array:
        return solve_to_rounding(matvec, rhs, lambda v: v)

    return unit * jax.lax.custom_linear_solve(hessian, push(equation), solve, symmetric=True)


class SpatialMedian(Centring):
    name = "spatial_median"

    def locate(self, x: Array, weights: Array, known: Array | None = None) -> Array:
        rows = linalg.realified(x)
        if rows.shape[1] == 1:
            return median(x, weights[:, None])
        found = _search(*frozen((rows, weights))) if known is None else linalg.realified(known)
        return linalg.complexified(attach(found, (rows, weights), _tangent), x)

    def influence(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, Array | bool]:
        rows = estimate.objective.rows
        on_a_row = jnp.any(rows.at_centre & (estimate.model.weights > 0))
        return rows.live * jnp.exp(-log_lengths * (rows.live > 0) / 2), ~on_a_row

    def nearby(self, offsets: Array, weights: Array) -> Nearby:
        """Newton's method for many folds at once, with the full sample's Hessian."""
        if offsets.shape[1] == 1:
            return Nearby(jnp.zeros_like(offsets), None)
        local, tol = _Local.of(offsets, weights / jnp.sum(weights), 0), linalg.eps(weights) ** 0.75
        units, squares = offsets / local.lengths[:, None], jnp.sum(offsets**2, axis=1)
        hessian = jnp.sum(local.coefficients) * linalg.identity(units)
        inverse = lapack.invert(hessian - linalg.outer_sum(units, local.coefficients))[0]

        def shifts(shares: Array) -> tuple[Array, Array]:
            def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                at, _, count = state
                distances = squares - 2 * at @ offsets.T + jnp.sum(at**2, axis=1)[:, None]
                terms = jnp.where(shares > 0, shares * jax.lax.rsqrt(distances), 0)
                descent = terms @ offsets - jnp.sum(terms, axis=1)[:, None] * at
                return at + descent @ inverse, linalg.norm(descent, axis=1), count + 1

            zeros = jnp.zeros((len(shares), offsets.shape[1]), offsets.dtype)
            found, steepness, _ = jax.lax.while_loop(
                lambda state: jnp.any(state[1] > tol) & (state[2] < _MAX_SWEEPS),
                sweep,
                (zeros, zeros[:, 0] + jnp.inf, jnp.int32(0)),
            )
            return found, steepness <= tol

        return Nearby(units @ inverse, shifts)
