"""How a solve ended, and the exception and warning that report it."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .linalg import namespace


class Status(enum.IntEnum):
    """How a problem ended. Results hold these as integer arrays, one entry per problem."""

    CONVERGED = 0
    MAX_STEPS = 1
    INVALID_INPUT = 2
    NO_SOLUTION = 3
    ILL_CONDITIONED = 4
    NOT_CONVEX = 5


RUNNING = -1


class FitError(ValueError):
    """A fit failed. The message names the cause and a remedy; `status` holds the code."""

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


class FitWarning(UserWarning):
    """A result stands, but something in the data or the options deserves a look."""


def first_of(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (condition, status) pair that holds, else `RUNNING`."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        code = int(code) if isinstance(code, int) else code
        status = jnp.where(holds, jnp.asarray(code, jnp.int32), status)
    return status


def converged(status: Any) -> Array:
    return status == int(Status.CONVERGED)


def has_value(status: Any) -> Array:
    """Whether a result holds numbers: the minimiser, or the last iterate of `MAX_STEPS`."""
    return converged(status) | (status == int(Status.MAX_STEPS))


def or_nan(status: Array, value: Array) -> Array:
    """`value`, with NaN for the problems that have none. `status` covers the leading axes."""
    keep = has_value(status)
    keep = keep.reshape(keep.shape + (1,) * (value.ndim - keep.ndim))
    return namespace(keep, value).where(keep, value, jnp.nan)
