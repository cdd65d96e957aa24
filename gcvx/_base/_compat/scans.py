"""JAX 0.10 drops custom rules when it linearises a `scan`, which zeroes second derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..trees import batched_together
from . import DROPS_RULES_IN_SCANS

T = TypeVar("T")


def keeping_rules(compute: Callable[[], T], value: T) -> T:
    """`value`, which is frozen and equals `compute()`, with the derivatives of `compute`.

    The operator of a linear solve keeps its rules. With d = compute() - value, which is 0, the
    solution of (1 - d) y = 1 gives back d = 1 - 1 / y.
    """
    if not DROPS_RULES_IN_SCANS:
        return compute()
    floats, rest = eqx.partition(value, eqx.is_inexact_array)

    def operator(ys: Any) -> Any:
        # The solve can be transposed only if all leaves have a tangent or none has.
        found = batched_together(eqx.filter(compute(), eqx.is_inexact_array))
        return jax.tree.map(lambda y, a, b: y * (1 - (a - b)), ys, found, floats)

    ones = jax.tree.map(jnp.ones_like, floats)
    ys = jax.lax.custom_linear_solve(operator, ones, lambda _, b: b, symmetric=True)
    return eqx.combine(jax.tree.map(lambda a, y: a + (1 - 1 / y), floats, ys), rest)
