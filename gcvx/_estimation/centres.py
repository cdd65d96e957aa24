"""Centres that are estimated before the scatter."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.autodiff import Push, attach, precise
from .._base.iterative import conjugate_gradients, solve_to_rounding
from .._base.trees import frozen
from .._terms.targets import column_medians

_MAX_STEPS = 200


def typical_length(x: Array, weights: Array) -> Array:
    """A power of two near the size of the rows that are not zero. Dividing by it is exact."""
    peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=1))
    counts = jnp.where(peaks > 0, jax.lax.stop_gradient(weights), 0)
    logs = jnp.log2(jnp.where(peaks > 0, peaks, 1))
    power = jnp.round(linalg.ratio(counts @ logs, jnp.sum(counts))).astype(jnp.int32)
    return jnp.ldexp(jnp.ones((), peaks.dtype), power)


def offsets_from(x: Array, centre: Array) -> Array:
    """x - centre, exactly zero where the two are equal.

    A compiler may fuse the product that whitened x into the subtraction, and leave its rounding.
    """
    offsets = x - centre
    return jnp.where(x == centre, offsets - jax.lax.stop_gradient(offsets), offsets)


def _along(rows: Array, vector: Array) -> Array:
    return jnp.real(rows @ jnp.conj(vector))


def _pulls(x: Array, shares: Array, centre: Array) -> tuple[Array, Array, Array, Array]:
    """Offsets from the centre, their lengths, share over length, and the share at the centre."""
    offsets = x - centre
    squares = jnp.sum(linalg.abs2(offsets), axis=1)
    away = squares > 0
    lengths = jnp.sqrt(jnp.where(away, squares, 1))
    return offsets, lengths, jnp.where(away, shares / lengths, 0), jnp.sum(shares * ~away)


def _bend(offsets: Array, lengths: Array, pulls: Array, vector: Array) -> Array:
    """The Hessian of the mean distance, applied to a vector."""
    return jnp.sum(pulls) * vector - (pulls * _along(offsets, vector) / lengths**2) @ offsets


def _search(x: Array, shares: Array) -> Array:
    """Newton's method, with Weiszfeld's step as a safeguard and a test of the nearest row."""
    tol = 16 * linalg.eps(shares)
    strides = jnp.array([1, 1 / 2, 1 / 8, 1 / 64, 1 / 1024], shares.dtype)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, _, step = state
        offsets, lengths, pulls, held = _pulls(x, shares, centre)
        force, total = pulls @ offsets, jnp.sum(pulls)
        strength = linalg.norm(force)
        exact = lengths * (pulls > 0)

        def gains(move: Array, scales: Array) -> Array:
            # The change in mean distance, in a form that a huge row cannot swamp.
            scales = scales[:, None]
            change = scales**2 * linalg.dot(move, move) - 2 * scales * _along(offsets, move)
            after = jnp.sqrt(jnp.maximum(exact**2 + change, 0))
            return linalg.ratio(change, after + exact) @ shares

        safe = linalg.ratio(force, total) * jnp.maximum(1 - linalg.ratio(held, strength), 0)
        newton = conjugate_gradients(
            lambda v: _bend(offsets, lengths, pulls, v), force, lambda v: v, 1e-3, 20
        ).solution
        tried = gains(newton, strides)
        best = jnp.argmin(jnp.where(jnp.isnan(tried), jnp.inf, tried))
        move = jnp.where(tried[best] <= gains(safe, strides[:1])[0], strides[best] * newton, safe)
        # The mean distance has a corner at each row, which no smooth method would reach.
        nearest = x[jnp.argmin(jnp.where(shares > 0, exact, jnp.inf))]
        offsets, _, pulls, mass = _pulls(x, shares, nearest)
        corner = linalg.norm(pulls @ offsets) < mass - tol
        settled = strength <= held + tol
        following = jnp.where(corner, nearest, jnp.where(settled, centre, centre + move))
        tiny = linalg.norm(move) * total <= tol * (1 + linalg.norm(centre) * total)
        return following, corner | settled | tiny, step + 1

    # The start leans on no single row, however large.
    near = shares / (1 + jnp.sum(linalg.abs2(x), axis=1) / (64 * x.shape[1]))
    state = (linalg.ratio(near @ x, jnp.sum(near)), jnp.asarray(False), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _MAX_STEPS), advance, state)[0]


def _tangent(centre: Array, args: tuple[Array, Array], push: Push) -> Array:
    offsets, lengths, pulls, held = _pulls(*args, centre)
    at_row = jax.lax.stop_gradient(held) > 0
    here = frozen(jnp.where(pulls > 0, 0, args[1]))

    def force(moved: tuple[Array, Array]) -> Array:
        offsets, _, pulls, _ = _pulls(*moved, centre)
        # A median that sits on a row moves with it.
        return jnp.where(at_row, linalg.ratio(here @ moved[0], jnp.sum(here)), pulls @ offsets)

    def split(v: Array) -> Array:
        return jnp.stack([jnp.real(v), jnp.imag(v)]) if jnp.iscomplexobj(centre) else v

    def join(v: Array) -> Array:
        return jax.lax.complex(v[0], v[1]) if jnp.iscomplexobj(centre) else v

    def operator(v: Array) -> Array:
        return jnp.where(at_row, v, split(_bend(offsets, lengths, pulls, join(v))))

    @precise
    def solve(matvec: object, rhs: Array) -> Array:
        return solve_to_rounding(matvec, rhs, lambda v: v)  # type: ignore[arg-type]

    return join(jax.lax.custom_linear_solve(operator, split(push(force)), solve, symmetric=True))


def spatial_median(x: Array, weights: Array, known: Array | None = None) -> Array:
    """The point with the least weighted mean distance to the rows; `known` skips the search."""
    if x.shape[1] == 1 and not jnp.iscomplexobj(x):
        return column_medians(x, weights)
    unit = typical_length(x, weights)
    args = (x / unit, linalg.ratio(weights, jnp.sum(weights)))
    return unit * attach(_search(*frozen(args)) if known is None else known / unit, args, _tangent)


def mean(x: Array, weights: Array) -> Array:
    """The weighted mean, moved onto a row that differs from it by rounding alone."""
    shares = linalg.ratio(weights, jnp.sum(weights))
    centre = shares @ x
    fixed, at, shares = frozen((x, centre, shares))
    same = jnp.all(jnp.abs(fixed - at) <= 8 * linalg.eps(x) * (shares @ jnp.abs(fixed)), axis=1)
    return jnp.where(jnp.any(same), fixed[jnp.argmax(same)] + (centre - at), centre)
