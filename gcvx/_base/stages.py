"""Compiling a call made outside `jit` as small programs, which calls share.

XLA's compile time is proportional to the number of kernels. So a stage is first compiled without
its rare branches, a small job with little optimisation, and one stage while the next is traced.
"""

import functools
import logging
import operator
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from . import _compat, modes
from ._compat.forks import note_start
from .autodiff import precise
from .meshes import explicit_mesh, on_any_mesh
from .modes import Mode
from .trees import is_concrete

T = TypeVar("T")
Spec = Callable[..., tuple[Any, ...]]
log = logging.getLogger("gcvx")

# A program holds up to some hundred memory mappings, and Linux allows a process 65,530.
MOST_PROGRAMS = 96
# In array entries. Below the first, optimising a program takes longer than hundreds of runs. Above
# the second, a lean run that has to be repeated wastes more time than it saved in compiling.
_SMALL_JOB, _LARGE_JOB = 2**12, 2**26

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_cache: dict[Any, Any] = {}  # the least recently used first
_lock = threading.RLock()


def outside_traces(*args: Any) -> bool:
    """Whether no transformation is under way. Under `jit` even a constant is a tracer."""
    note_start()
    return is_concrete((args, jax.device_put(0)))


def clear() -> None:
    """Release every compiled stage."""
    with _lock:
        _cache.clear()


def _cached(key: Any, make: Callable[[], T]) -> T:
    with _lock:  # so that threads with the same work compile it once
        if (found := _cache.pop(key, None)) is None:
            found = make()
        _cache[key] = found
        while len(_cache) > MOST_PROGRAMS:
            del _cache[next(iter(_cache))]
    return found


def _split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays, and all else in hashable form."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
    return [a for a, other in zip(leaves, rest, strict=True) if other is None], (structure, rest)


def _join(arrays: Any, skeleton: Any) -> Any:
    following = iter(arrays)
    return skeleton[0].unflatten(next(following) if o is None else o[1] for o in skeleton[1])


def has_default_placement() -> bool:
    """Whether none of the settings is in force that another thread would not inherit."""
    settings = jax.config.jax_default_device, jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return not any(settings) and jax.sharding.get_abstract_mesh().empty


def device_of(tree: Any) -> Any:
    """Where a computation on these arrays runs. Traced ones are taken to be on the default."""
    for a in jax.tree.leaves(tree):
        if isinstance(a, jax.Array) and is_concrete(a) and a.committed:
            return min(a.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def _signature(arrays: list[Any]) -> tuple[Any, ...]:
    """Whether JAX's default placement applies, and what else a program is specific to."""
    unplaced = has_default_placement() and not any(getattr(a, "committed", False) for a in arrays)
    return (
        unplaced,
        unplaced or device_of(arrays).platform,
        jax.enable_x64.value,
        *[(a.shape, a.dtype) for a in arrays],
    )


def _options(small: bool, platform: str) -> dict[str, Any]:
    """The CPU compiler's options, except those that the user has set."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if small else 1}
    if small:
        options["xla_llvm_disable_expensive_passes"] = True
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"  # doubles a sum's kernels
    if _compat.SENDS_SUMS_TO_YNNPACK:
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    options |= {"xla_cpu_use_fusion_emitters": False} if _compat.HAS_CLASSIC_EMITTERS else {}
    given, on_cpu = os.environ.get("XLA_FLAGS", ""), platform == "cpu"
    options = {name: value for name, value in options.items() if on_cpu and name not in given}
    return options if _are_known(*options.items()) else {}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """XLA's options come and go, and they only save time."""
    try:
        return not options or bool(jax.jit(tuple).lower(()).compile(dict(options)))
    except jax.errors.JaxRuntimeError:
        return False


def in_thread(function: Callable[[], T]) -> Future[T]:
    """Start `function` in a thread, or run it here once the interpreter is shutting down."""
    worker, found = ThreadPoolExecutor(1), Future[T]()
    try:
        return worker.submit(function)
    except RuntimeError:
        found.set_result(function())
        return found
    finally:
        worker.shutdown(wait=False)


class _Program:
    """A function at one signature. It compiles in a thread, from the moment that it is made."""

    def __init__(self, function: Any, args: Any, mode: Mode, small: bool) -> None:
        arrays, skeleton = _split(args)
        self._traced = traced = {}  # type: ignore[var-annotated]

        def flat(*arrays: Any) -> list[Any]:
            with modes.using(mode):
                found = precise(modes.deferring(function))(*_join(arrays, skeleton))
            results, traced["skeleton"] = _split(found)
            # A weak type would give the next stage a second signature.
            return [jax.lax.convert_element_type(a, a.dtype) for a in results]

        flat.__name__ = getattr(function, "__name__", "stage")
        self._jitted = jax.jit(flat, compiler_options=_options(small, device_of(arrays).platform))
        self._compiled: Future[Any] | None = None
        if _signature(arrays)[0]:
            lowered = self._jitted.lower(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays))
            self._shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in lowered.out_info]
            self._compiled = in_thread(lowered.compile)

    def __call__(self, arrays: list[Any]) -> Any:
        if modes.current() is Mode.SHAPES:
            return _join(self._shapes, self._traced["skeleton"])[0], None
        if (compiled := self._compiled) is not None and compiled.exception():
            self._compiled = None  # so that the next call tries again
        # Statuses report what failed, and a sound result has NaN too, as the alpha of `estimate`.
        with jax.debug_nans(False), jax.debug_infs(False):
            found = (self._jitted if compiled is None else compiled.result())(*arrays)
        return _join(found, self._traced["skeleton"])


