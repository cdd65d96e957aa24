"""Compiling a call made outside `jit` as a few programs, which calls share.

A driver is plain Python that calls stages. Outside `jit` each stage is a compiled program, and
Python runs the loops and branches between them. Under a transformation all is one computation.
"""

import functools
import operator
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _compat
from .._base._compat.forks import refuse_if_forked
from .._base.autodiff import precise
from .._base.trees import is_concrete, join_arrays, split_arrays
from .meshes import explicit_mesh, on_any_mesh

T = TypeVar("T")
Spec = Callable[..., tuple[Any, ...]]

# A program holds up to some hundred memory mappings, and Linux allows a process 65,530.
MOST_PROGRAMS = 96
# In array entries. Below this, optimising a program takes longer than hundreds of runs.
_SMALL_JOB = 2**12

_cache: dict[Any, Any] = {}  # the least recently used first
_lock = threading.Lock()


def outside_traces(*args: Any) -> bool:
    """Whether no transformation is under way. Under `jit` even a constant is a tracer."""
    refuse_if_forked()
    return is_concrete((args, jax.device_put(0)))


def clear() -> None:
    """Release every compiled stage."""
    with _lock:
        _cache.clear()


def device_of(tree: Any) -> Any:
    """Where a computation on these arrays runs. Traced ones are taken to be on the default."""
    for a in jax.tree.leaves(tree):
        if isinstance(a, jax.Array) and is_concrete(a) and a.committed:
            return min(a.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def _cpu_options(small: bool) -> dict[str, Any]:
    """The CPU compiler's options, except those that the user has set."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if small else 1}
    if small:
        options["xla_llvm_disable_expensive_passes"] = True
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"  # doubles a sum's kernels
    if _compat.SENDS_SUMS_TO_YNNPACK:
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    options |= {"xla_cpu_use_fusion_emitters": False} if _compat.HAS_CLASSIC_EMITTERS else {}
    given = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in options.items() if name not in given}
    return options if _are_known(*options.items()) else {}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """XLA's options come and go, and they only save time."""
    try:
        return not options or bool(jax.jit(tuple).lower(()).compile(dict(options)))
    except jax.errors.JaxRuntimeError:
        return False


def _program(function: Any, skeleton: Any, options: dict[str, Any]) -> Callable[[list[Any]], Any]:
    """`function`, compiled as one of the arrays in its arguments."""
    returned: dict[str, Any] = {}

    def flat(*arrays: Any) -> list[Any]:
        found = precise(function)(*join_arrays(arrays, skeleton))
        results, returned["skeleton"] = split_arrays(found)
        # A weak type would give the next stage a second signature.
        return [jax.lax.convert_element_type(a, a.dtype) for a in results]

    flat.__name__ = function.__name__
    jitted = jax.jit(flat, compiler_options=options)

    def call(arrays: list[Any]) -> Any:
        # Statuses report what failed, and a sound result has NaN too, as the alpha of `estimate`.
        with jax.debug_nans(False), jax.debug_infs(False):
            return join_arrays(jitted(*arrays), returned["skeleton"])

    return call


def stage(function: Callable[..., T], *, work: Callable[..., float] | None = None) -> Any:
    """A step of a driver: a compiled program of its own outside `jit`, and inlined within one.

    `work(*args)` is how many array entries a run passes over; by default, its largest argument's.
    """

    @functools.wraps(function)
    def call(*args: Any) -> T:
        arrays, skeleton = split_arrays(args)
        if not is_concrete(arrays):
            return function(*args)
        on_cpu = device_of(arrays).platform == "cpu"
        key = (function, skeleton, on_cpu, *[(a.shape, a.dtype) for a in arrays])
        with _lock:
            if (program := _cache.pop(key, None)) is None:
                size = work(*args) if work else max((a.size for a in arrays), default=0)
                options = _cpu_options(size < _SMALL_JOB) if on_cpu else {}
                program = _program(function, skeleton, options)
            _cache[key] = program
            while len(_cache) > MOST_PROGRAMS:
                del _cache[next(iter(_cache))]
        return program(arrays)

    return call


def scan(step: Callable[[T], tuple[T, Any]], state: T, length: int) -> Any:
    """The outputs of `length` steps of a driver, for a stage to pass to `stacked`."""
    if not outside_traces(state):
        return jax.lax.scan(lambda state, _: step(state), state, length=length)[1]
    outputs = []
    for _ in range(length):
        state, output = step(state)
        outputs.append(output)
    return outputs


def stacked(outputs: Any) -> Any:
    """What `scan` returned, with the steps along a leading axis."""
    if isinstance(outputs, list):
        return jax.tree.map(lambda *steps: jnp.stack(steps), *outputs)
    return outputs


def unneeded(flags: Array) -> bool:
    """Whether it is known that no flag is set, so that a driver need not even compile a stage."""
    return is_concrete(flags) and not np.asarray(flags).any()


def _whole(*_: Any) -> tuple[Any, ...]:
    return ()


def compiled(function: Callable[..., T], spec: Spec = _whole, **options: Any) -> Callable[..., T]:
    """A stage that users' code may reach, from under any transformation and on any mesh.

    `spec(*args)` says how the leading axes of its results are sharded.
    """
    alone = stage(function, **options)

    @eqx.filter_jit
    @precise
    @functools.wraps(function)
    def whole(*args: Any) -> T:
        return on_any_mesh(function, args, spec(*args))

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if outside_traces(args) and explicit_mesh(args) is None:
            return alone(*args)
        with jax.debug_nans(False), jax.debug_infs(False):
            return whole(*args)

    return call
