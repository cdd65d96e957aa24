"""Weighted quantiles of a vector or of columns, in linear time. XLA's sort is slow on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .autodiff import Push, attach
from .linalg import eps, ratio
from .trees import choose, frozen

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

    def refine(place: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The bracket's least key, and the weight below each of its ends."""
        found, low, high = state
        # The first sum wraps round from the least integer to 0, which settles the sign.
        trial = found + (info.dtype.type(1) << (info.bits - 1 - place).astype(info.dtype))
        below = jnp.sum((keys < trial[..., None]).astype(weights.dtype) * weights, axis=-1)
        return choose(below < needed, (trial, below, high), (found, low, below))

    def is_open(state: tuple[Array, Any]) -> Array:
        place, (_, low, high) = state
        return (place < info.bits) & jnp.any(high - low > 1.5 * lightest)

    least = jnp.full(values.shape[1:], info.min, info.dtype)
    zeros = jnp.zeros(least.shape, weights.dtype)
    start = least, zeros, zeros + jnp.inf
    if values.size < _LARGE:
        found = jax.lax.fori_loop(0, info.bits, refine, start)[0]
    else:
        # Without ties, each bracket holds one value after about half of the bits.
        lightest = jnp.min(jnp.where(weights > 0, weights, jnp.inf), axis=-1)
        found = jax.lax.while_loop(
            is_open, lambda s: (s[0] + 1, refine(*s)), (jnp.int32(0), start)
        )[1][0]
        found = jnp.min(jnp.where((keys >= found[..., None]) & (weights > 0), keys, info.max), -1)
    return jax.lax.bitcast_convert_type(reflected(found), values.dtype)


def median(values: Array, weights: Array) -> Array:
    """Midway between the two middle values, whose derivatives it has. Complex parts go apart.

    `weights` broadcasts against `values`, and a whole weight equals as many copies.
    """
    if jnp.iscomplexobj(values):
        return jax.lax.complex(median(values.real, weights), median(values.imag, weights))
    fixed, weights = frozen((values, weights))
    low, total = quantile(fixed, weights, 0.5), jnp.sum(weights, axis=0)
    split = jnp.sum(jnp.where(fixed > low, weights, 0), axis=0) >= total / 2 * (1 - 4 * eps(total))
    following = jnp.min(jnp.where((fixed > low) & (weights > 0), fixed, jnp.inf), axis=0)
    high = jnp.where(split, following, low)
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