def stage(
    function: Callable[..., T], *, work: Callable[..., float] | None = None, rare: bool = False
) -> Callable[..., T]:
    """A step of a driver: a compiled program of its own outside `jit`, and inlined within one.

    `work(*args)` is how many array entries a run passes over; by default, its largest argument's.
    A `rare` stage is itself a fallback, and so is compiled with all its branches.
    """

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if modes.current() not in (Mode.HOST, Mode.SHAPES):
            return function(*args)
        arrays, skeleton = _split(args)
        key = (function, skeleton, _signature(arrays))
        size = work(*args) if work else max((a.size for a in arrays), default=0)
        local = key[2][0] or all(getattr(a, "is_fully_addressable", True) for a in arrays)

        def run(mode: Mode) -> tuple[T, Any]:
            make = functools.partial(_Program, function, args, mode, size < _SMALL_JOB)
            return _cached((mode, *key), make)(arrays)

        if local and size < _LARGE_JOB and not rare:
            result, deferred = run(Mode.LEAN)
            if deferred is None or not np.asarray(deferred):
                return result
        if rare or (local and size < _LARGE_JOB):
            log.debug("%s takes a rare branch", function.__name__)
        return run(Mode.COMPLETE)[0]

    return call


def _whole(*_: Any) -> tuple[Any, ...]:
    return ()


def entry_point(
    driver: Callable[..., T], ahead: bool = True, spec: Spec = _whole
) -> Callable[..., T]:
    """A function made of stages. Under a transformation or on a mesh it is one computation.

    `spec(*args)` says how the leading axes of its results are sharded.
    """

    @eqx.filter_jit
    @modes.using(Mode.TRANSFORMED)
    @precise
    @functools.wraps(driver)
    def whole(*args: Any) -> T:
        return on_any_mesh(driver, args, spec(*args))

    def compile_ahead(args: Any) -> bool:
        with modes.using(Mode.SHAPES):
            driver(*args)
        return True

    @functools.wraps(driver)
    def call(*args: Any) -> T:
        if not outside_traces(args) or explicit_mesh(args) is not None:
            with jax.debug_nans(False), jax.debug_infs(False):
                return whole(*args)
        arrays, skeleton = _split(args if ahead else ())
        if ahead and (signature := _signature(arrays))[0]:
            _cached((driver, skeleton, signature), lambda: compile_ahead(args))
        with modes.using(Mode.HOST):
            return driver(*args)

    return call


def compiled(function: Callable[..., T], spec: Spec = _whole, **options: Any) -> Callable[..., T]:
    """An entry point of one stage."""
    return entry_point(stage(function, **options), ahead=False, spec=spec)
