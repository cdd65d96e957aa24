"""Hermitian matrices as real vectors, with the inner product kept."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import linalg
from .._run.maps import map_items


def packed_size(q: int, is_complex: bool) -> int:
    return q * q if is_complex else q * (q + 1) // 2


def _scales(on_diagonal: np.ndarray, like: Array) -> np.ndarray:
    return np.where(on_diagonal, 1, math.sqrt(2)).astype(jnp.finfo(like.dtype).dtype)


def _take(a: Array, places: np.ndarray) -> Array:
    return a.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pack(a: Array) -> Array:
    q = a.shape[-1]
    if jnp.iscomplexobj(a):
        return linalg.as_real(a).reshape(*a.shape[:-2], q * q)
    i, j = np.triu_indices(q)
    return _take(a.reshape(*a.shape[:-2], q * q), i * q + j) * _scales(i == j, a)


def unpack(v: Array, like: Array) -> Array:
    """The inverse of `pack`, for matrices with the last axis and the type of `like`."""
    q = like.shape[-1]
    if jnp.iscomplexobj(like):
        return linalg.from_real(v.reshape(*v.shape[:-1], q, q), like)
    i, j = np.triu_indices(q)
    place = np.zeros((q, q), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return _take(v / _scales(i == j, v), place)


def pack_outer(rows: Array) -> Array:
    """`pack` of x x^H for every row."""
    if jnp.iscomplexobj(rows):
        return pack(rows[:, :, None] * jnp.conj(rows[:, None, :]))
    i, j = np.triu_indices(rows.shape[1])
    return _take(rows, i) * _take(rows, j) * _scales(i == j, rows)


def as_matrix(operator: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a linear map of Hermitian matrices, in packed coordinates."""
    size = packed_size(like.shape[-1], jnp.iscomplexobj(like))
    basis = jnp.eye(size, dtype=jnp.finfo(like.dtype).dtype)
    return map_items(lambda v: pack(operator(unpack(v, like))), basis, 256, None)
