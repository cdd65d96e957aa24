"""Turning what users pass into arrays, with errors that name the cause."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._compat.forks import refuse_if_forked
from .status import FitWarning
from .trees import is_concrete

_warned_of_x64 = False


def unmasked(value: Any) -> Any:
    """A masked array, or a list of them, with NaN in the hidden cells."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if not np.ma.isMaskedArray(value):
        return value
    return (value * 1.0).filled(np.nan) if np.ma.is_masked(value) else value.data


def as_numbers(value: Any, name: str) -> Any:
    """A JAX or NumPy array of numbers, in whatever precision it came."""
    refuse_if_forked()
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and not is_concrete(value):
        return jnp.asarray(value)
    if hasattr(value, "toarray"):
        raise TypeError(f"`{name}` is a sparse matrix. Pass `{name}.toarray()`.")
    try:
        array = np.asarray(unmasked(value))
        if array.dtype == object and hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=float, na_value=np.nan)
        elif array.dtype == object:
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
    global _warned_of_x64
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
    if dtype != wanted and not _warned_of_x64 and not isinstance(value, list | tuple):
        _warned_of_x64 = True
        warnings.warn(
            f"`{name}` is {wanted} but JAX's x64 mode is off, so gcvx works in {dtype}. For full "
            "precision set the environment variable JAX_ENABLE_X64=1, or call gcvx inside "
            "`with jax.enable_x64():`. To silence this, pass float32.",
            FitWarning,
            stacklevel=4,
        )
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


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
