"""Turning what users pass into arrays, with errors that name the cause."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import frames
from ._compat.forks import refuse_if_forked
from .trees import is_concrete


def unmasked(value: Any) -> Any:
    """A masked array, or a list of them, with NaN in the hidden cells."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if not np.ma.isMaskedArray(value):
        return value
    return (value * 1.0).filled(np.nan) if np.ma.is_masked(value) else value.data


def for_sklearn(value: Any) -> Any:
    """`unmasked`; or a frame, still with its labels, once its columns are known to be numbers."""
    frame = frames.of_numbers(value, "X") if len(getattr(value, "shape", ())) == 2 else None
    return unmasked(value) if frame is None else frame.to_native()


def as_numbers(value: Any, name: str) -> Any:
    """A JAX or NumPy array of numbers, in whatever precision it came."""
    refuse_if_forked()
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and not is_concrete(value):
        return jnp.asarray(value)
    if hasattr(value, "toarray"):
        raise TypeError(f"`{name}` is a sparse matrix. Pass `{name}.toarray()`.")
    value = frames.to_numpy(value, name)
    try:
        array = np.asarray(unmasked(value))
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a rectangular array of numbers ({error}). "
            "Leave out columns of text or dates."
        ) from None
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"`{name}` must hold numbers, not {array.dtype}. Convert it to float.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def floating(value: Any, name: str) -> Any:
    """A JAX or NumPy array in the precision that the work is done in."""
    array = as_numbers(value, name)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(jnp.result_type(float))
    if jnp.finfo(array.dtype).bits < 32:
        return array.astype(np.float32)
    wanted = (
        array.dtype if jnp.finfo(array.dtype).bits == 32 else np.result_type(array.dtype, float)
    )
    wanted = {"g": np.dtype(float), "G": np.dtype(complex)}.get(wanted.char, wanted)
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def lost_columns(given: Any, cast: Any) -> np.ndarray:
    """The columns whose rows differ, but mostly by under 8 units in the last place of `cast`."""
    if given.dtype == cast.dtype or jnp.finfo(cast.dtype).bits == 64 or not is_concrete(given):
        return np.zeros(0, int)
    step = -(-given.shape[-2] // 64)
    rows, rounded = (np.asarray(a[..., ::step, :]) for a in (given, cast))
    with np.errstate(all="ignore"):
        rows = rows.astype(np.result_type(rows, float))
        gaps = np.abs(rows - np.roll(rows, rows.shape[-2] // 2, -2)) / np.abs(rows)
        moves = gaps > 1e-13  # a constant may differ by rounding in float64
        lost = 2 * np.sum(moves & (gaps < 8 * np.finfo(np.float32).eps), -2) > moves.sum(-2)
    lost &= np.any(rows != rounded, axis=-2, where=moves)
    return np.flatnonzero(lost.reshape(-1, lost.shape[-1]).any(0))


def as_weights(weights: Any) -> Any:
    """Whole numbers are counts, and stay. Others are relative, and get a largest of 1.

    That holds for each problem of a batch. Invalid weights stay invalid.
    """
    if not jnp.issubdtype(weights.dtype, jnp.floating):
        return weights
    # NumPy compiles nothing, and the rest of a call may still be traced.
    is_local = isinstance(weights, np.ndarray) or (
        is_concrete(weights) and len(weights.sharding.device_set) == 1
    )
    xp: Any = np if is_local else jnp
    given = xp.asarray(weights)
    # Every float from 1 / eps on is whole, so those alone show nothing.
    shown = (given > 0) & (given < 1 / float(jnp.finfo(given.dtype).eps))
    counts = xp.all(given == xp.round(given), -1, keepdims=True) & xp.any(shown, -1, keepdims=True)
    peak = xp.max(given, axis=-1, keepdims=True)
    stays = counts | ~xp.all(xp.isfinite(given) & (given >= 0), -1, keepdims=True) | (peak == 0)
    if is_local and stays.all():
        return weights
    given = given.astype(np.promote_types(given.dtype, np.float32))
    return given / xp.where(stays, 1, peak.astype(given.dtype))


def as_floats(value: Any, name: str) -> Array:
    return jnp.asarray(floating(value, name))


def as_square(value: Any, name: str) -> Array:
    """A floating array of shape (..., q, q)."""
    array = as_floats(value, name)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise ValueError(f"`{name}` must be a square matrix, but has shape {array.shape}.")
    return array


def require(name: str, value: Any, holds: Any, what: str) -> None:
    """Check a scalar parameter now if it is concrete. A traced one shows in the fit's status."""
    if np.ndim(value) != 0 or np.iscomplexobj(value):
        raise ValueError(f"`{name}` must be one real number. Use `jax.vmap` to try several.")
    if is_concrete(value) and not (np.isfinite(value) and holds(np.asarray(value))):
        raise ValueError(f"`{name}` must be {what}, but is {value}.")
