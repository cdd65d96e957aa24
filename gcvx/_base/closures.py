"""Making a user's function safe to cache and to differentiate, whatever it closes over."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .trees import is_concrete


class _Hoisted(eqx.Module):
    """A traced scalar function, with the values that it closed over as leaves."""

    program: Any = eqx.field(static=True)
    constants: list[Any]

    def __call__(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self.program, self.constants, *arguments)[0]


def capture(function: Any, *examples: jax.ShapeDtypeStruct) -> tuple[Any, bytes | None]:
    """A scalar function as it should be held, and a fingerprint to hold beside it.

    Traced values that it closes over become leaves, where derivative rules can see them. Otherwise
    it stays as it is, so that repeated calls reuse compiled code. That code is cached by the
    function's identity and would miss a change in its globals; the fingerprint does not.
    """
    if isinstance(function, _Hoisted):
        return function, None
    held, rest = eqx.partition(function, eqx.is_array)
    traced = jax.make_jaxpr(lambda held, *args: eqx.combine(held, rest)(*args))(held, *examples)
    if (shapes := [out.shape for out in traced.out_avals]) != [()]:
        raise ValueError(f"The function must return one scalar, but returned shapes {shapes}.")
    if not is_concrete(traced.consts):
        whole = jax.make_jaxpr(lambda *args: function(*args))(*examples)
        return _Hoisted(whole.jaxpr, list(whole.consts)), None
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in traced.consts:
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(repr(constant).encode() if is_key else np.asarray(constant).tobytes())
    return function, digest.digest()
