"""Weighted quantiles of a vector or of columns, in linear time. XLA's sort is slow on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .autodiff import Push, attach
from .linalg import eps, ratio
from .trees import frozen

_LARGE = 2**16  # values


def quantile(values: Array, weights: Array, level: Any) -> Array:
    """The least value with the share `level` of the weight at or below it. It has no derivative.

    It is found bit by bit: with the negative ones reflected, floats are ordered as their bits are.
    """
    values, weights, level = frozen((values, weights, level))
    info = jnp.iinfo(f"int{jnp.finfo(values.dtype).bits}")

    def reflected(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ info.max, bits)

    keys = reflected(jax.lax.bitcast_convert_type(values, info.dtype))
    needed = level * jnp.sum(weights, axis=0) * (1 - 4 * eps(weights))
    # With the rows along the last axis, a CPU compares them as vectors however few the columns.
    keys, weights = jax.lax.optimization_barrier((keys.T, weights.T))

    def reaches(counted: Array) -> Array:
        return jnp.sum(counted.astype(weights.dtype) * weights, axis=-1) >= needed

    def refine(place: Array, found: Array) -> Array:
        # The first sum wraps round from the least integer to 0, which settles the sign.
        trial = found + (info.dtype.type(1) << (info.bits - 1 - place).astype(info.dtype))
        return jnp.where(reaches(keys < trial[..., None]), found, trial)

    def refine_byte(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """The least key with the bits so far is the answer, usually, after half of them."""
        place, found, _, _ = state
        found = jax.lax.fori_loop(0, 8, lambda i, found: refine(place + i, found), found)
        key = jnp.min(jnp.where((keys >= found[..., None]) & (weights > 0), keys, info.max), -1)
        is_open = (place + 8 < info.bits) & ~jnp.all(reaches(keys <= key[..., None]))
        return place + 8, found, key, is_open

    least = jnp.full(values.shape[1:], info.min, info.dtype)
    if values.size < _LARGE:
        found = jax.lax.fori_loop(0, info.bits, refine, least)
    else:
        start: tuple[Array, ...] = jnp.int32(0), least, least, jnp.asarray(True)
        found = jax.lax.while_loop(lambda state: state[-1], refine_byte, start)[2]
    return jax.lax.bitcast_convert_type(reflected(found), values.dtype)


def quantiles(values: Array, weights: Array, *levels: float) -> Array:
    """Several, in one search."""
    return jax.vmap(quantile, (None, None, 0))(values, weights, jnp.array(levels, weights.dtype))


def median(values: Array, weights: Array, tied: float | None = None) -> Array:
    """Midway between the two middle values, whose derivatives it has. Complex parts go apart.

    `weights` broadcasts against `values`, and a whole weight equals as many copies. If more than
    the share `tied` equals the quartile that is nearer to the median, that is taken in its place.
    """
    if jnp.iscomplexobj(values):
        return jax.lax.complex(*(median(a, weights, tied) for a in (values.real, values.imag)))
    fixed, weights = frozen((values, weights))
    total = jnp.sum(weights, axis=0)
    if tied is None:
        low = quantile(fixed, weights, 0.5)
    else:
        first, low, third = quantiles(fixed, weights, 0.25, 0.5, 0.75)
    split = jnp.sum(jnp.where(fixed > low, weights, 0), axis=0) >= total / 2 * (1 - 4 * eps(total))
    following = jnp.min(jnp.where((fixed > low) & (weights > 0), fixed, jnp.inf), axis=0)
    high = jnp.where(split, following, low)
    if tied is not None:
        skew = (third - high) - (low - first)
        mode = jnp.where(skew > 0, first, third)
        equal = jnp.where(fixed == mode, weights, 0)
        several = jnp.sum(jnp.maximum(equal, equal > 0), axis=0) > 2
        is_mode = (skew != 0) & several & (jnp.sum(equal, axis=0) > tied * total)
        low, high = (jnp.where(is_mode, mode, a) for a in (low, high))
    found = jnp.where(total > 0, low / 2 + high / 2, 0)
    return attach(found, (values, weights, low, high), _median_tangent)


def _median_tangent(_: Array, args: tuple[Array, ...], push: Push) -> Array:
    values, weights, *middle = frozen(args)
    ends = (values == jnp.stack(middle)[:, None]) & (weights > 0)
    moves = jnp.sum(jnp.where(ends, push(lambda moved: moved[0]), 0), axis=1)
    moves = ratio(moves, jnp.sum(ends, axis=1, dtype=moves.dtype))
    return (moves[0] + moves[1]) / 2


def lower_median(values: Array, where: Array) -> Array:
    """Of the entries `where`, along the last axis. With none it is that of all."""
    where |= ~jnp.any(where, axis=-1, keepdims=True)
    middle = (jnp.sum(where, axis=-1, keepdims=True) - 1) // 2
    return jnp.take_along_axis(jnp.sort(jnp.where(where, values, jnp.inf)), middle, -1)[..., 0]
