"""Weighted quantiles of a vector or of columns, in NumPy or JAX."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .autodiff import Push, attach
from .linalg import Array, eps, is_complex, namespace, ratio
from .trees import frozen

_LARGE = 2**16  # values


def _margin(weights: Array) -> float:
    """It keeps rounding from deciding where the weights sum to exactly the level."""
    return max(4 * eps(weights), 1e-12)


def _by_sorting(values: Array, weights: Array, levels: Array) -> Array:
    """For each of `levels`, the least value with that share of the weight at or below it."""
    columns = values.reshape(len(values), -1).T
    weights, rows = weights.reshape(len(values), -1).T, np.arange(len(columns))[:, None]
    if weights.min() == weights.max():  # `sort` is several times as fast as `argsort`
        (ordered := columns.copy()).sort()
        found = ordered[:, np.ceil(len(values) * levels).astype(int) - 1]
    else:
        order = np.argsort(columns)
        sums = np.broadcast_to(weights, columns.shape)[rows, order].cumsum(1)
        places = np.stack([np.sum(sums < level * sums[:, -1:], 1) for level in levels], 1)
        found = columns[rows, order[rows, places]]
    return found.T.reshape(len(levels), *values.shape[1:])


def _by_bits(values: Array, weights: Array, level: Any) -> Array:
    """In linear time, as XLA's sort is slow on a CPU.

    With the negative ones reflected, floats are ordered as their bits are.
    """
    values, weights, level = frozen((values, weights, level))
    info = jnp.iinfo(f"int{jnp.finfo(values.dtype).bits}")

    def reflected(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ info.max, bits)

    keys = reflected(jax.lax.bitcast_convert_type(values, info.dtype))
    needed = level * jnp.sum(weights, axis=0) * (1 - _margin(weights))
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


def quantile(values: Array, weights: Array, level: Any) -> Array:
    """The least value with the share `level` of the weight at or below it. It has no derivative."""
    if namespace(values, weights) is np:
        return quantiles(values, weights, level)[0]
    return _by_bits(values, weights, level)


def quantiles(values: Array, weights: Array, *levels: Any) -> Array:
    """Several. JAX searches for them together if the table is small."""
    if namespace(values, weights) is np:
        return _by_sorting(values, weights, np.array(levels) * (1 - _margin(weights)))
    search, shares = functools.partial(_by_bits, values, weights), jnp.array(levels, weights.dtype)
    return jax.vmap(search)(shares) if values.size < _LARGE // 8 else jax.lax.map(search, shares)


def median(values: Array, weights: Array) -> Array:
    """Midway between the two middle values, whose derivatives it has. Complex parts go apart.

    `weights` broadcasts against `values`, and a whole weight equals as many copies.
    """
    if is_complex(values):
        return median(values.real, weights) + 1j * median(values.imag, weights)
    if namespace(values, weights) is np:
        low, high = _by_sorting(values, weights, 0.5 + np.array([-0.5, 0.5]) * _margin(weights))
        return np.where(weights.any(0), low / 2 + high / 2, 0)
    fixed, weights = frozen((values, weights))
    total, low = weights.sum(0), quantile(fixed, weights, 0.5)
    above = jnp.where(fixed > low, weights, 0)
    split = above.sum(0) >= total / 2 * (1 - _margin(total))
    high = jnp.where(split, jnp.where(above > 0, fixed, jnp.inf).min(0), low)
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
    xp, where = namespace(values, where), where | ~where.any(-1, keepdims=True)
    middle = (where.sum(-1, keepdims=True) - 1) // 2
    return xp.take_along_axis(xp.sort(xp.where(where, values, xp.inf)), middle, -1)[..., 0]
