"""Compiling an entry point so that its first call comes back soon."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from .autodiff import precise
from .trees import is_concrete

T = TypeVar("T")

# The programs are many small kernels round LAPACK and matrix products. These halve the CPU's
# compile time for them and leave their run time as it is.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def outside_traces(*args: Any) -> bool:
    """Whether no transformation is under way. Under `jit` even a constant is a tracer."""
    return is_concrete((args, jax.device_put(0)))


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this backend knows and the user has not set."""
    known = {}
    for name, value in _QUICK.items():
        if jax.default_backend() == "cpu" and name not in os.environ.get("XLA_FLAGS", ""):
            try:
                jax.jit(lambda: ()).lower().compile({name: value})
            except jax.errors.JaxRuntimeError:
                continue
            known[name] = value
    return known


def entry_point(function: Callable[..., T]) -> Callable[..., T]:
    """`filter_jit` at full precision. Only an outermost `jit` may choose compiler options."""
    function = precise(function)
    jit: Any = eqx.filter_jit  # its overloads omit the options that it hands on to jax.jit
    nested = jit(function)
    outermost = functools.cache(lambda: jit(function, compiler_options=_options()))

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return (outermost() if outside_traces(args) else nested)(*args)

    return call
